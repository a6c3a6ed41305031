"""Named arrays, entry by entry: `c`, `k[0]`, `k[1]`."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, i))}]" if shape else name for i in np.ndindex(shape)]


def by_entry(values: Mapping[str, Any], leading: int = 0) -> dict[str, np.ndarray]:
    """Split array variables into their entries, keeping the `leading` axes."""
    entries = {}
    for name, value in values.items():
        array = np.asarray(value)
        shape = array.shape[leading:]
        for entry, index in zip(entry_names(name, shape), np.ndindex(shape), strict=True):
            entries[entry] = array[(..., *index)]
    return entries
