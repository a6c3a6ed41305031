"""The `heteroskedastic_shocks` block: sizes that some shocks have in some periods of the data."""

import math
import re

from jaxpea.data.observation import Spell
from jaxpea.dynare.formulas import or_nan
from jaxpea.dynare.source import Span
from jaxpea.dynare.workspace import Workspace
from jaxpea.errors import unknown

_LINE = re.compile(r"(?is)(var|periods|scales|values)\b(.*)")
_RANGE = r"(\d{1,9})(?:\s*:\s*(\d{1,9}))?"


def read_spells(body: tuple[Span, ...], workspace: Workspace) -> list[Spell]:
    spells, shock, ranges = [], None, None
    for line in body:
        match = _LINE.fullmatch(line.text)
        word, rest = (match[1].lower(), line.after(match.start(2))) if match else ("", line)
        if word == "var" and shock is None:
            if (shock := rest.text.strip()) not in (shocks := workspace.declared.names("shock")):
                raise rest.error(unknown("shock", shock, shocks))
        elif word == "periods" and shock and ranges is None:
            ranges = _ranges(rest)
        elif word in ("scales", "values") and shock and ranges:
            if len(sizes := _sizes(rest, workspace)) != len(ranges):
                raise line.error(f"{len(ranges)} period(s) or range(s) need as many {word}.")
            spells += [
                Spell(shock, *ends, size, is_scale=word == "scales")
                for ends, size in zip(ranges, sizes, strict=True)
            ]
            shock = ranges = None
        else:
            raise line.error("syntax error: expected `var`, `periods`, and `scales` or `values`.")
    if shock:
        raise body[-1].error(f"'{shock}' needs `periods`, and `scales` or `values`.")
    return spells


def _ranges(span: Span) -> list[tuple[int, int]]:
    if not re.fullmatch(rf"(\s*{_RANGE}\b\s*,?)+\s*", span.text):
        raise span.error("`periods` must be numbers of periods in the data, such as 86:87, 90.")
    ranges = [(int(a), int(b or a)) for a, b in re.findall(_RANGE, span.text)]
    if any(first > last for first, last in ranges):
        raise span.error("a range of `periods` ends before it begins.")
    return ranges


def _sizes(span: Span, workspace: Workspace) -> list[float]:
    """Each is a number or stands in brackets. Dynare squares it, so its sign is lost."""
    sizes, depth, start = [], 0, 0
    for token in re.finditer(r"[()]|[^\s,()]+", span.text):
        start = start if depth else token.start()
        depth += (token[0] == "(") - (token[0] == ")")
        if not depth:
            entry = span.after(start, token.end())
            if not math.isfinite(size := or_nan(workspace.read_text(entry))):
                raise entry.error("this must be a single, finite number.")
            sizes.append(abs(float(size)))
    return sizes
