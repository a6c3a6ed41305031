"""A typical state among the simulated ones in which a constraint binds."""

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.moments import binding_in
from jaxpea.dynamics.simulation import Path, step
from jaxpea.equilibrium.branches import constraints
from jaxpea.equilibrium.names import Values
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, listing, unknown
from jaxpea.runtime import tiered

_CANDIDATES = 1024


def constraint_entry(structure: Structure, name: str | None) -> int:
    """Its place among the constraints. The only one needs no name."""
    labels = constraints(structure).labels
    if not labels:
        raise InputError("This model's equations have no constraint that could bind.")
    if name is None and len(labels) > 1:
        raise InputError(f"Name the constraint that is to bind: {listing(labels)}.")
    if name is not None and name not in labels:
        raise InputError(unknown("constraint", name, labels))
    return 0 if name is None else labels.index(name)


def typical_binding_state(law: LawOfMotion, sample: Path, entry: int) -> Values:
    """The states with which a binding period began, in the one that is nearest to their mean.

    A mean itself might not bind, or not be a state that the economy can reach. Periods that would
    bind even without their innovations are preferred, since a response starts without any.
    """
    path = jax.tree.map(lambda x: np.asarray(x).reshape(sample.fault.size, *x.shape[2:]), sample)
    rows = np.flatnonzero(np.asarray(_binds(law, path))[:, entry])
    if not rows.size:
        name = constraints(law.structure).labels[entry]
        raise InputError(f"'{name}' binds in none of {path.fault.size:,} simulated periods.")
    rows = rows[np.linspace(0, len(rows) - 1, _CANDIDATES).astype(int)]
    states = path.lag[rows]
    anyway = np.asarray(_binds_when_calm(law, states, path.regime[rows]))[:, entry]
    states = states[anyway] if anyway.any() else states
    # A state that only reports, such as a price level, says nothing of how typical a period is.
    deciding = law.structure.states.mask(law.structure.core_states.names)
    gaps, spread = (states - states.mean(axis=0))[:, deciding], np.nanstd(path.lag, 0)[deciding]
    nearest = np.argmin(np.sum((gaps / np.where(spread > 0, spread, 1)) ** 2, axis=1))
    return law.structure.states.split(jax.device_put(states[nearest]))


@tiered()
def _binds(law: LawOfMotion, path: Path) -> Bool[Array, "periods constraints"]:
    return jax.vmap(lambda period: constraints(law.structure).join(binding_in(law, period)))(path)


@tiered()
def _binds_when_calm(law: LawOfMotion, states: Array, regimes: Array) -> Array:
    shocks = law.economy.shocks.values[regimes]
    return _binds(law, jax.vmap(step, (None, 0, 0, 0))(law, states, shocks, regimes))
