"""Dates in their usual spellings, read well enough to order a sample and find its gaps.

pandas reads them, once they are rid of what it does not know: other languages' months, and most
ways to write a quarter. It guesses nothing, since a column is tried under each convention.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxpea.data.numerals import readings

if TYPE_CHECKING:
    import pandas as pd

Months = Float[np.ndarray, " cells"]

_MONTHS = ["jan|ene|gen", "feb|fev|fév", "mar|mär|mrz|mrt", "apr|avr|abr", "may|mai|mag|mei"]
_MONTHS += ["jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott|out"]
_MONTHS += ["nov", "dec|dez|déc|dic"]
_MONTH = re.compile(rf"(?<![^\W\d])(?:{'|'.join(f'({names})' for names in _MONTHS)})")
_ROMAN = dict(i=1, ii=2, iii=3, iv=4)
_TIME_OF_DAY = re.compile(r"[t ]\d\d?:\d\d(:\d\d\S*)?( ?[ap]m)?( ?(z|utc|[+-]\d+:?\d*))?$")
_QUARTER = re.compile(r"q|(?<![a-z])[tk](?![a-z])|trim")

# The formats of each convention. "M" stands before a month that was named.
_YEAR_FIRST = "%Y %m %d", "%Y %m", "%m %Y", "%Y", "%y %m %d"
_NAMED = "%Y M%m", "M%m %Y", "%d M%m %Y", "M%m %d %Y", "%Y M%m %d"
_NAMED += "M%m %y", "%y M%m", "%d M%m %y", "M%m %d %y"
_MONTH_FIRST, _DAY_FIRST = ("%m %d %Y", "%m %d %y"), ("%d %m %Y", "%d %m %y")
_CENTURY = 1200
# A spreadsheet counts days from this one, but the first 60 otherwise.
_DAY_ZERO, _SERIALS = "1899-12-30", (61, 99_999)


def timelines(cells: Sequence[Any]) -> Iterator[Months]:
    """For each convention that fits some cell, the months since the year 0, or else NaN."""
    import pandas as pd

    texts = pd.Series([*map(_respelt, cells)], dtype=object)
    # A fiscal year, such as 1997/98.
    spans = texts.map(lambda x: x[:4] if x[4:] == f" {_next_year(x[:4])}" else "")
    serials = texts.map(lambda x: int(x) if x.isdigit() else 0).astype(float)
    days = pd.to_datetime(serials.where(serials.between(*_SERIALS)), unit="D", origin=_DAY_ZERO)
    for months in (
        _read(texts, *_YEAR_FIRST, *_NAMED),
        _read(texts.map(lambda x: _as_quarter(x) if re.search(r"\d{4}", x) else "")),
        np.array([*map(_fraction, cells)], float),
        _read(texts, *_MONTH_FIRST),
        _read(texts, *_DAY_FIRST),
        _read(spans, "%Y"),
        _months(days),
    ):
        if np.isfinite(months).any():
            yield months


def _read(texts: "pd.Series", *formats: str) -> Months:
    """Each text as a quarter, or by the first format that fits."""
    import pandas as pd

    months, is_quarter = np.full(len(texts), np.nan), np.array(["Q" in x for x in texts], bool)
    quarters = pd.PeriodIndex(texts[is_quarter], freq="Q")
    months[is_quarter] = _months(quarters.asfreq("D", "start"))
    for form in formats:
        left = np.isnan(months) & (texts != "").to_numpy()
        months[left] = _months(pd.to_datetime(texts[left], format=form, errors="coerce"))
    # A year of two digits lies in the century that is nearest to the date before it.
    known = np.flatnonzero(np.isfinite(months))
    is_short = [not re.search(r"\d{4}", text) for text in texts.iloc[known]]
    if any(is_short):
        months[known[0]] -= is_short[0] * _CENTURY * (months[known[0]] // _CENTURY)
        for before, at in itertools.compress(itertools.pairwise(known), is_short[1:]):
            months[at] += _CENTURY * round((months[before] - months[at]) / _CENTURY)
    return months


def _months(days: Any) -> Months:
    import pandas as pd

    days = pd.PeriodIndex(days, freq="D")
    return np.where(days.isna(), np.nan, 12 * days.year + days.month - 1 + (days.day - 1) / 31)


def _respelt(cell: Any) -> str:
    """Only its numbers and its month: "15 M1 1997" for "15 janv. 1997", "1997Q2" for "1997:II"."""
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).lower()
    text = re.sub(r"\b(iv|i{1,3})\b", lambda x: f"q{_ROMAN[x[0]]}", _TIME_OF_DAY.sub("", text))
    text, named = _MONTH.subn(lambda x: f" M{x.lastindex} ", text, count=1)
    numbers = re.findall(r"M?\d{1,9}", text, re.ASCII)
    if not named and len(numbers) == 2 and _QUARTER.search(text):
        return _as_quarter(" ".join(numbers))
    return re.sub(r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3", " ".join(numbers)).strip()


def _as_quarter(numbers: str) -> str:
    found = re.fullmatch(r"(?P<y>[1-9]\d{3}) ?0?(?P<q>[1-4])", numbers)
    found = found or re.fullmatch(r"(?P<y>\d\d) 0?(?P<q>[1-4])", numbers)
    found = found or re.fullmatch(r"0?(?P<q>[1-4]) (?P<y>\d\d|[1-9]\d{3})", numbers)
    return f"{found['y']}Q{found['q']}" if found else ""


def _next_year(year: str) -> str:
    return f"{(int(year) + 1) % 100:02}" if year.isdigit() else ""


def _fraction(cell: Any) -> float:
    """Of a year such as 1997.25."""
    months = (12 * x for x in readings(cell).values() if 1000 <= x < 3000)
    return next((round(x) for x in months if abs(x - round(x)) < 0.07), np.nan)
