"""A table's rows as consecutive periods, and those that a model's file chooses among them."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpea.data.dates import timelines
from jaxpea.data.observation import Observation
from jaxpea.data.table import Table
from jaxpea.errors import InputError, listing

MOST_PERIODS = 200_000

_TIME = re.compile(
    r"(?i)(.*[ _.])?(dates?|time|years?|yr|period[eo]?|quarter|qtr|month|datum|jahr|ann[eé]e|año"
    r"|anno|fecha|data|datetime|timestamp)([ _.(].*)?|obs|yyyy\w*"
)
_PARTS = {
    3: re.compile(r"(?i)q|qtr|quarter|quartal|trimestre"),
    1: re.compile(r"(?i)m|month|monat"),
}
# In months. Daily data skip weekends and holidays, so below this step only the order counts.
LEAST_STEP = 0.1
NO_ROW = -1


class Periods(NamedTuple):
    """For each period its place in the table, or `NO_ROW`, and its label."""

    rows: Int[np.ndarray, " t"]
    labels: list[str]
    notes: list[str]
    dated: list[int]
    """The columns that hold the date."""


def values_of(table: Table, used: list[int]) -> Float[np.ndarray, "rows m"]:
    if len(table.rows) > MOST_PERIODS:
        raise InputError(f"{table.source}: over the limit of {MOST_PERIODS:,} periods.")
    values = np.stack([table.numbers(column) for column in used], axis=1)
    for row, column in np.argwhere(np.isinf(values)):
        raise table.error(row, used[column], "the value is infinite.")
    return values


def read_periods(table: Table, used: list[int], values: Float[np.ndarray, "rows m"]) -> Periods:
    """Every period from the first to the last, whether or not it has values."""
    filled, notes = np.flatnonzero(~np.isnan(values).all(axis=1)), []
    every = np.arange(len(values))
    inside = every[filled[0] : filled[-1] + 1] if len(filled) else every
    dated, months = date_columns(table, used, inside, notes) if len(every) else ([], None)
    if months is None:
        rows = _with_empty_rows(
            table, every[[not table.is_remark(row) for row in every.tolist()]], notes
        )
        if len(filled) and (empty := np.count_nonzero(rows[rows != NO_ROW] < filled[0])):
            notes.append(f"Counted the first {empty} row(s) as periods, though they lack values.")
        return Periods(rows, [str(i + 1) for i in range(len(rows))], notes, dated)
    has_date = np.isfinite(months) & [cell != "" for cell in table.columns[dated[-1]]]
    rows = np.union1d(inside, every[has_date])
    if (np.diff(months[rows]) < 0).any():
        rows = rows[np.argsort(months[rows], kind="stable")]
        notes.append(sorted_by(table, dated))
    step = _months_in_part(table, dated[1], inside) if len(dated) == 2 else None
    labels = [_label(table.columns[dated[0]][row], float(months[row]), step) for row in rows]
    return _with_skipped_dates(table, Periods(rows, labels, notes, dated), months[rows])


def sorted_by(table: Table, dated: list[int]) -> str:
    title = table.header[dated[0]]
    return f"Sorted the rows by {repr(title) if title else 'their dates'}."


def chosen(periods: Periods, file: Observation, source: str) -> Periods:
    """Those of `first_obs`, `nobs` and `last_obs`."""
    if not (options := file.sample_options):
        return periods
    count = len(periods.rows)
    start = _at(periods, file.first_date, file, source) if file.first_date else file.first_obs - 1
    stop = count if file.nobs is None else start + file.nobs
    if file.last_date:
        last = _at(periods, file.last_date, file, source)
        if last < start or (file.nobs is not None and stop != last + 1):
            raise InputError(f"{file.command}: {options} contradict each other. Remove one.")
        stop = last + 1
    if not start < stop <= count:
        raise InputError(
            f"{source}: the data have {count} periods, and {options} ({file.command}) need "
            f"{max(stop, start + 1)}. Give the whole series, or change these options in the file."
        )
    labels = periods.labels[start:stop]
    note = f"Used periods {labels[0]} to {labels[-1]}, by {options} ({file.command})."
    return Periods(periods.rows[start:stop], labels, [*periods.notes, note], periods.dated)


def _at(periods: Periods, date: str, file: Observation, source: str) -> int:
    """The period that starts at one of Dynare's dates, or is dated within it."""
    length = 3 if "q" in date.lower() else 1 if "m" in date.lower() else 12
    for months in timelines([date, *periods.labels]) if periods.dated else ():
        ahead = months[1:] - months[0]
        for at in np.flatnonzero((ahead >= 0) & (ahead < length))[:1]:
            return int(at)
    raise InputError(
        f"{source}: no period is dated {date}, which {file.command} asks for. Give the data a "
        "column of dates, or count periods with the `first_obs` and `nobs` of `estimation`."
    )


