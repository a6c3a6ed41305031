"""What a solution knows beside ψ, in place of a first-order solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpea.approximation.piecewise import Piecewise
from jaxpea.numerics.arrays import largest, or_one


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
    """The same for a ψ without knots. The unknowns of a period are `slopes` times its causes."""

    slopes: Float[Array, "unknowns causes"]
    chains: Float[Array, "chains d"]
    barrier: Float[Array, ""]
