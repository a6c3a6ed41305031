"""Simulates a reference solution: its long-run statistics, and a sample of its ergodic set."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

PATHS, BURN_IN, PERIODS = 2000, 1000, 5000
BATCHES = 40  # of independent paths, whose spread gives the Monte Carlo error
SAMPLE_EVERY = 500  # periods, over which even these models' debts forget their past

Variables = dict[str, np.ndarray]


class Solution(NamedTuple):
    """A policy, and the Markov chain that drives it.

    `policy(states, shock)` takes last period's states by name and the index of this period's Markov
    state, and returns this period's variables by name. A name that starts with "binding" marks the
    periods in which a constraint binds.
    """

    policy: Callable[[Variables, np.ndarray], Variables]
    transition: np.ndarray
    start: dict[str, float]


class Estimate(NamedTuple):
    value: float
    monte_carlo_error: float


class LongRun(NamedTuple):
    statistics: dict[str, Estimate]
    states: Variables
    shock: np.ndarray


def simulate(solution: Solution) -> LongRun:
    """Every call draws the same uniform numbers, so the gap between two grids is not noise."""
    random = np.random.default_rng(0)
    thresholds = solution.transition.cumsum(axis=1)[:, :-1]
    states = {name: np.full(PATHS, value) for name, value in solution.start.items()}
    shock = np.full(PATHS, len(thresholds) // 2)
    sums, sampled_states, sampled_shocks = defaultdict(float), [], []
    for t in range(-BURN_IN, PERIODS):
        shock = (random.random((PATHS, 1)) > thresholds[shock]).sum(axis=1)
        now = solution.policy(states, shock)
        if t >= 0:
            for name, x in now.items():
                sums[name] += np.array([x, x * x], dtype=float)
            if t % SAMPLE_EVERY == 0:
                sampled_states.append(states)
                sampled_shocks.append(shock)
        states = {name: now[name] for name in states}
    return LongRun(
        statistics=statistics_of(sums),
        states={name: np.concatenate([s[name] for s in sampled_states]) for name in states},
        shock=np.concatenate(sampled_shocks),
    )


def statistics_of(sums: Variables) -> dict[str, Estimate]:
    """From each path's sums of a variable and of its square."""
    statistics = {}
    for name, total in sums.items():
        first, second = total.reshape(2, BATCHES, -1).mean(axis=2) / PERIODS
        mean = Estimate(first.mean(), standard_error(first))
        if name.startswith("binding"):
            statistics[name] = mean
        else:
            std = np.sqrt(second.mean() - first.mean() ** 2)
            statistics[f"mean({name})"] = mean
            statistics[f"std({name})"] = Estimate(std, standard_error(np.sqrt(second - first**2)))
    return statistics


def standard_error(batches: np.ndarray) -> float:
    return batches.std(ddof=1) / np.sqrt(len(batches))
