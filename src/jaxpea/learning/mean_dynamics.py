"""The map G that real-time learning follows on average, and its fixed point.

It differs from the solver's G in two ways. Its points are the stationary distribution itself, with
no jitter and no wider tails, and in logs it averages log φ, as agents who see each φ do.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.coordinates import Chart
from jaxpea.approximation.integration import Integration
from jaxpea.dynamics.expectation import chunk_size
from jaxpea.dynamics.period import Given, solve_period
from jaxpea.dynamics.simulation import Path
from jaxpea.learning.environment import Coefficients, or_typical
from jaxpea.learning.perceived import Draws, PerceivedLaw, stationary_paths
from jaxpea.numerics.arrays import map_in_chunks, or_one, safe_sqrt
from jaxpea.numerics.roots import newton, newton_step
from jaxpea.runtime import full_precision

MOST_UNSOLVED = 0.02


def forecast_error(outputs: Chart, phi: Array, psi: Array, *, logs: bool) -> tuple[Array, Array]:
    """The error, and the forecast's slope on `psi`, which is in the coordinates of `outputs`."""
    if logs:
        return outputs.coordinate(phi) - psi, jnp.ones((*psi.shape[:-1], 1))
    slope = jnp.exp(jnp.where(outputs.logged, psi, 0))
    return (phi - outputs.level(psi)) / outputs.unit, slope


class Sample(NamedTuple):
    """The stationary distribution under some beliefs. Moments are sums over each regime's share."""

    path: Path
    moments: Float[Array, "regimes #m terms terms"]
    unweighted: Float[Array, "regimes terms terms"]
    scale: Float[Array, " m"]
    unsolved: Float[Array, ""]


class Evaluation(NamedTuple):
    coefficients: Coefficients
    drift: Coefficients
    jacobian: Float[Array, "learned learned"]
    sample: Sample


