"""The linearised model as a place to learn (Berardi and Duffy 2012, §4.2)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.integration import Monomial
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.names import Layout
from jaxpea.errors import InputError
from jaxpea.learning.environment import Coefficients, Environment, Memory
from jaxpea.learning.minimal_state import MinimalState, Regressions, regressions_of
from jaxpea.learning.plain import in_logs
from jaxpea.learning.rules import Beliefs, Observation
from jaxpea.numerics.arrays import largest
from jaxpea.numerics.matrices import solve_small


class Linear(Environment):
    """With v = (Δs_{t-1}, Δu_t), the regressors are x = `reading` · v.

    Under rational expectations the variables are `response` · v, the next x is expected to be
    `onward` · v, and each equation is `solution` · x. A forecast that departs from the rational
    one moves the variables by `on_forecasts`, and the next x by `feedback`. Coefficients belong to
    regressors divided by `spread`, and only the `free` ones are learned.
    """

    solved: Economy
    perceived: MinimalState
    unit: Float[Array, " n"]
    reading: Float[Array, "x v"]
    response: Float[Array, "n v"]
    onward: Float[Array, "x v"]
    solution: Float[Array, "x equations"]
    on_forecasts: Float[Array, "n forward"]
    feedback: Float[Array, "x forward"]
    root: Float[Array, "v v"]
    spread: Float[Array, " x"]
    scale: Float[Array, " m"]
    free: Bool[Array, "terms m"]
    logged: tuple[Bool[Array, " x"], Bool[Array, " m"]]

    @property
    def economy(self) -> Economy:
        return self.solved

    @property
    def regressions(self) -> Regressions:
        return regressions_of(self.solved.structure, self.perceived.known_laws)

    @property
    def learned(self) -> Layout:
        return self.regressions.learned

    @property
    def forecast_names(self) -> Layout:
        return self.regressions.forward

    def terms(self) -> tuple[str, ...]:
        names = in_logs(self.regressions.regressors.labels, self.logged[0])
        return ("1",) * self.perceived.constants + tuple(names)

    def explained(self) -> dict[str, str]:
        labels = self.learned.labels
        return dict(zip(labels, in_logs(labels, self.logged[1]), strict=True))

    def before_start(self, now: Array) -> Memory:
        economy, x = self.solved, jnp.zeros_like(self.spread)
        forecasts = economy.steady[economy.structure.variables.index(self.forecast_names.names)]
        regime = jnp.zeros((), jnp.int32)
        return Memory(now, economy.shocks.mean, regime, x, self._features(x), forecasts)

    def period(
        self, beliefs: Beliefs, last: Memory, shock: Array, regime: Array
    ) -> tuple[Memory, Array]:
        economy, structure = self.solved, self.solved.structure
        lag = (last.now - economy.steady)[structure.state_index]
        v = jnp.concatenate([lag, shock - economy.shocks.mean])
        now, x, _, forecasts = self._temporary(beliefs.coefficients[0], v)
        index = structure.variables.index(self.forecast_names.names)
        forecasts = economy.steady[index] + self.unit[index] * forecasts
        now = economy.steady + self.unit * now
        new = Memory(now, shock, last.regime, x, self._features(x), forecasts)
        return new, largest(now / self.unit) < 1e15

    def observe(self, beliefs: Beliefs, last: Memory, new: Memory) -> Observation:
        targets = self._targets((new.now - self.solved.steady) / self.unit, new.point)
        features = jnp.where(self._is_ahead(), last.features[:, None], new.features[:, None])

        def errors(beliefs: Beliefs) -> Array:
            return targets - jnp.sum(self._held(beliefs.coefficients) * features, axis=0)

        return Observation(
            (features * self.free).T, errors(beliefs), lambda held: jnp.sum(errors(held) ** 2) / 2
        )

    def drift(self, coefficients: Coefficients) -> Coefficients:
        """T(β) - β. The actual law is linear in x, so a few points give its regression exactly."""
        points, weights = quadrature(self.root)
        now, x, ahead, _ = jax.vmap(self._temporary, (None, 0))(coefficients[0], points)
        features = jax.vmap(self._features)(x)
        errors = jax.vmap(self._targets)(now, ahead) - features @ self._held(coefficients[0])
        score = self.free * ((features.T * weights) @ errors)
        return jnp.linalg.solve(self.moments[0], score.T[..., None])[..., 0].T[None]

    def deviations(self, now: Array) -> Array:
        structure = self.solved.structure
        index = structure.variables.index(structure.core_states.names)
        return ((now - self.solved.steady) / self.solved.unit)[index]

    def from_plain(self, given: Array) -> Coefficients:
        return self._held(given[0] / jnp.diag(self.basis.matrix)[:, None])[None]

    def from_solution(self, solution: Any) -> Coefficients:
        raise InputError(
            "With psi=MinimalState(), `beliefs` must be coefficients by name, such as the "
            "`fixed_point` of another result."
        )

    def from_plain_moments(self, moments: Array) -> Array:
        return restricted(self.basis.matrix @ moments @ self.basis.matrix, self.free)[None]

    def proportional(self) -> Coefficients:
        return self.free * self.fixed_point.coefficients

    def upward(self) -> Coefficients:
        if not self.perceived.constants:
            return self.proportional()
        return self.free * jnp.zeros_like(self.fixed_point.coefficients).at[0, 0].set(self.scale)

    def _features(self, x: Array) -> Array:
        return jnp.concatenate([jnp.ones(int(self.perceived.constants)), x / self.spread])

    def _held(self, coefficients: Array) -> Array:
        return jnp.where(self.free, coefficients, self.fixed_point.coefficients[0])

    def _is_ahead(self) -> np.ndarray:
        return ~self.learned.mask(set(self.learned.names) & set(self.regressions.outcomes.names))

    def _targets(self, now: Array, x: Array) -> Array:
        found = self.regressions
        outcomes = now[self.solved.structure.variables.index(found.outcomes.names)]
        targets = jnp.concatenate([outcomes, x[found.lags.size :]])
        return targets[found.equations.index(found.learned.names)]

    def _temporary(self, coefficients: Array, v: Array) -> tuple[Array, Array, Array, Array]:
        """This period's variables and x, the true expectation of the next x, and the forecasts."""
        found, constants = self.regressions, int(self.perceived.constants)
        rows, forward = found.equations.index, found.equations.index(found.forward.names)
        mistakes = self._held(coefficients) - self.fixed_point.coefficients[0]
        placed = np.eye(found.equations.size)[:, rows(found.learned.names)]
        mistakes = _times(placed, mistakes[:, None])
        intercept, slopes = mistakes[:constants].sum(axis=0), mistakes[constants:]
        slopes /= self.spread[:, None]
        x, ahead, rational = (
            _times(self.reading, v),
            _times(self.onward, v),
            self.solution.T[forward],
        )
        if self.perceived.known_laws:
            excess = intercept[forward] + _times(slopes.T[forward], ahead)
            reaction = -slopes.T[forward]
        else:
            believed = ahead + (intercept + _times(slopes.T, x))[rows(found.laws)]
            excess = intercept[forward] + _times(slopes.T[forward], believed)
            excess += _times(rational, believed - ahead)
            reaction = rational
        # The gap is measured from the rational forecast at the states that it brings about.
        matrix = jnp.eye(len(forward)) + jnp.sum(reaction[..., None] * self.feedback, axis=1)
        gap = solve_small(matrix, excess)
        ahead += _times(self.feedback, gap)
        now = _times(self.response, v) + _times(self.on_forecasts, gap)
        return now, x, ahead, _times(rational, ahead) + gap


def _times(matrix: Array | np.ndarray, vector: Array) -> Array:
    return jnp.sum(matrix * vector, axis=-1)


def quadrature(root: Float[Array, "v v"]) -> tuple[Float[Array, "nodes v"], Float[Array, " nodes"]]:
    """Points with mean zero and the covariance root · root', and their weights."""
    nodes, weights = Monomial(3).arrays((len(root), 0))
    return nodes @ root.T, weights


def restricted(moments: Array, free: Bool[Array, "terms m"]) -> Float[Array, "m terms terms"]:
    both = free.T[:, :, None] & free.T[:, None, :]
    return jnp.where(both, moments, jnp.eye(len(free)))
