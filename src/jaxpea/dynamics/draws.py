"""Standard normal draws from a seed, independent between their uses."""

import contextlib
import enum
import functools
import itertools
import math
import numbers
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.errors import InputError
from jaxpea.numerics.arrays import real
from jaxpea.runtime import compiled, is_traced, kept_on_host

Shapes = tuple[tuple[int, ...], ...]

# Drawing in blocks of one size compiles the generator once.
_BLOCK = 2**14
_MOST_KEPT = 8
_MOST_CONSTANT = 64
_kept: dict[Any, list[Array]] = {}
_preparation = threading.Thread(target=lambda: _block(0, 0, np.int32(0)))


class Use(enum.IntEnum):
    SOLVE = 0
    SIMULATE = 1
    ERGODIC = 2
    RESPONSE = 3
    MEASUREMENT = 4
    VERDICT = 5


def check_seed(seed: Any) -> int:
    seed = seed.item() if getattr(seed, "shape", None) == () and seed.dtype.kind in "iu" else seed
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**31:
        raise InputError(f"`seed` must be a whole number from 0 to 2**31 - 1, not {seed!r}.")
    return int(seed)


def normal_draws(seed: Any, use: Use, shapes: Shapes) -> list[Array]:
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    blocks = np.arange(ends[-1] // _BLOCK + 1, dtype=np.int32)
    if not is_traced(seed):
        seed = check_seed(seed)
        if (key := (seed, use, shapes, real())) in _kept:
            return _kept[key]
    if _preparation.is_alive():
        _preparation.join()
    # Inside `jit`, draws of a modest size become constants, and no call makes them again.
    constant = not is_traced(seed) and len(blocks) <= _MOST_CONSTANT
    with jax.core.eval_context() if constant else contextlib.nullcontext():  # pyright: ignore[reportAttributeAccessIssue]
        first = _block(seed, int(use), blocks[0])
        if is_traced(first):
            flat = jax.vmap(_block, (None, None, 0))(seed, int(use), blocks).ravel()
            return [x.reshape(s) for x, s in zip(jnp.split(flat, ends), shapes, strict=False)]
        flat = np.concatenate([first, *(_block(seed, int(use), block) for block in blocks[1:])])
        parts = zip(np.split(flat, ends), shapes, strict=False)
        draws = kept_on_host([x.reshape(shape) for x, shape in parts])
    if len(_kept) >= _MOST_KEPT:
        _kept.clear()
    _kept[seed, use, shapes, real()] = draws
    return draws


@functools.cache
def prepare_draws() -> None:
    """Compile the generator on another core, while a model's first programs are traced."""
    _preparation.start()


@compiled()
def _block(seed: Any, use: int, block: Any) -> Array:
    return jax.random.normal(jax.random.fold_in(jax.random.key(seed), 16 * block + use), (_BLOCK,))
