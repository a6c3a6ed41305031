"""The first ψ: the first-order solution, or another solution's ψ, written in the chosen family."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.coordinates import Chart
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.structure import Structure
from jaxpea.numerics.arrays import select
from jaxpea.numerics.orthogonal import qr
from jaxpea.runtime import tiered
from jaxpea.solver.coordinates import spread_of
from jaxpea.solver.points import Spread


class Beliefs(NamedTuple):
    """What a ψ adds to its first-order solution, as a table of distances from the steady state.

    In this form it stays a good start when other parameters move the steady state.
    """

    points: Float[Array, "points d"]
    excess: Float[Array, "regimes points m"]
    units: tuple[Float[Array, " d"], Float[Array, " m"]]
    logged: tuple[Bool[Array, " d"], Bool[Array, " m"]]

    @classmethod
    def first_order(cls, structure: Structure, count: int) -> "Beliefs":
        """An empty table, which leaves the start to the first-order solution."""
        d, m = structure.arguments.size, structure.expectations.size
        points, excess = jnp.zeros((count, d)), jnp.full((structure.regimes, count, m), jnp.nan)
        return cls(
            points, excess, (jnp.ones(d), jnp.ones(m)), (jnp.zeros(d, bool), jnp.zeros(m, bool))
        )

    def resized(self, count: int) -> "Beliefs":
        index = np.arange(count) * len(self.points) // count
        return self._replace(points=self.points[index], excess=self.excess[:, index])


@tiered("least")
def beliefs_of(law: LawOfMotion, points: Float[Array, "points d"], *, least: int = 0) -> Beliefs:
    """Tabulate ψ on its points, and on more among them if there are fewer than `least`."""
    if least > len(points):
        one, other = np.random.default_rng(0).integers(len(points), size=(2, least - len(points)))
        points = jnp.concatenate([points, 0.8 * points[one] + 0.2 * points[other]])
    linear = first_order_values(law, spread_of(law.economy, law.inputs), points)
    charts = law.inputs, law.outputs
    # A guided law has no first order to measure from, and its table comes out empty.
    excess = jnp.full_like(linear, jnp.nan)
    if law.guide is None:
        everywhere = jax.vmap(jax.vmap(law.forecast, (0, None)), (None, 0))
        excess = everywhere(points, jnp.arange(law.structure.regimes)) - linear
    return Beliefs(
        points, excess, (charts[0].unit, charts[1].unit), (charts[0].logged, charts[1].logged)
    )


def first_order_values(
    law: LawOfMotion, spread: Spread, points: Array
) -> Float[Array, "regimes points m"]:
    """E φ under the first-order solution, in the law's coordinates."""
    economy, structure = law.economy, law.structure
    on_now = economy.phi_now.at[:, structure.state_index].add(economy.phi_lead @ economy.transition)
    on_shock = economy.phi_lead @ economy.impact * economy.shocks.autoregression()[0]
    if structure.state is None:
        on_point = (on_now * law.chart.unit)[
            :, structure.variables.index(structure.arguments.names)
        ]
    else:
        # Today's variables respond to (s, u) only through x, and through the regime.
        on_v, root = on_now @ economy.linear_motion()[2], spread.root
        q, r = qr(jnp.vstack([(spread.slope @ root).T, jnp.diag(1e-6 * spread.std)]))
        on_point = jax.scipy.linalg.solve_triangular(r, q[: len(root)].T @ (on_v @ root).T).T
        on_shock += (on_v - on_point @ spread.slope)[:, structure.states.size :]
    change = points @ on_point.T + (economy.shocks.offsets @ on_shock.T)[:, None]
    return change / law.outputs.unit


def fitted(law: LawOfMotion, points: Array, values: Array) -> LawOfMotion:
    """The law whose ψ comes closest to these values."""
    law = law.replace(frame=law.psi._frame(points))
    features = jax.vmap(law.features)(points)
    return law.replace(coefficients=law.projection(features, jnp.ones((1, 1, 1)))(values))


def first_order_points(spread: Spread, noise: Array) -> Float[Array, "points d"]:
    """Draws from the first-order distribution, a little blurred."""
    own, blur = jnp.split(noise, [len(spread.root)], axis=1)
    return own @ (spread.slope @ spread.root).T + 0.1 * spread.std * (blur @ spread.shape)


def first_laws(
    law: LawOfMotion, spread: Spread, noise: Array, start: Beliefs | None
) -> tuple[LawOfMotion, LawOfMotion]:
    """The first-order law, and the law to try first."""
    points = first_order_points(spread, noise)
    linear = fitted(law, points, first_order_values(law, spread, points))
    if start is None:
        return linear, linear

    def rescaled(values: Array, side: int, chart: Chart) -> Array:
        return values * jnp.where(
            start.logged[side] & chart.logged, 1, start.units[side] / chart.unit
        )

    points = rescaled(start.points, 0, law.inputs)
    values = first_order_values(law, spread, points) + rescaled(start.excess, 1, law.outputs)
    given = fitted(law, points, values)
    return linear, select(jnp.isfinite(given.coefficients).all(), given, linear)
