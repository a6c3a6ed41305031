"""The residuals ψ - Eφ on a batch of points, and how they move with ψ today and next period."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.integration import Integration
from jaxpea.dynamics.expectation import Expectation, Nodes, chunk_size, integrate
from jaxpea.dynamics.guesses import causes
from jaxpea.dynamics.guide import LinearGuide
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.period import variables_at
from jaxpea.numerics.arrays import map_in_chunks, or_one, take
from jaxpea.numerics.matrices import cholesky

# The weight of a guide's old slopes against those that a batch shows.
_INERTIA = 1e-3
_MOST_LOST = 0.5
# Every chunk waits for its slowest root, so it pays to take several at once.
_CHUNKS = 4


class Places(NamedTuple):
    """Where a batch is taken. A point's number decides its nodes."""

    points: Float[Array, "points d"]
    regimes: Int[Array, " points"]
    numbers: Int[Array, " points"]


class Batch(NamedTuple):
    """`arguments` are the network's at each point, and then at each of its next periods. `slopes`
    say how Eφ moves with ψ there. A point after which most periods have no solution is not `valid`,
    and has zeros. `wrong_sign` is the share of points at which an expectation in logs has no log.
    """

    residuals: Float[Array, "points m"]
    arguments: Float[Array, "points dates inputs"]
    slopes: Float[Array, "points dates m m"]
    valid: Bool[Array, " points"]
    wrong_sign: Float[Array, " m"]
    unsolved: Float[Array, ""]
    fault: Int[Array, ""]

    @property
    def errors(self) -> Float[Array, " m"]:
        """A residual counts as at most one, or a single wild point would make up the mean."""
        total = jnp.minimum(jnp.abs(self.residuals), 1).sum(axis=0)
        return total / jnp.maximum(self.valid.sum(), 1)


def expectations_at(
    law: LawOfMotion, rule: Integration, places: Places, *, slopes: bool
) -> Expectation:
    kinds, transition = law.structure.draws_by_kind, law.economy.shocks.transition
    weights = rule.arrays(kinds)[1]

    def at(point: Array, regime: Array, draws: Array) -> Expectation:
        nodes = Nodes(draws, weights, transition[regime])
        return integrate(law, point, regime, nodes, slopes=slopes, rough=law.structure.kinked)

    draws = rule.at_points(kinds, places.numbers)
    return map_in_chunks(
        at, _CHUNKS * chunk_size(law, len(weights)), places.points, places.regimes, draws
    )


def residuals_of(law: LawOfMotion, places: Places, value: Array, valid: Array) -> Array:
    # An undefined value stays out of the arithmetic, or it would spoil every gradient.
    value = law.outputs.coordinate(jnp.where(valid[:, None], value, law.outputs.centre))
    psi = jax.vmap(law.forecast)(places.points, places.regimes)
    return jnp.where(valid[:, None], psi - value, 0)


def batch_of(law: LawOfMotion, places: Places, expected: Expectation) -> Batch:
    assert expected.today is not None
    assert expected.tomorrow is not None
    assert expected.points is not None
    structure, outputs, (count, m) = law.structure, law.outputs, expected.value.shape
    has_log = jnp.isfinite(outputs.coordinate(expected.value))
    # Without the points that have lost some nodes, nothing would mend ψ where it is the cause.
    has_value = expected.lost < _MOST_LOST
    valid = has_value & has_log.all(axis=1)
    residuals = residuals_of(law, places, expected.value, valid)

    later = jax.vmap(jax.vmap(jax.vmap(law.argument, (0, None))), (0, None))(
        jnp.nan_to_num(expected.points), jnp.arange(structure.regimes)
    )
    today = jax.vmap(law.argument)(places.points, places.regimes)
    arguments = jnp.concatenate([today[:, None], jax.lax.collapse(later, 1, 3)], axis=1)
    slopes = [expected.today[:, None], jax.lax.collapse(expected.tomorrow, 1, 3)]
    # Where Eφ falls well short of ψ, its log has a slope above one, which turns a step back.
    larger = expected.value * jnp.exp(jnp.maximum(residuals, 0))
    unit = jnp.where(outputs.logged, larger, outputs.unit).reshape(count, 1, m, 1)
    slopes = jnp.concatenate(slopes, axis=1) / unit
    slopes = jnp.where(valid[:, None, None, None] & jnp.isfinite(slopes), slopes, 0)

    wrong_sign = jnp.mean(~has_log & has_value[:, None], axis=0, dtype=slopes.dtype)
    own = structure.equations.size + jnp.argmax(jnp.append(wrong_sign, 0))
    fault = jnp.where((expected.fault.max() < 0) & ~valid.all(), own, expected.fault.max())
    unsolved = jnp.mean(jnp.where(valid, expected.lost, 1))
    return Batch(residuals, arguments, slopes, valid, wrong_sign, unsolved, fault.astype(jnp.int32))


def better_guide(
    law: LawOfMotion, rule: Integration, places: Places, expected: Expectation
) -> LinearGuide:
    """With the slopes of a regression of the batch's roots on their causes."""
    guide, structure, process = law.guide, law.structure, law.economy.shocks
    assert isinstance(guide, LinearGuide)
    assert expected.roots is not None

    def after(point: Array, regime: Array, draws: Array) -> Float[Array, "regimes nodes causes"]:
        lag = take(variables_at(law, point, regime), structure.state_index)
        values = jax.vmap(jax.vmap(process.value, (0, None)), (None, 0))
        shocks = values(draws, jnp.arange(structure.regimes))
        return jax.vmap(jax.vmap(lambda shock: causes(law, lag, shock)))(shocks)

    draws = rule.at_points(structure.draws_by_kind, places.numbers)
    x = jax.lax.collapse(jax.vmap(after)(places.points, places.regimes, draws), 0, 3)
    # An unknown in logs that has vanished would outweigh all the others.
    gaps = jnp.clip(jax.lax.collapse(expected.roots, 0, 3) - x @ guide.slopes.T, -1, 1)
    solved = jnp.isfinite(gaps).all(axis=1, keepdims=True)
    x, gaps = jnp.where(solved, x, 0), jnp.where(solved, gaps, 0)
    size = jnp.sqrt(jnp.sum(x**2, axis=0))
    x /= (size := jnp.where(size > 1e-6, size, jnp.inf))
    root = cholesky(x.T @ x + _INERTIA * jnp.eye(len(size)))
    change = jax.scipy.linalg.cho_solve((root, True), x.T @ gaps).T / or_one(size)
    return guide._replace(slopes=guide.slopes + change)
