"""The map G: simulate under ψ, compute φ, and fit ψ again (Marcet and Marshall 1994, eq. 18)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.integration import (
    Integration,
    LatinNodes,
    MirroredDraw,
    RealisedDraw,
    TurnedAxes,
)
from jaxpea.approximation.regression import LeastSquares, Projection
from jaxpea.dynamics.expectation import Expectation, Nodes, chunk_size, integrate
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.names import Namespace
from jaxpea.equilibrium.structure import Structure
from jaxpea.equilibrium.tracing import call_users
from jaxpea.numerics.arrays import by_precision, largest, map_in_chunks, or_one, over_regimes
from jaxpea.solver.points import Points, Sample, Spread, Stage

Coefficients = Float[Array, "regimes terms m"]

_LARGEST_DENSE = 3e7
MOST_UNSOLVED = 0.05
"""No guess is accepted under which a larger share of the points has no solution."""


def is_dense(structure: Structure, points: int, terms: int) -> bool:
    """Whether Newton steps build the Jacobian. Otherwise GMRES needs only its products."""
    size = points * terms * (structure.regimes * structure.expectations.size) ** 2
    # With a period in closed form, those products are cheap.
    return size <= _LARGEST_DENSE / (1 if structure.period is None else 5)


class Slopes(NamedTuple):
    """How each residual, plus ψ, moves with ψ at its own point and at next period's points."""

    today: Float[Array, "regimes points m m"]
    tomorrow: Float[Array, "regimes points regimes nodes m m"]
    features: Float[Array, "#regimes points regimes nodes terms"]


class Refit(NamedTuple):
    """One application of G. `law` is the ψ that went in, written in the frame of the new points.

    In a large model, `slopes` is the linear map from a change in coefficients to that in residuals.
    `discount` is the factor on each point in a robust fit. `next_draws` are scaled to the stage.
    """

    law: LawOfMotion
    update: Coefficients
    points: Float[Array, "points d"]
    features: Float[Array, "points terms"]
    old_features: Float[Array, "points terms"]
    residual: Float[Array, "regimes points m"]
    project: Projection
    slopes: Slopes | Callable[[Coefficients], Array] | None
    unsolved: Float[Array, ""]
    fault: Int[Array, ""]
    discount: Float[Array, "points 1"] | float
    next_draws: Float[Array, "points draws"]

    def values(self, coefficients: Coefficients) -> Float[Array, "regimes points m"]:
        return self.features @ coefficients

    def mean(self, values: Float[Array, "regimes points"]) -> Float[Array, ""]:
        return jnp.mean(values)

    def size(self, change: Coefficients) -> Float[Array, ""]:
        """The root mean square change in ψ over the points."""
        values = self.discount * (self.features @ change)
        return jnp.sqrt(jnp.sum(values**2) / max(values.size, 1))

    def reframed(self, coefficients: Coefficients) -> Coefficients:
        """Coefficients of the old frame, for the same function in the new one."""
        return coefficients + self.project((self.old_features - self.features) @ coefficients)

    def misfit(self) -> Float[Array, ""]:
        """The root mean square residual that no change in the coefficients can remove."""
        left = self.discount * (self.residual - self.features @ self.update)
        return jnp.sqrt(jnp.sum(left**2) / max(left.size, 1))

    def worst_misfit(self) -> Float[Array, ""]:
        """The mean residual of the expectation that ψ fits worst."""
        return largest(jnp.mean(jnp.abs(self.residual), axis=(0, 1)))

    def targets(self) -> Float[Array, "regimes points m"]:
        """The values that ψ is fitted to."""
        return self.features @ self.law.coefficients + self.residual

    def newton_solver(
        self, negligible: Any = 0.0, damping: tuple[Array, Array] | None = None
    ) -> Callable[[Coefficients], Coefficients]:
        """Multiplication by (I - ∂G/∂β)⁻¹, with the points held fixed.

        GMRES stops early if its residual is `negligible`. `damping` shortens the steps: it holds a
        cost of changing ψ at each point, and a multiple of the penalty to put on the change.
        """

        def damped(product: Array, v: Array) -> Array:
            if damping is None:
                return product
            held_back = self.project(jnp.einsum("n,nk,sk...->sn...", damping[0], self.features, v))
            return product + held_back + damping[1] * self.project.pull(v)

        slopes, update = self.slopes, self.update
        assert slopes is not None
        if not isinstance(slopes, Slopes):
            solver = functools.partial(
                jax.scipy.sparse.linalg.gmres,
                lambda v: damped(self.project.pull(v) - self.project(slopes(v)), v),
                # The points move after each step, which undoes a share of it as large as this.
                tol=jnp.clip(40 * self.misfit(), by_precision(1e-8, 1e-4), 3e-4),  # pyright: ignore[reportArgumentType]
                atol=jnp.where(self.unsolved > MOST_UNSOLVED, jnp.inf, negligible),  # pyright: ignore[reportArgumentType]
                restart=80,
                maxiter=4,
                solve_method="incremental",
            )
            return lambda update: solver(update)[0]
        (today, tomorrow, later), regimes = slopes, len(update)
        later = jnp.broadcast_to(later, (regimes, *later.shape[1:]))
        own = today[:, :, :, None, None, :] * self.features[:, None, None, :, None]
        slope = jnp.einsum("sirjab,sirjk->siarkb", tomorrow, later)
        slope += own * jnp.eye(regimes)[:, None, None, :, None, None]
        identity = jnp.eye(update.size).reshape(*update.shape, update.size)
        matrix = damped(identity - self.project(slope).reshape(identity.shape), identity)
        factors = jax.scipy.linalg.lu_factor(matrix.reshape(update.size, update.size))
        return lambda v: jax.scipy.linalg.lu_solve(factors, v.ravel()).reshape(v.shape)


