"""Named columns from a file, a pandas frame or a dict, with the place of every cell."""

import collections
import dataclasses
import functools
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxpea.data.cells import (
    Rows,
    Unevaluated,
    filled_rows,
    is_workbook,
    text_rows,
    trimmed,
    workbook_rows,
)
from jaxpea.data.numerals import readings
from jaxpea.errors import InputError, listing

_YEARS = range(1500, 2300)


def _folded(name: object) -> str:
    return " ".join(str(name).split()).casefold()


@dataclasses.dataclass(frozen=True)
class Table:
    """`rows` holds each row's number in the source. `mark` is the likelier decimal mark.

    `empty_rows` numbers a file's rows of empty cells, which are not among the `rows`. The first
    `levels` columns are a frame's index.
    """

    source: str
    header: list[str]
    columns: list[list[Any]]
    rows: list[int]
    mark: str | None = "."
    empty_rows: tuple[int, ...] = ()
    levels: int = 0

    def error(self, row: int, column: int, cause: str) -> InputError:
        name = repr(self.header[column]) if self.header[column] else column + 1
        return InputError(f"{self.source}, row {self.rows[row]}, column {name}: {cause}")

    def find(self, name: str) -> int | None:
        """The column of this name or, failing that, of this name in another letter case."""
        found = [i for i, title in enumerate(self.header) if title == name] or [
            i for i, title in enumerate(self.header) if _folded(title) == _folded(name)
        ]
        if len(found) > 1:
            places = " and ".join(f"{i + 1} ('{self.header[i]}')" for i in found)
            raise InputError(f"{self.source}: '{name}' could be column {places}. Rename one.")
        return next(iter(found), None)

    def is_remark(self, row: int) -> bool:
        """Whether the row holds text and no number, like a footnote."""
        cells = [cells[row] for cells in self.columns if cells[row] != ""]
        return bool(cells) and not any(map(readings, cells))

    def is_numeric(self, column: int) -> bool:
        values = (list(readings(cell).values()) for cell in self.columns[column] if cell != "")
        return all(values) and any(cell != "" for cell in self.columns[column])

    def require_values(self, column: int) -> None:
        for row, cell in enumerate(self.columns[column]):
            if isinstance(cell, Unevaluated):
                raise self.error(row, column, cell.cause())

    def numbers(self, column: int) -> np.ndarray:
        """NaN where a cell is empty. A cell of text, or one with two readings, is an error."""
        self.require_values(column)
        cells = self.columns[column]
        options = list(map(readings, cells))
        marks, values = _marks(options) or self._marks, np.empty(len(cells))
        for row, option in enumerate(options):
            if not option:
                raise self.error(row, column, f"{str(cells[row])[:40]!r} is not a number.")
            if len(option) == 2 and abs(option["."] - option[","]) > 0:
                likely = marks or ({self.mark} if "," not in cells[row] else set())
                if len(likely) != 1 or (mark := next(iter(likely))) is None:
                    raise self.error(
                        row,
                        column,
                        f"{cells[row]!r} could be {option['.']:g} or {option[',']:g}. Save the "
                        "numbers with decimal points and no thousands separators.",
                    )
                option = {mark: option[mark]}
            values[row] = next(iter(option.values()))
        return values

    @functools.cached_property
    def _marks(self) -> set[str]:
        numeric = (cells for i, cells in enumerate(self.columns) if self.is_numeric(i))
        return _marks(readings(cell) for cells in numeric for cell in cells)


def _marks(options: Iterable[dict[str, float]]) -> set[str]:
    """The decimal marks that some cell proves."""
    return {mark for option in options if len(option) == 1 for mark in option}


def read_table(
    source: Any, names: Collection[str], sheet: str | None = None, area: str = ""
) -> Table:
    """`names` are the headers to expect, which tell the header from a title above it."""
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source), names, sheet, area)
    index = []
    source = _aligned(source)
    if hasattr(source, "to_frame") and not hasattr(source, "columns"):
        source = source.to_frame()
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        index = _index_of(source)
        pairs = index + [(name, source.iloc[:, i]) for i, name in enumerate(source.columns)]
    elif isinstance(source, Mapping):
        pairs = list(source.items())
    else:
        raise InputError(
            "Expected a file's path, a pandas frame or a dict of columns, not "
            f"{type(source).__name__}."
        )
    if len(shapes := {np.shape(values) for _, values in pairs}) != 1 or len(min(shapes)) != 1:
        sizes = listing(f"'{name}' {np.shape(values)}" for name, values in pairs)
        raise InputError(f"The table needs columns of one length, and has: {sizes or 'none'}.")
    columns = [
        [trimmed(cell) for cell in (values if hasattr(values, "isna") else np.asanyarray(values))]
        for _, values in pairs
    ]
    header = [str(name).strip() for name, _ in pairs]
    rows = list(range(1, len(columns[0]) + 1))
    return Table("the table", header, columns, rows, levels=len(index))


