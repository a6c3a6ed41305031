"""What `estimation` and its kin, `data` and `observation_trends` say about a file's data."""

import itertools
import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxpea.data.observation import Observation
from jaxpea.dynare.command import Command
from jaxpea.dynare.estimation_options import DATA_OPTIONS
from jaxpea.dynare.expressions import Node, fold, leaves
from jaxpea.dynare.formulas import Unknowable, numeric, or_nan
from jaxpea.dynare.matlab.values import Unknown, Value
from jaxpea.dynare.operations import operate
from jaxpea.dynare.parsing import command_of, parse_statement
from jaxpea.dynare.script import Script
from jaxpea.dynare.source import Span
from jaxpea.errors import InputError, unknown


class Slope(NamedTuple):
    """A formula in the parameters, as plain values that can be compared and stored.

    Each step is a number, a parameter, or an operation on the results of earlier steps.
    """

    steps: tuple[tuple[str, Any], ...]

    def __call__(self, p: Any) -> Any:
        results: list[Any] = []
        for op, given in self.steps:
            if op in ("number", "parameter"):
                results.append(p[given] if op == "parameter" else given)
            else:
                results.append(operate(jnp, op, [results[i] for i in given]))
        return results[-1]


def read_observation(script: Script, parameters: Collection[str]) -> tuple[Observation, list[str]]:
    """Also returns lines for the notice. No data are read, and no fault stops the loading."""
    file, notes, command = script.file, [], Command.of(script)
    found = Observation(varobs=tuple(file.declared.varobs))
    try:
        found = found._replace(**_measurement_errors(script))
        for kind, span, body in file.script[: script.stopped_at if command else None]:
            if kind == "observation_trends":
                found = found._replace(trends=_trends(script, body, parameters))
            elif kind == "data":
                found = found._replace(**_of_data_command(span))
        if command:
            found = _with_command(found, command, notes)
    except InputError as error:
        return found._replace(fault=str(error)), [f"Cannot be estimated: {error}"]
    try:
        found = found._replace(**_of_the_filter(command, notes)) if command else found
    except InputError as error:
        found = found._replace(refusal=str(error))
        notes.append(f"Has no likelihood: {error}")
    # Without a datafile, copies of a model in two folders stay equal.
    return found._replace(folder=str(file.path.parent) if found.datafile else ""), notes


def _with_command(found: Observation, command: Command, notes: list[str]) -> Observation:
    options = command.options
    # As in Dynare, `options_` keeps what was set before, which `method_of_moments` does not read.
    kept = {} if command.kind == "method_of_moments" else _kept_options(command)
    values: dict[str, Any] = dict(kept)
    for name in (name for name in DATA_OPTIONS if name in options):
        if (least := DATA_OPTIONS[name]) is None:
            values[name] = _text(options[name])
        elif name == "first_obs" and _is_date(options[name]):
            values["first_date"] = _text(options[name])
        else:
            values[name] = _count(name, options[name], least, notes)
    if "last_obs" in options:
        values["last_date"] = _text(options["last_obs"])
    values |= {x: bool(values[x]) for x in ("prefilter", "loglinear", "logdata") if x in values}
    return found._replace(command=found.command or command.place, **values)


def _of_the_filter(command: Command, notes: list[str]) -> dict[str, Any]:
    spells = command.script.spells
    if spells and not command.number("heteroskedastic_filter", 0):
        notes.append("As in Dynare, `heteroskedastic_shocks` needs `heteroskedastic_filter`.")
        spells = []
    for a, b in itertools.combinations(spells, 2):
        if (
            a.shock == b.shock
            and a.is_scale != b.is_scale
            and max(a.first, b.first) <= min(a.last, b.last)
        ):
            raise InputError(
                f"{command.place}: `heteroskedastic_shocks` gives '{a.shock}' both a scale and a "
                f"value in period {max(a.first, b.first)}. Remove one."
            )
    return dict(start=command.start(), spells=tuple(spells))


def _kept_options(command: Command) -> dict[str, Any]:
    kept, workspace = {}, command.script.workspace
    for name, least in DATA_OPTIONS.items():
        value: Value = workspace.field("options_", name)
        if value is None or name in command.options:
            continue
        if least is None and isinstance(value, str):
            kept[name] = value
            continue
        count = or_nan(workspace.entries(value, 1, f"options_.{name}")[0])
        if least is None or not (count >= least and float(count).is_integer()):
            cause = value.reason if isinstance(value, Unknown) else "it is not a valid value."
            raise InputError(f"`options_.{name}` cannot be followed: {cause}")
        kept[name] = int(count)
    return kept


def _of_data_command(span: Span) -> dict[str, Any]:
    options, place = command_of(span)[0], span.place()
    if "series" in options:
        raise options["series"].error("a `dseries` cannot be read. Name a file, with `file=`.")
    fields = dict(file="datafile", first_obs="first_date", last_obs="last_date")
    fields |= dict(xls_sheet="xls_sheet", xls_range="xls_range")
    values: dict[str, Any] = {fields[x]: _text(options[x]) for x in fields if x in options}
    if "nobs" in options:
        values["nobs"] = _count("nobs", options["nobs"], 1, [])
    return values | dict(command=f"{place.file}:{place.line}")


