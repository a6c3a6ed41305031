"""Move parameters until statistics of the solution hit their targets."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.dynamics.draws import check_seed
from jaxpea.dynamics.ergodic import CHAINS, PERIODS
from jaxpea.equilibrium.linearization import check_model
from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.errors import InputError, Status, listing, require_count, warn
from jaxpea.estimation.optimise.free import Free, Starts, read_free
from jaxpea.estimation.optimise.identification import identify
from jaxpea.estimation.optimise.least_squares import Fit, lowest, minimise, typical
from jaxpea.estimation.optimise.searched import Searched, by_name
from jaxpea.estimation.optimise.solving import Solver, SolvingProblem, search_by_plan
from jaxpea.numerics.arrays import by_precision, largest, or_one
from jaxpea.reporting.display import Display, Frame, assigned, status_of
from jaxpea.runtime import is_traced
from jaxpea.solver.measures import Measure, Measures
from jaxpea.solver.method import Choices
from jaxpea.solver.time_limit import within_time_limit

if TYPE_CHECKING:
    import pandas as pd


class Calibration(Searched):
    """The result of `calibrate`: `parameters`, `converged`, `status`, `solution` and these.

    Attributes:
        targets: what was asked for.
        reached: what the model gives. If a target was missed, this is the closest fit.
        ends: by parameter, where the search from each start ended.
    """

    targets: Values
    reached: Values
    ends: Values
    _missed: Array

    @property
    def message(self) -> str:
        """How the calibration ended and, if it failed, what to try."""
        if self._single().converged:
            return f"Hit the targets in {int(self.solves)} solve{'s' * (int(self.solves) != 1)}."
        if np.isinf(self._cost) or not self._missed.any():
            return self._failure()
        rows = zip(self._rows(), self._missed, strict=True)
        misses = (f"{name} = {x:.6g} for {aim:.6g}" for (name, aim, x), missed in rows if missed)
        advice = "Free another parameter, or try other starts."
        if self.at_bounds:
            advice = f"The search is held by the bounds of {listing(self.at_bounds)}."
        cause = self._failure() or f"No values near {self._where()} hit the targets. {advice}"
        return f"{cause} The closest fit has {listing(misses)}."

    def _rows(self) -> list[tuple[str, float, float]]:
        layout = Layout.of(self.targets)
        columns = (layout.join(values).tolist() for values in (self.targets, self.reached))
        return list(zip(layout.labels, *columns, strict=True))

    def table(self) -> "pd.DataFrame":
        """Each target beside what was reached."""
        return self._single().to_pandas()

    def _display(self) -> Display:
        batch = np.shape(self.status)
        frame = Frame.by_name("statistic", dict(target=self.targets, reached=self.reached), batch)
        notes = [] if batch else [f"Parameters: {assigned(self.parameters)}."]
        return Display(f"Calibration: {status_of(self.status)}", notes, frame)


class _Targets(SolvingProblem):
    measures: Measures = eqx.field(static=True)
    periods: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    targets: Values

    def __call__(self, values: Array, memory: Any) -> tuple[Array, tuple[Any, Any]]:
        solution, memory = self.solve(values, memory)
        reached = self.measures.on(solution, self.periods, self.chains, self.solver.seed)
        layout = Layout.of(self.targets)
        for name, shape in layout.shape.items():
            if reached[name].shape != shape:
                raise InputError(
                    f"'{name}' has shape {reached[name].shape}, and its target has shape {shape}."
                )
        aims = layout.join(self.targets)
        gaps = (layout.join(reached) - aims) / or_one(jnp.abs(aims))
        return jnp.where(solution.converged, gaps, jnp.nan), (memory, (solution, reached))


@within_time_limit
def calibrate(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    *,
    targets: Mapping[Measure, Any],
    free: Free,
    starts: Starts = None,
    tolerance: float | None = None,
    max_steps: int = 100,
    periods: int = PERIODS,
    chains: int = CHAINS,
    seed: int = 0,
    throw: bool = True,
    time_limit: float | None = None,
    **options: Any,
) -> Calibration:
    """Find the values of the `free` parameters at which the solution has the `targets`.

    Args:
        parameters: values that replace the model's defaults. The free ones start from theirs.
        targets: a value for each formula, such as "mean(k/y)", or JAX function of a solution.
        free: names, or (low, high) by name.
        starts: a count of starting points, or arrays of them by parameter. They run as one batch.
        tolerance: the gap at which a target counts as hit, relative unless the target is zero.
            By default 1e-6, or 1e-3 in float32.
        max_steps: the most solves from each start.
        periods: with `chains`, the size of the simulation behind moments, as in `moments`.
        throw: outside `jit` and `vmap` a missed target raises `SolveError`, whose `result` is the
            closest fit. With False, read `status` instead.
        time_limit: in seconds. After that no trial begins, and the search fails with
            `Status.TIME_LIMIT` and its best values so far. Not available under `jit` and `vmap`.
        options: `psi`, `points`, `integration`, `regression` and `iteration`, as for `solve`.
    """
    check_model(model)
    require_count("max_steps", max_steps)
    tolerance = by_precision(1e-6, 1e-3) if tolerance is None else tolerance
    if not tolerance > 0:
        raise InputError(f"`tolerance` must be positive, not {tolerance!r}.")
    if not isinstance(targets, Mapping) or not targets:
        raise InputError("`targets` must be a dict such as {'mean(k/y)': 10}.")
    structure, settings = model._structure, model._settings(parameters)
    measures, freedom = (
        Measures.of(structure, list(targets)),
        read_free(model, settings, free, starts),
    )
    if len(measures.names) < len(targets):
        raise InputError("`targets` names a statistic twice.")
    aims = Values(zip(measures.names, map(_aim, measures.names, targets.values()), strict=True))
    solver = Solver(
        structure, freedom.selection, check_seed(seed), settings, Choices.named(options)
    )

    def search(problem: _Targets, starts: Array) -> tuple[Fit, Fit]:
        fits = minimise(problem, jnp.eye(Layout.of(aims).size), starts, freedom.box, max_steps)
        return lowest(fits), fits

    problem = _Targets(solver, measures, periods, chains, aims)
    _, (best, cost, status, solves), fits = search_by_plan(problem, freedom.starts, search)
    missed = ~(jnp.abs(best.gaps) <= tolerance)
    status = jnp.where(status == Status.CONVERGED, Status.TARGET_MISSED, status)
    is_hit, solution = ~missed.any() & (status != Status.TIME_LIMIT), best.details[0]
    result = Calibration(
        parameters=by_name(freedom.names, best.values),
        status=jnp.where(is_hit, Status.CONVERGED, status),
        solves=solves,
        solution=None if solution is None else solution._labelled(model._labels),
        _cost=cost,
        _box=freedom.box,
        _unidentified=identify(best.slopes, best.values).unidentified,
        targets=aims,
        reached=best.details[1],
        ends=by_name(freedom.names, fits.best.values),
        _missed=missed,
    )
    result._finish(throw, "targets", missed.any())
    if not is_traced(result) and not result.unidentified and status != Status.TIME_LIMIT:
        _warn_of_rivals(fits, best.values, tolerance)
    return result


def _aim(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value, float)
    except (TypeError, ValueError):
        array = jnp.full((), jnp.nan)
    if not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"The target of '{name}' must be a finite number, not {value!r}.")
    return array


def _warn_of_rivals(fits: Fit, best: Array, tolerance: float) -> None:
    hit = largest(fits.best.gaps, axis=1) <= tolerance
    if (hit & (largest((fits.best.values - best) / typical(best), axis=1) > 1e-2)).any():
        warn("Different values of the parameters hit the targets. See `ends` for those found.")
