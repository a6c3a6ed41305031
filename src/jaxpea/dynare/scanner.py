"""Cut a file into statements. As in Dynare, a line that starts with no known word is MATLAB."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxpea.dynare import keywords
from jaxpea.dynare.matlab.cleaning import STRING
from jaxpea.dynare.source import Source, Span

_COMMENT = r"(?://|%)[^\n]*|/\*.*?\*/"
_BLANK = re.compile(rf"(?:[\s;]|{_COMMENT})*+", re.DOTALL)
_WORD = re.compile(r"([A-Za-z_]\w*)(\s*=(?!=))?", re.ASCII)
_OPTIONS = re.compile(r"\s*\(\s*\w+\s*=(?!=)")
_END = re.compile(rf"end(?:\s|{_COMMENT})*+;", re.DOTALL | re.IGNORECASE)
_VERBATIM_END = re.compile(r"^[ \t]*end[ \t]*;", re.MULTILINE | re.IGNORECASE)
_DYNARE = re.compile(
    rf"""(?P<comment>{_COMMENT})|'[^'\n]*'|"[^"\n]*"|\$[^$;]*\$|\$[^$\n]*\$|(?P<stop>;)|(?P<open>/\*)""",
    re.DOTALL,
)
_MATRIX = re.compile(rf"(?P<comment>{_COMMENT})|(?P<stop>\]\s*;)|(?P<open>/\*)", re.DOTALL)
_MATLAB = re.compile(
    rf"(?P<comment>{_COMMENT}|\.\.\.[^\n]*\n)|{STRING}|(?P<stop>\n)|(?P<open>/\*)", re.DOTALL
)


class Statement(NamedTuple):
    """`kind` is a keyword, "assignment" or "matlab". `span` is what follows a keyword."""

    kind: str
    span: Span
    body: tuple[Span, ...] = ()


def statements(source: Source, is_parameter: Callable[[str], bool]) -> Iterator[Statement]:
    whole = Span(source, 0, source.text())
    text, at = whole.text, 0
    while (at := _skip(text, at)) < len(text):
        word = _WORD.match(text, at)
        keyword = word[1].lower() if word else ""
        if word and word[2] and is_parameter(word[1]):
            span, at = _until(whole, at, _DYNARE)
            yield Statement("assignment", span)
        elif not word or keyword not in keywords.ALL or _is_matlab(text, word):
            span, at = _until(whole, at, _MATLAB)
            yield Statement("matlab", span)
        else:
            span, at = _until(whole, word.end(1), _MATRIX if keyword == "sigma_e" else _DYNARE)
            body: list[Span] = []
            if keyword == "verbatim":
                body, at = _verbatim(whole, at)
            elif keyword in keywords.BLOCKS:
                body, at = _block(whole, at, span, keyword)
            yield Statement(keyword, span, tuple(body))


def _skip(text: str, at: int) -> int:
    blank = _BLANK.match(text, at)
    return blank.end() if blank else at


def _is_matlab(text: str, word: re.Match[str]) -> bool:
    """A keyword that is assigned to, or has a field, is a MATLAB variable."""
    if word[1].lower() == "data":
        return not _OPTIONS.match(text, word.end(1))
    return (bool(word[2]) and word[1] != "Sigma_e") or text.startswith(".", word.end(1))


def _until(whole: Span, start: int, tokens: re.Pattern[str]) -> tuple[Span, int]:
    """The statement that starts here, and where the next begins."""
    text, parts, done = whole.text, [], start
    for token in tokens.finditer(text, start):
        if token["open"]:
            raise whole.error("this comment is never closed by '*/'.", token.start())
        if token["comment"] or token["stop"]:
            parts.append(text[done : token.start()])
            if token["stop"]:
                return Span(whole.source, start, "".join(parts)), token.end()
            parts.append(re.sub(r"(?s)." if tokens is _MATLAB else r"[^\n]", " ", token[0]))
            done = token.end()
    if tokens is not _MATLAB:
        raise whole.error("syntax error: this statement is never ended by ';'.", start)
    return Span(whole.source, start, "".join(parts) + text[done:]), len(text)


def _block(whole: Span, at: int, opening: Span, keyword: str) -> tuple[list[Span], int]:
    body = []
    while not (end := _END.match(whole.text, at := _skip(whole.text, at))):
        if at == len(whole.text):
            raise opening.error(f"the `{keyword}` block is never closed by 'end;'.", -len(keyword))
        span, at = _until(whole, at, _DYNARE)
        if re.search(r"\n\s*end\s*$", span.text) or re.match(r"end\s", span.text):
            offset = 3 if span.text.startswith("end") else len(span.text.rstrip()[:-3].rstrip())
            raise span.error("syntax error: a ';' is missing here.", offset)
        body.append(span)
    return body, end.end()


def _verbatim(whole: Span, at: int) -> tuple[list[Span], int]:
    """As in Dynare, the end of the file also closes it."""
    stop, after = end.span() if (end := _VERBATIM_END.search(whole.text, at)) else (None, None)
    inside, body = whole._replace(text=whole.text[:stop]), []
    while (at := _skip(inside.text, at)) < len(inside.text):
        span, at = _until(inside, at, _MATLAB)
        body.append(span)
    return body, after or len(whole.text)
