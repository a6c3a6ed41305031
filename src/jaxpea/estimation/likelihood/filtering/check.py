"""A filter is tested against particles, and gives way to a finer one if it falls short."""

import math
from typing import NamedTuple

from jaxpea.errors import warn
from jaxpea.estimation.likelihood.filtering.filter import likelihood_of, work_of
from jaxpea.estimation.likelihood.filtering.identities import require_no_identity
from jaxpea.estimation.likelihood.filtering.particles import ParticleEstimate, particle_runs
from jaxpea.estimation.likelihood.filtering.plan import LEVELS, plan_of
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.reporting import watching
from jaxpea.runtime import deadline, is_staged

PARTICLES = 4000
"""They give a standard error near 0.2 in 120 periods of a small model."""
# In log points: a finer filter is tried beyond the first gap, and the second is warned of.
_SMALL_GAP, _LARGE_GAP = 0.5, 1.0
# Runs whose mean has a larger standard error are mostly too low, and that error is too small.
_PRECISE = 0.4
_FEWEST_RUNS = 3
# The numbers that a period of a finer filter may compute.
_MOST_WORK = 1e7


class Check(NamedTuple):
    """The filter that was taken, its log likelihood, and the particles', which may be NaN."""

    space: StateSpace
    value: float
    by_particles: float
    standard_error: float

    @property
    def gap(self) -> float:
        return self.by_particles - self.value

    def exceeds(self, gap: float, errors: float) -> bool:
        """Particles are seldom far too high, since their likelihood has no bias."""
        is_credible = self.gap > 0 or self.standard_error < _PRECISE
        return is_credible and abs(self.gap) > max(gap, errors * self.standard_error)

    def warn_of_gap(self) -> None:
        if self.exceeds(_LARGE_GAP, 3):
            warn(
                f"The filter gives a log likelihood of {self.value:.2f}, and particles "
                f"{self.by_particles:.2f} ± {self.standard_error:.2f}. No finer filter closes the "
                "gap, so what rests on it may be biased. A filter errs less with more observables, "
                "and often most in the first periods, which `presample` leaves out."
            )


def tested(space: StateSpace) -> StateSpace:
    """With the filter that suits these data. A traced one keeps the choice by its structure."""
    if is_staged(space):
        return space
    require_no_identity(space)
    if space.is_linear or space.detail is not None:
        return space
    check = checked(space, float(likelihood_of(space)), PARTICLES, 0, is_brief=True)
    check.warn_of_gap()
    return check.space


def checked(
    space: StateSpace,
    value: float,
    particles: int,
    seed: int,
    *,
    is_brief: bool = False,
    may_change: bool = True,
) -> Check:
    """`value` is the filter's. A brief check stops once its runs agree with that."""
    if space.is_linear:
        return Check(space, value, value, 0.0)
    best, runs = Check(space, value, math.nan, math.nan), []
    if not particles or not math.isfinite(value):
        return best
    watching.tell("checking the filter with particles")
    for run in particle_runs(space, seed, particles):
        runs.append(run)
        if len(runs) >= _FEWEST_RUNS:
            best = Check(space, value, *map(float, ParticleEstimate.of(runs)))
        if deadline.has_passed() or (is_brief and abs(best.gap) + best.standard_error < _SMALL_GAP):
            return best

    for level in range(space.settled.level + 1, LEVELS) if may_change else ():
        finer = space.with_detail(level=level)
        if not best.exceeds(_SMALL_GAP, 2) or work_of(finer) > _MOST_WORK or deadline.has_passed():
            break
        if plan_of(finer).cases > plan_of(best.space).cases:
            watching.tell("trying a finer filter")
            trial = best._replace(space=finer, value=float(likelihood_of(finer)))
            # A gap that a finer filter hardly narrows is more likely the particles' own error.
            best = trial if abs(trial.gap) < abs(best.gap) - _SMALL_GAP / 2 else best
    return best
