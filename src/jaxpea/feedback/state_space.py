"""A linear law in conditional means, on the state x̃ = (y, its lags, inputs, noise, 1)."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.equilibrium.names import Values


class Sizes(eqx.Module):
    """The dimensions of y and w, and the numbers of lags of y, w and ε."""

    d: int = eqx.field(static=True)
    observed: int = eqx.field(static=True)
    lags: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    moving_average: int = eqx.field(static=True)

    @classmethod
    def of(cls, p: Mapping[str, Any]) -> "Sizes":
        counts = (len(p.get(name, ())) for name in ("lags", "inputs", "moving_average"))
        return cls(len(p["constant"]), len(p.get("input_persistence", ())), *counts)

    @property
    def lagged(self) -> int:
        return self.d * self.lags

    @property
    def blocks(self) -> dict[str, tuple[int, int, int]]:
        """Where each group of x̃ starts, its number of lags, and its width. y is always there."""
        inputs = self.d * max(self.lags, 1)
        noise = inputs + self.observed * self.inputs
        return dict(
            lags=(0, self.lags, self.d),
            inputs=(inputs, self.inputs, self.observed),
            moving_average=(noise, self.moving_average, self.d),
        )

    @property
    def size(self) -> int:
        return self.blocks["moving_average"][0] + self.d * self.moving_average + 1

    def join(self, p: Mapping[str, Any]) -> Float[Array, "d size"]:
        parts = [jnp.concatenate(list(p[name]), axis=1) for name in self.blocks if name in p]
        unread = jnp.zeros((self.d, 0 if self.lags else self.d))
        return jnp.hstack([unread, *parts, jnp.asarray(p["constant"])[:, None]])

    def split(self, matrix: Float[Array, "*batch d size"]) -> Values:
        parts = Values()
        for name, (start, count, width) in self.blocks.items():
            block = matrix[..., start : start + count * width]
            parts[name] = block.reshape(*matrix.shape[:-1], count, width).swapaxes(-2, -3)
        return Values(parts | {"constant": matrix[..., -1]})


class StateSpace(eqx.Module):
    """E y' = direct · x̃ + Σ_j leads[j] · forecast[j + 1]. The rest of E x̃' is shift · x̃."""

    sizes: Sizes
    direct: Float[Array, "d size"]
    leads: Float[Array, "m d d"]
    shift: Float[Array, "size size"]

    @classmethod
    def of(cls, p: Mapping[str, Any]) -> "StateSpace":
        sizes = Sizes.of(p)
        ones = np.zeros((sizes.size, sizes.size))
        ones[-1, -1] = 1
        for start, count, width in sizes.blocks.values():
            older = np.arange(start + width, start + count * width) if count else np.arange(0)
            ones[older, older - width] = 1
        shift = jnp.asarray(ones)
        if sizes.inputs:
            w = slice(sizes.blocks["inputs"][0], sizes.blocks["inputs"][0] + sizes.observed)
            shift = shift.at[w, w].set(p["input_persistence"]).at[w, -1].set(p["input_constant"])
        return cls(sizes, sizes.join(p), jnp.asarray(p["forecasts"]), shift)

    def motion(self, perceived: Float[Array, "d size"]) -> Float[Array, "size size"]:
        """E x̃' = motion · x̃, if E y' = perceived · x̃."""
        return jnp.vstack([perceived, self.shift[self.sizes.d :]])

    def forecasts(self, perceived: Float[Array, "d size"]) -> Float[Array, "m d size"]:
        """The forecasts (3.30) that follow from a perceived law."""
        motion, maps = self.motion(perceived), [perceived]
        for _ in self.leads[1:]:
            maps.append(maps[-1] @ motion)
        return jnp.stack(maps)

    def mean_error(self, perceived: Float[Array, "d size"]) -> Float[Array, "d size"]:
        """The right sides of (3.32)-(3.34), side by side."""
        fed_back = jnp.einsum("jab,jbn->an", self.leads, self.forecasts(perceived))
        return self.direct + fed_back - perceived

    @property
    def slopes(self) -> Float[Array, "m d d"]:
        """The slope of the mean error (3.16) on each forecast."""
        return self.leads.at[0].add(-jnp.eye(self.sizes.d))


def augmented(state: Float[Array, " n"]) -> Float[Array, " size"]:
    return jnp.append(state, 1.0)
