"""What a solution knows beside ψ, in place of a first-order solution."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpea.approximation.coordinates import Chart
from jaxpea.approximation.piecewise import Piecewise
from jaxpea.numerics.arrays import largest, or_one
from jaxpea.numerics.matrices import product

if TYPE_CHECKING:
    from jaxpea.dynamics.law import LawOfMotion


class Guide(NamedTuple):
    """Guesses for a period's Newton steps, and where the economy spends its time.

    Attributes:
        roots: the unknowns of the period that follows each knot, by its regime and node.
        surprises: what the innovations add to the shocks at each node.
        mass: the share of simulated periods that end near each knot.
        chains: the points at which those simulations stopped.
        barrier: if positive, min(a, b) = 0 is softened to a b = barrier, in the sides' units.
    """

    roots: Float[Array, "regimes nodes terms unknowns"]
    surprises: Float[Array, "nodes u"]
    mass: Float[Array, "regimes terms"]
    chains: Float[Array, "chains d"]
    barrier: Float[Array, ""]

    def guess(
        self, law: "LawOfMotion", lag: Array, shock: Array, regime: Array
    ) -> Float[Array, " unknowns"]:
        """The roots that the solve found after the nearest knots, at the nearest node."""
        structure = law.structure
        assert isinstance(law.psi, Piecewise)
        past, centre = structure.states.view(lag), structure.arguments.view(law.inputs.centre)
        before = structure.arguments.join({name: past.get(name, x) for name, x in centre.items()})
        x = jnp.nan_to_num(law.frame(law.inputs.coordinate(before)))
        node = self.nearest_node(shock - law.economy.shocks.values[regime])
        return self.root(law.psi, x, regime, node)

    def nearest_node(self, surprise: Float[Array, " u"]) -> Int[Array, ""]:
        gaps = (self.surprises - surprise) / or_one(largest(self.surprises, axis=0))
        return jnp.argmin(jnp.sum(gaps**2, axis=1)).astype(jnp.int32)

    def root(
        self, psi: Piecewise, x: Float[Array, " d"], regime: Array, node: Array
    ) -> Float[Array, " unknowns"]:
        """Between the roots that follow the knots around x, which is in the frame of ψ."""
        regimes, nodes, *rest = self.roots.shape
        table = self.roots.reshape(regimes * nodes, *rest)
        return psi.read(table, regime * nodes + node, psi.corners(x))


class LinearGuide(NamedTuple):
    """The same for a ψ without knots. The unknowns of a period are `slopes` times its `causes`."""

    slopes: Float[Array, "unknowns causes"]
    chains: Float[Array, "chains d"]
    barrier: Float[Array, ""]

    def guess(
        self, law: "LawOfMotion", lag: Array, shock: Array, regime: Array
    ) -> Float[Array, " unknowns"]:
        return product(causes(law, lag, shock), self.slopes)


def causes(law: "LawOfMotion", lag: Array, shock: Array) -> Float[Array, " causes"]:
    """A constant, last period's states in their units, and the shocks less their means."""
    structure, chart = law.structure, law.chart
    chart = Chart(chart.centre, chart.unit, chart.logged & ~structure.vanishing)
    past = chart.take(structure.state_index).coordinate(lag)
    past = jnp.where(
        jnp.isfinite(past) & structure.states.mask(structure.core_states.names), past, 0
    )
    return jnp.concatenate([jnp.ones(1), past, shock - law.economy.shocks.mean])