def _with_empty_rows(table: Table, rows: np.ndarray, notes: list[str]) -> np.ndarray:
    """Without dates, only a row of empty cells can stand for a period without values."""
    numbers = np.array(table.rows, int)[rows]
    empty = [number for number in table.empty_rows if number < numbers.max(initial=0)]
    if empty:
        notes.append(
            f"Took the empty row(s) {listing(map(str, empty), most=5)} as periods without values. "
            "Delete them if they are only spacing."
        )
    return np.insert(rows, np.searchsorted(numbers, empty), NO_ROW)


def _with_skipped_dates(table: Table, periods: Periods, months: np.ndarray) -> Periods:
    rows, labels, notes, dated = periods
    steps = np.diff(months)
    if not len(steps):
        return periods

    def error(at: int, cause: str) -> InputError:
        return table.error(
            rows[at + 1], dated[0], f"{labels[at + 1]!r} follows {labels[at]!r}. {cause}"
        )

    for at in np.flatnonzero(steps == 0).tolist():
        raise error(at, "A period stands twice. Remove one of the rows.")
    if (usual := np.sort(steps)[(len(steps) - 1) // 2]) <= LEAST_STEP:
        return periods
    # Months differ in length, which blurs a step of weeks.
    usual, blur = (round(usual), 0.3) if usual > 0.8 else (usual, 0.5)
    counts = np.rint(steps / usual).astype(int)
    for at in np.flatnonzero((counts == 0) | (np.abs(steps / usual - counts) > blur)).tolist():
        raise error(at, "The other periods have another length. Give the data at one frequency.")
    if counts.sum() >= MOST_PERIODS:
        raise error(int(counts.argmax()), f"That is over the limit of {MOST_PERIODS:,} periods.")
    before = np.repeat(np.arange(len(steps)), counts - 1)
    added = [
        _later(labels[at], months[at], ahead, usual)
        for at in np.flatnonzero(counts > 1)
        for ahead in range(1, counts[at])
    ]
    if added:
        notes.append(f"The dates skip {listing(added, most=5)}: took their values as missing.")
    labels = np.insert(np.array(labels, object), before + 1, added).tolist()
    return Periods(np.insert(rows, before + 1, NO_ROW), labels, notes, dated)


def _label(cell: object, months: float, step: int | None) -> str:
    """With a `step`, the cell holds only the year."""
    if step:
        year, month = divmod(round(months), 12)
        return f"{year}M{month + 1}" if step == 1 else f"{year}Q{month // 3 + 1}"
    return re.sub(r"(\.0|[ T]00:00:00(\.0+)?)$", "", str(cell))


def _later(label: str, months: float, ahead: int, step: float) -> str:
    """The label of a period that has no row, `ahead` of the one with this label."""
    if step == 1 and label == str(int(months)):
        return str(int(months) + ahead)
    year, month = divmod(int(months + ahead * step + 1e-6), 12)
    if step < 1 or year < 100:
        return f"{label} + {ahead}"
    if step % 12 == 0:
        return str(year)
    return f"{year}Q{month // 3 + 1}" if step == 3 else f"{year}-{month + 1:02}"


def date_columns(
    table: Table, used: list[int], rows: np.ndarray, notes: list[str]
) -> tuple[list[int], np.ndarray | None]:
    """The columns that hold the date, and each row's time in months, or else its count."""
    spare = [i for i in range(len(table.header)) if i not in used]
    named = [i for i in spare if _TIME.fullmatch(table.header[i])]
    # A frame's index is a date if it reads as one, whatever its name.
    expected = named + [i for i in spare if i < table.levels and i not in named]
    parts = [(i, step) for i in spare if (step := _months_in_part(table, i, rows))]
    counters = [i for i in named if _is_counter(table, i, rows)]
    for column in (i for i in [*expected, *spare[:1]] if i not in counters):
        if column in named:
            table.require_values(column)
        lines = list(timelines(table.columns[column]))
        # A column that is not named as a date must prove to be one.
        least = 0.5 if column in named or not table.is_numeric(column) else 1
        if not (lines := [x for x in lines if np.mean(np.isfinite(x[rows])) >= least]):
            continue
        months = min(lines, key=lambda x: (np.isnan(x[rows]).sum(), _irregularity(x[rows])))
        dated = [column]
        is_yearly = (months[rows][np.isfinite(months[rows])] % 12 == 0).all()
        if parts and (is_yearly or len(np.unique(months[rows])) < len(rows)):
            part, step = parts[0]
            within = [re.sub(r"\.0$|\D", "", str(cell)) or "1" for cell in table.columns[part]]
            months, dated = _filled(months) + step * (np.array(within, float) - 1), [column, part]
        elif (
            is_yearly
            and column in expected
            and _has_parts_of_years(table, column, rows, _filled(months)[rows])
        ):
            notes.append(f"Took the rows of each '{table.header[column]}' in their order.")
            return dated, None
        is_trusted = column in named or (column in expected and _is_plainly_dated(table, column))
        if not is_trusted and _irregularity(months[rows]) > len(rows) / 10:
            continue
        for row in rows[np.isnan(months[rows])]:
            raise table.error(row, column, f"{str(table.columns[column][row])!r} is not a date.")
        return dated, months
    for column in counters:
        counts = np.array([_count(cell) for cell in table.columns[column]])
        # Whole numbers that lie far apart measure something, such as "time at work".
        is_dense = len(np.unique(counts[rows])) == len(rows) > np.ptp(counts[rows]) / 2
        if is_dense and column not in dict(parts):
            return [column], counts
    if named:
        notes.append(f"Took the rows in their order: '{table.header[named[0]]}' holds no dates.")
    return named[:1], None


def _has_parts_of_years(table: Table, column: int, rows: np.ndarray, years: np.ndarray) -> bool:
    """Whether most years stand in several rows, such as quarters, that nothing else dates."""
    _, firsts, counts = np.unique(years, return_index=True, return_counts=True)
    usual = int(np.max(counts) if len(counts) < 4 else np.median(counts[1:-1]))
    if np.median(counts) < 2 or not np.isfinite(years).all():
        return False
    is_end = np.isin(np.arange(len(counts)), [0, len(counts) - 1])
    odd = [*(np.flatnonzero(~np.isin(np.diff(years), [0, 12])) + 1)]
    for at in odd or firsts[(counts > usual) | ((counts < usual) & ~is_end)]:
        raise table.error(
            rows[at],
            column,
            f"the years must follow each other, with {usual} rows each, and this one does not. "
            "Mend that, or add a column `quarter` or `month`.",
        )
    return True


def _is_plainly_dated(table: Table, column: int) -> bool:
    """Other numbers than years may be anything, though a spreadsheet would count days by them."""
    return not table.is_numeric(column) or all(1500 <= x < 2300 for x in table.numbers(column))


def _months_in_part(table: Table, column: int, rows: np.ndarray) -> int | None:
    """3 for a column of quarters within the year, and 1 for one of months."""
    steps = [step for step, pattern in _PARTS.items() if pattern.fullmatch(table.header[column])]
    is_level = table.levels > 1 and column < table.levels
    if not (steps or is_level):
        return None
    found = [re.fullmatch(r"(?i)[qm]?(\d\d?)(\.0)?", str(table.columns[column][r])) for r in rows]
    if not all(found):
        return None
    highest = max(int(x[1]) for x in found if x)
    return steps[0] if steps else {4: 3, 12: 1}.get(highest)


def _count(cell: object) -> float:
    return float(str(cell)) if re.fullmatch(r"-?\d{1,9}(\.0)?", str(cell)) else np.nan


def _is_counter(table: Table, column: int, rows: np.ndarray) -> bool:
    """Whether it numbers the periods, from too low a number to be a year."""
    counts = np.array([_count(table.columns[column][row]) for row in rows])
    is_year = re.search(r"(?i)y(ea)?r|yy|jahr|ann|año", table.header[column])
    return bool(counts.min() < 1000) and not is_year


def _filled(years: np.ndarray) -> np.ndarray:
    """A year is often written only beside its first quarter."""
    return years[np.maximum.accumulate(np.where(np.isnan(years), 0, np.arange(len(years))))]


def _irregularity(months: np.ndarray) -> int:
    steps = np.abs(np.diff(months))
    steps = steps[np.isfinite(steps)]
    usual = np.median(steps) if len(steps) else 0
    return int(np.sum(np.abs(steps - usual) > min(0.2, 0.4 * usual))) + (usual == 0)
