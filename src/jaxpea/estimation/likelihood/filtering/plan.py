"""How fine a filter is. The first choice follows from the model's structure alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxpea.approximation.integration import Nodes
from jaxpea.equilibrium.bounds import Read
from jaxpea.equilibrium.branches import branches
from jaxpea.estimation.likelihood.filtering.nodes import nodes_of
from jaxpea.estimation.likelihood.filtering.products import volatilities
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace

LEVELS = 3
# By level: the components are halved until a period has no more cases than this.
_MOST_CASES = 320, 1280, 5120
# Beyond so many states, quadrature over them would err more than a normal distribution does.
_MOST_SPLIT = 4


class Plan(NamedTuple):
    """A case is a Markov state, a branch of the constraints, a component and a node, in that order.

    Attributes:
        components: the normal distributions of the state, for each Markov state. A power of two.
        reads: the quantities along which each component is split.
        rule: the nodes of that split, and their weights.
    """

    regimes: int
    branches: Bool[np.ndarray, "b held"]
    components: int
    reads: tuple[Read, ...]
    rule: Nodes

    @property
    def nodes(self) -> int:
        return len(self.rule[1])

    @property
    def cases(self) -> int:
        return self.regimes * len(self.branches) * self.components * self.nodes

    def labels(self, each: int) -> tuple[Int[np.ndarray, " c"], Bool[np.ndarray, "c held"]]:
        """The Markov state and the branch, where `each` cases share both."""
        regimes = np.repeat(np.arange(self.regimes, dtype=np.int32), len(self.branches) * each)
        return regimes, np.tile(np.repeat(self.branches, each, axis=0), (self.regimes, 1))


def plan_of(space: StateSpace) -> Plan:
    structure, level = space.structure, space.settled.level
    reads = () if space.is_linear else volatilities(structure)
    is_random = bool(structure.innovation_rows)
    wider = _with_states(space, reads) if is_random and level > bool(reads) else reads
    # New directions are a step of their own, which leaves the nodes and components as they were.
    reads, fineness = wider, level - (wider != reads)
    directions = _size(space, reads)
    components = _components(space, directions) * (1, 4, 8)[fineness] if len(space.entries) else 1
    # Without a continuous shock the components are narrow, and seldom straddle a kink.
    sides = branches(structure) if is_random else np.zeros((1, 0), bool)
    plan = Plan(structure.regimes, sides, components, reads, nodes_of(directions, fineness))
    while plan.components > 1 and plan.cases > _MOST_CASES[level]:
        plan = plan._replace(components=plan.components // 2)
    return plan


def _components(space: StateSpace, directions: int) -> int:
    structure = space.structure
    shocks = len(structure.innovation_rows)
    # A state that only a chain moves, or that a limit stops, has a distribution full of peaks.
    if structure.regimes > 1 and not shocks:
        return 128
    # With fewer series than shocks, the data cannot say whose volatility has changed.
    if directions and len(space.noise) < shocks - directions:
        return 16
    if structure.regimes > 1:
        return 8 if structure.kinked else 4
    return 4 if directions else 1


def _with_states(space: StateSpace, reads: tuple[Read, ...]) -> tuple[Read, ...]:
    """All states if they are few, or else the exogenous ones."""
    structure = space.structure
    exogenous = {name for name, _ in structure.exogenous}
    for names in structure.states.names, exogenous & {*structure.states.names}:
        # A local law has no first order that says where an endogenous state goes.
        states = {("now" if space.law.guide is None or x in exogenous else "lag", x) for x in names}
        if _size(space, wider := tuple(sorted({*reads, *states}))) <= _MOST_SPLIT:
            return wider
    return reads


def _size(space: StateSpace, reads: tuple[Read, ...]) -> int:
    shocks, variables = space.structure.shocks, space.structure.variables
    return sum(len((shocks if group == "shock" else variables).span[name]) for group, name in reads)
