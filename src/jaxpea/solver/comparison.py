"""How accurate a solution is, and which of two is the more accurate."""

import math
import weakref

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.dynamics.accuracy import Accuracy
from jaxpea.dynamics.ergodic import CHAINS, PERIODS, ergodic_sample
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.simulation import Path, step
from jaxpea.numerics.arrays import epsilon
from jaxpea.reporting import watching
from jaxpea.runtime import tiered
from jaxpea.solver.solution import Solution
from jaxpea.solver.verdict import CLOSE_FIT, NEGLIGIBLE_GAPS, fits_closely

# By the identity of a law, for as long as it lives. A plan asks for an error more than once.
_measured: dict[int, Accuracy] = {}


def vouched_for(solution: Solution) -> bool:
    """Whether the spot check makes a simulation needless: it finds no fault, on points that are
    the default ones and reach into the tails."""
    found, choices = solution._found, solution._choices
    if not choices.taken_route.trusts_spot_check(found.law.structure):
        return False
    check, outcome = found.check, found.outcome
    return bool(
        choices.points is None
        and np.asarray(check.error) < CLOSE_FIT
        and np.asarray(check.unsolved) <= NEGLIGIBLE_GAPS
        and np.asarray(outcome.wide)
        and fits_closely(outcome)
    )


def measured_accuracy(solution: Solution) -> Accuracy:
    law = solution._found.law
    if id(law) not in _measured:
        with watching.doing("measuring the error"):
            _measured[id(law)] = solution.accuracy()
        weakref.finalize(law, _measured.pop, id(law))
    return _measured[id(law)]


def measured_error(solution: Solution) -> float:
    """The log10 mean Euler error, or that of the spot check if it vouches for the solution."""
    if vouched_for(solution):
        return math.log10(max(float(solution._found.check.error), epsilon()))
    return float(np.nan_to_num(measured_accuracy(solution).log10_mean))


def measured_worst_error(solution: Solution) -> float:
    return -math.inf if vouched_for(solution) else float(measured_accuracy(solution).log10_max)


def errors_on_shared_states(*solutions: Solution) -> list[float]:
    """Log10 mean errors, on the states that any of the solutions visits.

    On its own states a solution can look better for being worse: if it wrongly traps the economy in
    a small region, it is never tested outside.
    """
    paths = [ergodic_sample(x._law, PERIODS, CHAINS, 0).path for x in solutions]
    share = CHAINS // len(paths)
    shared = jax.tree.map(lambda *parts: jnp.concatenate([x[:share] for x in parts]), *paths)
    accuracies = (x._accuracy_on(_again(x._law, shared), None, None) for x in solutions)
    return [float(np.nan_to_num(x.log10_mean)) for x in accuracies]


@tiered()
def _again(law: LawOfMotion, path: Path) -> Path:
    """These states and shocks, under this law."""

    def period(lag: Array, shock: Array, regime: Array) -> Path:
        return step(law, lag, shock, regime)

    return jax.lax.map(lambda x: jax.vmap(period)(*x), (path.lag, path.shock, path.regime))
