"""An economy with each of its constraints held on one side, in which a period is smooth."""

import dataclasses
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.program import HELD, Inputs
from jaxpea.equilibrium.structure import Structure
from jaxpea.numerics.arrays import take

# Each constraint doubles the branches, and each branch is followed in every Markov state.
_MOST_HELD, _MOST_CASES = 3, 128


def constraints(structure: Structure) -> Layout:
    kinks = structure.g.kinks
    return Layout(tuple(kinks), tuple(result.aval.shape for result, _ in kinks.values()))


def held_constraints(structure: Structure) -> Layout:
    """All of them, or none if there are too many."""
    every = constraints(structure)
    if structure.period is not None:
        every = every.subset(structure.period.kinks)
    are_few = every.size <= _MOST_HELD and 2**every.size * structure.regimes <= _MOST_CASES
    return every if are_few else every.subset(())


def branches(structure: Structure) -> Bool[np.ndarray, "branches held"]:
    """Each combination of constraints that bind."""
    count = held_constraints(structure).size
    return np.array(list(itertools.product([False, True], repeat=count)), bool)


class HeldEconomy(Economy):
    """Each constraint takes its bound where `binds`, and its other side elsewhere."""

    binds: Bool[Array, " held"]
    binds_at_rest: Bool[Array, " held"]

    @classmethod
    def of(cls, economy: Economy, binds: Array, expected: Float[Array, " m"]) -> "HeldEconomy":
        """`expected` are the expectations at the steady state."""
        fields = {x.name: getattr(economy, x.name) for x in dataclasses.fields(Economy)}
        lag, shock = take(economy.steady, economy.structure.state_index), economy.shocks.mean
        rest = economy.inputs(now=economy.steady, lag=lag, shock=shock, E=expected)
        return cls(**fields, binds=binds, binds_at_rest=pressures(economy.structure, rest) > 0)

    def for_period(self, is_solved: Array) -> "HeldEconomy":
        """Some branches have no solution anywhere, as when a floor and a ceiling both bind."""
        return dataclasses.replace(self, binds=jnp.where(is_solved, self.binds, self.binds_at_rest))

    def inputs(self, **flat: Array) -> Inputs:
        g, period = self.structure.g, self.structure.period
        held: dict[Any, Array] = {}
        for name, binds in held_constraints(self.structure).view(self.binds).items():
            result, bound = g.kinks[name]
            held[result] = binds == (bound is g.maker[result].invars[0])
            if period is not None:
                held[period.kinks[name][0]] = held[result]
        return {**super().inputs(**flat), HELD: held}


def pressures(structure: Structure, inputs: Inputs) -> Float[Array, " held"]:
    """For each held constraint, a number that is positive if it should bind, and else negative."""
    layout = held_constraints(structure)
    return layout.join({name: structure.g.pressure(inputs, name) for name in layout.names})
