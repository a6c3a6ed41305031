"""The first local ψ: a constant on a small box around the steady state, or another solution's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.approximation.integration import Integration
from jaxpea.approximation.piecewise import Piecewise
from jaxpea.dynamics.guide import Guide
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.economy import Economy
from jaxpea.solver.coordinates import charts_at_rest
from jaxpea.solver.routes.local.collocation import knots_of
from jaxpea.solver.routes.local.placement import Box, moved, surprises_at

# In the coordinates of ψ's arguments.
_FIRST_HALF_WIDTH = 0.02


def constant_law(
    economy: Economy, family: Piecewise, rule: Integration, chains: int
) -> LawOfMotion:
    """ψ is φ at the steady state, or at the guess if there is none."""
    fixed = jax.lax.stop_gradient(economy)
    structure, (chart, inputs, outputs) = economy.structure, charts_at_rest(fixed)
    d, regimes = structure.arguments.size, structure.regimes
    psi, terms = family.init(d, jax.random.key(0)), family.terms(d)
    surprises = surprises_at(fixed.shocks, rule, structure.draws_by_kind)
    unknowns = structure.tearing.unknowns.size if structure.period is None else 0
    return LawOfMotion(
        economy=economy,
        chart=chart,
        inputs=inputs,
        outputs=outputs,
        psi=psi,
        frame=Box(jnp.full(d, -_FIRST_HALF_WIDTH), jnp.full(d, _FIRST_HALF_WIDTH)).frame,
        coefficients=jnp.zeros((regimes, terms, structure.expectations.size)),
        guide=Guide(
            roots=jnp.zeros((regimes, len(surprises), terms, unknowns)),
            surprises=surprises,
            mass=jnp.zeros((regimes, terms)) + 1 / (regimes * terms),
            chains=jnp.zeros((chains, d)),
            barrier=jnp.zeros(()),
        ),
    )


def law_from(
    start: LawOfMotion, points: Float[Array, "points d"], blank: LawOfMotion, rule: Integration
) -> LawOfMotion:
    """The ψ of `start`, on knots as many as the `blank` law has.

    A local start keeps its coordinates, so that the grid stays in place when parameters change.
    """
    assert isinstance(blank.psi, Piecewise)
    assert isinstance(blank.guide, Guide)
    if not isinstance(start.guide, Guide):
        return _tabulated(start, points, blank)
    chains = jnp.resize(start.guide.chains, blank.guide.chains.shape)
    law = start.replace(economy=blank.economy, guide=start.guide._replace(chains=chains))
    shapes = (jax.tree.map(jnp.shape, (x.psi.axes, x.guide)) for x in (law, blank))  # pyright: ignore[reportAttributeAccessIssue]
    if next(shapes) != next(shapes):
        law = moved(law, Box.of(law.frame), blank.psi, rule)
    assert isinstance(law.guide, Guide)
    return law.replace(guide=law.guide._replace(surprises=blank.guide.surprises))


def _tabulated(start: LawOfMotion, points: Array, blank: LawOfMotion) -> LawOfMotion:
    box = Box.around(blank.inputs.coordinate(start.inputs.level(points)))
    law = blank.replace(frame=box.frame)
    knots = start.inputs.coordinate(law.inputs.level(knots_of(law)))
    everywhere = jax.vmap(jax.vmap(start.forecast, (0, None)), (None, 0))
    levels = start.outputs.level(everywhere(knots, jnp.arange(law.structure.regimes)))
    values = law.outputs.coordinate(levels)
    return law.replace(coefficients=jnp.where(jnp.isfinite(values), values, 0))
