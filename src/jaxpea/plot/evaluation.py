"""What figures need of a solution, beyond its public methods."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxpea.dynamics.ergodic import CHAINS, PERIODS, Ergodic, ergodic_sample
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.moments import binding_in
from jaxpea.dynamics.responses import Trouble, trouble_in
from jaxpea.dynamics.simulation import step
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.linearization import linear_rule
from jaxpea.errors import InputError, Status
from jaxpea.numerics.arrays import largest
from jaxpea.reporting.entries import by_entry
from jaxpea.runtime import is_traced, tiered
from jaxpea.solver.solution import Solution


def require(result: Any, *kinds: type, solved: bool = True) -> None:
    """Refuse anything but one known result of these kinds."""
    if not isinstance(result, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"This figure is of a {wanted}, not of a {type(result).__name__}.")
    if is_traced(result):
        raise InputError("A figure cannot be drawn inside jit, vmap or grad. Return the result.")
    owner = getattr(result, "stability", result)
    status = getattr(owner, "status", Status.CONVERGED)
    if np.ndim(status):
        raise InputError("This is a batch. Take one with jax.tree.map(lambda x: x[0], batch).")
    if solved and int(status) != Status.CONVERGED:
        raise InputError(f"There is no solution to draw. {owner.message}")


def linearised(solution: Solution) -> Economy | None:
    """The model's first-order solution, if it has one."""
    has_one = int(solution._economy.status) == Status.CONVERGED
    return solution._found.law.linearised() if has_one else None


def linear_path(economy: Economy, lag: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """The first-order solution's variables, with the periods on the first axis as in `shocks`."""
    path = []
    for shock in shocks:
        path.append(linear_rule(economy, lag, shock))
        lag = path[-1][..., economy.structure.state_index]
    return np.array(path)


class Periods(NamedTuple):
    """`reach` is 1 at the edge of the region in which ψ was fitted."""

    now: np.ndarray
    binding: dict[str, np.ndarray]
    reach: np.ndarray
    trouble: Trouble


def periods_at(solution: Solution, lag: Any, shock: Any, regime: Any) -> Periods:
    """One period from each row of states and shocks."""
    now, binding, reach, trouble = _periods(solution._law, lag, shock, regime)
    return Periods(np.asarray(now), by_entry(binding, 1), np.asarray(reach), trouble)


@tiered()
def _periods(law: LawOfMotion, lag: Array, shock: Array, regime: Array) -> tuple[Any, ...]:
    path = jax.vmap(step, (None, 0, 0, 0))(law, lag, shock, regime)
    binding = jax.vmap(binding_in, (None, 0))(law, path)
    return path.now, binding, largest(law.frame(path.point), axis=-1), trouble_in(law, path)


def stationary(solution: Solution, seed: Any) -> Ergodic:
    """The solved periods of the sample behind `moments`, along one axis."""
    sample = jax.tree.map(np.asarray, ergodic_sample(solution._law, PERIODS, CHAINS, seed))
    solved = sample.path.fault < 0
    return jax.tree.map(lambda x: x[solved], sample)


def linear_sample(solution: Solution, seed: Any) -> np.ndarray | None:
    """The first-order solution's variables under the shocks of `stationary`."""
    if (economy := linearised(solution)) is None:
        return None
    if economy is solution._economy:
        return np.asarray(economy.steady) + stationary(solution, seed).linear
    path = jax.device_get(ergodic_sample(solution._law, PERIODS, CHAINS, seed).path)
    linear = linear_path(economy, path.lag[:, 0], path.shock.swapaxes(0, 1))
    return linear.reshape(-1, linear.shape[-1])


def columns(solution: Any, flat: Any) -> dict[str, np.ndarray]:
    """The variables along the last axis of `flat`, by entry."""
    entries = solution._economy.structure.variables.labels
    return dict(zip(entries, np.moveaxis(np.asarray(flat), -1, 0), strict=True))


def rounding(solution: Any) -> np.ndarray:
    unit = np.asarray(solution._economy.unit)
    return 100 * np.finfo(unit.dtype).eps * unit


def curves(solution: Any, rows: Any) -> dict[str, np.ndarray]:
    """`columns`, less the rounding error that Matplotlib would magnify to fill a flat panel."""
    rows, noise = np.asarray(rows), rounding(solution)
    level = np.where(np.abs(rows[0]) <= noise, 0, rows[0])
    return columns(solution, np.where((np.abs(rows - level) <= noise).all(axis=0), level, rows))


def stacked(paths: Mapping[str, Any]) -> np.ndarray:
    """Paths by name, with their entries along the last axis."""
    return np.stack(list(by_entry(paths, 1).values()), axis=-1)
