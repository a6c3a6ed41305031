"""Simulations of any length, by programs of one length, so that a new horizon needs no new one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.simulation import Path, simulate, step
from jaxpea.numerics.arrays import by_precision, take
from jaxpea.runtime import is_staged, tiered

# The periods in a block of one chain, and of several.
_LONG_BLOCK, _SHORT_BLOCK = 1024, 64
# An economy has to forget its start well within a segment, and a few segments save nothing.
_LEAST_LENGTH, _SEGMENTS = 2500, (128, 16)
_MOST_PASSES = 5


def paths_from(
    law: LawOfMotion,
    starts: Float[Array, "*chains states"],
    shocks: Float[Array, "*#chains t u"],
    regimes: Int[Array, "*#chains t"],
) -> Path:
    """What `simulate` gives for each chain, but for rounding."""
    chains = np.broadcast_shapes(starts.shape[:-1], regimes.shape[:-1])
    given = (starts, 1), (shocks, 2), (regimes, 1)
    if is_staged((law, starts, shocks, regimes)):
        return _whole(law, *(jnp.broadcast_to(x, chains + x.shape[-own:]) for x, own in given))
    arrays = [np.broadcast_to(x, chains + x.shape[-own:]) for x, own in given]
    return jax.device_put((not chains and _in_segments(law, *arrays)) or _in_blocks(law, *arrays))


@tiered()
def _whole(law: LawOfMotion, starts: Array, shocks: Array, regimes: Array) -> Path:
    run: Any = functools.partial(simulate, law)
    for _ in starts.shape[:-1]:
        run = jax.vmap(run)
    return run(starts, shocks, regimes)


def _in_blocks(
    law: LawOfMotion, starts: np.ndarray, shocks: np.ndarray, regimes: np.ndarray
) -> Path:
    time, periods, blocks = starts.ndim - 1, regimes.shape[-1], []
    length = _SHORT_BLOCK if time else _LONG_BLOCK
    for first in range(0, periods, length):
        rows, count = np.arange(first, first + length), min(length, periods - first)
        shock, regime = (
            np.moveaxis(x.take(rows, time, mode="clip"), time, 0) for x in (shocks, regimes)
        )
        starts, block = _block(law, starts, shock, regime, rows < periods)
        blocks.append([np.moveaxis(np.asarray(x)[:count], 0, time) for x in block])
    return Path(*(np.concatenate(parts, time) for parts in zip(*blocks, strict=True)))  # pyright: ignore[reportArgumentType]


@tiered()
def _block(
    law: LawOfMotion, starts: Any, shocks: Any, regimes: Any, wanted: Any
) -> tuple[Any, Path]:
    """Time is the first axis. Periods that are not `wanted` are skipped."""
    period = functools.partial(step, law)
    for _ in starts.shape[:-1]:
        period = jax.vmap(period)

    def advance(lag: Array, rows: tuple[Array, ...]) -> tuple[Array, Path]:
        shock, regime, is_wanted = rows
        sizes = law.structure.variables.size, law.structure.arguments.size
        now, point = (jnp.zeros((*regime.shape, size)) for size in sizes)
        skipped = Path(lag, shock, regime, now, point, jnp.zeros(regime.shape, jnp.int32))
        path = jax.lax.cond(is_wanted, lambda: period(lag, shock, regime), lambda: skipped)
        return take(path.now, law.structure.state_index), path

    return jax.lax.scan(advance, starts, (shocks, regimes, wanted))


def _in_segments(
    law: LawOfMotion, start: np.ndarray, shocks: np.ndarray, regimes: np.ndarray
) -> Path | None:
    """One chain as short ones side by side, which a CPU can vectorise. In each pass, a segment
    starts where the one before it ended in the last. None if they are too few, or never join."""
    periods, states = len(regimes), law.structure.state_index
    if not (count := next((n for n in _SEGMENTS if periods >= n * _LEAST_LENGTH), 0)):
        return None
    index = np.minimum(np.arange(count * -(-periods // count)), periods - 1).reshape(count, -1)
    starts = np.tile(start, (count, 1))
    rounding = by_precision(1e-10, 1e-5) * np.asarray(law.economy.unit)[states]
    for _ in range(_MOST_PASSES):
        paths = _in_blocks(law, starts, shocks[index], regimes[index])
        starts, before = np.vstack([starts[:1], paths.now[:-1, -1][:, states]]), starts
        if not np.isfinite(starts).all():
            break
        if (np.abs(starts - before) <= np.abs(rounding)).all():
            return Path(*(x.reshape(index.size, *x.shape[2:])[:periods] for x in paths))
    return None
