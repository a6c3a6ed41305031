"""Numbers as people type them: 1234.5, 1,234.5, 1.234,5, 1 234,5, (3.2), 5%."""

import decimal
import math
import numbers
import re
from typing import Any

import numpy as np

_MISSING = {"", "na", "n/a", "n.a.", "nan", "#n/a", "#na", "<na>", "nat", "null", "none"}
_MISSING |= {".", "..", "...", "-", "--", "–", "—", ":"}


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.A)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def readings(cell: Any) -> dict[str, float]:
    """A cell's value under each decimal mark that suits it. NaN if missing, and none for text."""
    if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
        return dict.fromkeys(_GRAMMARS, float(cell))  # pyright: ignore[reportArgumentType]
    text = re.sub(r"\s", " ", str(cell)).replace("−", "-")
    if text.lower() in _MISSING:
        return dict.fromkeys(_GRAMMARS, math.nan)
    if re.fullmatch(r"(?i)[+-]?inf(inity)?", text):
        return dict.fromkeys(_GRAMMARS, float(text))
    text = re.sub(r"^\(([\d.,].*)\)$|^([\d.,]+)-$|^–(.+)", r"-\1\2\3", text)
    text, percent = re.subn(r" ?%$", "", text)
    found = {}
    for mark, grammar in _GRAMMARS.items():
        if grammar.fullmatch(text):
            plain = re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", ".")
            digits, _, exponent = plain.lower().partition("e")
            found[mark] = float(f"{digits}e{int(exponent[:9] or 0) - 2 * percent}")
    return found
