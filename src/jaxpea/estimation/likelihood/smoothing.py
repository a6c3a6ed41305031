"""The variables and shocks behind the data, their causes, and their future."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.dynamics.draws import check_seed
from jaxpea.equilibrium.branches import constraints
from jaxpea.equilibrium.linearization import raise_failure
from jaxpea.equilibrium.names import Values
from jaxpea.errors import InputError, SolveError, Status, listing, require_count, warn
from jaxpea.estimation.likelihood.at_command import for_the_files_data
from jaxpea.estimation.likelihood.doubts import warn_of_far_states, warn_of_means
from jaxpea.estimation.likelihood.filtering.check import tested
from jaxpea.estimation.likelihood.filtering.scenarios import contributions, futures
from jaxpea.estimation.likelihood.filtering.smoother import Means, smoothed_means
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.estimation.likelihood.value import state_space, why_impossible
from jaxpea.estimation.observables import Transform
from jaxpea.reporting.display import Display, Frame, Shown
from jaxpea.reporting.entries import by_entry
from jaxpea.reporting.labels import Labels
from jaxpea.runtime import constant, deadline, is_traced
from jaxpea.solver.solution import Solution
from jaxpea.solver.time_limit import within_time_limit

INITIAL, INTERACTION = "initial state", "interaction"
# A forecast warns if more than this share of its paths meet a period with no solution.
_MOST_LOST = 0.01


class Decomposition(Shown, dict[str, Values]):
    """By variable and then by cause, paths that add up to its distance from the steady state."""

    def __init__(self, parts: Mapping[str, Values], dates: tuple[str, ...], labels: Labels) -> None:
        super().__init__(parts)
        self.dates, self._labels = dates, labels

    def _display(self) -> Display:
        causes = next(iter(self.values()))
        columns = {cause: np.stack([x[cause] for x in self.values()]) for cause in causes}
        frame = Frame([("variable", list(self)), ("period", self.dates)], columns)
        return Display("Historical decomposition", (), frame)


class Forecast(Shown, eqx.Module):
    """By variable, from the first period after the sample. `level` is the bands' probability.

    A variable that is observed as it stands has its series' trend, and the mean that `prefilter`
    took. `data` is the forecast of all the observed series, also with their measurement errors.
    """

    mean: Values
    median: Values
    low: Values
    high: Values
    data: "Forecast | None"
    level: float = eqx.field(static=True)
    _past: Values
    _dates: tuple[str, ...] = eqx.field(static=True)
    _labels: Labels = eqx.field(static=True)

    def _display(self) -> Display:
        parts = {
            name: by_entry(getattr(self, name), 1) for name in ("mean", "median", "low", "high")
        }
        columns = {name: np.stack(list(part.values())) for name, part in parts.items()}
        horizons = range(1, columns["mean"].shape[1] + 1)
        frame = Frame([("variable", list(parts["mean"])), ("horizon", horizons)], columns)
        return Display(
            f"Forecast after period {self._dates[-1]}", [f"Bands of {self.level:.0%}."], frame
        )


class Smoothed(Shown, eqx.Module):
    """Means given all the data, with a value for each of the `dates`."""

    _means: Means
    _space: StateSpace
    _labels: Labels = eqx.field(static=True)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return self._means.log_likelihood

    @property
    def variables(self) -> Values:
        return self._space.structure.variables.split(self._means.variables)

    @property
    def shocks(self) -> Values:
        return self._space.structure.shocks.split(self._means.shocks)

    @property
    def binding(self) -> Values:
        """The probability that each constraint bound."""
        return constraints(self._space.structure).split(self._means.binding)

    @property
    def dates(self) -> tuple[str, ...]:
        return self._space.history.dates

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out of the data, or assumed about it."""
        return self._space.history.notes

    def decomposition(self) -> Decomposition:
        """Each variable's distance from the steady state, by cause, from simulated histories.

        A shock's part is the mean of what it adds alone and what it adds to all others. "initial
        state" is the path with no shocks, and "interaction" is what a nonlinear model leaves over.
        """
        self._require_known()
        means, law = self._means, self._space.moving_law
        parts, calm = map(np.asarray, contributions(law, means.first, means.shocks))
        causes = dict(zip(law.structure.shocks.labels, parts, strict=True))
        causes[INITIAL] = calm - np.asarray(law.economy.steady)
        causes[INTERACTION] = np.asarray(means.variables) - calm - parts.sum(axis=0)
        if (lost := np.isnan(causes[INTERACTION]).all(axis=1)).any():
            warn(
                f"Without some shocks, period {self.dates[np.argmax(lost)]} has no solution. The "
                "decomposition is NaN from there on."
            )
        by_variable = {
            name: Values({cause: x[:, i] for cause, x in causes.items()})
            for i, name in enumerate(law.structure.variables.labels)
        }
        return Decomposition(by_variable, self.dates, self._labels)

    def forecast(
        self, periods: int = 20, *, level: float = 0.9, runs: int = 2000, seed: int = 0
    ) -> Forecast:
        """From `runs` simulations, which draw the last state and the shocks, not the parameters."""
        self._require_known()
        require_count("periods", periods)
        require_count("runs", runs, 2)
        if not 0 < level < 1:
            raise InputError(f"`level` must lie between 0 and 1, such as 0.9, not {level!r}.")
        space = self._space
        paths = futures(space, self._means.last, check_seed(seed), periods=periods, runs=runs)
        variables, data = map(np.asarray, paths)
        is_whole = np.isfinite(data).all(axis=(1, 2))
        if not is_whole.any():
            raise InputError(
                "Every path of the forecast meets a period with no solution. Shorten it."
            )
        if (lost := 1 - is_whole.mean()) > _MOST_LOST:
            warn(
                f"{lost:.1%} of the forecast's paths meet a period with no solution, and are "
                "left out."
            )

        def summary(paths: np.ndarray, past: Any, split: Any, data: Forecast | None) -> Forecast:
            quantiles = np.quantile(
                paths[is_whole], [0.5, (1 - level) / 2, (1 + level) / 2], axis=0
            )
            mean, median, low, high = map(split, (paths[is_whole].mean(axis=0), *quantiles))
            return Forecast(
                mean, median, low, high, data, level, split(past), self.dates, self._labels
            )

        def by_series(values: Any) -> Values:
            return Values(zip(space.history.names, values.T, strict=True))

        history, added = space.history, _added_to_variables(space, periods)
        means = 0 if history.means is None else np.asarray(history.means)
        of_data = summary(data + means, history.values + means, by_series, None)
        past = self._means.variables + added[:-periods]
        return summary(variables + added[-periods:], past, space.structure.variables.split, of_data)

    def _require_known(self) -> None:
        if is_traced(self) or np.ndim(self.log_likelihood):
            raise InputError("This needs one result, outside jit, vmap and grad.")

    def _display(self) -> Display:
        binding = {f"{name} binds": x for name, x in self.binding.items()}
        shown = {
            name: self.variables[name]
            for name in self._labels.declared(self._space.structure.variables.shape)
        }
        columns = by_entry(shown | self.shocks | binding, 1)
        notes = [f"Log likelihood: {float(self.log_likelihood):.4f}.", *self.notes]
        return Display("Smoothed", notes, Frame([("period", self.dates)], columns))


