"""Raise the order of ψ until a stated error is met (Marcet and Marshall 1994, §5.2)."""

import math
from typing import Any

import jax
import numpy as np

from jaxpea.approximation.polynomials import (
    Polynomial,
)
from jaxpea.dynamics.ergodic import CHAINS, PERIODS, ergodic_sample, thinned
from jaxpea.dynamics.expectation import true_expectations
from jaxpea.equilibrium.linearization import raise_failure
from jaxpea.errors import InputError, require_count, warn
from jaxpea.runtime import deadline, is_traced, tiered
from jaxpea.solver.comparison import errors_on_shared_states, measured_accuracy
from jaxpea.solver.defaults import complete, rule_of
from jaxpea.solver.method import Shortfall
from jaxpea.solver.routes.regression import with_psi
from jaxpea.solver.run import Task, attempted
from jaxpea.solver.solution import Solution
from jaxpea.solver.time_limit import within_time_limit

# A term is kept if it explains this share of what the present ψ leaves unexplained.
_LEAST_POWER = 0.002
# A step helps if it lowers the log10 error by this much. So many in a row that do not end it.
_LEAST_GAIN, _MOST_IDLE = 0.05, 3


@within_time_limit
def refine(
    solution: Solution,
    *,
    error: float = 1e-8,
    select: bool = False,
    max_steps: int = 8,
    seed: Any = 0,
    time_limit: float | None = None,
) -> Solution:
    """Solve again with an ever richer ψ, each time from the last, until the mean error is met.

    Warns, and returns the best solution found, if it is not. The size of ψ depends on the values
    found, so this function does not pass through `jit`.

    Args:
        error: the mean Euler error to reach, such as 1e-8.
        select: add only the terms of a `Polynomial` that help to predict φ.
        max_steps: how many richer families to try. Each step adds a degree to a polynomial, half
            as many knots again to a spline, and doubles a network's width or its nodes. A
            `Piecewise` ψ gets knots in the arguments that cause its error.
        time_limit: in seconds. After that no iteration begins.
    """
    if not isinstance(solution, Solution) or is_traced(solution):
        raise InputError("`refine` takes a solution, outside jit, vmap and grad.")
    if not 0 < error < 1:
        raise InputError(f"`error` must lie between 0 and 1, such as 1e-8, not {error!r}.")
    if select and not isinstance(solution.psi, Polynomial):
        raise InputError("`select` chooses among the terms of a Polynomial only.")
    require_count("max_steps", max_steps)
    solution._check_single()
    raise_failure(solution)
    structure, settings = solution._economy.structure, solution._economy.settings
    task = Task(structure, settings, seed=seed, labels=solution._labels)
    best, wanted = solution, math.log10(error)
    reason, idle = f"after {max_steps} steps", 0
    for _ in range(max_steps):
        if _error(best) <= wanted:
            return best
        if deadline.has_passed():
            reason = "since time ran out"
            break
        last = solution._choices
        if select:
            choices = with_psi(structure, last, _selected(solution, seed), idle > 0)
        else:
            shortfall = Shortfall(_error(solution), wanted)
            choices = last.taken_route.refined(last, solution._found, shortfall, idle > 0)
        if choices is None:
            reason = "since a finer grid would be too large"
            break
        try:
            complete(structure, choices)
        except InputError as refusal:
            reason = f"since the next step is too large. {refusal}".rstrip(".")
            break
        solution = attempted(task._replace(start=solution), choices)
        if not solution.converged:
            reason = f"since the next step failed. {solution.message}".rstrip(".")
            reason = "since time ran out" if deadline.has_passed() else reason
            break
        new, old = errors_on_shared_states(solution, best)
        idle = 0 if new < old - _LEAST_GAIN else idle + 1
        best = solution if new < old else best
        if idle == _MOST_IDLE:
            reason = "since a richer ψ has stopped helping"
            break
    if _error(best) > wanted:
        warn(f"The mean error is {10 ** _error(best):.1e}, not {error:.1e}, {reason}.")
    return best


def _error(solution: Solution) -> float:
    return float(np.nan_to_num(measured_accuracy(solution).log10_mean))


def _selected(solution: Solution, seed: Any) -> Polynomial:
    """Forward selection, on a fresh simulation, among all terms of up to one degree more."""
    law, psi = solution._law, solution.psi
    assert isinstance(psi, Polynomial)
    structure, full = law.structure, Polynomial(psi.degree + 1)
    d = structure.arguments.size
    path = thinned(ergodic_sample(law, PERIODS, CHAINS, seed).path, max(2000, 5 * full.terms(d)))
    true, fault, *_ = _expectations(
        law, path.point, path.regime, rule_of(structure, solution._choices)
    )
    gap = law.outputs.coordinate(true) - jax.vmap(law.forecast)(path.point, path.regime)
    usable = np.asarray((fault < 0) & (path.fault < 0)) & np.isfinite(gap).all(axis=1)
    features = np.asarray(jax.vmap(full.features)(law.frame(path.point)))[usable]
    # Each regime has coefficients of its own, so each gets its own columns of the target.
    regimes = np.eye(structure.regimes)[np.asarray(path.regime)[usable]]
    gap = (regimes[:, :, None] * np.asarray(gap)[usable, None]).reshape(len(features), -1)

    powers, present = full.exponents(d), set(psi.exponents(d))
    kept = [i for i, term in enumerate(powers) if term in present]
    basis = np.linalg.qr(features[:, kept])[0]
    features, gap = (x - basis @ (basis.T @ x) for x in (features, gap))
    total = np.sum(gap**2)
    while len(kept) < len(powers):
        power = np.sum((features.T @ gap) ** 2, axis=1) / (np.sum(features**2, axis=0) + 1e-300)
        power[kept] = -1
        if power[chosen := int(np.argmax(power))] <= _LEAST_POWER * total:
            break
        kept.append(chosen)
        column = features[:, [chosen]] / np.linalg.norm(features[:, chosen])
        features, gap = (x - column @ (column.T @ x) for x in (features, gap))
    return Polynomial(full.degree, powers=tuple(powers[i] for i in sorted(kept)))


_expectations = tiered()(true_expectations)
