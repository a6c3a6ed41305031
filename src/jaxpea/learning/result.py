"""What a batch of learning runs returns."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.equilibrium.names import Values
from jaxpea.errors import Status
from jaxpea.learning.environment import Environment
from jaxpea.learning.runs import Record, Run
from jaxpea.learning.stability import Stability
from jaxpea.numerics.arrays import map_in_chunks
from jaxpea.reporting.display import Display, Frame, Shown, lanes
from jaxpea.reporting.entries import by_entry
from jaxpea.runtime import is_traced


class Outcome(enum.IntEnum):
    """How a run ended."""

    CONVERGED = 0
    OUT_OF_TIME = 1
    LEFT_DOMAIN = 2
    NO_FIXED_POINT = 3


class Learning(Shown, eqx.Module):
    """The result of `learn`, a pytree. A run's paths are NaN from the period in which it is lost.

    Attributes:
        periods: the recorded periods. The first is 0, which holds the starting values.
        beliefs: by forecast, the coefficients after each recorded period, with `terms` last.
        distance: the root mean square gap between the forecasts of these beliefs and of the fixed
            point, over its stationary distribution, in standard deviations of what is forecast.
        variables, shocks, forecasts: the economy's paths, and the expectations that produced them.
        outcome: an `Outcome` for each run.
        time: the period from which a run stayed within `within` of the fixed point, that in which
            it left the domain, or the last.
        stopping_time: the first period in which no coefficient moved by `tolerance`, or NaN.
        stopping_distance: the distance in that period.
        projections: the number of periods in which the projection facility acted.
        stability: the fixed point, and whether it is E-stable.
    """

    periods: Int[Array, " records"]
    beliefs: Values
    distance: Float[Array, "runs records"]
    variables: Values
    shocks: Values
    forecasts: Values
    outcome: Int[Array, " runs"]
    time: Int[Array, " runs"]
    stopping_time: Float[Array, " runs"]
    stopping_distance: Float[Array, " runs"]
    projections: Int[Array, " runs"]
    stability: Stability

    @property
    def converged(self) -> Bool[Array, " runs"]:
        return self.outcome == Outcome.CONVERGED

    @property
    def terms(self) -> tuple[str, ...]:
        """The regressors, in the order of the coefficients. Not available under `jit`."""
        return self.stability.terms

    @property
    def fixed_point(self) -> Values:
        return self.stability.fixed_point

    def _brief(self) -> str:
        name = self.stability._economy.structure.name
        if is_traced(self.outcome):
            return f"Learning({name!r})"
        return f"Learning({name!r}, {', '.join(f'{k}={n}' for k, n in self._counts().items())})"

    def _by_coefficient(self, named: Values, leading: int) -> dict[str, np.ndarray]:
        """One entry for each forecast, state of the Markov chain and term."""
        environment, entries = self.stability._environment, {}
        regimes, explained = len(environment.moments), environment.explained()
        for regime in range(regimes):
            pick = (slice(None),) * leading + (regime,) * (regimes > 1)
            arrays = {
                key: np.moveaxis(np.asarray(x)[pick], -1, leading) for key, x in named.items()
            }
            for label, values in by_entry(arrays, leading + 1).items():
                where = f" in state {regime}" if regimes > 1 else ""
                for i, term in enumerate(self.terms):
                    entries[f"{explained[label]} on {term}{where}"] = values[..., i]
        return entries

    def _counts(self) -> dict[str, int]:
        counts = {kind.name.lower(): np.sum(np.asarray(self.outcome) == kind) for kind in Outcome}
        return {name: int(count) for name, count in counts.items() if count}

    def _display(self) -> Display:
        *batch, runs = np.shape(self.outcome)
        distance = np.asarray(self.distance)
        columns = {
            "outcome": np.array([kind.name.lower() for kind in Outcome])[np.asarray(self.outcome)],
            "time": np.asarray(self.time),
            "first distance": distance[..., 0],
            "last distance": distance[..., -1],
            "projections": np.asarray(self.projections),
        }
        counts = ", ".join(f"{n} {name.replace('_', ' ')}" for name, n in self._counts().items())
        return Display(
            f"Learning in {self.stability._economy.structure.name}",
            [f"Periods: {np.asarray(self.periods).max()}. Runs: {counts}."],
            Frame([*lanes(tuple(batch)), ("run", range(runs))], columns),
        )


def summarised(
    environment: Environment, end: Run, records: Record, periods: np.ndarray, within: Array
) -> Learning:
    structure, found = environment.economy.structure, environment.status == Status.CONVERGED
    lost = end.left > 0
    present = found & (~lost[:, None] | (periods < end.left[:, None]))

    def shown(path: Array) -> Array:
        return jnp.where(present.reshape(present.shape + (1,) * (path.ndim - 2)), path, jnp.nan)

    held = jax.tree.map(
        lambda path, stopped: jax.lax.collapse(jnp.hstack([path, stopped[:, None]]), 0, 2),
        records.beliefs,
        end.beliefs_when_stopped,
    )
    distances = map_in_chunks(environment.distance, 256, held).reshape(len(lost), -1)
    distance, stopped = shown(distances[:, :-1]), found & (end.stopped > 0)
    stays = jnp.flip(jnp.cumprod(jnp.flip(distance <= within, 1), axis=1), 1) > 0
    outcome = jnp.select(
        [~found, lost, stays[:, -1]],
        [Outcome.NO_FIXED_POINT, Outcome.LEFT_DOMAIN, Outcome.CONVERGED],
        Outcome.OUT_OF_TIME,
    )
    arrival = jnp.min(jnp.where(stays, periods, periods[-1]), axis=1)
    return Learning(
        periods=jnp.asarray(periods),
        beliefs=environment.plain(shown(records.beliefs.coefficients)),
        distance=distance,
        variables=structure.variables.split(shown(records.now)),
        shocks=structure.shocks.split(records.shock),
        forecasts=environment.forecast_names.split(shown(records.forecasts)),
        outcome=outcome.astype(jnp.int32),
        time=jnp.where(found, jnp.where(lost, end.left, arrival), 0),
        stopping_time=jnp.where(stopped, end.stopped.astype(float), jnp.nan),
        stopping_distance=jnp.where(stopped, distances[:, -1], jnp.nan),
        projections=end.projections,
        stability=Stability(environment),
    )
