"""Whether a fixed point is a solution. The answer is the same under `jit` and `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.coordinates import Chart
from jaxpea.arrays import by_precision, in_any_lane, is_traced, largest, select
from jaxpea.compilation import compiled
from jaxpea.dynamics.draws import Use, normal_draws
from jaxpea.dynamics.ergodic import chain_starts, draw_shapes
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.simulation import Path, simulate
from jaxpea.errors import Status
from jaxpea.solver.fixed_point import Outcome
from jaxpea.solver.search import Found

# A fit this close, with every period solved, vouches for a solution without a simulation.
CLOSE_FIT = 1e-4
_CHAINS, _PERIODS = 32, 500
_MOST_UNSOLVED = 0.01
# A simulation has run away if it spends this share of its time so many times beyond the points.
_MOST_ASTRAY, _ASTRAY = 0.01, 10
# No variable moves by so many of its units.
_ABSURD = 1e12


def fits_closely(outcome: Outcome) -> Any:
    return (outcome.misfit < CLOSE_FIT) & (outcome.unsolved == 0)


def judged(found: Found, reversed_: Bool[Array, " m"], seed: Any) -> Found:
    """With a status that says so, if a simulation shows that the fixed point is no solution.

    `reversed_` marks the expectations that have lost the sign of their steady state.
    """
    if found.law.structure.linear:
        return found
    law, outcome = jax.lax.stop_gradient(found[:2]) if is_traced(found) else found[:2]
    facts = outcome, reversed_
    known, flipped = facts if is_traced(facts) else jax.device_get(facts)
    doubtful = (known.status == Status.CONVERGED) & (~fits_closely(known) | flipped.any())

    def audited() -> Outcome:
        draws = normal_draws(seed, Use.VERDICT, draw_shapes(law.structure, _CHAINS, _PERIODS))
        return _audit(law, outcome, reversed_, *draws)

    if not is_traced(doubtful):
        return found._replace(outcome=audited()) if doubtful else found
    verdict = jax.lax.cond(in_any_lane(doubtful), audited, lambda: outcome)
    return found._replace(outcome=select(doubtful, verdict, outcome))


def _work(law: LawOfMotion, *_: Any) -> float:
    return 2 * _CHAINS * _PERIODS * law.period_cost()


@compiled(work=_work)
def _audit(
    law: LawOfMotion, outcome: Outcome, reversed_: Array, first: Array, later: Array
) -> Outcome:
    """Simulate under ψ, and again with the reversed expectations a little larger."""
    structure, economy = law.structure, law.economy
    starts, (shocks, regimes) = chain_starts(law, first)[0], jax.vmap(economy.shocks.path)(later)

    def run(factor: Array) -> tuple[Path, Array]:
        outputs = Chart(factor * law.outputs.centre, factor * law.outputs.unit, law.outputs.logged)
        bolder = law.replace(outputs=outputs)
        chain = jax.vmap(lambda *given: simulate(bolder, *given, restart=True))
        path = chain(starts, shocks, regimes)
        return path, _fulfilment(bolder, path)

    nudge = by_precision(1e-3, 1e-2) * reversed_
    paths, fulfilled = jax.vmap(run)(1 + np.arange(2)[:, None] * nudge)
    path = jax.tree.map(lambda x: x[0], paths)
    solved = path.fault < 0
    unsolved = jnp.mean(~solved, dtype=outcome.unsolved.dtype)
    astray = jnp.mean(solved & (largest(law.frame(path.point), axis=-1) > _ASTRAY))
    core = solved[..., None] & structure.variables.mask(structure.core.names)
    farthest = largest(jnp.where(core, (path.now - economy.steady) / law.chart.unit, 0))
    # A present value that risk has made infinite still has a finite root, of the other sign. Where
    # believing in more of it brings about more still, it is that root.
    spurious = jnp.append(reversed_ & (fulfilled[1] > fulfilled[0]), False)

    failed = outcome._replace(
        fault=path.fault.max(), unsolved=unsolved, slowest=jnp.argmax(spurious).astype(jnp.int32)
    ).ended(
        (spurious.any(), Status.SPURIOUS),
        ((astray > _MOST_ASTRAY) | (farthest > _ABSURD), Status.RUNS_AWAY),
        (unsolved > _MOST_UNSOLVED, Status.PERIOD_UNSOLVED),
    )
    return select(failed.status == Status.CONVERGED, outcome, failed)


def _fulfilment(law: LawOfMotion, path: Path) -> Float[Array, " m"]:
    """The mean of each φ, over the mean of its forecast."""

    def pair(today: Path, lead: Array) -> Array:
        phi = law.structure.phi.flat(law.economy.inputs(now=today.now, lead=lead))
        both = jnp.stack([phi, law.outputs.level(law.forecast(today.point, today.regime))])
        return jnp.where(jnp.isfinite(both).all(), both, 0)

    todays = jax.tree.map(lambda x: x[:, :-1], path)
    phi, psi = jax.vmap(jax.vmap(pair))(todays, path.now[:, 1:]).sum(axis=(0, 1))
    return phi / psi
