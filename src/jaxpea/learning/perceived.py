"""The forecasting rule that agents estimate: ψ, in regressors that suit real-time estimation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.approximation.coordinates import Frame
from jaxpea.approximation.polynomials import BoundedPolynomial, Chebyshev, Polynomial
from jaxpea.approximation.psi import Psi
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.simulation import Path, states_from, step
from jaxpea.equilibrium.economy import Economy
from jaxpea.learning.independence import independent
from jaxpea.numerics.arrays import by_precision
from jaxpea.runtime import compiled
from jaxpea.solver.coordinates import blank_law, spread_of
from jaxpea.solver.points import Spread
from jaxpea.solver.start import first_laws

BURN_IN, KEPT = 128, 128


class PerceivedLaw(LawOfMotion):
    """ψ on orthonormal features of the arguments that vary on their own.

    No history reveals the slope on an argument that the others determine. It stays at `known`.
    """

    whitening: Float[Array, "terms terms"]
    known: Float[Array, "d m"]

    def features(self, point: Array) -> Array:
        return self.product(super().features(point), self.whitening)

    def forecast(self, point: Array, regime: Int[Array, ""]) -> Array:
        coefficients = self.coefficients[regime if len(self.coefficients) > 1 else 0]
        return self.combine(self.features(point), coefficients, point)

    def combine(self, features: Array, coefficients: Array, point: Array) -> Array:
        return self.product(features, coefficients) + self.product(point, self.known)

    def product(self, vector: Float[Array, " n"], matrix: Float[Array, "n m"]) -> Array:
        return vector @ matrix

    def ridge(self) -> Float[Array, "terms terms"]:
        least = by_precision(1e-6 if has_weights(self.psi) else 1e-10, 1e-5)
        return self.whitening.T @ _roughness(self, least) @ self.whitening


class LawInLoop(PerceivedLaw):
    """The same law, with small products written out so that they can join the period's kernel."""

    def product(self, vector: Array, matrix: Array) -> Array:
        return vector @ matrix if matrix.size > 128 else jnp.sum(vector[:, None] * matrix, axis=0)


class Draws(NamedTuple):
    first: Float[Array, "chains v"]
    later: Float[Array, "chains t draws"]
    noise: Float[Array, "cloud v+d"]


def has_weights(psi: Psi | None) -> bool:
    return bool(jax.tree.leaves(psi))


def stationary_paths(law: LawOfMotion, root: Array, draws: Draws) -> Path:
    """Chains after their burn-in. One whose period cannot be solved starts again."""
    economy, states = law.economy, law.structure.state_index

    def advance(lag: Array, exogenous: tuple[Array, Array]) -> tuple[Array, Path]:
        period = step(law, lag, *exogenous, reports=False)
        solved = (period.fault < 0) & jnp.isfinite(period.point).all()
        now, point = jnp.where(solved, period.now, economy.steady), period.point
        return now[states], period._replace(now=now, point=jnp.where(solved, point, 0))

    def chain(start: Array, later: Array) -> Path:
        return jax.lax.scan(advance, start, economy.shocks.path(later))[1]

    paths = jax.vmap(chain)(states_from(law, draws.first @ root.T), draws.later)
    return jax.tree.map(lambda x: x[:, BURN_IN:], paths)


@compiled()
def first_order_law(economy: Economy, noise: Array) -> LawOfMotion:
    blank, spread = blank_law(economy, Polynomial(1), noise)
    return first_laws(blank, spread, noise, None)[0]


@compiled()
def perceived_law(first: LawOfMotion, psi: Psi, draws: Draws) -> tuple[PerceivedLaw, Array]:
    """The law `first`, written in the family `psi`, and the root from which chains start."""
    structure, spread = first.structure, spread_of(first.economy, first.inputs)
    d = structure.arguments.size
    points = jax.lax.collapse(stationary_paths(first, spread.root, draws).point[:, ::4], 0, 2)
    own = _varying(first, spread, points)
    slopes = jax.jacfwd(first.forecast)(jnp.zeros(d), jnp.int32(0)).T
    known = jnp.where(own[:, None], 0, slopes)

    filler = draws.noise[np.arange(len(points)) % len(draws.noise), len(spread.root) :]
    frame = _frame(psi, jnp.where(own, points, spread.std * filler))
    frame = Frame(frame.centre, frame.matrix * own * own[:, None])
    far_states = isinstance(psi, BoundedPolynomial) and not structure.kinked
    law = first.replace(psi=psi.init(d, jax.random.key(0)), frame=frame, far_states=far_states)
    features = jax.vmap(law.features)(points)
    # Hidden units are nearly collinear. Whitened in full, any change to them would be magnified.
    least = 1e-2 if has_weights(law.psi) else by_precision(1e-7, 1e-4)
    root = jnp.linalg.cholesky(features.T @ features / len(points) + _roughness(law, least))
    whitening = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True).T
    law = PerceivedLaw(**vars(law), whitening=whitening, known=known)
    values = jax.vmap(first.features)(points) @ first.coefficients - points @ known
    return law.replace(coefficients=fit(law, points, values)), spread.root  # pyright: ignore[reportReturnType]


def fit(law: PerceivedLaw, points: Array, values: Float[Array, "regimes points m"]) -> Array:
    """The coefficients whose features come closest to these values."""
    features = jax.vmap(law.features)(points)
    gram = features.T @ features / len(points) + law.ridge()
    project = jnp.linalg.solve(gram, features.T / len(points))
    first = project @ values
    # A second pass takes back what the ridge shrank.
    return first + project @ (values - features @ first)


def _roughness(law: LawOfMotion, least: float) -> np.ndarray:
    penalty = law.penalty()
    return penalty.T @ penalty + least * np.eye(penalty.shape[1])


def _varying(first: LawOfMotion, spread: Spread, points: Array) -> Array:
    """An argument is redundant if others fix it to first order, and nearly fix it in a sample."""
    structure = first.structure
    is_state = structure.arguments.mask(set(structure.arguments.names) & {*structure.states.names})
    order = np.argsort(~is_state, kind="stable")
    # Without shocks, all that is left of the spread is rounding.
    std = jnp.maximum(spread.std, 1e-4)
    linear = (spread.slope @ spread.root / std[:, None])[order]
    sample = ((points - points.mean(axis=0)) / std)[:, order]
    covariances = jnp.stack([linear @ linear.T, sample.T @ sample / len(points)])
    least = jnp.array([[by_precision(1e-6, 1e-4)], [1e-2]]) * jnp.ones(len(order))
    return independent(covariances, least)[np.argsort(order)]


def _frame(psi: Psi, points: Array) -> Frame:
    """A family that picks its terms by argument needs axes that are the arguments themselves."""
    if isinstance(psi, Chebyshev) or (isinstance(psi, Polynomial) and psi.powers):
        low, high = points.min(axis=0), points.max(axis=0)
        return Frame((low + high) / 2, jnp.diag(2 / (high - low)))
    return Frame.of(points)
