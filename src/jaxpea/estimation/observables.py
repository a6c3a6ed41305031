"""Match a model's series with columns of data, and choose the moments to compare."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpea.data.observation import Observation
from jaxpea.data.samples import Sample, read_sample
from jaxpea.data.table import Table
from jaxpea.dynamics.formula_text import read_series, read_statistic
from jaxpea.dynamics.formulas import Formula, evaluate, find
from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.names import Values
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, listing, notify, unknown
from jaxpea.estimation.sources import open_data

Transform = str | Mapping[str, str] | None

_LEAST_PERIODS = 20
# With more series than this, each is correlated with the first only.
_MOST_PAIRED = 6
_NO_FILE = Observation()


class Observed(NamedTuple):
    """For each observable: its data as given, the formula that transforms them, and the same
    formula in the model's variables. `first` is the number of the first period, for trends."""

    data: dict[str, Any]
    in_data: dict[str, Formula]
    in_model: dict[str, Formula]
    notes: tuple[str, ...]
    place: str
    first: int

    def transformed(self) -> Values:
        series = {name: _series(x, self.data) for name, x in self.in_data.items()}
        length = min(map(len, series.values()))
        return Values({name: x[len(x) - length :] for name, x in series.items()})

    def require(self, periods: int) -> None:
        needed = max(_LEAST_PERIODS, periods) + max(x.depth for x in self.in_data.values())
        if (found := len(next(iter(self.data.values())))) < needed:
            raise InputError(
                f"{self.place}: the sample has {found} complete periods, and these moments need "
                f"at least {needed}."
            )


def _series(formula: Formula, data: Mapping[str, Any]) -> Any:
    return evaluate(formula, lambda leaf: jnp.asarray(data[leaf.value])[:, None])[:, 0]


def observe(
    model: Model,
    data: Any,
    sheet: str | None,
    observables: Iterable[str] | None,
    columns: Mapping[str, str] | None,
    transform: Transform,
    moments: list[str] | None,
) -> Observed:
    structure, file = model._structure, model._observation
    names, headers, sources = choose(structure, file.varobs, observables, columns, moments)
    labels = structure.variables.labels
    return named_series(
        data, sheet, names, headers, labels, transform, moments or (), file, sources
    )


def choose(
    structure: Structure,
    varobs: tuple[str, ...],
    observables: Iterable[str] | None,
    columns: Mapping[str, str] | None,
    moments: list[str] | None = None,
) -> tuple[list[str], dict[str, str], dict[str, Formula]]:
    """The observables, if any are named; the headers given for them; and what each name means."""
    labels, parameters = structure.variables.labels, structure.parameters.labels
    if not isinstance(columns := columns or {}, Mapping):
        raise InputError("`columns` must be a dict from the model's variables to headers.")
    # A formula's observable goes by the name of its column.
    sources = {label: Formula("variable", value=label) for label in labels}
    headers = {(key if key in labels else str(title)): str(title) for key, title in columns.items()}
    for name, key in zip(headers, columns, strict=False):
        sources[name] = sources[key] if key == name else read_series(key, labels, parameters)
    names = [observables] if isinstance(observables, str) else list(observables or ())
    for name in names:
        if name not in sources:
            raise InputError(unknown("variable", name, sources))
    if moments:
        formulas = [read_statistic(text, names or sources, ()) for text in moments]
        names = [leaf.value for leaf in find(formulas, "variable")]
        if not names:
            raise InputError("`moments` must be moments of the data, such as 'std(y)'.")
    elif not names and varobs:
        names = list(dict.fromkeys([*varobs, *headers]))
    return names, headers, sources


def named_series(
    data: Any,
    sheet: str | None,
    names: list[str],
    headers: dict[str, str],
    labels: tuple[str, ...] = (),
    transform: Transform = None,
    moments: Iterable[str] = (),
    file: Observation = _NO_FILE,
    sources: Mapping[str, Formula] | None = None,
) -> Observed:
    """The series of these `names` or, if there are none, of all `labels` that have a column."""
    table, traced = open_data(file, data, sheet, names, headers, labels)
    sample = read_sample(table, found := match_columns(table, names, headers, labels), file)
    series = {
        name: traced[column][sample.rows] if column in traced else sample.series[name]
        for name, column in found.items()
    }
    rows = f", rows {table.rows[0]} to {table.rows[-1]}" if table.rows else ""
    place = f"{table.source}{rows}, columns {listing(table.header[i] for i in found.values())}"
    sources = sources or {name: Formula("variable", value=name) for name in found}
    in_data, in_model = in_logs(file, read_transforms(transform, list(found)), sources)
    notes = sample.notes + on_the_options(file, in_model)
    observed = Observed(series, in_data, in_model, tuple(notes), place, sample.first)
    inside = [read_statistic(text, found, ()).replaced(in_data) for text in moments]
    observed.require(max((formula.span for formula in inside), default=0) + 5)
    if notes:
        notify(table.source, " ".join(notes))
    if not traced:
        parts = [part for x in find(inside, "mean", "cov", "autocov") for part in x.parts]
        with jax.ensure_compile_time_eval():
            for formula in (*in_data.values(), *parts):
                _check_defined(formula, table, found, sample)
    return observed


