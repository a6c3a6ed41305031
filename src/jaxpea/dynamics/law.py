"""An economy together with the ψ that its agents use."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from jaxpea.approximation.coordinates import Chart, Frame
from jaxpea.approximation.network import Network
from jaxpea.approximation.piecewise import Piecewise
from jaxpea.approximation.polynomials import Polynomial
from jaxpea.approximation.psi import Psi
from jaxpea.approximation.regression import Projection
from jaxpea.dynamics.guide import Guide, LinearGuide
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.linearization import compiled_economy
from jaxpea.equilibrium.structure import Structure
from jaxpea.numerics.arrays import moving_parts
from jaxpea.runtime import full_precision


class LawOfMotion(eqx.Module):
    """E φ = outputs.level(features(frame(inputs.coordinate(x))) · coefficients[regime]).

    A `point` is an argument x of ψ in the coordinates of `inputs`. In general form, `inputs` is
    the part of `chart` that belongs to the arguments.

    With `codes`, ψ takes the regime's code beside the point, and all regimes share coefficients.
    A law that does without the first order has a `guide`. With `far_states`, a period's root must
    be followed from the steady state. If the law `is_first_order`, the model is linear and
    ψ is its exact solution, so that no period needs solving. A filter may give such a law a
    `drift`, which is added to the variables in every period.
    """

    economy: Economy
    chart: Chart
    inputs: Chart
    outputs: Chart
    psi: Psi
    frame: Frame
    coefficients: Float[Array, "regimes terms m"]
    guide: Guide | LinearGuide | None = eqx.field(default=None, kw_only=True)
    codes: Float[Array, "regimes e"] | None = eqx.field(default=None, kw_only=True)
    drift: Float[Array, " n"] | None = eqx.field(default=None, kw_only=True)
    far_states: bool = eqx.field(static=True, default=False, kw_only=True)
    is_first_order: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def structure(self) -> Structure:
        return self.economy.structure

    def replace(self, **changes: Any) -> "LawOfMotion":
        return dataclasses.replace(self, **changes)

    def linearised(self) -> Economy:
        """With the model's own first order, for which a guided law holds only a stand-in."""
        economy = self.economy
        if self.guide is None:
            return economy
        return compiled_economy(economy.structure, economy.settings, economy.steady)

    def with_shocks_scaled(self, factor: Array) -> "LawOfMotion":
        economy = dataclasses.replace(self.economy, shocks=self.economy.shocks.scaled(factor))
        return self.replace(economy=economy)

    def period_cost(self) -> int:
        return period_cost(self.structure, self.psi, self.coefficients.shape[-2])

    def compiled_saving(self) -> float:
        """On large periods NumPy's arithmetic is nearly as fast as XLA's, and it waits less for the
        slowest roots."""
        return 0.25 if self.structure.has_large_period else 1.0

    def penalty(self) -> np.ndarray:
        """Firmer with a kink, which leaves residuals that ψ should not chase."""
        firmness = 10 if self.structure.kinked else 0.3 if self.far_states else 1
        return firmness * self.psi.penalty(self.structure.arguments.size)

    def projection(self, features: Float[Array, "points terms"], factors: Array) -> Projection:
        d = self.structure.arguments.size
        rough = self.structure.kinked and type(self.psi) is Polynomial and self.psi.degree <= 6
        # In single precision, the normal equations would leave too few digits.
        normal = features.dtype == np.float64 and (rough or self.psi._suits_normal_equations(d))
        return Projection.onto(features, factors, self.penalty(), normal=normal)

    def features(self, point: Float[Array, " d"]) -> Float[Array, " terms"]:
        return self.psi.features(self.frame(point))

    def forecast(self, point: Float[Array, " d"], regime: Int[Array, ""]) -> Float[Array, " m"]:
        """ψ in the coordinates of `outputs`."""
        if isinstance(self.psi, Piecewise):
            stencils = self.psi.stencils(self.frame(point))
            return self.psi.read(self.coefficients, regime, stencils)
        coefficients = self.coefficients[regime if len(self.coefficients) > 1 else 0]
        combine = (
            _with_slope
            if self.psi._has_cheap_slope(len(point), coefficients.shape[1])
            else _combined
        )
        return combine(self.psi, self.argument(point, regime), coefficients)

    def argument(self, point: Float[Array, " d"], regime: Int[Array, ""]) -> Array:
        """What the features take."""
        if self.codes is None:
            return self.frame(point)
        return jnp.concatenate([self.frame(point), self.codes[regime]])


def period_cost(structure: Structure, psi: Psi, terms: int) -> int:
    """About how many numbers a period computes, in each of its Newton steps."""
    if isinstance(psi, Piecewise):
        d, m = structure.arguments.size, structure.expectations.size
        return 4 * structure.period_size + 100 * d + 3 * m * 4**d
    if isinstance(psi, Network):
        unknowns = 0 if structure.period is not None else structure.tearing.unknowns.size
        return structure.period_size + (3 + unknowns) * terms
    return structure.period_size + 3 * terms


def _combined(psi: Psi, x: Array, coefficients: Array) -> Float[Array, " m"]:
    return jnp.dot(psi.features(x), coefficients)


_with_slope = jax.custom_jvp(_combined)


@functools.partial(_with_slope.defjvp, symbolic_zeros=True)
@full_precision
def _with_slope_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Through ψ's own slope, which is far smaller to keep and to transpose than its features'."""
    psi, x, coefficients = primals
    value = _combined(psi, x, coefficients)
    change = jnp.zeros_like(value)
    if not isinstance(tangents[1], SymbolicZero):
        change = jnp.sum(psi._slope(x, coefficients) * tangents[1], axis=1)
    causes, changes, rebuild = moving_parts(primals[::2], tangents[::2])

    def at_x(causes: list[Array]) -> Array:
        psi, coefficients = rebuild(causes)
        return _combined(psi, x, coefficients)

    return value, change + jax.jvp(at_x, (causes,), (changes,))[1] if causes else change
