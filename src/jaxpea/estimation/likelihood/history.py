"""Observed series for a filter: every period in order, with NaN where a value is missing.

`read_history` takes the `Observation` (`data/observation.py`) that a model holds as
`model._observation`, and a solution as `solution._labels.observation`.
"""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.data.observation import FilterStart, Observation
from jaxpea.data.periods import NO_ROW, chosen, read_periods, values_of
from jaxpea.data.table import Table
from jaxpea.dynamics.formulas import Formula, evaluate, find
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, listing, require_count
from jaxpea.estimation.likelihood.trends import trend_of
from jaxpea.estimation.observables import (
    Transform,
    choose,
    in_logs,
    match_columns,
    on_the_options,
    read_transforms,
)
from jaxpea.estimation.sources import open_data
from jaxpea.runtime import is_traced


class History(eqx.Module):
    """The measurement equation is `values` = `formulas` + `trends(p)` + measurement errors.

    Attributes:
        names: the observables.
        formulas: each in the model's variables and their lags, with its transform.
        values: the transformed data. A NumPy array, unless the data are traced.
        presample: the leading periods, which are filtered but not counted.
        means: that `values` have lost, if they have. The model's side then loses its steady state.
        trend: from the parameters and a count of periods to the trends, before any demeaning.
        dates: the table's dates, or else each period's number in the data as they were given.
        notes: what was sorted, inserted, left out or taken from the model's file. Not yet logged.
        place: the data's source, for messages.
        start: the distribution from which the filter starts, as in Dynare's `lik_init`.
            "stationary" is the stationary distribution, with a flat prior along any unit root.
            "diffuse" is the same, where the file has asked for the flat prior.
            "wide" describes the first period itself, before its data are seen. Its states and its
            observed variables are independent, each with its steady state as the mean and a
            variance of 10. One that is both counts once. Measurement errors come on top.
            "steady" has the steady state as its mean, and the covariance to which the filter's
            own recursion converges when every series is observed in every period.
        shock_scales: a factor on each shock's standard deviation, in each period.
        shock_sizes: a standard deviation that replaces the shock's own, or NaN to keep that.
            Neither changes a correlation, or what agents expect.
        drifts: whether the data follow `structure.drifting`, and not `structure.g`. A file with
            `observation_trends` states its drift there.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    formulas: tuple[Formula, ...] = eqx.field(static=True)
    values: Float[Array, "t m"]
    presample: int = eqx.field(static=True)
    means: Float[Array, " m"] | None
    trend: Callable[[Any, int], Array] | None = eqx.field(static=True)
    dates: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    place: str = eqx.field(static=True)
    start: FilterStart = eqx.field(static=True, default="stationary")
    shock_scales: Float[Array, "t shocks"] | None = None
    shock_sizes: Float[Array, "t shocks"] | None = None
    drifts: bool = eqx.field(static=True, default=False)

    @property
    def demeaned(self) -> bool:
        return self.means is not None

    def trends(self, p: Any, extra: int = 0) -> Float[Array, "t+extra m"]:
        """What `observation_trends` adds to the model's side, in the sample and `extra` beyond."""
        periods = self.values.shape[-2]
        if self.trend is None:
            return jnp.zeros((periods + extra, len(self.names)))
        trends = self.trend(p, periods + extra)
        return trends - trends[:periods].mean(axis=0) if self.demeaned else trends


