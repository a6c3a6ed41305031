"""The model itself as a place to learn, in which agents forecast φ by ψ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.approximation.integration import Integration
from jaxpea.dynamics.simulation import step
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.names import Layout
from jaxpea.errors import Status
from jaxpea.learning import plain
from jaxpea.learning.environment import Coefficients, Environment, Memory, Range
from jaxpea.learning.mean_dynamics import MOST_UNSOLVED, MeanDynamics, fixed_point, forecast_error
from jaxpea.learning.perceived import Draws, LawInLoop, PerceivedLaw, fit, has_weights
from jaxpea.learning.rules import Beliefs, Observation
from jaxpea.numerics.arrays import by_precision, safe_sqrt
from jaxpea.runtime import compiled


class Nonlinear(Environment):
    """`points` and `regimes` are a small sample at the fixed point, and `scale` φ's spread."""

    dynamics: MeanDynamics
    points: Float[Array, "points d"]
    regimes: Int[Array, " points"]
    scale: Float[Array, " m"]

    @property
    def economy(self) -> Economy:
        return self.dynamics.law.economy

    @property
    def learned(self) -> Layout:
        return self.economy.structure.expectations

    @property
    def forecast_names(self) -> Layout:
        return self.learned

    def terms(self) -> tuple[str, ...]:
        return plain.term_names(self.dynamics.law)

    def explained(self) -> dict[str, str]:
        names = plain.in_logs(self.learned.labels, self.dynamics.law.outputs.logged)
        return dict(zip(self.learned.labels, names, strict=True))

    def before_start(self, now: Array) -> Memory:
        law = self.dynamics.law
        point, features = jnp.zeros_like(law.inputs.centre), jnp.zeros(len(law.whitening))
        regime = jnp.zeros((), jnp.int32)
        return Memory(now, law.economy.shocks.mean, regime, point, features, law.outputs.centre)

    def period(
        self, beliefs: Beliefs, last: Memory, shock: Array, regime: Array
    ) -> tuple[Memory, Array]:
        law = LawInLoop(**vars(self._law(beliefs)))
        structure, lag = law.structure, last.now[law.structure.state_index]
        own = beliefs.coefficients[regime if structure.regimes > 1 else 0]

        def expectations(point: Array) -> tuple[Array, Array]:
            features = law.features(point)
            return features, law.outputs.level(law.combine(features, own, point))

        if structure.state is None or structure.period is None:
            period = step(law, lag, shock, regime)
            new = Memory(period.now, shock, regime, period.point, *expectations(period.point))
            return new, period.fault < 0
        # `step` hides its ψ, which would then be computed twice, and costs as much as the rest.
        x = structure.state.flat(law.economy.inputs(lag=lag, shock=shock))
        point = law.inputs.coordinate(x)
        features, forecasts = expectations(point)
        now = structure.period.flat(law.economy.inputs(x=x, E=forecasts))
        return Memory(now, shock, regime, point, features, forecasts), jnp.isfinite(now).all()

    def observe(self, beliefs: Beliefs, last: Memory, new: Memory) -> Observation:
        law = LawInLoop(**vars(self.dynamics.law))
        phi = law.structure.phi.flat(law.economy.inputs(now=last.now, lead=new.now))

        def errors(beliefs: Beliefs) -> tuple[Array, Array]:
            features = last.features
            if has_weights(beliefs.psi):
                features = self._law(beliefs).features(last.point)
            psi = law.combine(features, beliefs.coefficients, last.point)
            error, slope = forecast_error(law.outputs, phi, psi, logs=self.dynamics.logs)
            return error, slope[:, None] * features

        error, regressors = errors(beliefs)
        return Observation(regressors, error, lambda beliefs: jnp.sum(errors(beliefs)[0] ** 2) / 2)

    def drift(self, coefficients: Coefficients) -> Coefficients:
        drift, sample = self.dynamics.drift(coefficients)
        return jnp.where(sample.unsolved <= MOST_UNSOLVED, drift, jnp.nan)

    def deviations(self, now: Array) -> Array:
        return _deviations(self.dynamics.law, now)

    def distance(self, beliefs: Beliefs) -> Array:
        if not has_weights(beliefs.psi):
            return super().distance(beliefs)
        own, target = (
            jax.vmap(self._law(held).forecast)(self.points, self.regimes)
            for held in (beliefs, self.fixed_point)
        )
        return safe_sqrt(jnp.mean(((own - target) / self.scale) ** 2))

    def from_plain(self, given: Array) -> Coefficients:
        law = self.dynamics.law
        if (powers := plain.plain_powers(law)) is None:
            return jnp.linalg.inv(law.whitening) @ given
        origin, unit = plain.origin_and_unit(law.inputs)
        level, size = plain.origin_and_unit(law.outputs)
        values = plain.monomials(powers, origin + unit * self.points) @ given
        return self._closest((values - level) / size)

    def from_solution(self, solution: Any) -> Coefficients:
        ours, theirs = self.dynamics.law, solution._law
        ours.structure.check_same_psi("beliefs", theirs.structure)
        points = theirs.inputs.coordinate(ours.inputs.level(self.points))
        levels = theirs.outputs.level(jax.vmap(theirs.features)(points) @ theirs.coefficients)
        return self._closest(ours.outputs.coordinate(levels))

    def proportional(self) -> Coefficients:
        law = self.dynamics.law
        level, size = plain.origin_and_unit(law.outputs)
        rest = (level / size + self.points @ law.known)[None]
        return self.fixed_point.coefficients + fit(law, self.points, rest)

    def upward(self) -> Coefficients:
        law = self.dynamics.law
        # The logarithm is that of |ψ|, so a negative forecast rises when it falls.
        sign = jnp.where(law.outputs.logged, jnp.sign(law.outputs.centre), 1)
        shape = len(law.coefficients), len(self.points), len(self.scale)
        return fit(law, self.points, jnp.broadcast_to(sign * self.scale, shape))

    def _closest(self, values: Float[Array, "regimes points m"]) -> Coefficients:
        law = self._law(self.fixed_point)
        held = jax.vmap(law.features)(self.points) @ law.coefficients + self.points @ law.known
        return law.coefficients + fit(law, self.points, values - held)

    def _law(self, beliefs: Beliefs) -> PerceivedLaw:
        return self.dynamics.law.replace(coefficients=beliefs.coefficients, psi=beliefs.psi)  # pyright: ignore[reportReturnType]


