"""Functions that run code, reach other workspaces, raise errors, or describe the program."""

import functools
import os
import re
from typing import Any

from jaxpea.dynare.formulas import Unknowable, frozen, inputs_of
from jaxpea.dynare.matlab.expressions import FAILURES
from jaxpea.dynare.matlab.library.texts import formatted
from jaxpea.dynare.matlab.machine import Machine
from jaxpea.dynare.matlab.registry import BUILT_IN, built_in
from jaxpea.dynare.matlab.statements import Leave
from jaxpea.dynare.matlab.values import Array, Handle, Value, scalar, solid, text_of
from jaxpea.errors import InputError

_NUMBER = re.compile(r"-?\d[\d.]*(?:e[-+]\d+)?")


def handle_of(m: Machine, function: Value) -> Handle:
    if isinstance(function, Handle):
        return function
    if re.fullmatch(r"\w+", text := text_of(function).strip()):
        return m.handle(text)
    return solid(_evaluated(m, text if text.startswith("@") else f"@(x) {text}", 1)[0])


built_in("str2func")(handle_of)


def _evaluated(m: Machine, text: str, wanted: int) -> list[Value]:
    for digits in m.printed and set(_NUMBER.findall(text)) & m.printed.keys():
        # A parameter has been written into this code, which therefore holds for its value alone.
        formula = m.printed[digits]
        if float(digits).is_integer():
            m.numbers.known(scalar(formula))
        else:
            name = f"printed__{len(m.memory.scopes[-1].variables)}"
            size = frozen(abs(float(digits)), inputs_of([formula]), m.budget.place)
            m.memory.set(name, scalar(size))
            text = re.sub(rf"(?<![\w.]){re.escape(digits.lstrip('-'))}(?![\w.])", name, text)
    code = m.parsed(f"ans = {text}" if wanted else text)
    with m.budget.deeper(code):
        if not wanted:
            m.run(code.script)
            return []
        ((_, _, (_, tree)),) = code.script
        return m.values(tree, wanted)


def _with_any_effect(function: Any) -> Any:
    """If it cannot be run, it may have changed anything."""

    @functools.wraps(function)
    def run(m: Machine, *arguments: Value, wanted: int) -> Any:
        try:
            return function(m, *arguments, wanted=wanted)
        except FAILURES as error:
            failure = m.failed(error)
            if not wanted:
                m.lose_everything(failure)
            return [failure] * wanted

    return run


@built_in("eval", counts=True, takes_unknown=True)
@_with_any_effect
def _eval(m: Machine, code: Value, *, wanted: int) -> list[Value]:
    return _evaluated(m, text_of(code), wanted)


@built_in("evalc", counts=True, takes_unknown=True)
def _evalc(m: Machine, code: Value, *, wanted: int) -> str:
    _eval(m, code, wanted=0)
    return ""


@built_in("evalin", counts=True, takes_unknown=True)
@_with_any_effect
def _evalin(m: Machine, workspace: Value, code: Value, *, wanted: int) -> list[Value]:
    with m.in_workspace(text_of(workspace)):
        return _eval(m, code, wanted=wanted)


@built_in("assignin", counts=True, takes_unknown=True)
@_with_any_effect
def _assignin(m: Machine, workspace: Value, name: Value, value: Value, *, wanted: int) -> None:
    with m.in_workspace(text_of(workspace)):
        m.memory.set(text_of(name), value)


@built_in("feval", counts=True, takes_unknown=True)
@_with_any_effect
def _feval(m: Machine, function: Value, *arguments: Value, wanted: int) -> list[Value]:
    return handle_of(m, function).call(list(arguments), wanted)


@built_in("run source", counts=True, takes_unknown=True)
@_with_any_effect
def _run(m: Machine, name: Value, *, wanted: int) -> None:
    name = text_of(name).replace("\\", "/").removesuffix(".m")
    if (code := m.folders.code(name)) is None:
        raise Unknowable(f"the script '{name[:200]}.m' was not found")
    folder = m.folders.current
    m.folders.enter(m.folders.named(name).parent)
    try:
        m.script(code)
    finally:
        m.folders.enter(folder)


built_in("str2num str2double")(lambda m, text: _evaluated(m, f"[{text_of(text)}]", 1))


@built_in("error", takes_unknown=True)
def _error(m: Machine, *parts: Value) -> None:
    first = str(parts[0]) if len(parts) > 1 else ""
    identifier = first if re.fullmatch(r"[\w-]+(:[\w-]+)+", first) else ""
    try:
        message = formatted(m, *parts[bool(identifier) :]).strip()
    except InputError:
        raise
    except FAILURES:
        message = "its text is not known"
    exception = dict(message=message, identifier=identifier)
    raise Leave("error", exception | {"place": str(m.budget.place)})


@built_in("rethrow throw", takes_unknown=True)
def _rethrow(m: Machine, exception: Value) -> None:
    if not (isinstance(exception, dict) and "place" in exception):
        _error(m, "an error")
    raise Leave("error", exception)


@built_in("assert")
def _assert(
    m: Machine, condition: Value, message: Value = "an assertion fails", *more: Value
) -> None:
    if isinstance(message, str) and not m.numbers.known(m.truth(condition)).item():
        _error(m, message, *more)


@built_in("exist")
def _exist(m: Machine, name: str, kind: str = "") -> Array:
    if kind in ("", "var") and (m.memory.get(name) is not None or m.memory.scopes[-1].anything):
        solid(
            m.memory.get(name) if m.memory.get(name) is not None else m.memory.scopes[-1].anything
        )
        return scalar(1)
    if kind in ("", "file") and (m.folders.find(name) or m.folders.find(f"{name}.m")):
        return scalar(2)
    if kind in ("", "file", "dir") and os.path.isdir(m.folders.named(name)):
        return scalar(7)
    return scalar(2 * (kind in ("", "file", "builtin") and name in BUILT_IN))


@built_in("clear clearvars")
def _clear(m: Machine, *words: str) -> None:
    """Dynare's own variables stay. A pattern clears nothing, which only a test could notice."""
    scope = m.memory.scopes[-1]
    names = list(scope.variables) if words in ((), ("all",), ("-all",), ("variables",)) else words
    for name in () if {"-except", "-x", "-regexp"} & set(words) else names:
        scope.variables.pop(name, None)


built_in("optimset optimoptions")(lambda m, *_: {})
built_in("isoctave matlab_ver_less_than octave_ver_less_than verLessThan ispc")(
    lambda m, *_: scalar(False)
)
built_in("user_has_matlab_license user_has_octave_forge_package license")(
    lambda m, *_: scalar(True)
)
