"""A long simulation as short ones side by side, since a CPU cannot vectorise a single chain."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.arrays import by_precision, take
from jaxpea.compilation import compiled
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.simulation import Path, simulate

# An economy has to forget its start well within a segment, and a few segments save nothing.
_LEAST_LENGTH, _FEWEST_SEGMENTS, _MOST_SEGMENTS = 2500, 16, 128
_MOST_PASSES = 5


def in_segments(
    law: LawOfMotion,
    start: Float[Array, " states"],
    shocks: Float[Array, "t u"],
    regimes: Int[Array, " t"],
) -> Path | None:
    """What `simulate` gives, but for rounding. None if it is short, or never forgets its start.

    In each pass, a segment starts where the one before it ended in the last pass.
    """
    count = min(len(regimes) // _LEAST_LENGTH, _MOST_SEGMENTS)
    if count < _FEWEST_SEGMENTS:
        return None
    starts = np.tile(start, (count, 1))
    rounding = by_precision(1e-10, 1e-5) * np.asarray(law.economy.unit)[law.structure.state_index]
    for _ in range(_MOST_PASSES):
        path, ends = _side_by_side(law, jnp.asarray(starts), shocks, regimes)
        starts, before = np.vstack([starts[:1], np.asarray(ends)[:-1]]), starts
        if not np.isfinite(starts).all():
            break
        if (np.abs(starts - before) <= np.abs(rounding)).all():
            return path
    return None


@compiled()
def _side_by_side(
    law: LawOfMotion, starts: Float[Array, "segments states"], shocks: Array, regimes: Array
) -> tuple[Path, Float[Array, "segments states"]]:
    periods, length = len(regimes), -(-len(regimes) // len(starts))
    index = jnp.minimum(jnp.arange(len(starts) * length), periods - 1).reshape(len(starts), length)
    paths = jax.vmap(simulate, (None, 0, 0, 0))(law, starts, shocks[index], regimes[index])
    ends = take(paths.now[:, -1], law.structure.state_index)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:periods], paths), ends
