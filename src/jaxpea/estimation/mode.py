"""The search for an objective's mode, and the checks of what it finds."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpea import watching
from jaxpea.arrays import real
from jaxpea.errors import Status, warn
from jaxpea.estimation.filtering.particles import ParticleEstimate, particle_estimate
from jaxpea.estimation.filtering.state_space import StateSpace
from jaxpea.estimation.free import Freedom
from jaxpea.estimation.likelihood import likelihood_of, why_impossible
from jaxpea.estimation.objective import Objective, with_gradient
from jaxpea.estimation.peak import Curvature, Peak, Point, find_peak
from jaxpea.solver.run import run
from jaxpea.solver.solution import Solution

PARTICLES = 4000
"""They give a standard error near 0.2 in 120 periods of a small model."""
# The default filter is in doubt if it lies so many log points, and standard errors, from them.
_LARGE_GAP, _STANDARD_ERRORS = 1.0, 3


class Mode(NamedTuple):
    """The `objective` starts from the `solution` at the peak. `cause` is why no search began."""

    objective: Objective
    peak: Peak
    solution: Solution
    cause: str = ""

    @property
    def space(self) -> StateSpace:
        return self.objective.space(self.solution, self.peak.point.values)


def find_mode(objective: Objective, freedom: Freedom, max_steps: int) -> Mode:
    """The best from all starts. It searches again if `solve` takes another method there."""
    modes = [
        _from(objective, freedom, start, max_steps) for start in np.asarray(freedom.starts, float)
    ]
    best = max(
        modes, key=lambda x: x.peak.point.height + 1e-3 * (x.peak.status == Status.CONVERGED)
    )
    spent = sum(mode.peak.evaluations for mode in modes)
    if not best.cause and best.solution._choices != best.objective.solver.choices:
        best = _from(objective, freedom, best.peak.point.values, max_steps)
        spent += best.peak.evaluations
    return best._replace(peak=best.peak._replace(evaluations=spent))


def _from(given: Objective, freedom: Freedom, start: np.ndarray, max_steps: int) -> Mode:
    solution = _solution_at(given, start)
    if not solution._surely_converged:
        return _unbegun(given, start, solution, solution.message)
    objective = given.with_solver(given.solver.following(solution, solution._choices))

    def evaluate(values: np.ndarray, memory: Any) -> Point:
        height, gradient, after = with_gradient(
            objective.starting_at(memory), values.astype(real())
        )
        return Point(values, float(height), np.asarray(gradient, float), after)

    watching.begin(lambda: "by gradients")
    watching.tell("compiling")
    low, high = (np.asarray(x, float) for x in freedom.box)
    peak = find_peak(evaluate, start, objective.solver.start, low, high, max_steps)
    if not peak.point.is_defined:
        space = objective.space(solution, start)
        cause = "The likelihood or its gradient is undefined there. Start from other values."
        cause = why_impossible(space) if np.isneginf(likelihood_of(space)) else cause
        return _unbegun(given, start, solution, cause)

    objective, values = objective.starting_at(peak.point.memory), peak.point.values
    if not (afresh := _solution_at(given, values))._surely_converged:
        # Some solutions are found only from one nearby.
        afresh = _solution_at(objective, values)
    return Mode(objective, peak, afresh)


def _solution_at(objective: Objective, values: np.ndarray) -> Solution:
    solver = objective.solver
    task = solver.task(values.astype(real()))._replace(start=solver.start)  # pyright: ignore[reportArgumentType]
    with watching.watched(None, show=False):
        return run(task, task.plan()[:1] if solver.start is not None else None)


def _unbegun(objective: Objective, start: np.ndarray, solution: Solution, cause: str) -> Mode:
    point = Point(start, -math.inf, np.zeros(len(start)), None)
    peak = Peak(point, Curvature(np.eye(len(start)), np.ones(len(start))), Status.STALLED, 1)
    return Mode(objective, peak, solution, cause)


def checked_by_particles(
    space: StateSpace, value: float, particles: int, seed: int
) -> ParticleEstimate:
    """Warns if the default filter's `value` is far off. In a linear model that is exact."""
    if space.is_linear or not particles:
        exact = space.is_linear
        return ParticleEstimate(*jax.device_put((value, 0.0) if exact else (math.nan,) * 2))
    watching.begin(lambda: "the filter's error")
    watching.tell(f"{particles} particles")
    estimate = particle_estimate(space, seed, particles=particles)
    other, error = map(float, estimate)
    if math.isnan(other):
        warn(
            "The filter's error is not known: in some period no particle met the data. Raise "
            "`particles` (--particles), or add measurement errors."
        )
    elif abs(other - value) > max(_LARGE_GAP, _STANDARD_ERRORS * error):
        advice = "Too few particles also fall short: raise `particles` to see. " * (other < value)
        warn(
            f"The default filter gives a log likelihood of {value:.2f}, and a particle filter "
            f"{other:.2f} ± {error:.2f}, so the estimates may be biased. {advice}More "
            "observables, or smaller measurement errors, leave the default less to approximate."
        )
    return estimate
