"""Named arrays, and their places in one flat vector."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.errors import InputError, unknown
from jaxpea.reporting.display import Display, Frame, Shown
from jaxpea.reporting.entries import by_entry, entry_names
from jaxpea.runtime import is_staged


class Namespace:
    """What a model's functions receive: `now.c`, or `now["lambda"]` for any name."""

    __slots__ = ("__kind", "__values")

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        self.__kind = kind
        self.__values = values

    def __getitem__(self, name: str) -> Any:
        if name not in self.__values:
            raise InputError(unknown(self.__kind, name, self.__values))
        return self.__values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: str) -> bool:
        return name in self.__values


class _UnknownKey(InputError, KeyError):
    __str__ = InputError.__str__


@jax.tree_util.register_pytree_with_keys_class
class Values(Shown, dict[str, Any]):
    """Results by name: a dict that keeps its order through `jit` and corrects a misspelt key.

    As a table, the leading axes that all entries share, such as periods, are the rows.
    """

    def _brief(self) -> str:
        return dict.__repr__(self)

    def __missing__(self, name: str) -> Any:
        raise _UnknownKey(unknown("name", name, self))

    def _display(self) -> Display:
        if self and all(isinstance(row, Mapping) for row in self.values()):
            return Display("", (), self._matrix())
        shared = []
        for sizes in zip(*map(np.shape, self.values()), strict=False):
            if len(set(sizes)) > 1:
                break
            shared.append(sizes[0])
        if not shared:
            return Display("", (), Frame.by_name("name", {"value": self}))
        frame = Frame([(None, range(n)) for n in shared], by_entry(self, len(shared)))
        return Display("", (), frame)

    def _matrix(self) -> Frame:
        """Of values by name and then by partner, whose axes follow the name's own."""
        rows = {}
        for name, partners in self.items():
            own = np.shape(partners[name])[: np.ndim(partners[name]) // 2]
            entries = by_entry(partners, len(own))
            for entry, index in zip(entry_names(name, own), np.ndindex(own), strict=True):
                rows[entry] = {partner: x[index] for partner, x in entries.items()}
        columns = {column: [row[column] for row in rows.values()] for column in rows}
        return Frame([("name", list(rows))], columns)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), value) for name, value in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[Any]) -> "Values":
        return cls(zip(names, values, strict=True))


@dataclasses.dataclass(frozen=True)
class Layout:
    """The order and shapes of named arrays along the last axis of a flat vector."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Layout":
        return cls(tuple(values), tuple(tuple(np.shape(value)) for value in values.values()))

    @functools.cached_property
    def shape(self) -> dict[str, tuple[int, ...]]:
        return dict(zip(self.names, self.shapes, strict=True))

    @functools.cached_property
    def span(self) -> dict[str, range]:
        spans, start = {}, 0
        for name, shape in self.shape.items():
            spans[name] = range(start, start + math.prod(shape))
            start = spans[name].stop
        return spans

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        """One label per entry: `c`, `k[0]`, `k[1]`."""
        return tuple(x for name, shape in self.shape.items() for x in entry_names(name, shape))

    def listed(self) -> list[Any]:
        """As JSON holds it."""
        return [[name, list(shape)] for name, shape in self.shape.items()]

    def subset(self, names: Iterable[str]) -> "Layout":
        wanted = set(names)
        kept = tuple(name for name in self.names if name in wanted)
        return Layout(kept, tuple(self.shape[name] for name in kept))

    def index(self, names: Iterable[str]) -> np.ndarray:
        return np.array([i for name in names for i in self.span[name]], dtype=int)

    def mask(self, names: Iterable[str]) -> np.ndarray:
        return np.isin(np.arange(self.size), self.index(names))

    def view(self, flat: Any) -> Mapping[str, Array]:
        return _View(self, flat)

    def split(self, flat: Any) -> Values:
        # JAX would compile a program for each slice, and a mere copy needs none.
        if isinstance(flat, jax.Array) and not is_staged(flat) and not flat.committed:
            return jax.device_put(Values(self.view(np.asarray(flat))))
        return Values(self.view(flat))

    def join(self, values: Mapping[str, Any]) -> Array:
        parts = [jnp.ravel(jnp.broadcast_to(values[n], shape)) for n, shape in self.shape.items()]
        return jnp.concatenate(parts) if parts else jnp.zeros(0)

    def check(self, kind: str, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.shape:
                raise InputError(unknown(kind, name, self.names))


class _View(Mapping[str, Array]):
    """Slices on demand, so that a traced program holds only what it reads."""

    def __init__(self, layout: Layout, flat: Any) -> None:
        self._layout, self._flat = layout, flat

    def __getitem__(self, name: str) -> Array:
        span, shape = self._layout.span[name], self._layout.shape[name]
        if not shape:
            return self._flat[..., span.start]
        return self._flat[..., span.start : span.stop].reshape(*self._flat.shape[:-1], *shape)

    def __contains__(self, name: object) -> bool:
        return name in self._layout.span

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout.names)

    def __len__(self) -> int:
        return len(self._layout.names)
