"""Some of a model's parameters, moved together as one vector."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.names import Layout
from jaxpea.errors import InputError, unknown


class Selection(NamedTuple):
    """A name is a parameter, or one entry such as `sigma[0]`. `places` are its flat entries."""

    names: tuple[str, ...]
    places: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, layout: Layout, names: Iterable[str]) -> "Selection":
        known = selectable(layout)
        names = tuple(names)
        for name in names:
            if name not in known:
                raise InputError(unknown("parameter", name, known))
        entries = [i for name in names for i in known[name]]
        for i in {i for i in entries if entries.count(i) > 1}:
            raise InputError(f"The parameter '{layout.labels[i]}' is named twice.")
        return cls(names, tuple(known[name] for name in names))

    def into(self, settings: Settings, values: Float[Array, " names"]) -> Settings:
        index = np.array([i for place in self.places for i in place], int)
        spread = values[
            np.repeat(np.arange(len(self.names)), np.array([*map(len, self.places)], int))
        ]
        old, given = map(jnp.asarray, settings)
        return Settings(old.at[index].set(spread), given.at[index].set(1))

    def out_of(self, parameters: Float[Array, " parameters"]) -> Float[Array, " names"]:
        return parameters[np.array([place[0] for place in self.places], int)]


def selectable(layout: Layout) -> dict[str, tuple[int, ...]]:
    whole = {name: tuple(span) for name, span in layout.span.items()}
    return whole | {label: (i,) for i, label in enumerate(layout.labels)}