def on_the_options(file: Observation, in_model: Mapping[str, Formula]) -> list[str]:
    """A note on those of the model's file that change what is compared."""
    logged = file.loglinear and bool(in_model.keys() & _variables(in_model.values()))
    followed = {
        "prefilter": file.prefilter,
        "loglinear": logged,
        "logdata": logged and file.logdata,
        "observation_trends": dict(file.trends).keys() & _variables(in_model.values()),
    }
    options = listing(name for name, is_followed in followed.items() if is_followed)
    return [f"Followed the file's {options}."] * bool(options)


def _variables(formulas: Iterable[Formula]) -> set[str]:
    return {leaf.value for leaf in find(formulas, "variable")}


def match_columns(
    table: Table, names: list[str], headers: dict[str, str], labels: tuple[str, ...]
) -> dict[str, int]:
    """Where each observable stands. Without `names`, every column that is named for a variable."""
    found = {}
    for name in names or headers:
        if (column := table.find(headers.get(name, name))) is None:
            raise InputError(
                f"{table.source}: {unknown('column', headers.get(name, name), table.header)} "
                f"Name the column of '{name}' in `columns`, or with --column {name}=HEADER."
            )
        found[name] = column
    for name in () if names else sorted(labels, key=lambda label: label not in table.header):
        if name not in found and (column := table.find(name)) is not None:
            rivals = [other for other, at in found.items() if at == column]
            if not rivals:
                found[name] = column
            elif rivals[0] not in headers and rivals[0] != table.header[column]:
                raise InputError(
                    f"{table.source}: the column '{table.header[column]}' could be '{name}' or "
                    f"'{rivals[0]}'. Say which in `columns`, or with --column."
                )
    if not found:
        raise InputError(
            f"{table.source}: no column ({listing(table.header)}) is named for a variable "
            f"({listing(labels)}). Match them in `columns`, or with --column VARIABLE=HEADER."
        )
    for (one, at), (other, same) in itertools.combinations(found.items(), 2):
        if at == same:
            raise InputError(
                f"{table.source}: '{one}' and '{other}' would both be the column "
                f"'{table.header[at]}'. Say which is which in `columns`, or with --column."
            )
    order = [*names, *labels, *headers]
    return dict(sorted(found.items(), key=lambda pair: order.index(pair[0])))


def in_logs(
    file: Observation, transforms: dict[str, Formula], sources: Mapping[str, Formula]
) -> tuple[dict[str, Formula], dict[str, Formula]]:
    """The transforms of the data and of the model's variables, under the file's `loglinear`.

    A transform applies to the log, unless it takes a log itself.
    """
    in_data, in_model = {}, {}
    for name, formula in transforms.items():
        level = Formula("variable", value=name)
        if not file.loglinear or sources[name] != level:
            in_data[name], in_model[name] = formula, formula.replaced(sources)
            continue
        if not find([formula], "log"):
            formula = formula.replaced({name: Formula("log", (level,))})
        in_data[name], in_model[name] = _of_logs(formula) if file.logdata else formula, formula
    return in_data, in_model


def _of_logs(formula: Formula) -> Formula:
    """The same formula, for a series that holds the logs of its variable."""
    if formula.op == "log" and formula.parts[0].op == "variable":
        return formula.parts[0]
    if formula.op == "variable":
        return Formula("exp", (formula,))
    return formula._replace(parts=tuple(map(_of_logs, formula.parts)))


def read_transforms(transform: Transform, names: list[str]) -> dict[str, Formula]:
    texts = transform if isinstance(transform, Mapping) else dict.fromkeys(names, transform)
    for name in texts:
        if name not in names:
            raise InputError(f"In `transform`: {unknown('observable', name, names)}")
    formulas = {}
    for name in names:
        text = texts.get(name) or "x"
        if isinstance(text, str) and re.fullmatch(r"[\w, ]+", text) and text.strip() != "x":
            steps, text = re.findall(r"\w+", text), "x"
            for step in steps:
                text = f"{step}({text})"
        formula = read_series(text, ["x"], ())
        if not find([formula], "variable") or find([formula], "steady_state"):
            raise InputError(f"The transform '{text}' must be a formula in x, such as hp(log(x)).")
        formulas[name] = formula.replaced({"x": Formula("variable", value=name)})
    return formulas


def _check_defined(formula: Formula, table: Table, found: dict[str, int], sample: Sample) -> None:
    variables = find([formula], "variable")
    if not variables or find([formula], "steady_state"):
        return
    values = np.asarray(_series(formula, sample.series))
    for row in np.flatnonzero(~np.isfinite(values)):
        for part in formula.parts:
            _check_defined(part, table, found, sample)
        cause = "a log needs positive values." if formula.op == "log" else "a formula is undefined."
        raise table.error(sample.rows[row - len(values)], found[variables[0].value], cause)


def default_moments(observed: Observed, *, with_means: bool = True) -> dict[str, Formula]:
    """Means, standard deviations, first autocorrelations, and correlations."""
    names = list(observed.data)
    pairs = itertools.combinations(names, 2)
    wanted = [("mean", name) for name in names if with_means and observed.in_data[name].op != "hp"]
    wanted += [(kind, name) for kind in ("std", "autocorr") for name in names]
    wanted += [("corr", a, b) for a, b in pairs if len(names) <= _MOST_PAIRED or a == names[0]]
    moments = {}
    for kind, *series in wanted:
        aliases = {
            alias: Formula("variable", value=x) for alias, x in zip("ab", series, strict=False)
        }
        formula = read_statistic(f"{kind}({', '.join(aliases)})", aliases, ())
        moments[f"{kind}({', '.join(series)})"] = formula.replaced(aliases)
    return moments
