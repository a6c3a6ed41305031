"""Dates in their usual spellings, read well enough to order a sample and find its gaps."""

import datetime
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpea.data.numerals import readings

Date = tuple[int, int, int]
"""A year, which may have two digits, a month and a day."""

_MONTHS = ["jan|ene|gen", "feb|fev|fév", "mar|mär|mrz|mrt", "apr|avr|abr", "may|mai|mag|mei"]
_MONTHS += ["jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott|out"]
_MONTHS += ["nov", "dec|dez|déc|dic"]
_ROMAN = dict(i="1", ii="2", iii="3", iv="4")


def _interpretations(cell: Any) -> Iterator[tuple[str, Date]]:
    """Each way to read a cell, under the name of its convention."""
    if isinstance(cell, np.datetime64):
        cell = str(cell)
    if isinstance(cell, datetime.date) and cell == cell:
        yield "ymd", (cell.year, cell.month, cell.day)
        return
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = re.sub(
        r"[t ]\d\d?:\d\d(:\d\d\S*)?( ?[ap]m)?( ?(z|utc|[+-]\d+:?\d*))?$", "", str(cell).lower()
    )
    text = re.sub(r"\b(iv|i{1,3})\b", lambda match: f"q{_ROMAN[match[0]]}", text)
    numbers = re.findall(r"\d{1,9}", text, re.A)
    if not 1 <= len(numbers) <= 3:
        return
    values, long = list(map(int, numbers)), [len(number) == 4 for number in numbers]
    year = values[long.index(True)] if any(long) else values[-1]
    others = [value for value, is_year in zip(values, long, strict=True) if not is_year]
    others = others if any(long) else values[:-1]
    named = [i for i, names in enumerate(_MONTHS, 1) if re.search(rf"(?<![^\W\d])({names})", text)]
    if named:
        yield "ymd", (year, named[0], others[0] if others else 1)
    elif len(values) == 2 and re.search(r"q|(?<![a-z])[tk](?![a-z])|trim", text):
        if not any(long) and len(numbers[0]) == 2:
            year, others = values[0], values[1:]
        yield "ymd", (year, 3 * others[0] - 2 if others else 0, 1)
    elif len(values) == 3:
        for order in ("ymd",) if long[0] else ("mdy", "dmy", "ymd"):
            parts = dict(zip(order, values, strict=True))
            yield order, (parts["y"], parts["m"], parts["d"])
    elif len(values) == 2 and sum(long) == 1:
        yield "ymd", (year, others[0], 1)
        yield "quarter", (year, 3 * others[0] - 2, 1)
        yield "span", (year, 1, 1) if others[0] == (year + 1) % 100 else (0, 0, 0)
    elif len(values) == 1:
        yield from _packed(numbers[0])
    for value in readings(cell).values():
        if 1000 <= value < 3000 and abs(12 * value - round(12 * value)) < 0.07:
            yield "fraction", (round(12 * value) // 12, round(12 * value) % 12 + 1, 1)


def _packed(digits: str) -> Iterator[tuple[str, Date]]:
    year = int(digits[:4])
    if len(digits) in (4, 6, 8):
        yield "ymd", (year, int(digits[4:6] or 1), int(digits[6:] or 1))
    if len(digits) in (5, 6):
        yield "quarter", (year, 3 * int(digits[4:]) - 2, 1)
    if len(digits) <= 5 and int(digits) > 60:
        day = datetime.date(1899, 12, 30) + datetime.timedelta(int(digits))
        yield "serial", (day.year, day.month, day.day)


def timelines(cells: list[Any]) -> Iterator[list[float | None]]:
    """For each convention, the cells as months since the year 0, or None where it does not fit."""
    read = [
        {way: d for way, d in _interpretations(cell) if 1 <= d[1] <= 12 and 1 <= d[2] <= 31}
        for cell in cells
    ]
    for way in ("ymd", "quarter", "fraction", "mdy", "dmy", "span", "serial"):
        months: list[float | None] = []
        last = None
        for options in read:
            if way not in options:
                months.append(None)
                continue
            year, month, day = options[way]
            if year < 100 and last is not None:
                year += 100 * round((last - year) / 100)
            months.append(12 * year + month - 1 + (day - 1) / 31)
            last = year
        if last is not None:
            yield months
