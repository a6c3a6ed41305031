"""A rule for integration to replace one that the spot check has found at fault.

The candidates are tried on a few points under the present ψ, which takes no solve. Gaussian rules
converge quickly if φ is smooth in the shocks. Where it jumps, only many even nodes do.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxpea.approximation.integration import (
    GaussHermite,
    Integration,
    Sobol,
    SparseGrid,
    Trapezoid,
    TurnedGrid,
)
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.structure import Structure
from jaxpea.numerics.arrays import by_precision, real
from jaxpea.runtime import fetched, tiered
from jaxpea.solver.found import Found
from jaxpea.solver.method import Method
from jaxpea.solver.spot_check import AtNodes, at_nodes, mean_gap

# The periods that one application of G may solve, and the numbers that it may compute in them.
_MOST_PERIODS, _MOST_NUMBERS = 3e6, 1e9
# Rules are evaluated in blocks of so many nodes, so that one program serves them all.
_BLOCK = 256

_at_nodes = tiered()(at_nodes)


def _tolerance(structure: Structure) -> float:
    """A rule's error is a bias, and so is held well below the aim for ψ. At a kink or a jump it
    changes sign from point to point, and largely cancels."""
    return 1e-4 if structure.kinked or structure.jumps else by_precision(1e-5, 1e-4)


def is_at_fault(found: Found) -> bool:
    """Whether the rule's error matters, and is at least half of the whole."""
    error, rule_error, _ = fetched(found.check)
    return bool(rule_error > max(_tolerance(found.law.structure), error / 2))


def is_refinement(rule: Integration | None) -> bool:
    """For the rule among an attempt's choices, where the user has chosen none."""
    return rule is not None and not rule.varies_by_point


def better_rule(found: Found, method: Method, error: float) -> Integration | None:
    """The first rule that is accurate, or else the best affordable one that errs by less."""
    law, structure = found.law, found.law.structure
    kinds = structure.draws_by_kind
    expected = functools.cache(functools.partial(_expected, found))
    best, least = None, error
    for ladder in (_even,) if structure.kinked or structure.jumps else (_gaussian, _even):
        last = None
        for rule, finer in itertools.pairwise(ladder(structure)):
            if not _is_affordable(law, method, rule.count(*kinds)):
                break
            if rule.count(*kinds) > method.integration.count(*kinds):
                last = rule, float(_gap(expected(rule), expected(finer)))
                if last[1] < _tolerance(structure) / 3:
                    return rule
        if last and last[1] < least:
            best, least = last
    return best


def _gaussian(structure: Structure) -> Iterator[Integration]:
    if sum(structure.draws_by_kind) <= 2:
        return map(GaussHermite, (7, 10, 15, 22, 33))
    return map(SparseGrid, range(3, 9))


def _even(structure: Structure) -> Iterator[Integration]:
    by_count: dict[tuple[int, int], Callable[[int], Integration]] = {
        (1, 0): Trapezoid,
        (2, 0): lambda count: TurnedGrid(round(count**0.5)),
    }
    return map(by_count.get(structure.draws_by_kind, Sobol), (2**n for n in range(5, 17, 2)))


def _is_affordable(law: LawOfMotion, method: Method, nodes: int) -> bool:
    size = method.route.size(law.structure, method)
    periods = size.points * law.structure.regimes**2 * nodes
    cost = law.period_cost() + nodes * size.searches_nodes
    return periods <= _MOST_PERIODS and periods * cost <= _MOST_NUMBERS


def _expected(found: Found, rule: Integration) -> Array:
    """E φ under this rule at the few points, in the coordinates of ψ."""
    draws, weights = rule.rule(*found.law.structure.draws_by_kind)
    padded = np.pad(draws, ((0, -len(draws) % _BLOCK), (0, 0))).astype(real())
    blocks: Any = np.split(padded, len(padded) // _BLOCK)
    parts = fetched([_at_nodes(found.law, found.points, block) for block in blocks])
    values: Any = (np.concatenate(x, axis=1)[:, : len(draws)] for x in zip(*parts, strict=True))
    return _mean(found.law, AtNodes(*values), weights.astype(real()))


@tiered()
def _mean(law: LawOfMotion, values: AtNodes, weights: Any) -> Array:
    return law.outputs.coordinate(values.mean(weights))


_gap = tiered()(mean_gap)