class MeanDynamics(eqx.Module):
    """R(β)⁻¹ E[∂ψ/∂β · error] (Marcet and Marshall 1994, eq. 77), on shocks that are held fixed.

    Directions that the sample does not determine are drawn to the coefficients of `law`.
    """

    law: PerceivedLaw
    root: Float[Array, "v v"]
    draws: Draws
    integration: Integration
    thin: int = eqx.field(static=True)
    logs: bool = eqx.field(static=True)

    def drift(self, coefficients: Coefficients) -> tuple[Coefficients, Sample]:
        score, sample = self._score(coefficients)
        return self._solve(sample, score), sample

    def evaluate(self, coefficients: Coefficients) -> Evaluation:
        """The Jacobian includes the movement of the points. R's own has no effect at G(β) = β."""

        def score(coefficients: Coefficients) -> tuple[Array, tuple[Array, Sample]]:
            value, sample = self._score(coefficients)
            return value, (value, sample)

        slopes, (value, sample) = jax.jacfwd(score, has_aux=True)(coefficients)
        count = coefficients.size
        slopes = self._solve(sample, slopes.reshape(*coefficients.shape, count))
        jacobian = jnp.eye(count) + slopes.reshape(count, count)
        return Evaluation(coefficients, self._solve(sample, value), jacobian, sample)

    def _solve(self, sample: Sample, score: Float[Array, "regimes terms m *more"]) -> Array:
        inverse = jnp.linalg.inv(sample.moments + self.law.ridge())
        inverse = jnp.broadcast_to(inverse, (len(score), score.shape[2], *inverse.shape[2:]))
        return jnp.einsum("rmab,rbm...->ram...", inverse, score)

    def _score(self, coefficients: Coefficients) -> tuple[Coefficients, Sample]:
        law: Any = self.law.replace(coefficients=coefficients)
        paths = stationary_paths(law, self.root, self.draws)
        path = jax.tree.map(lambda x: jax.lax.collapse(x[:, :: self.thin], 0, 2), paths)
        nodes = self.integration.count(*law.structure.draws_by_kind)
        chunk = max(16, 8 * chunk_size(law, nodes) // coefficients.size)
        error, slope, lost = map_in_chunks(lambda one: self._mean_error(law, one), chunk, path)
        features = jax.vmap(law.features)(path.point)
        share = jax.nn.one_hot(path.regime, len(coefficients)) * (1 - lost[:, None]) / len(lost)
        score = jnp.einsum("pr,pa,pm->ram", share, features, slope * error)
        score -= law.ridge() @ (coefficients - self.law.coefficients)
        moments = jnp.einsum("pr,pm,pa,pb->rmab", share, slope**2, features, features)
        unweighted = jnp.einsum("pr,pa,pb->rab", share, features, features)
        unsolved = jnp.maximum(lost.mean(), jnp.mean(paths.fault >= 0, dtype=float))
        return score, Sample(path, moments, unweighted, _scale(law, paths), unsolved)

    def _mean_error(self, law: PerceivedLaw, period: Path) -> tuple[Array, Array, Array]:
        """The expected error at one point, and the probability that next period has no solution."""
        economy, structure = law.economy, law.structure
        draws, weights = self.integration.arrays(structure.draws_by_kind)
        psi, lag = law.forecast(period.point, period.regime), period.now[structure.state_index]

        def at_node(draw: Array, regime: Array) -> tuple[Array, Bool[Array, ""]]:
            lead = solve_period(law, Given(lag, economy.shocks.value(draw, regime), regime))
            phi = structure.phi.flat(economy.inputs(now=period.now, lead=lead.now))
            error = forecast_error(law.outputs, phi, psi, logs=self.logs)[0]
            solved = (period.fault < 0) & (lead.fault < 0) & jnp.isfinite(error).all()
            return jnp.where(solved, error, 0), solved

        regimes = jnp.arange(structure.regimes, dtype=jnp.int32)
        errors, solved = jax.vmap(jax.vmap(at_node, (0, None)), (None, 0))(draws, regimes)
        weights = economy.shocks.transition[period.regime][:, None] * weights
        lost = jnp.minimum(1, jnp.sum(jnp.abs(weights) * ~solved))
        mean = jnp.sum(weights[..., None] * errors, axis=(0, 1)) / or_one(1 - lost)
        return mean, forecast_error(law.outputs, law.outputs.centre, psi, logs=self.logs)[1], lost


def _scale(law: PerceivedLaw, paths: Path) -> Float[Array, " m"]:
    """The standard deviation of each realised φ, in the coordinates of ψ."""

    def realised(now: Array, lead: Array) -> Array:
        phi = law.structure.phi.flat(law.economy.inputs(now=now, lead=lead))
        return law.outputs.coordinate(phi)

    values = jax.vmap(jax.vmap(realised))(paths.now[:, :-1], paths.now[:, 1:])
    std = safe_sqrt(jnp.nanvar(jnp.where(jnp.isfinite(values), values, jnp.nan), axis=(0, 1)))
    return or_typical(std)


def _length(sample: Sample, change: Coefficients) -> Float[Array, ""]:
    change = change / sample.scale
    return jnp.sqrt(jnp.einsum("ram,rab,rbm->", change, sample.unweighted, change))


def _drift_slopes(at: Evaluation) -> Float[Array, "learned learned"]:
    return at.jacobian - jnp.eye(len(at.jacobian))


def _newton_step(at: Evaluation, drift: Coefficients) -> Coefficients:
    return newton_step(_drift_slopes(at), drift.ravel()).reshape(drift.shape)


@jax.custom_jvp
def fixed_point(dynamics: MeanDynamics) -> tuple[Evaluation, Float[Array, ""]]:
    """G at its fixed point, by Newton's method, and how far from that point it may still be.

    The distance is infinite if G is undefined at the first beliefs, and NaN if only at the last.
    """
    start = dynamics.law.coefficients

    # With jit, one trace serves both the loop and the evaluation after it.
    @jax.jit
    def evaluate(change: Float[Array, " learned"]) -> Evaluation:
        return dynamics.evaluate(start + change.reshape(start.shape))

    def drift_if_defined(at: Evaluation) -> Coefficients:
        return jnp.where(at.sample.unsolved <= MOST_UNSOLVED, at.drift, jnp.nan)

    def linearised(change: Float[Array, " learned"]) -> tuple[Array, Array]:
        at = evaluate(change)
        return drift_if_defined(at).ravel(), _drift_slopes(at)

    # Kinks and unsolved periods make G rough at a small scale, so the last trial may be close
    # enough without being a root.
    change = newton(linearised, jnp.zeros(start.size)).last
    end = evaluate(change)
    gap = _length(end.sample, _newton_step(end, drift_if_defined(end)))
    return end, jnp.where(jnp.isfinite(gap), gap, jnp.where(change.any(), jnp.nan, jnp.inf))


@fixed_point.defjvp
@full_precision
def _fixed_point_jvp(primals: tuple[MeanDynamics], tangents: tuple[MeanDynamics]) -> Any:
    found, length = fixed_point(*primals)
    slope = jax.linearize(MeanDynamics.drift, *primals, found.coefficients)[1]
    change = _newton_step(found, slope(*tangents, jnp.zeros_like(found.coefficients))[0])
    drift, sample = slope(*tangents, change)
    # The Jacobian's own derivative takes minutes to compile, and no learning path needs it.
    unknown = jnp.full_like(found.jacobian, jnp.nan) * change.sum()
    return (found, length), (Evaluation(change, drift, unknown, sample), jnp.zeros_like(length))
