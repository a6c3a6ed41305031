"""The cells of a CSV, TSV or xlsx file, row by row."""

import csv
import dataclasses
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from jaxpea.data.text import LARGEST_TEXT, read_text
from jaxpea.errors import InputError, listing, unknown

Rows = list[tuple[int, list[Any]]]
"""Rows, each with its number in the file. An empty cell is '', and a blank line has no cells."""

_MOST_CELLS = 2_000_000
# The characters from which the delimiter is found.
_SAMPLE = 50_000


@dataclasses.dataclass(frozen=True)
class Unevaluated:
    """A cell with a formula whose value the workbook does not hold."""

    cell: str
    formula: str

    def __str__(self) -> str:
        return self.formula

    def cause(self) -> str:
        return (
            f"the cell {self.cell} holds the formula {self.formula[:40]} but not its value. Open "
            "the file in a spreadsheet program and save it again, or paste the values."
        )


def is_workbook(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            mark = file.read(4)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    if mark == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: an old or protected Excel file. Save it as .xlsx or .csv.")
    return mark == b"PK\x03\x04"


def trimmed(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.strip().strip("\ufeff\u200b").strip()
    # These refuse to be compared, and naming them would import pandas.
    return "" if cell is None or type(cell).__name__ in ("NAType", "MaskedConstant") else cell


def _has_content(cell: Any) -> bool:
    return trimmed(cell) != ""


def _trimmed(rows: Rows) -> Rows:
    return [(number, list(map(trimmed, cells))) for number, cells in rows]


def filled_rows(rows: Rows) -> Rows:
    return [row for row in rows if any(cell != "" for cell in row[1])]


def text_rows(path: Path, names: Collection[str]) -> tuple[Rows, str]:
    """The rows and their delimiter. `names` are the headers to expect."""
    text = read_text(path)
    # Excel writes and obeys this first line.
    if stated := re.match(r'(?i)"?sep=(.)"?[,;\t]*\n', text):
        text, delimiter = text[stated.end() - 1 :], stated[1]
    else:
        delimiter = _delimiter(text, names)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return _trimmed([(reader.line_num, cells) for cells in reader]), delimiter
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}. Is a quote open?") from None


def _delimiter(text: str, names: Collection[str]) -> str:
    """A tab for a single column."""
    import clevercsv

    # CleverCSV would count the spaces that pad a cell as delimiters.
    lines = (" ".join(filter(None, line.split(" "))) for line in text[:_SAMPLE].split("\n"))
    sample = re.sub(r" ?([\t;|,]) ?", r"\1", "\n".join(filter(None, lines)))
    # It would also split a single column at its decimal commas, which the header does not have.
    named = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    found = (re.subn(rf"(?i)(?<!\w)({named})(?!\w)", "", line) for line in sample.split("\n"))
    headers = "".join([rest for rest, count in found if count] or [sample])
    dialect = clevercsv.Detector().detect(sample, [d for d in "\t;|, " if d in headers])
    return (dialect and dialect.delimiter) or "\t"


def workbook_rows(path: Path, sheet: str | None, area: str = "") -> dict[str, Rows]:
    """The rows of each sheet, or of the one named, within an `area` such as "B1:D200".

    A formula gives its stored value.
    """
    import openpyxl

    rows_kept, columns_kept = _bounds(path, area)
    too_large = InputError(
        f"{path}: larger than the limit of {LARGEST_TEXT // 2**20} MB or {_MOST_CELLS:,} cells."
    )
    sheets, cells = {}, 0
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if path.stat().st_size > LARGEST_TEXT or unpacked > 16 * LARGEST_TEXT:
            raise too_large
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            written = openpyxl.load_workbook(file, read_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise InputError(f"{path}: {unknown('sheet', sheet, book.sheetnames)}")
            for page in book.worksheets if sheet is None else [book[sheet]]:
                rows: Rows = []
                for number, row in enumerate(_cells(page, written[page.title]), 1):
                    if (cells := cells + max(1, len(row))) > _MOST_CELLS:
                        raise too_large
                    # An empty row of a sheet has cells, unlike a blank line of a text.
                    kept = row[columns_kept]
                    rows.append((number, kept if any(map(_has_content, kept)) else ["", ""]))
                sheets[page.title] = _trimmed(rows[rows_kept])
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(
            f"{path}: not a whole .xlsx workbook ({type(error).__name__}). Save it again as .xlsx "
            "or .csv."
        ) from None
    if not (filled := {title: rows for title, rows in sheets.items() if filled_rows(rows)}):
        raise InputError(
            f"{path}: there is nothing in {area + ' of ' if area else ''}{listing(sheets)}."
        )
    return filled


def _bounds(path: Path, area: str) -> tuple[slice, slice]:
    from openpyxl.utils import range_boundaries

    try:
        left, top, right, bottom = range_boundaries(area.upper()) if area else [None] * 4
    except ValueError:
        raise InputError(f"{path}: '{area}' is not a range of cells, such as B1:D200.") from None
    return slice((top or 1) - 1, bottom), slice((left or 1) - 1, right)


def _cells(stored: Any, written: Any) -> Iterator[list[Any]]:
    """Row by row, from one sheet that is opened for its values and for its formulas."""
    stored.reset_dimensions()
    written.reset_dimensions()
    for values, formulas in zip(stored.iter_rows(), written.iter_rows(), strict=True):
        # A formula that gave an empty text has no value either, but has the type of a text.
        yield [
            Unevaluated(own.coordinate, str(getattr(own.value, "text", own.value)))
            if own.data_type == "f" and cell.value is None and cell.data_type == "n"
            else cell.value
            for cell, own in zip(values, formulas, strict=True)
        ]