def _aligned(columns: Any) -> Any:
    """A dict with pandas' series, as the frame that holds each value at its own date."""
    items = columns.items() if isinstance(columns, Mapping) else ()
    if not (dated := {name: x for name, x in items if hasattr(x, "to_frame")}):
        return columns
    import pandas as pd

    try:
        frame = pd.DataFrame(dict(columns))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The series {listing(map(str, columns))} cannot be aligned by their dates: {error}. "
            "Give all of them an index of one kind, in which no date stands twice."
        ) from None
    if len(dated) > 1 and len(frame) == sum(map(len, dated.values())):
        firsts = listing(f"'{name}' starts at {x.index[0]}" for name, x in dated.items() if len(x))
        raise InputError(f"The series share no date: {firsts}. Date all of them in the same way.")
    return frame


def _index_of(frame: Any) -> list[tuple[Any, Any]]:
    """Its levels, unless they only number the rows or repeat columns."""
    index = frame.index
    if index.name is None and index.dtype.kind in "iu" and not index.isin(_YEARS).all():
        return []
    levels = [(name or "", index.get_level_values(i)) for i, name in enumerate(index.names)]
    return [level for level in levels if not level[0] or level[0] not in list(frame.columns)]


def _from_file(path: Path, names: Collection[str], sheet: str | None, area: str) -> Table:
    wanted = set(map(_folded, names))

    def matches(cells: list[Any]) -> int:
        return len(wanted & set(map(_folded, cells)))

    if not is_workbook(path):
        every, delimiter = text_rows(path, names)
        source, mark = str(path), None if delimiter == ";" else "."
    else:
        sheets = workbook_rows(path, sheet, area)
        scores = {
            title: max(matches(r[1]) for r in filled_rows(rows)[:100])
            for title, rows in sheets.items()
        }
        likely = [title for title, score in scores.items() if score == max(scores.values())]
        if len(likely) > 1:
            raise InputError(
                f"{path}: the table could be on the sheets {listing(likely)}. Choose one with "
                "`sheet` or --sheet."
            )
        every, source, mark = sheets[likely[0]], f"{path}, sheet '{likely[0]}'", "."
    if not (rows := filled_rows(every)):
        raise InputError(f"{source}: the file is empty.")

    def filled(cells: list[Any]) -> int:
        return sum(cell != "" for cell in cells)

    usual = collections.Counter(filled(cells) for _, cells in rows).most_common(1)[0][0]

    def fitness(at: int) -> tuple[int, ...]:
        cells = rows[at][1]
        words = sum(not readings(cell) for cell in cells)
        return matches(cells), min(words, usual), filled(cells) <= usual, -at

    at = max(range(min(len(rows), 100)), key=fitness)
    if not any(fitness(at)[:2]):
        raise InputError(f"{source}: no row names the columns. Add a header.")
    table = _under_header(source, rows[at:], mark)
    below = [row for row in every if rows[at][0] < row[0] < table.rows[-1]]
    return dataclasses.replace(table, empty_rows=_empty_rows(below, table))


def _empty_rows(rows: Rows, table: Table) -> tuple[int, ...]:
    """A line without a delimiter is a row only in a single column that is not double-spaced."""
    is_spaced = len(table.rows) > 2 and (np.diff(table.rows) > 1).all()
    least = 0 if len(table.header) == 1 and not is_spaced else 2
    return tuple(row[0] for row in rows if len(row[1]) >= least and not filled_rows([row]))


def _under_header(source: str, rows: Rows, mark: str | None) -> Table:
    header = [str(cell) for cell in rows[0][1]]
    body = [row for row in rows[1:] if not _is_comment(row[1])]
    if not body:
        raise InputError(f"{source}: there is nothing under the header in row {rows[0][0]}.")
    # R writes row names without a header of their own.
    if all(len(cells) == len(header) + 1 and cells[-1] != "" for _, cells in body):
        header.insert(0, "")
    for number, cells in body:
        if any(cell != "" for cell in cells[len(header) :]):
            raise InputError(
                f"{source}, row {number}: {len(cells)} cells under a header of {len(header)}. "
                "Is there a comma in a number, or a missing quote?"
            )
    columns = [[c[i] if i < len(c) else "" for _, c in body] for i in range(len(header))]
    return Table(source, header, columns, [number for number, _ in body], mark)


def _is_comment(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("# ") and not any(readings(x) for x in cells[1:] if x != "")