def _text(option: Span) -> str:
    return option.text.strip().strip("'\"")


def _is_date(option: Span) -> bool:
    return bool(re.fullmatch(r"(?i)\d+([ya]|[qmsh]\d+)", _text(option)))


def _count(name: str, option: Span, least: int, notes: list[str]) -> int:
    """A list asks for one estimate after another, of which Dynare keeps the last."""
    text = option.text.strip().lower()
    text = {"": "1", "true": "1", "false": "0"}.get(text, text)
    if not re.fullmatch(r"\d{1,9}|\[[\d\s,:]*\d\s*\]|\d+\s*:\s*\d+", text):
        raise option.error(f"`{name}` must be a whole number, not '{text[:40]}'.")
    counts = [int(x) for x in re.findall(r"\d{1,9}", text)]
    if (count := max(counts)) < least:
        raise option.error(f"`{name}` must be at least {least}.")
    if len(counts) > 1:
        notes.append(f"Of the samples {name}={text}, an estimate takes only {name}={count}.")
    return count


def _trends(
    script: Script, body: tuple[Span, ...], parameters: Collection[str]
) -> tuple[tuple[str, Slope], ...]:
    """Dynare evaluates a slope at each estimate of the parameters, wherever they are assigned."""
    declared, slopes = script.file.declared, {}
    symbols = {name: Node("parameter", value=name) for name in declared.kinds}
    for line in body:
        if not (match := re.fullmatch(r"(\w+)\s*(\(.*\))\s*", line.text, re.DOTALL)):
            raise line.error("syntax error: expected a trend such as y (gamma).")
        if declared.kinds.get(match[1]) != "variable":
            raise line.error(unknown("variable", match[1], declared.names("variable")))
        text = line.after(match.start(2))
        formula = script.workspace.read(parse_statement(text, "expression"), text, symbols)
        for leaf in leaves([formula], "parameter"):
            if leaf.value not in parameters:
                raise line.error(f"a trend needs parameters with values, and reads '{leaf.value}'.")
        slopes[match[1]] = _slope(formula, line)
    return tuple(slopes.items())


def _slope(formula: Node, line: Span) -> Slope:
    steps: list[tuple[str, Any]] = []

    def step(node: Node, args: list[int]) -> int:
        if node.op == "parameter":
            steps.append((node.op, node.value))
        elif not leaves([node], "parameter"):
            steps.append(("number", float(numeric(node))))
        elif node.value is None:
            steps.append((node.op, tuple(args)))
        else:
            raise Unknowable("a trend must be a plain formula in the parameters")
        return len(steps) - 1

    try:
        fold([formula], step, {}, lambda x: x.args if leaves([x], "parameter") else ())
    except Unknowable as error:
        raise InputError(error.at(line.place())) from None
    return Slope(tuple(steps))


def _measurement_errors(script: Script) -> dict[str, Any]:
    """The `shocks` blocks come first, as they do for the shocks' own sizes."""
    sizes, pairs = dict(script.shocks.measurement_errors), dict(script.shocks.measurement_pairs)
    kinds = script.file.declared.kinds
    for key, row in script.estimated.items():
        kind, *names = key.split(".")
        if row.start is None or not names or any(kinds[name] != "variable" for name in names):
            continue
        if kind == "stderr":
            sizes.setdefault(names[0], row.start)
        else:
            pairs.setdefault((names[0], names[1]), (row.start, True))
    errors = {
        name: _known(size, f"the measurement error of '{name}'") for name, size in sizes.items()
    }
    staying = {
        (a, b): _known(x, f"the covariance of the measurement errors of '{a}' and '{b}'")
        for (a, b), (x, is_correlation) in pairs.items()
        if not is_correlation and script.keeps_covariance((a, b))
    }
    return dict(
        errors=tuple(errors.items()),
        error_correlations=_correlations({x: pairs[x] for x in pairs if x not in staying}, errors),
        error_covariances=tuple((*pair, x) for pair, x in staying.items()),
    )


def _correlations(
    pairs: Mapping[tuple[str, str], tuple[Node, bool]], errors: Mapping[str, float]
) -> tuple[tuple[str, str, float], ...]:
    found = []
    for (a, b), (formula, is_correlation) in pairs.items():
        what = f"the correlation of the measurement errors of '{a}' and '{b}'"
        value = _known(formula, what)
        scale = 1 if is_correlation else errors.get(a, 0) * errors.get(b, 0)
        if abs(value) > scale * (1 + 1e-12):
            raise InputError(f"{what} is not between -1 and 1. Mend the `shocks` block.")
        found.append((a, b, value / scale if value else 0.0))
    return tuple(found)


def _known(formula: Node, what: str) -> float:
    if not math.isfinite(value := float(or_nan(formula))):
        raise InputError(f"{what} has no finite value. Write it as a number.")
    return value
