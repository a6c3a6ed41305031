"""Whether a fixed point is a solution. The answer is the same under `jit` and `vmap`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.coordinates import Chart
from jaxpea.dynamics.draws import Use, normal_draws
from jaxpea.dynamics.ergodic import chain_starts, draw_shapes, usual_start
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.simulation import Path, simulate
from jaxpea.errors import Status
from jaxpea.numerics.arrays import by_precision, in_any_lane, largest, select
from jaxpea.runtime import constant, fetched, is_traced, tiered
from jaxpea.solver.fixed_point import Outcome
from jaxpea.solver.found import NEARLY_ALL, Found, has_sign

CLOSE_FIT = 1e-4
"""A fit this close needs no simulation, if the spot check confirms it."""
NEGLIGIBLE_GAPS = 1e-6
"""The probability of a period without a solution that is not worth a word."""
_CHAINS, _PERIODS = 32, 500
MOST_UNSOLVED = 0.01
# A simulation has run away if it spends this share of its time so many times beyond the points.
_MOST_ASTRAY, _ASTRAY = 0.01, 10
# The share of periods in which ψ must be negative, for that to be more than its error in a tail.
_LEAST_NEGATIVE = 1e-3
# No variable moves by so many of its units.
_ABSURD = 1e12


class _Forecasts(NamedTuple):
    """ψ today, the φ that follows, and ψ in that next period. All are zero where one is undefined,
    and positive where they have the sign of the steady state."""

    psi: Float[Array, "*runs chains t m"]
    phi: Float[Array, "*runs chains t m"]
    next_psi: Float[Array, "*runs chains t m"]


def _nudge() -> float:
    return by_precision(1e-3, 1e-2)


def fits_closely(outcome: Outcome) -> Any:
    misfit, unsolved = fetched((outcome.misfit, outcome.unsolved))
    return (misfit < CLOSE_FIT) & (unsolved == 0)


def judged(found: Found, reversed_: Bool[Array, " m"], seed: Any) -> Found:
    """With a status that says so, if a simulation shows that the fixed point is no solution.

    `reversed_` marks the expectations that have lost the sign of their steady state.
    """
    if found.law.structure.linear:
        return found
    outcome = constant(found.outcome)
    status, reversed_ = fetched((outcome.status, reversed_))
    converged = status == int(Status.CONVERGED)
    doubtful = converged & (~fits_closely(outcome) | reversed_.any())

    def audited() -> Outcome:
        law = constant(found.law)
        draws = normal_draws(seed, Use.VERDICT, draw_shapes(law.structure, _CHAINS, _PERIODS))
        return _audit(law, outcome, reversed_, *draws)

    if not is_traced(doubtful):
        return found._replace(outcome=audited()) if doubtful else found
    verdict = jax.lax.cond(in_any_lane(doubtful), audited, lambda: outcome)
    return found._replace(outcome=select(doubtful, verdict, outcome))


def _work(law: LawOfMotion, **_: Any) -> float:
    return 2 * _CHAINS * _PERIODS * law.period_cost()


@tiered(work=_work)
def _audit(
    law: LawOfMotion, outcome: Outcome, reversed_: Array, first: Array, later: Array
) -> Outcome:
    """Simulate under ψ, and again with the reversed expectations a little larger."""
    structure, economy = law.structure, law.economy
    starts, (shocks, regimes) = chain_starts(law, first)[0], jax.vmap(economy.shocks.path)(later)

    # The chains may stay far from where a user's simulations and responses begin.
    starts = starts.at[0].set(usual_start(law))

    def run(factor: Array) -> tuple[Path, _Forecasts]:
        outputs = Chart(factor * law.outputs.centre, factor * law.outputs.unit, law.outputs.logged)
        bolder = law.replace(outputs=outputs)
        chain = jax.vmap(lambda *given: simulate(bolder, *given, restart=True))
        path = chain(starts, shocks, regimes)
        return path, _forecasts(bolder, path)

    # Nudges blur each other's effects, so the other expectations get one only if none is reversed.
    suspects = jnp.where(reversed_.any(), reversed_, ~law.outputs.logged & has_sign(law.outputs))
    paths, forecasts = jax.vmap(run)(1 + jnp.arange(2)[:, None] * _nudge() * suspects)
    path = jax.tree.map(lambda x: x[0], paths)
    solved = path.fault < 0
    unsolved = jnp.mean(~solved, dtype=outcome.unsolved.dtype)
    astray = jnp.mean(solved & (largest(law.frame(path.point), axis=-1) > _ASTRAY))
    core = solved[..., None] & structure.variables.mask(structure.core.names)
    farthest = largest(jnp.where(core, (path.now - economy.steady) / law.chart.unit, 0))
    spurious = jnp.append(suspects & _is_infinite(forecasts), False)

    failed = outcome._replace(
        fault=path.fault.max(), unsolved=unsolved, slowest=jnp.argmax(spurious).astype(jnp.int32)
    ).ended(
        (spurious.any(), Status.SPURIOUS),
        ((astray > _MOST_ASTRAY) | (farthest > _ABSURD), Status.RUNS_AWAY),
        (unsolved > MOST_UNSOLVED, Status.PERIOD_UNSOLVED),
    )
    return select(failed.status == Status.CONVERGED, outcome, failed)


def _forecasts(law: LawOfMotion, path: Path) -> _Forecasts:
    def realised(now: Array, lead: Array) -> Array:
        return law.structure.phi.flat(law.economy.inputs(now=now, lead=lead))

    psi = law.outputs.level(jax.vmap(jax.vmap(law.forecast))(path.point, path.regime))
    phi = jax.vmap(jax.vmap(realised))(path.now[:, :-1], path.now[:, 1:])
    parts = jnp.stack([psi[:, :-1], phi, psi[:, 1:]]) * jnp.sign(law.outputs.centre)
    return _Forecasts(*jnp.where(jnp.isfinite(parts).all(axis=0), parts, 0))


def _is_infinite(forecasts: _Forecasts) -> Bool[Array, " m"]:
    """Whether ψ is the finite root that remains when risk has made a present value infinite.

    The second run has ψ a little larger. Write φ = payoff + discount · ψ'. If payoffs and discounts
    are positive, a sum that converges is positive everywhere, so a negative ψ is no such sum.
    """
    (psi, _), (phi, bolder_phi), (next_psi, _) = forecasts
    carried, periods = (bolder_phi - phi) / _nudge(), (0, 1)
    known = (forecasts.psi != 0).all(axis=0)
    positive = (phi - carried > 0) & (carried * next_psi >= 0)
    negative = jnp.mean(psi < 0, axis=periods)
    no_sum = (positive | ~known).all(axis=periods) & (negative > _LEAST_NEGATIVE)
    # Where beliefs move the states, the two runs part ways and only their means can be compared.
    # Believing in more of that root brings about more still.
    fulfilled = forecasts.phi.sum(axis=(1, 2)) / forecasts.psi.sum(axis=(1, 2))
    return no_sum | ((negative > NEARLY_ALL) & (fulfilled[1] > fulfilled[0]))