def read_history(
    structure: Structure,
    file: Observation,
    data: Any,
    *,
    sheet: str | None = None,
    observables: Iterable[str] | None = None,
    columns: Mapping[str, str] | None = None,
    transform: Transform = None,
    presample: int | None = None,
) -> History:
    """`data` is as for `estimate`, and None stands for the file's `datafile`."""
    if file.refusal:
        raise InputError(file.refusal)
    names, headers, sources = choose(structure, file.varobs, observables, columns)
    labels = structure.variables.labels
    table, traced = open_data(file, data, sheet, names, headers, labels)
    found = match_columns(table, names, headers, labels)
    in_data, in_model = in_logs(file, read_transforms(transform, list(found)), sources)
    for name, formula in in_model.items():
        if find([formula], "hp"):
            raise InputError(
                f"The observable '{name}' has the HP filter, which reads later periods, so it has "
                "no likelihood. Use transform='log, diff', or detrend the data beforehand."
            )

    used = list(found.values())
    given = values_of(table, used)
    periods = chosen(read_periods(table, used, given), file, table.source)
    place = f"{table.source}, columns {listing(table.header[i] for i in used)}"
    lost = max(formula.depth for formula in in_data.values())
    if (count := len(periods.rows) - lost) < 1:
        cause = f"the transform's lags take {lost}" if lost else "a filter needs one"
        raise InputError(f"{place}: the data have {len(periods.rows)} periods, and {cause}.")
    presample = file.presample if presample is None else presample
    require_count("presample", presample, 0)
    if presample >= count:
        raise InputError(
            f"{place}: presample={presample} leaves none of the {count} periods to count. Give a "
            "smaller `presample`, or more data."
        )

    series = []
    for (name, column), known in zip(found.items(), given.T, strict=True):
        xp = jnp if column in traced else np
        whole: Any = traced.get(column, known)
        own = xp.where(periods.rows == NO_ROW, np.nan, whole[periods.rows])
        series.append(_transformed(in_data[name], own, table, periods.rows, column)[-count:])
    xp = jnp if is_traced(series) else np
    values: Any = xp.stack(series, axis=1)
    means = None
    if file.prefilter:
        present = ~xp.isnan(values)
        means = xp.where(present, values, 0).sum(0) / xp.maximum(present.sum(0), 1)
        values = values - means

    notes = periods.notes + on_the_options(file, in_model)
    if presample:
        notes.append(f"The first {presample} period(s) only start the filter, as `presample` asks.")
    followed = {f"lik_init={2 if file.start == 'wide' else 4}": file.start in ("wide", "steady")}
    followed["heteroskedastic_filter"] = bool(file.spells)
    notes += [f"Followed the file's {name}." for name, is_used in followed.items() if is_used]
    if xp is np and (
        empty := listing(np.array(list(found))[np.isnan(values).all(axis=0)].tolist())
    ):
        notes.append(f"There is no value of {empty}.")
    others = (x for i, x in enumerate(table.header) if x and i not in used + periods.dated)
    if unused := listing(others):
        notes.append(f"Did not use the columns {unused}.")
    return History(
        names=tuple(found),
        formulas=tuple(in_model.values()),
        values=values,
        presample=presample,
        means=means,
        trend=trend_of(file, in_model, file.first_obs + lost),
        dates=tuple(periods.labels[lost:]),
        notes=tuple(notes),
        place=place,
        start=file.start,
        shock_scales=_by_period(structure, file, file.first_obs + lost, count, are_scales=True),
        shock_sizes=_by_period(structure, file, file.first_obs + lost, count, are_scales=False),
        drifts=structure.drift is not None and not file.trends,
    )


def _by_period(
    structure: Structure, file: Observation, first: int, count: int, *, are_scales: bool
) -> Any:
    """Periods are counted in the data as they were given, and the sample begins with `first`.

    As in Dynare, its first period belongs to the filter's start, and has the usual shocks.
    """
    if not (spells := [x for x in file.spells if x.is_scale == are_scales]):
        return None
    table = np.full((count, structure.shocks.size), 1.0 if are_scales else np.nan)
    for shock, begins, ends, size, _ in spells:
        rows = slice(max(begins - first, 1), max(ends - first + 1, 0))
        table[rows, structure.shocks.labels.index(shock)] = size
    return table


def _applied(formula: Formula, series: Any) -> Array:
    return evaluate(formula, lambda _: jnp.asarray(series)[:, None])[:, 0]


def _transformed(formula: Formula, series: Any, table: Table, rows: np.ndarray, column: int) -> Any:
    """NaN wherever it reads a missing value. Any other undefined value is an error."""
    if formula.op == "variable":
        return series
    is_known = not is_traced(series)
    with jax.ensure_compile_time_eval() if is_known else contextlib.nullcontext():
        values = _applied(formula, series)
    xp = np if is_known else jnp
    read = [series[formula.depth - lag : len(series) - lag] for lag in _lags(formula)]
    is_missing = xp.isnan(xp.stack(read)).any(axis=0)
    for at in np.flatnonzero(~np.isfinite(values) & ~is_missing) if is_known else ():
        for part in formula.parts:
            if find([part], "variable"):
                _transformed(part, series, table, rows, column)
        cause = "a log needs positive values." if formula.op == "log" else "a formula is undefined."
        raise table.error(rows[at + formula.depth], column, cause)
    return xp.where(is_missing, np.nan, values)


def _lags(formula: Formula) -> set[int]:
    """The lags at which a transform reads its series."""
    own = formula.value if formula.op == "lag" else 0
    inner = {lag + own for part in formula.parts for lag in _lags(part)}
    return {0} if formula.op == "variable" else inner
