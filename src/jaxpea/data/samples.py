"""Observed series from a table: in order of time, without gaps, and with nothing lost unsaid."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpea.data.observation import Observation
from jaxpea.data.periods import (
    LEAST_STEP,
    NO_ROW,
    chosen,
    date_columns,
    read_periods,
    sorted_by,
    values_of,
)
from jaxpea.data.table import Table
from jaxpea.errors import InputError, listing


class Sample(NamedTuple):
    """`rows` are the places in the table of the periods that were kept.

    `first` numbers the first of them, where `first_obs` is that of the first that the file chose.
    """

    series: dict[str, np.ndarray]
    rows: np.ndarray
    notes: list[str]
    first: int


def read_sample(table: Table, columns: Mapping[str, int], file: Observation) -> Sample:
    used = list(columns.values())
    values = values_of(table, used)
    periods, notes = _chosen_rows(table, used, values, file)
    offered = periods[periods != NO_ROW]
    for column in np.flatnonzero(np.isnan(values[offered]).all(axis=0)):
        raise InputError(
            f"{table.source}, column '{table.header[used[column]]}': it has no values"
            f"{' in the periods that the file chooses' * (len(offered) < len(values))}."
        )
    filled = np.flatnonzero(~np.isnan(values[offered]).all(axis=1))
    rows = offered[filled[0] : filled[-1] + 1]
    dated, months = date_columns(table, used, rows, notes)
    if months is not None and (np.diff(months[rows]) < 0).any():
        rows = rows[np.argsort(months[rows], kind="stable")]
        notes.append(sorted_by(table, dated))
    present = ~np.isnan(values[rows])
    for column, known in zip(used, present.T, strict=True):
        inside = np.flatnonzero(known)
        for gap in np.flatnonzero(~known[inside[0] : inside[-1]]):
            raise table.error(
                int(rows[inside[0] + gap]),
                column,
                "a value is missing inside the series. Fill it in, or cut the sample there.",
            )
    rows = rows[present.all(axis=1)]
    if months is not None:
        _check_steps(table, dated[0], rows, months[rows])
    if len(rows) and (dropped := len(offered) - len(rows)):
        ends = sorted(table.rows[row] for row in rows[[0, -1]])
        notes.append(f"Used rows {ends[0]} to {ends[1]}: {dropped} more at the ends lack values.")
    others = (x for i, x in enumerate(table.header) if x and i not in used + dated)
    if unused := listing(others):
        notes.append(f"Did not use the columns {unused}.")
    series = {name: values[rows, i] for i, name in enumerate(columns)}
    first = file.first_obs + file.presample + int(np.isin(periods, rows).argmax())
    return Sample(series, rows, list(dict.fromkeys(notes)), first)


def _chosen_rows(
    table: Table, used: list[int], values: np.ndarray, file: Observation
) -> tuple[np.ndarray, list[str]]:
    """Moments need no start, so the `presample` is left out."""
    if not file.sample_options and not file.presample:
        return np.arange(len(values)), []
    periods = chosen(read_periods(table, used, values), file, table.source)
    left_out = f"Left out the first {file.presample} periods, as the file's `presample`."
    return periods.rows[file.presample :], periods.notes + [left_out] * bool(file.presample)


def _check_steps(table: Table, column: int, rows: np.ndarray, months: np.ndarray) -> None:
    steps = np.diff(months)
    usual = np.median(steps) if len(steps) else 0
    skips = (steps > 1.5 * usual) | (steps < usual / 2) if usual > LEAST_STEP else False
    for at in np.flatnonzero((steps == 0) | skips):
        before, cell = (str(table.columns[column][row]) for row in rows[at : at + 2])
        cause = "A period is missing between them" if steps[at] > usual else "A period stands twice"
        raise table.error(rows[at + 1], column, f"{cell!r} follows {before!r}. {cause}.")
