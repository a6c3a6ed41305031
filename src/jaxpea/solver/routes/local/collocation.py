"""The map G for a local ψ. Its points are the knots, so there is no regression."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.integration import Integration
from jaxpea.approximation.piecewise import Piecewise, Stencil
from jaxpea.dynamics.expectation import Expectation, Nodes, chunk_size, integrate
from jaxpea.dynamics.guide import Guide
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.numerics.arrays import by_precision, map_in_chunks, over_regimes
from jaxpea.solver.pea_map import Coefficients

# A knot that no simulation comes near counts for this share of an average one.
_UNVISITED = 1e-3
# At a natural borrowing limit marginal utility has no bound. A log of this size stands for that.
_INFINITE = 25
# The mean error of a cubic piece, as a share of the gap between its two parabolas' curvatures.
_ERROR_PER_GAP = 1 / 32


def parts_of(law: LawOfMotion) -> tuple[Piecewise, Guide]:
    assert isinstance(law.psi, Piecewise)
    assert isinstance(law.guide, Guide)
    return law.psi, law.guide


def knots_of(law: LawOfMotion) -> Float[Array, "terms d"]:
    """The knots, as points."""
    return law.frame.centre + parts_of(law)[0].grid() / jnp.diag(law.frame.matrix)


class Slopes(NamedTuple):
    """∂G/∂β: how each knot's expectation moves with ψ there, and with ψ at next period's points."""

    today: Float[Array, "regimes terms m m"]
    tomorrow: Float[Array, "regimes terms regimes nodes m m"]
    stencils: list[Stencil]

    @classmethod
    def of(cls, law: LawOfMotion, expected: Expectation, onward: Array, solved: Array) -> "Slopes":
        assert expected.today is not None
        assert expected.tomorrow is not None
        # Where G falls well short of ψ, its log has a slope above one, which turns a step back.
        level = law.outputs.level(law.coefficients)
        larger = jnp.where(jnp.abs(level) > jnp.abs(expected.value), level, expected.value)
        unit = jnp.where(law.outputs.logged, larger, law.outputs.unit)[..., None]
        unit = jnp.where(solved[..., None, None], unit, jnp.nan)
        today, tomorrow = expected.today / unit, expected.tomorrow / unit[:, :, None, None]
        places = jax.lax.collapse(law.frame(jnp.nan_to_num(onward)), 0, 4)
        return cls(
            today=jnp.where(jnp.isfinite(today), today, 0),
            tomorrow=jnp.where(jnp.isfinite(tomorrow), tomorrow, 0),
            stencils=jax.vmap(parts_of(law)[0].stencils)(places),
        )

    def times(self, psi: Piecewise, change: Coefficients) -> Coefficients:
        terms, regimes, nodes = self.tomorrow.shape[1:4]
        layers = jnp.arange(regimes, dtype=jnp.int32).repeat(nodes)
        layers = jnp.resize(layers, self.stencils[0].knots.shape[:1]) if self.stencils else layers
        later = jax.vmap(psi.read, (None, 0, 0))(change, layers, self.stencils)
        later = later.reshape(-1, terms, regimes, nodes, 1, change.shape[-1])
        moved = jnp.sum(self.tomorrow * later, axis=(2, 3, 5))
        return moved + jnp.sum(self.today * change[..., None, :], axis=-1)


class AtKnots(NamedTuple):
    """One application of G. It leaves a knot alone if next period has no solution there.

    `onward` and `roots` hold next period's points and unknowns, or NaN. The first axis of `onward`
    is today's regime, if that matters. An expectation in logs that `crosses_zero` must leave them.
    """

    law: LawOfMotion
    update: Coefficients
    solved: Bool[Array, "regimes terms"]
    crosses_zero: Bool[Array, " m"]
    onward: Float[Array, "#regimes terms regimes nodes d"]
    roots: Float[Array, "regimes nodes terms unknowns"]
    slopes: Slopes | None
    unsolved: Float[Array, ""]
    fault: Int[Array, ""]

    def values(self, coefficients: Coefficients) -> Coefficients:
        return coefficients

    def reframed(self, coefficients: Coefficients) -> Coefficients:
        return coefficients

    def mean(self, values: Float[Array, "regimes terms"]) -> Float[Array, ""]:
        """Over the stationary distribution."""
        return jnp.sum(parts_of(self.law)[1].mass * values)

    def size(self, change: Coefficients) -> Float[Array, ""]:
        """The root mean square change in ψ where the economy goes."""
        return jnp.sqrt(self.mean(jnp.sum(change**2, axis=-1)) / max(change.shape[-1], 1))

    def misfit(self) -> Float[Array, ""]:
        """An estimate of the mean error between the knots."""
        return errors_by_axis(self.law).sum()

    worst_misfit = misfit

    def newton_solver(
        self, negligible: Any = 0.0, horizon: Any = jnp.inf, tolerance: float | None = None
    ) -> Callable[[Coefficients], Coefficients]:
        """Multiplication by (I - δ ∂G/∂β)⁻¹, with δ = 1 - 1 / `horizon`.

        That does the work of about `horizon` applications of G, and without one it is Newton's.
        """
        slopes, (psi, guide) = self.slopes, parts_of(self.law)
        assert slopes is not None
        weight = jnp.sqrt(guide.mass + _UNVISITED / guide.mass.size)[..., None]
        tolerance = by_precision(1e-4, 1e-3) if tolerance is None else tolerance

        def solver(update: Coefficients) -> Coefficients:
            weighted, _ = jax.scipy.sparse.linalg.gmres(
                lambda v: v - (1 - 1 / horizon) * weight * slopes.times(psi, v / weight),
                weight * update,
                tol=tolerance,
                atol=negligible,
                restart=40,
                maxiter=2,
                solve_method="incremental",
            )
            return weighted / weight

        return solver


class Collocation(eqx.Module):
    """G: at every knot, the expectation of φ that ψ implies."""

    integration: Integration

    def __call__(self, law: LawOfMotion, *, slopes: bool) -> AtKnots:
        """`slopes` prepares a Newton step."""
        structure, guide = law.structure, parts_of(law)[1]
        expected = self._expectations(law, slopes)
        assert expected.points is not None
        assert expected.roots is not None
        defined = jnp.isfinite(law.outputs.coordinate(expected.value))
        solved = (expected.fault < 0) & defined.all(axis=-1)
        # An undefined value stays out of the arithmetic, or it would spoil every gradient.
        value = jnp.where(solved[..., None], expected.value, law.outputs.centre)
        target = law.outputs.coordinate(value)
        is_infinite = law.outputs.logged & (target > _INFINITE)
        target = jnp.where(is_infinite, _INFINITE, target)
        update = jnp.where(solved[..., None], target - law.coefficients, 0)
        onward = expected.points[:1] if structure.point_decides_period else expected.points
        roots = jnp.moveaxis(expected.roots[0], 0, 2)
        worst = jnp.argmax(jnp.where(solved, -1, guide.mass))
        fault = expected.fault.ravel()[worst]
        wrong_sign = jnp.argmax(jnp.append(~defined.reshape(solved.size, -1)[worst], False))
        fault = jnp.where(fault < 0, structure.equations.size + wrong_sign, fault)
        unsolved = jnp.sum(guide.mass * jnp.where(solved, expected.lost, 1))
        responds = solved & ~is_infinite.any(axis=-1)
        return AtKnots(
            law=law,
            update=update,
            solved=solved,
            crosses_zero=(law.outputs.logged & ~defined & (expected.fault < 0)[..., None]).any(
                (0, 1)
            ),
            onward=onward,
            roots=roots,
            slopes=Slopes.of(law, expected, onward, responds) if slopes else None,
            unsolved=unsolved,
            fault=jnp.where(solved.all(), -1, fault).astype(jnp.int32),
        )

    def newton_map(self, law: LawOfMotion, _wide: Array) -> LawOfMotion:
        """The law after a Newton step. It has G's fixed point and a Jacobian near zero there."""
        # The knots stay where they are, so the frame is no unknown of the fixed point.
        law = law.replace(frame=jax.lax.stop_gradient(law.frame))
        fixed_map, fixed_law = jax.lax.stop_gradient((self, law))
        precondition = fixed_map(fixed_law, slopes=True).newton_solver()
        step = precondition(self(law, slopes=False).update)
        return law.replace(coefficients=law.coefficients + step)

    def _expectations(self, law: LawOfMotion, slopes: bool) -> Expectation:
        process = law.economy.shocks
        draws, weights = self.integration.arrays(law.structure.draws_by_kind)

        def at(knot: Array) -> Expectation:
            def in_regime(regime: Array) -> Expectation:
                nodes = Nodes(draws, weights, process.transition[regime])
                return integrate(law, knot, regime, nodes, slopes=slopes)

            return over_regimes(in_regime, process.regimes)

        by_knot = map_in_chunks(at, chunk_size(law, len(weights)), knots_of(law))
        return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), by_knot)


