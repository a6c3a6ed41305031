"""JAX's gathers, scatters and other operations that rearrange whole arrays."""

import functools
from typing import Any

import numpy as np

from jaxpea.runtime.interpreter.arithmetic import with_signed_zeros


def gather(
    operand: Any,
    indices: Any,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
) -> np.ndarray:
    numbers = dimension_numbers
    windows, inside = _windows(
        operand,
        indices,
        slice_sizes,
        indexed=numbers.start_index_map,
        batched=(numbers.operand_batching_dims, numbers.start_indices_batching_dims),
        dropped=numbers.collapsed_slice_dims,
    )
    if mode.name == "FILL_OR_DROP" and not inside.all():
        windows = np.where(inside, windows, operand.dtype.type(fill_value))
    return _with_windows_at(numbers.offset_dims, windows)


def scatter(
    adds: bool, operand: Any, indices: Any, updates: Any, *, dimension_numbers: Any, mode: Any
) -> np.ndarray:
    """The places to write are those that a gather would read. Of repeats, the last stays."""
    numbers = dimension_numbers
    dropped = *numbers.inserted_window_dims, *numbers.operand_batching_dims
    lengths = (updates.shape[i] for i in numbers.update_window_dims)
    places, inside = _windows(
        np.arange(operand.size).reshape(operand.shape, order="F"),
        indices,
        [1 if i in dropped else next(lengths) for i in range(operand.ndim)],
        indexed=numbers.scatter_dims_to_operand_dims,
        batched=(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims),
        dropped=numbers.inserted_window_dims,
    )
    if mode.name != "CLIP":
        places = np.where(inside, places, operand.size)
    windows = numbers.update_window_dims
    updates = np.moveaxis(updates, windows, range(updates.ndim - len(windows), updates.ndim))
    places, updates = places.ravel(), updates.ravel()
    flat = np.append(operand.ravel(order="F"), operand.dtype.type(0))
    if adds:
        np.add.at(flat, places, updates)
    else:
        flat[places] = updates
    return flat[:-1].reshape(operand.shape, order="F")


def _windows(
    operand: Any, indices: Any, sizes: Any, *, indexed: Any, batched: Any, dropped: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The windows, with the axes of the batch first, and whether each lay inside the operand."""
    indices = indices.astype(np.int64, copy=False)
    batch, inside = indices.shape[:-1], np.ones(indices.shape[:-1], bool)
    wide = [i for i in sorted(indexed) if i not in dropped]
    trailing, index = (None,) * len(wide), {}
    for axis, along in zip(*batched, strict=True):
        after = len(batch) - along - 1 + len(wide)
        index[axis] = np.arange(batch[along]).reshape(-1, *[1] * after)
    for column, axis in enumerate(indexed):
        start = np.minimum(np.maximum(indices[..., column], 0), operand.shape[axis] - sizes[axis])
        inside = inside & (start == indices[..., column])
        index[axis] = start[..., *trailing]
        if axis in wide:
            after = len(wide) - wide.index(axis) - 1
            index[axis] = index[axis] + np.arange(sizes[axis]).reshape(-1, *[1] * after)
    plain = [i for i in range(operand.ndim) if i not in index]
    cuts = (0 if i in dropped else slice(sizes[i]) for i in plain)
    found = operand.transpose(*index, *plain)[*[slice(None)] * len(index), *cuts][*index.values(),]
    order = [*wide, *(i for i in plain if i not in dropped)]
    found = np.broadcast_to(found, (*batch, *(sizes[i] for i in order)))
    found = found.transpose(*range(len(batch)), *(len(batch) + np.argsort(order)))
    return found, inside[..., *[None] * len(order)]


def _with_windows_at(axes: Any, windows: np.ndarray) -> np.ndarray:
    return np.moveaxis(windows, range(windows.ndim - len(axes), windows.ndim), axes)


def window(shape: Any, starts: Any, sizes: Any) -> tuple[slice, ...]:
    firsts = (min(max(int(i), 0), n - k) for n, i, k in zip(shape, starts, sizes, strict=True))
    return tuple(slice(first, first + k) for first, k in zip(firsts, sizes, strict=True))


def dynamic_slice(operand: Any, *starts: Any, slice_sizes: Any) -> np.ndarray:
    return operand[window(operand.shape, starts, slice_sizes)]


def dynamic_update_slice(operand: Any, update: Any, *starts: Any) -> np.ndarray:
    result = np.array(operand)
    result[window(operand.shape, starts, update.shape)] = update
    return result


def pad(operand: Any, filling: Any, *, padding_config: Any) -> np.ndarray:
    """A negative padding cuts."""
    lengths, places, kept = [], [], []
    for n, (low, high, between) in zip(operand.shape, padding_config, strict=True):
        start, span = max(low, 0), n + max(n - 1, 0) * between
        lengths.append(start + span + max(high, 0))
        places.append(slice(start, start + span, between + 1))
        kept.append(slice(start - low, start + span + high))
    result = np.full(lengths, filling, operand.dtype, order="F")
    result[*places,] = operand
    return result[*kept,]


def sort(*operands: Any, dimension: int, num_keys: int) -> list[np.ndarray]:
    order = np.lexsort(operands[:num_keys][::-1], axis=dimension)
    return [np.take_along_axis(x, order, dimension) for x in operands]


def accumulate(ufunc: np.ufunc, x: Any, *, axis: int, reverse: bool) -> np.ndarray:
    turned = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
    running = functools.partial(ufunc.accumulate, axis=axis, dtype=x.dtype)
    return (running(x[turned]) if ufunc is np.add else with_signed_zeros(running, x[turned]))[
        turned
    ]


def tile(x: Any, *, reps: Any) -> np.ndarray:
    return np.tile(x, reps)


def place_of(search: Any, x: Any, *, axes: Any, index_dtype: Any) -> Any:
    return search(x, axis=axes[0]).astype(index_dtype)