def _added_to_variables(space: StateSpace, periods: int) -> Float[np.ndarray, "t+periods n"]:
    """The trends and means that the data hold beyond the variables that they observe as such."""
    history, labels = space.history, space.structure.variables.labels
    offsets = np.asarray(space.offsets(periods) + (0 if history.means is None else history.means))
    added = np.zeros((len(offsets), len(labels)))
    for formula, offset in zip(history.formulas, offsets.T, strict=True):
        if formula.op == "variable":
            added[:, labels.index(formula.value)] = offset
    return added


@within_time_limit
def smooth(
    solution: Solution,
    data: Any = None,
    *,
    observables: Iterable[str] | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    transform: Transform = None,
    measurement_errors: Mapping[str, Any] | None = None,
    presample: int | None = None,
    time_limit: float | None = None,
) -> Smoothed:
    """The variables and shocks behind the data. The data's options are those of `log_likelihood`.

    Args:
        time_limit: in seconds. After that `SolveError` is raised, unless a compiled pass over the
            data is under way. Not available under `jit` and `vmap`.
    """
    solution = for_the_files_data(solution, data)
    reading = dict(observables=observables, columns=columns, sheet=sheet, transform=transform)
    space = state_space(solution, data, measurement_errors, presample=presample, **reading)
    try:
        with deadline.interruptible():
            return smoothed(space, solution)
    except deadline.TimeUp:
        message = "Time ran out before the data were smoothed. Give a longer `time_limit`."
        raise SolveError(message, Status.TIME_LIMIT) from None


def smoothed(space: StateSpace, solution: Solution) -> Smoothed:
    raise_failure(solution)
    if solution._surely_converged:
        space = tested(space)
    means = smoothed_means(space)
    if not is_traced(known := constant(means)):
        if not np.isfinite(known.log_likelihood):
            raise InputError(why_impossible(constant(space)))
        undefined = np.array(space.structure.variables.labels)[
            np.isnan(known.variables).any(axis=0)
        ]
        if len(undefined):
            warn(f"In some periods the data leave {listing(undefined.tolist())} undefined.")
        warn_of_means(constant(space))
        warn_of_far_states(constant(space), known)
        return Smoothed(means, space, solution._labels)
    factor = jnp.where(solution.converged & jnp.isfinite(means.log_likelihood), 1, jnp.nan)
    masked = jax.tree.map(lambda x: x * factor, means)
    return Smoothed(masked, space, solution._labels)