def _deviations(law: PerceivedLaw, now: Array) -> Array:
    index = law.structure.variables.index(law.structure.core_states.names)
    return law.chart.take(index).coordinate(now[..., index])


@compiled("thin", "logs")
def nonlinear(
    law: PerceivedLaw, root: Array, draws: Draws, integration: Integration, *, thin: int, logs: bool
) -> Nonlinear:
    dynamics = MeanDynamics(law, root, draws, integration, thin, logs)
    found, gap = fixed_point(dynamics)
    sample, (regimes, terms, m) = found.sample, law.coefficients.shape
    path, count = sample.path, len(sample.path.regime)
    # One observation from the whole sample keeps the moments of a rare regime invertible.
    visits = jax.nn.one_hot(path.regime, regimes).sum(axis=0)[:, None, None, None]
    moments = (count * sample.moments + sample.moments.sum(axis=0)) / (visits + 1)
    states = _deviations(law, path.now)
    states = jnp.where(jnp.isfinite(states), states, 0)
    kept = np.linspace(0, count - 1, min(count, max(256, 8 * terms))).astype(int)
    failure = jnp.where(jnp.isinf(gap), Status.PERIOD_UNSOLVED, Status.DIVERGED)
    status = jnp.where(gap < by_precision(1e-3, 1e-2), Status.CONVERGED, failure)
    return Nonlinear(
        fixed_point=Beliefs(found.coefficients, law.psi),
        moments=moments,
        metric=sample.unweighted[:, None] / (m * sample.scale**2)[:, None, None],
        jacobian=found.jacobian,
        basis=plain.basis_of(law),
        range=Range.between(states.min(axis=0), states.max(axis=0)),
        status=jnp.where(law.economy.status == 0, status, law.economy.status).astype(jnp.int32),
        dynamics=dynamics,
        points=path.point[kept],
        regimes=path.regime[kept],
        scale=sample.scale,
    )
