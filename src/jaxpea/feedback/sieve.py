"""A forecasting rule on a box, in a basis that is ordered from smooth to rough."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.psi import Psi
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.errors import InputError
from jaxpea.feedback.law import Law
from jaxpea.feedback.rules import Observation, Rule
from jaxpea.numerics.arrays import real
from jaxpea.runtime import compiled

_PROBES = 32


class Basis(eqx.Module):
    """The span of a ψ family, orthonormal on [-1, 1]^d, so that its first terms are a sieve."""

    psi: Psi
    rotation: Float[Array, "features terms"]

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " terms"]:
        """Outside the box the terms go on in straight lines."""
        inside = jnp.where(abs(x) <= 1, x, jnp.sign(x))
        features, change = jax.jvp(self.psi.features, (inside,), (x - inside,))
        return (features + change) @ self.rotation


def basis_of(psi: Psi, dimension: int) -> Basis:
    try:
        hash(psi)
    except TypeError:
        return _basis.__wrapped__(psi, dimension, real())
    return _basis(psi, dimension, real())


@functools.lru_cache(maxsize=16)
def _basis(psi: Psi, dimension: int, dtype: np.dtype) -> Basis:
    """Diagonalise the mean square and the mean squared curvature together."""
    if (terms := psi.terms(dimension)) > 1000:
        raise InputError(
            f"`psi` has {terms} terms in {dimension} arguments, too many to learn. Use fewer."
        )
    generator = np.random.default_rng(0)
    points = generator.uniform(-1, 1, (max(2048, 8 * terms), dimension))
    steps = 0.05 * generator.normal(size=points.shape)
    around = np.stack([points, 0.9 * points - steps, 0.9 * points, 0.9 * points + steps])
    with jax.ensure_compile_time_eval():
        psi = psi.init(dimension, jax.random.key(0))
        values, left, middle, right = np.asarray(_features(psi, around.astype(dtype)), np.float64)
    _, sizes, directions = np.linalg.svd(values / len(values) ** 0.5, full_matrices=False)
    kept = sizes > np.finfo(dtype).eps ** 0.5 * sizes[0]
    white = directions[kept].T / sizes[kept]
    curvature = (left - 2 * middle + right) @ white
    rotation: Any = white @ np.linalg.eigh(curvature.T @ curvature)[1]
    return Basis(psi, rotation.astype(dtype))


@compiled()
def _features(psi: Psi, points: Any) -> Array:
    return jax.vmap(jax.vmap(psi.features))(points)


class Sieve(Rule):
    """A no-updating rule (5.1), whose newest forecast is the censored value of an estimate.

    Its arguments are the `states` and then the old forecasts. They and the newest forecast are
    measured so that their ranges are [-1, 1].

    Attributes:
        origin: the estimate when all coefficients are zero, the book's ψ̄.
        contracting: the first argument in which the slope is held to `lipschitz`.
    """

    basis: Basis
    coefficients: Float[Array, "terms regimes k"]
    origin: Float[Array, " k"]
    ranges: Float[Array, "2 d"]
    bounds: Float[Array, "2 k"]
    lipschitz: Float[Array, ""] | None
    states: Layout = eqx.field(static=True)
    forecasts: Layout = eqx.field(static=True)
    contracting: int = eqx.field(static=True)

    def step(self, law: Law, memory: None, seen: Observation) -> tuple[Values, None]:
        return self.issued(seen, self.censored(self.point(seen), seen._regime)[0]), None

    def point(self, seen: Observation) -> Float[Array, " d"]:
        form = seen._form
        states = seen._state[form.variables.index(self.states.names)]
        return scaled(jnp.concatenate([states, seen._previous[form.but_first]]), self.ranges)

    def estimate(self, point: Array, regime: Array) -> Float[Array, " k"]:
        return self.origin + self.basis(point) @ self.coefficients[:, self.regime(regime)]

    def regime(self, regime: Array) -> Array:
        return jnp.minimum(regime, self.coefficients.shape[1] - 1)

    def censored(self, point: Array, regime: Array) -> tuple[Float[Array, " k"], Bool[Array, ""]]:
        """The censor map (5.13) and (6.12), and whether it changed the estimate.

        It flattens the estimate around its value at the centre. Scaling it toward zero, as the
        book does, would make the result depend on the origin of y.
        """
        value = wanted = self.estimate(point, regime)
        steep = jnp.array(False)
        if self.lipschitz is not None:
            free = np.arange(len(point)) >= self.contracting
            probes = np.random.default_rng(0).uniform(-1.2, 1.2, (_PROBES, len(point))).clip(-1, 1)
            slopes = jax.vmap(jax.jacfwd(self.estimate), (0, None))(
                jnp.where(free, probes, point), regime
            )
            slopes *= jnp.diff(self.bounds, axis=0).T / jnp.diff(self.ranges, axis=0) * free
            # The Frobenius norm bounds the slope, and equals it for one forecast variable.
            steepest = jnp.sum(slopes**2, axis=(1, 2)).max()
            steep = steepest > self.lipschitz**2
            factor = self.lipschitz / jnp.sqrt(jnp.maximum(steepest, self.lipschitz**2))
            centre = self.estimate(jnp.where(free, 0, point), regime)
            value = centre + factor * (wanted - centre)
        return jnp.clip(value, -1, 1), steep | (abs(value) > 1).any()

    def issued(self, seen: Observation, newest: Float[Array, " k"]) -> Values:
        low, high = self.bounds
        forecasts = seen._form.carried(seen._previous, low + (high - low) * (newest + 1) / 2)
        return self.forecasts.split(forecasts)

    def _prepared(self, law: Law) -> Rule:
        form = law._form
        if (form.forecasts, form.variables.subset(self.states.names)) != (
            self.forecasts,
            self.states,
        ):
            raise InputError("This rule was learned for a law with other variables or leads.")
        return self


def scaled(x: Array, ends: Float[Array, "2 n"]) -> Array:
    return 2 * (x - ends[0]) / (ends[1] - ends[0]) - 1
