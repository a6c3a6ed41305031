"""Ways to reach G(β) = β. Each is `init` and `step` over a state of its own."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.polynomials import BOUNDED
from jaxpea.errors import InputError, require_count
from jaxpea.numerics.arrays import by_precision, or_one
from jaxpea.numerics.matrices import solve_small
from jaxpea.solver.first_order_step import first_order_step
from jaxpea.solver.pea_map import Coefficients, Refit
from jaxpea.solver.routes.local.collocation import AtKnots

Image = Refit | AtKnots
"""What one application of G returns."""


class Iteration(eqx.Module):
    """`tolerance` bounds the root mean square change in ψ, relative and undamped."""

    tolerance: eqx.AbstractVar[float | None]
    max_steps: eqx.AbstractVar[int]
    uses_slopes: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def patience(self) -> int:
        """The steps that may pass without a tenth less residual, before an attempt is given up."""

    def init(self, coefficients: Coefficients) -> Any:
        return ()

    @abc.abstractmethod
    def step(self, refit: Image, state: Any) -> tuple[Coefficients, Any]:
        """The change to make to `refit.law.coefficients`."""

    def remaining(self, refit: Image, step: Coefficients, last_size: Array) -> Array:
        """The measure of convergence, once this step is taken."""
        return refit.size(refit.update)

    @property
    def _fixed_target(self) -> float:
        return by_precision(1e-10, 1e-6) if self.tolerance is None else self.tolerance

    def target(self, refit: Image) -> Array | float:
        return self._fixed_target

    def __check_init__(self) -> None:
        require_count("max_steps", self.max_steps)
        if self.tolerance is not None and not self.tolerance > 0:
            raise InputError(f"`tolerance` must be positive, not {self.tolerance!r}.")


class Damped(Iteration):
    """β ← (1 - λ) β + λ G(β), with λ = `damping` (Marcet and Marshall 1994, eq. 33)."""

    damping: float = eqx.field(static=True, default=0.5)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int = eqx.field(static=True, default=10_000, kw_only=True)

    @property
    def patience(self) -> int:
        return int(200 / self.damping)

    def __check_init__(self) -> None:
        if not 0 < self.damping <= 1:
            raise InputError(f"`damping` must lie in (0, 1], not {self.damping!r}.")

    def step(self, refit: Image, state: Any) -> tuple[Coefficients, Any]:
        return self.damping * refit.update, state


class _History(NamedTuple):
    """The last few steps of a fixed-point iteration and where they led, newest first."""

    steps: Float[Array, "memory regimes terms m"]
    images: Float[Array, "memory regimes terms m"]
    known: Bool[Array, " memory"]

    @classmethod
    def empty(cls, memory: int, coefficients: Coefficients) -> "_History":
        zeros = jnp.zeros((memory, *coefficients.shape))
        return cls(zeros, zeros, jnp.zeros(memory, bool))

    def mixed(self, refit: Image, step: Coefficients) -> tuple[Coefficients, "_History"]:
        """Anderson's step: the mix of past images whose steps come closest to cancelling."""
        steps, images = jax.vmap(jax.vmap(refit.reframed))(jnp.stack([self.steps, self.images]))
        image, memory = refit.law.coefficients + step, len(steps)
        columns = refit.values(step - steps).reshape(memory, -1) * self.known[:, None]
        norms = or_one(jnp.linalg.norm(columns, axis=1))
        columns /= norms[:, None]
        gram = columns @ columns.T + by_precision(1e-10, 1e-5) * jnp.eye(memory)
        mix = solve_small(gram, columns @ refit.values(step).ravel()) / norms
        newest = _History(step[None], image[None], jnp.ones(1, bool))
        kept = jax.tree.map(
            lambda a, b: jnp.concatenate([a, b[:-1]]), newest, _History(steps, images, self.known)
        )
        return step - jnp.tensordot(mix * self.known, image - images, 1), kept


class Anderson(Iteration):
    """Anderson acceleration: mix the last `memory` steps so that their residuals cancel."""

    memory: int = eqx.field(static=True, default=10)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int = eqx.field(static=True, default=1000, kw_only=True)

    @property
    def patience(self) -> int:
        return 50

    def __check_init__(self) -> None:
        require_count("memory", self.memory)

    def init(self, coefficients: Coefficients) -> Any:
        return _History.empty(self.memory, coefficients)

    def step(self, refit: Image, state: Any) -> tuple[Coefficients, Any]:
        return state.mixed(refit, refit.update)


class QuasiNewton(Iteration):
    """Newton steps with the slope that G has at first order, mixed as Anderson's are.

    For a large model in general form, where a true slope costs far more than G itself.
    """

    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int = eqx.field(static=True, default=100, kw_only=True)

    @property
    def patience(self) -> int:
        return 4

    def init(self, coefficients: Coefficients) -> Any:
        return _History.empty(self.patience - 1, coefficients)

    def step(self, refit: Image, state: Any) -> tuple[Coefficients, Any]:
        assert isinstance(refit, Refit)
        return state.mixed(refit, first_order_step(refit))

    def target(self, refit: Image) -> Array | float:
        return jnp.maximum(refit.misfit() / 10, self._fixed_target)


class Newton(Iteration):
    """Newton steps on G(β) - β with the points held fixed, simulating again after each.

    By default it stops when what remains is a millionth of the error of the fit, or a hundredth
    in a model with kinks.
    """

    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int = eqx.field(static=True, default=100, kw_only=True)
    uses_slopes: ClassVar[bool] = True

    @property
    def patience(self) -> int:
        return 4

    def step(self, refit: Image, state: Any) -> tuple[Coefficients, Any]:
        # A slow direction magnifies what GMRES leaves, a hundredfold at β = 0.99.
        return refit.newton_solver(self.target(refit) / 100)(refit.update), state

    def remaining(self, refit: Image, step: Coefficients, last_size: Array) -> Array:
        size = refit.size(step)
        ratio = jnp.where(size < last_size, size / last_size, 1)
        # Steps shrink quadratically, but for the moving points, which act through the misfit.
        shrink = jnp.minimum(ratio, 10 * ratio**2 + 1e4 * refit.misfit())
        return size * jnp.where(size < by_precision(1e-5 * _slack(refit), 1e-3), shrink, 1)

    def target(self, refit: Image) -> Array | float:
        if self.tolerance is not None:
            return self.tolerance
        misfit = refit.misfit()
        wanted = jnp.maximum(
            (1e-2 if refit.law.structure.kinked else 1e-6) * misfit, jnp.minimum(misfit / 3, 1e-10)
        )
        wanted = jnp.clip(
            wanted, by_precision(1e-12, 2e-5), by_precision(1e-8 * _slack(refit), 2e-5)
        )
        # Points that drop in and out of the fit keep it from ever settling further.
        # So do the edges of a bounded ψ.
        rough = (refit.unsolved > 0) | isinstance(refit.law.psi, BOUNDED)
        return jnp.where(rough, jnp.maximum(wanted, misfit / 10), wanted)


def _slack(refit: Image) -> int:
    """With a kink the fit is never close enough for the last digit to matter."""
    return 10 if refit.law.structure.kinked else 1
