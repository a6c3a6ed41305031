"""MSV predictors of a linear law (Wenzelburger 2006, §3.2.2), in a form that can be traced."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxpea.equilibrium.names import Values
from jaxpea.errors import InputError
from jaxpea.feedback.law import Law
from jaxpea.feedback.rules import Observation, Rule
from jaxpea.feedback.state_space import Sizes, StateSpace, augmented
from jaxpea.numerics.arrays import by_precision, largest
from jaxpea.numerics.roots import find_root, with_jacobian
from jaxpea.numerics.spectrum import eigenvalues
from jaxpea.runtime import compiled

_ITERATIONS = 500


class LinearPredictor(Rule):
    """The forecasts (3.30) of a perceived linear law, which the economy then follows."""

    _sizes: Sizes
    _maps: Float[Array, "m d size"]

    @property
    def coefficients(self) -> Values:
        """Of the perceived law: `lags`, `inputs`, `moving_average` and `constant`."""
        return _coefficients(self)

    @property
    def roots(self) -> Complex[Array, " roots"]:
        """The roots of the perceived law, by increasing modulus."""
        return _roots(self)[0]

    @property
    def stable(self) -> Bool[Array, ""]:
        return _roots(self)[1]

    def step(self, law: Law, memory: None, seen: Observation) -> tuple[Values, None]:
        return Values(y=self._maps @ augmented(seen._state)), None

    def _prepared(self, law: Law) -> Rule:
        p = law._parameters
        if "forecasts" not in p or "constant" not in p or Sizes.of(p) != self._sizes:
            raise InputError("This predictor belongs to a LinearLaw with other sizes or lags.")
        return self

    def __repr__(self) -> str:
        return f"LinearPredictor(roots={self.roots}, stable={self.stable})"


@compiled()
def _coefficients(predictor: LinearPredictor) -> Values:
    return predictor._sizes.split(predictor._maps[..., 0, :, :])


@compiled()
def _roots(predictor: LinearPredictor) -> tuple[Array, Array]:
    roots = eigenvalues(companion(predictor._sizes, predictor._maps[..., 0, :, :]))
    stable = (abs(roots) < 1 - by_precision(1e-12, 1e-6)).all(axis=-1)
    return jnp.take_along_axis(roots, jnp.argsort(abs(roots), axis=-1), axis=-1), stable


def companion(sizes: Sizes, perceived: Float[Array, "*batch d size"]) -> Array:
    width = max(sizes.lagged, sizes.d)
    older = jnp.broadcast_to(
        jnp.eye(width - sizes.d, width), (*perceived.shape[:-2], width - sizes.d, width)
    )
    return jnp.concatenate([perceived[..., :width], older], axis=-2)


def smallest_roots(system: StateSpace) -> Float[Array, "d lagged"]:
    """A guess at the Â with the smallest roots, by backward induction from a distant horizon."""
    d, k = system.sizes.d, system.sizes.lagged
    if not k:
        return jnp.zeros((d, 0))
    shift = system.shift[:k, :k]

    def earlier(_: int, maps: Array) -> Array:
        """`maps[j]` gives y, j periods after the date of the lags that it acts on."""
        response = jnp.einsum("jab,jbn->an", system.slopes, maps[:-1])
        lags = -jnp.linalg.solve(response[:, :d], system.direct[:, :k] + response @ shift)
        return jnp.concatenate([maps[:1], maps[:-1] @ shift.at[:d].set(lags)])

    # An irregular terminal condition has a part along every root.
    count = len(system.leads) + 1
    terminal = 0.01 * jnp.cos(jnp.arange(count * d * k) ** 2.0).reshape(count, d, k)
    return jax.lax.fori_loop(0, _ITERATIONS, earlier, terminal.at[0].set(jnp.eye(d, k)))[1]


def polished(system: StateSpace, guess: Float[Array, "d lagged"]) -> Float[Array, "d lagged"]:
    """The solution of (3.32) near a guess, or NaN."""
    k, rest = system.sizes.lagged, system.sizes.size - system.sizes.lagged

    def error(flat: Array) -> Array:
        perceived = jnp.pad(flat.reshape(guess.shape), ((0, 0), (0, rest)))
        return system.mean_error(perceived)[:, :k].ravel()

    if not k:
        return guess
    return find_root(error, jax.lax.stop_gradient(guess).ravel()).reshape(guess.shape)


def completed(system: StateSpace, lags: Float[Array, "d lagged"]) -> LinearPredictor:
    """Given Â, (3.33) and (3.34) are linear. The result is NaN if any equation is missed."""
    d, k = lags.shape

    def error(flat: Array) -> Array:
        return system.mean_error(jnp.hstack([lags, flat.reshape(d, -1)]))[:, k:].ravel()

    at_zero, slope = with_jacobian(error, jnp.zeros(d * (system.sizes.size - k)))
    inverse = jnp.linalg.pinv(jnp.nan_to_num(slope), rtol=by_precision(1e-12, 1e-6))
    perceived = jnp.hstack([lags, -(inverse @ at_zero).reshape(d, -1)])
    maps = system.forecasts(perceived)
    size = 1 + largest(system.direct) + largest(system.leads) * largest(maps)
    solved = largest(system.mean_error(perceived)) < by_precision(1e-9, 1e-4) * size
    return LinearPredictor(system.sizes, maps * jnp.where(solved, 1, jnp.nan))


@compiled()
def predictor_near(parameters: Values, guess: Any) -> LinearPredictor:
    system = StateSpace.of(parameters)
    anywhere = guess is not None
    guess = guess if anywhere else smallest_roots(jax.lax.stop_gradient(system))
    exact = polished(system, guess)
    # If the smallest roots part a complex pair, the guess is arbitrary, and so is what it leads to.
    found = jnp.isfinite(exact).all() & (
        anywhere | (largest(exact - guess) < 0.02 * (1 + largest(guess)))
    )

    def kept() -> Array:
        """At a double root Newton's method fails, and like √0 the root has no derivative."""
        change = jax.tree.map(lambda x: (x - jax.lax.stop_gradient(x)).sum(), system)
        return guess + jnp.sqrt(change.direct + change.leads)

    return completed(system, jax.lax.cond(found, lambda: exact, kept))
