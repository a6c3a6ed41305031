"""Bring MATLAB's and Octave's spellings to the one that the parser reads, line for line."""

import re
from collections.abc import Iterator
from typing import NamedTuple

# A quote after a value transposes it.
STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*\""""
_OPENERS = "if|for|parfor|while|switch|try|function|arguments"
_CLOSERS = "end|endif|endfor|endwhile|endswitch|endfunction|end_try_catch"
_TOKEN = re.compile(
    rf"""(?P<block>^[ \t]*[%\#]\{{[ \t]*$(?s:.*?)^[ \t]*[%\#]\}}[ \t]*$)
    |(?P<comment>[%\#][^\n]*)|(?P<joint>\.\.\.[^\n]*\n)|(?P<string>{STRING})|(?P<newline>\n)
    |(?<![\w.])(?:(?P<opener>{_OPENERS})|(?P<closer>{_CLOSERS})
        |(?P<middle>else|elseif|case|otherwise|catch))\b
    |(?P<left>[(\[{{])|(?P<right>[)\]}}])|(?P<negation>!)""",
    re.MULTILINE | re.VERBOSE,
)
_UPDATE = re.compile(
    rf"{STRING}|(?<![\w.])(?P<name>[A-Za-z][\w.]*(?:\([^()\n]*\))?)[ \t]*(?P<sign>[-+*/^])="
    r"(?P<change>[^;\n]*)"
)


class Line(NamedTuple):
    """A line with those that continue it. After it, `depth` blocks are open."""

    number: int
    text: str
    has_keyword: bool
    depth: int


def lines_of(source: str) -> Iterator[Line]:
    """Without comments, and without an `end` that closes nothing."""
    parts, done, first, passed, brackets, depth, has_keyword = [], 0, 0, 0, 0, 0, False
    source += "\n\n"
    for token in _TOKEN.finditer(source):
        kind, text = token.lastgroup, token[0]
        parts.append(source[done : token.start()])
        done, passed = token.end(), passed + text.count("\n")
        if kind in ("left", "right"):
            brackets = max(0, brackets + (1 if kind == "left" else -1))
        elif kind in ("opener", "closer", "middle") and not brackets:
            if kind == "closer":
                text = "end" if depth else ""
            depth, has_keyword = max(0, depth + (kind == "opener") - (kind == "closer")), True
        elif kind == "negation" and "".join(parts).strip():
            text = "~"
        elif kind in ("block", "comment", "joint"):
            text = " "
        elif kind == "newline" and (not brackets or done == len(source)):
            yield Line(first, _UPDATE.sub(_written_out, "".join(parts)), has_keyword, depth)
            parts, first, has_keyword, text = [], passed, False, ""
        parts.append(text)


def _written_out(update: re.Match[str]) -> str:
    return update.expand(r"\g<name> = \g<name> \g<sign> (\g<change>)") if update[1] else update[0]
