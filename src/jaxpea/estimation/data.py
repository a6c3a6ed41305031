"""Observed series from a table: in order of time, without gaps, and with nothing lost unsaid."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpea.errors import InputError, listing
from jaxpea.estimation.dates import timelines
from jaxpea.tables.table import Table

MOST_PERIODS = 200_000

_TIME = re.compile(
    r"(?i)(.*[ _.])?(dates?|time|years?|yr|period[eo]?|quarter|qtr|month|datum|jahr|ann[eé]e|año"
    r"|anno|fecha|data|datetime|timestamp)([ _.(].*)?|obs|yyyy\w*"
)
_PARTS = {
    3: re.compile(r"(?i)q|qtr|quarter|quartal|trimestre"),
    1: re.compile(r"(?i)m|month|monat"),
}


class Sample(NamedTuple):
    """`rows` are the places in the table of the periods that were kept."""

    series: dict[str, np.ndarray]
    rows: np.ndarray
    notes: list[str]


def read_sample(table: Table, columns: Mapping[str, int]) -> Sample:
    if len(table.rows) > MOST_PERIODS:
        raise InputError(f"{table.source}: over the limit of {MOST_PERIODS:,} periods.")
    used = list(columns.values())
    values = np.stack([table.numbers(column) for column in used], axis=1)
    for row, column in np.argwhere(np.isinf(values)):
        raise table.error(row, used[column], "the value is infinite.")
    rows, notes = np.flatnonzero(~np.isnan(values).all(axis=1)), []
    for column in np.flatnonzero(np.isnan(values).all(axis=0)):
        raise InputError(
            f"{table.source}, column '{table.header[used[column]]}': it has no values."
        )
    rows = np.arange(rows[0], rows[-1] + 1)
    dated, months = _dates(table, used, rows, notes)
    if months is not None and (np.diff(months[rows]) < 0).any():
        rows = rows[np.argsort(months[rows], kind="stable")]
        notes.append(f"Sorted the rows by '{table.header[dated[0]]}'.")
    present = ~np.isnan(values[rows])
    for column, known in zip(used, present.T, strict=True):
        inside = np.flatnonzero(known)
        for gap in np.flatnonzero(~known[inside[0] : inside[-1]]):
            raise table.error(
                rows[inside[0] + gap],
                column,
                "a value is missing inside the series. Fill it in, or cut the sample there.",
            )
    rows = rows[present.all(axis=1)]
    if months is not None:
        _check_steps(table, dated[0], rows, months[rows])
    if len(rows) and (dropped := len(table.rows) - len(rows)):
        ends = sorted(table.rows[row] for row in rows[[0, -1]])
        notes.append(f"Used rows {ends[0]} to {ends[1]}: {dropped} more at the ends lack values.")
    others = (x for i, x in enumerate(table.header) if x and i not in used + dated)
    if unused := listing(others):
        notes.append(f"Did not use the columns {unused}.")
    return Sample({name: values[rows, i] for i, name in enumerate(columns)}, rows, notes)


def _dates(
    table: Table, used: list[int], rows: np.ndarray, notes: list[str]
) -> tuple[list[int], np.ndarray | None]:
    """The columns that hold the date, and each row's time in months."""
    spare = [i for i in range(len(table.header)) if i not in used]
    named = [i for i in spare if _TIME.fullmatch(table.header[i])]
    parts = [
        (i, step)
        for i in spare
        for step, pattern in _PARTS.items()
        if pattern.fullmatch(table.header[i])
        and all(re.fullmatch(r"(?i)[qm]?\d\d?(\.0)?", str(table.columns[i][r])) for r in rows)
    ]
    for column in [*named, *spare[:1]]:
        lines = [np.array(line, float) for line in timelines(table.columns[column])]
        # A column that is not named as a date must prove to be one.
        least = 0.5 if column in named or not table.is_numeric(column) else 1
        if not (lines := [x for x in lines if np.mean(np.isfinite(x[rows])) >= least]):
            continue
        months = min(lines, key=lambda x: (np.isnan(x[rows]).sum(), _irregularity(x[rows])))
        dated = [column]
        if parts and len(np.unique(months[rows])) < len(rows):
            part, step = parts[0]
            within = [re.sub(r"\.0$|\D", "", str(cell)) or "1" for cell in table.columns[part]]
            months, dated = _filled(months) + step * (np.array(within, float) - 1), [column, part]
        if column not in named and _irregularity(months[rows]) > len(rows) / 10:
            continue
        for row in rows[np.isnan(months[rows])]:
            raise table.error(row, column, f"{str(table.columns[column][row])!r} is not a date.")
        return dated, months
    if named:
        notes.append(f"Took the rows in their order: '{table.header[named[0]]}' holds no dates.")
    return named[:1], None


def _filled(years: np.ndarray) -> np.ndarray:
    """A year is often written only beside its first quarter."""
    return years[np.maximum.accumulate(np.where(np.isnan(years), 0, np.arange(len(years))))]


def _irregularity(months: np.ndarray) -> int:
    steps = np.abs(np.diff(months))
    steps = steps[np.isfinite(steps)]
    usual = np.median(steps) if len(steps) else 0
    return int(np.sum(np.abs(steps - usual) > min(0.2, 0.4 * usual))) + (usual == 0)


def _check_steps(table: Table, column: int, rows: np.ndarray, months: np.ndarray) -> None:
    steps = np.diff(months)
    usual = np.median(steps) if len(steps) else 0
    # Daily data skip weekends and holidays, so there only the order counts.
    skips = (steps > 1.5 * usual) | (steps < usual / 2) if usual > 0.1 else False
    for at in np.flatnonzero((steps == 0) | skips):
        before, cell = (str(table.columns[column][row]) for row in rows[at : at + 2])
        cause = "A period is missing between them" if steps[at] > usual else "A period stands twice"
        raise table.error(rows[at + 1], column, f"{cell!r} follows {before!r}. {cause}.")
