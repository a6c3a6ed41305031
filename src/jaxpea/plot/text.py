"""Users' names as text that Matplotlib can draw."""

import re
import textwrap
from collections.abc import Mapping
from typing import Any

import matplotlib
from matplotlib.mathtext import MathTextParser

from jaxpea.equilibrium.model import Model
from jaxpea.errors import InputError
from jaxpea.reporting.labels import Labels

Renamed = Mapping[str, str] | Model | None

# As in Markdown, so that the dollars of "from $5 to $10" are not mathematics.
_MATHEMATICS = re.compile(r"((?<!\\)\$[^\s$](?:[^$]*[^\s$])?\$(?!\d))")
_FOR_LATEX = {letter: f"\\{letter}" for letter in "$%&#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
}
_WIDTH = 30


def literal(text: str) -> str:
    if matplotlib.rcParams["text.usetex"]:
        return "".join(_FOR_LATEX.get(letter, letter) for letter in text)
    return text.replace("$", r"\$")


def drawable(text: object) -> str:
    """Mathematics between dollars is kept if Matplotlib can set it. All else is literal."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(text))
    parts = _MATHEMATICS.split(text)
    mixed = "".join(part if i % 2 else literal(part) for i, part in enumerate(parts))
    return mixed if len(parts) == 1 or _can_set(mixed) else literal(text)


def _can_set(text: str) -> bool:
    if matplotlib.rcParams["text.usetex"]:
        return True
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return False
    return True


class Titles:
    """The long name of each name, then its TeX name. Failing both, the name itself."""

    def __init__(self, result: Any, labels: Renamed) -> None:
        own = getattr(labels if isinstance(labels, Model) else result, "_labels", Labels())
        given = {} if labels is None or isinstance(labels, Model) else labels
        if not isinstance(given, Mapping):
            raise InputError(f"`labels` must be a dict from names to text, or a model: {labels!r}.")
        self.labels: Labels = own
        self._long = dict(own.long) | dict(given)
        self._tex = {name: tex for name, tex in own.tex if name not in given}

    def __call__(self, entry: str) -> str:
        name, index = entry, ""
        if entry not in self._long and (match := re.fullmatch(r"(.+)(\[[\d,]+\])", entry)):
            name, index = match.groups()
        long, symbol = str(self._long.get(name, "")), f"${self._tex.get(name, '').strip()}$"
        if symbol == "$$" or not _can_set(symbol):
            symbol = ""
        words = long or ("" if symbol else name)
        lines = [words] if "$" in words else textwrap.wrap(words, _WIDTH, max_lines=3)
        title = ", ".join(filter(None, ["\n".join(map(drawable, lines)), symbol]))
        return f"{title} {index}" if long and index else title + index

    def __contains__(self, name: str) -> bool:
        return name in self._long

    def binds(self, constraint: str) -> str:
        return f"{self._long.get(constraint) or constraint.replace('_', ' ')} binds"