def by_cell(law: LawOfMotion, axis: int) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
    """Between the knots of one argument: the mass, and about what it adds to the mean error."""
    psi, guide = parts_of(law)
    shape, knots = (law.structure.regimes, *map(len, psi.axes)), psi.axes[axis]
    m = law.coefficients.shape[-1]
    values = jnp.moveaxis(law.coefficients.reshape(*shape, m), 1 + axis, -1)
    mass = jnp.moveaxis(guide.mass.reshape(*shape, 1), 1 + axis, -1)
    mass = (mass[..., 1:] + mass[..., :-1]) / 2
    bends = jnp.diff(jnp.diff(values) / jnp.diff(knots)) / (knots[2:] - knots[:-2])
    gaps = jnp.abs(jnp.diff(bends)) * jnp.diff(knots)[1:-1] ** 2
    # The outer cells have one parabola, and are taken to err as their neighbours do.
    gaps = jnp.concatenate([gaps[..., :1], gaps, gaps[..., -1:]], axis=-1)
    errors = _ERROR_PER_GAP * mass * gaps / max(m, 1)
    return mass.reshape(-1, len(knots) - 1).sum(0), errors.reshape(-1, len(knots) - 1).sum(0)


def errors_by_axis(law: LawOfMotion) -> Float[Array, " d"]:
    """Estimates of the mean error that the spacing of each argument's knots causes."""
    return jnp.array([by_cell(law, i)[1].sum() for i in range(law.structure.arguments.size)], float)