class PeaMap(eqx.Module):
    """G, with its shocks drawn once and held fixed. A `robust` fit discounts outliers."""

    points: Points
    integration: Integration
    regression: LeastSquares
    spread: Spread
    draws: list[Array]
    robust: bool = eqx.field(static=True, default=False)

    def __call__(self, law: LawOfMotion, stage: Stage, *, slopes: bool) -> Refit:
        """Apply G at a stage of the homotopy. `slopes` prepares a Newton step."""
        return self.refit(law, self.sample(law, stage), stage, slopes=slopes)

    def newton_map(self, law: LawOfMotion, wide: Array) -> LawOfMotion:
        """The law after a Newton step. It has G's fixed point and a Jacobian near zero there."""
        stage = Stage(jnp.ones(()), wide)
        sample = self.sample(law, stage)
        fixed_map, fixed_law, fixed_sample = jax.lax.stop_gradient((self, law, sample))
        precondition = fixed_map.refit(fixed_law, fixed_sample, stage, slopes=True).newton_solver()
        refit = self.refit(law, sample, stage, slopes=False, settled=True)
        return refit.law.replace(coefficients=refit.law.coefficients + precondition(refit.update))

    def sample(self, law: LawOfMotion, stage: Stage) -> Sample:
        scaled = law.with_shocks_scaled(stage.scale)
        return self.points.sample(scaled, self.spread, self.draws, stage)

    def refit(
        self, law: LawOfMotion, sample: Sample, stage: Stage, *, slopes: bool, settled: bool = False
    ) -> Refit:
        """With `settled`, derivatives are cheaper, and serve only to follow a fixed point."""
        old_features = jax.vmap(law.features)(sample.points)
        features = jax.vmap(law.replace(frame=sample.frame).features)(sample.points)
        factors = self.regression.slope(law.outputs, old_features @ law.coefficients)
        factors *= self._weights(law, sample.points)
        regressors = features, factors

        def projection(regressors: tuple[Array, Array]) -> Projection:
            return law.projection(*(jax.lax.stop_gradient(regressors) if settled else regressors))

        project = projection(regressors)
        coefficients = law.coefficients + project((old_features - features) @ law.coefficients)
        law = law.replace(frame=sample.frame, coefficients=coefficients)

        dense = slopes and is_dense(law.structure, *features.shape)
        chunk = chunk_size(law, self.integration.count(*law.structure.draws_by_kind))
        if slopes and not dense:
            # A linearisation keeps every chunk's numbers anyway, and would copy them at each use.
            chunk *= 32

        def residuals(coefficients: Coefficients) -> tuple[Array, Expectation]:
            trial = law.replace(coefficients=coefficients).with_shocks_scaled(stage.scale)
            expected, psi = self._expectations(trial, sample, dense, chunk), features @ coefficients
            # An undefined residual stays out of the arithmetic, or it would spoil every gradient.
            defined = jnp.isfinite(self.regression.residual(law.outputs, expected.value, psi))
            value = jnp.where(defined, expected.value, law.outputs.centre)
            residual = self.regression.residual(law.outputs, value, psi)
            return jnp.where(defined, residual, jnp.nan), expected

        if slopes and not dense:
            residual, product, expected = jax.linearize(residuals, coefficients, has_aux=True)
        else:
            (residual, expected), product = residuals(coefficients), None
        wrong_sign = (
            jnp.argmin(jnp.isfinite(residual).all(axis=(0, 1)).astype(jnp.int32))
            if residual.size
            else 0
        )
        valid = (expected.fault < 0) & jnp.isfinite(residual).all(axis=-1)
        # A zero residual drops a point from the fixed point, and leaves the regression as it is.
        residual = jnp.where(valid[..., None], residual, 0)
        fault = jnp.maximum(sample.fault, expected.fault.max())
        fault = jnp.where(
            (fault < 0) & ~valid.all(), law.structure.equations.size + wrong_sign, fault
        )
        discount = jax.lax.stop_gradient(_huber(residual)) if self.robust else 1.0
        if self.robust:
            regressors = features, factors * discount
            project = projection(regressors)
        update = project(residual) - project.pull(coefficients)
        return Refit(
            law=law,
            update=update + project.drift(*regressors, residual) if settled else update,
            points=sample.points,
            features=features,
            old_features=old_features,
            residual=residual,
            project=project,
            slopes=self._slopes(law, expected, features @ coefficients, valid)
            if dense
            else product and (lambda v: jnp.where(valid[..., None], product(v), 0)),
            unsolved=jnp.maximum(sample.unsolved, jnp.mean(~valid)),
            fault=fault.astype(jnp.int32),
            discount=discount,
            next_draws=stage.scale * sample.next_draws,
        )

    def _weights(self, law: LawOfMotion, points: Array) -> Array | float:
        weights, structure = self.regression.weights, law.structure
        if weights is None:
            return 1.0
        p = Namespace("parameter", structure.parameters.view(law.economy.parameters))

        def weight(x: Array) -> Array:
            named = Namespace("argument of ψ", structure.arguments.view(x))
            return jnp.asarray(call_users("`weights`", weights, p=p, x=named), float).reshape(1)

        return jnp.sqrt(jax.vmap(weight)(law.inputs.level(points)))[None]

    def _expectations(
        self, law: LawOfMotion, sample: Sample, slopes: bool, chunk: int
    ) -> Expectation:
        """E φ at every point in every regime, so that a rare regime is fitted as well as any."""
        process = law.economy.shocks
        draws, weights = self.integration.arrays(law.structure.draws_by_kind)

        def at(point: Array, next_draw: Array, own: Array | None, regime: Array) -> Expectation:
            nodes = Nodes(draws, weights, process.transition[regime])
            if isinstance(self.integration, RealisedDraw):
                next_regime = process.regime(nodes.regime_weights, next_draw)
                nodes = Nodes(
                    next_draw[None], weights, jax.nn.one_hot(next_regime, process.regimes)
                )
            elif isinstance(self.integration, MirroredDraw):
                nodes = nodes._replace(draws=jnp.stack([next_draw, -next_draw]))
            elif own is not None:
                nodes = nodes._replace(draws=own)
            return integrate(law, point, regime, nodes, slopes=slopes)

        own = None
        if isinstance(self.integration, TurnedAxes | LatinNodes):
            numbers = jnp.arange(len(sample.points))
            own = self.integration.at_points(law.structure.draws_by_kind, numbers)
        by_point = map_in_chunks(
            lambda *row: over_regimes(functools.partial(at, *row), process.regimes),
            chunk,
            sample.points,
            sample.next_draws,
            own,
        )
        return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), by_point)

    def _slopes(
        self,
        law: LawOfMotion,
        expected: Expectation,
        psi: Array,
        valid: Bool[Array, "regimes points"],
    ) -> Slopes:
        assert expected.today is not None
        assert expected.tomorrow is not None
        assert expected.points is not None
        residual_of = functools.partial(self.regression.residual, law.outputs)
        ones, zeros, at = jnp.ones_like(psi), jnp.zeros_like(psi), (expected.value, psi)
        on_phi, on_psi = (
            jax.jvp(residual_of, at, move)[1] for move in ((ones, zeros), (zeros, ones))
        )
        identity = jnp.eye(psi.shape[-1])
        today = on_phi[..., None] * expected.today + (1 + on_psi)[..., None] * identity
        tomorrow = on_phi[:, :, None, None, :, None] * expected.tomorrow
        today, tomorrow = (jnp.where(jnp.isfinite(x), x, 0) for x in (today, tomorrow))
        points = expected.points[:1] if law.structure.point_decides_period else expected.points
        features = jnp.vectorize(law.features, signature="(d)->(k)")(jnp.nan_to_num(points))
        return Slopes(
            jnp.where(valid[..., None, None], today, identity),
            jnp.where(valid[:, :, None, None, None, None], tomorrow, 0),
            features,
        )


def _huber(residual: Float[Array, "regimes points m"]) -> Float[Array, "points 1"]:
    """Factors by which a residual far above the usual one counts as its size, not as its square."""
    size = jnp.sqrt(jnp.sum(residual**2, axis=(0, 2)))
    return (1 + (size / or_one(size.mean()))[:, None] ** 2) ** -0.25
