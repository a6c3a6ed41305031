"""The exogenous noise of a law: its paths, and the nodes that integrate over its next value."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.approximation.integration import (
    GaussHermite,
    Integration,
    Monomial,
    RealisedDraw,
    Sobol,
)
from jaxpea.equilibrium.names import Layout, Namespace
from jaxpea.equilibrium.process import FAULTS, ShockProcess, assemble
from jaxpea.equilibrium.queries import regime_of
from jaxpea.equilibrium.shocks import MarkovChain, Normal, Shock, Uniform
from jaxpea.errors import InputError, in_users_code
from jaxpea.runtime import compiled, is_traced


@dataclasses.dataclass(frozen=True)
class Noise:
    """Named shocks, whose sizes may be functions of the parameters."""

    shocks: tuple[tuple[str, Shock], ...]
    layout: Layout

    @classmethod
    def of(cls, shocks: Mapping[str, Shock], parameters: Mapping[str, Any]) -> "Noise":
        def mean(name: str, shock: Shock) -> Any:
            if not isinstance(shock, Shock):
                raise InputError(
                    f"Shock '{name}' must be pea.Normal(), pea.Uniform() or pea.MarkovChain(...), "
                    f"not {shock!r}."
                )
            try:
                return jax.eval_shape(
                    lambda p: shock.describe(Namespace("parameter", p)).mean, dict(parameters)
                )
            except Exception as error:
                raise InputError(f"shock '{name}': {in_users_code(error, None)}") from None

        means = {name: mean(name, shock) for name, shock in shocks.items()}
        return cls(tuple(shocks.items()), Layout.of(means))

    def named(self, kind: type) -> list[str]:
        return [name for name, shock in self.shocks if isinstance(shock, kind)]

    @property
    def kinds(self) -> tuple[int, int]:
        return len(self.layout.index(self.named(Normal))), len(
            self.layout.index(self.named(Uniform))
        )

    @property
    def draws(self) -> int:
        """An upper bound on the standard normal draws that one period takes."""
        return sum(self.kinds) + bool(self.named(MarkovChain))

    def process(self, parameters: Mapping[str, Any]) -> ShockProcess:
        p = Namespace("parameter", parameters)
        sizes = {f"stderr.{name}": shock.describe(p).std for name, shock in self.shocks}
        sized = Namespace("parameter", {**parameters, **sizes, "shock_scale": 1.0})
        arrays = assemble(dict(self.shocks), {}, self.layout, sized)
        return ShockProcess(**jax.tree.map(jnp.asarray, arrays), uniform=self.kinds[1])

    def checked_process(self, parameters: Mapping[str, Any]) -> ShockProcess:
        process = _process(self, parameters)
        if not is_traced(process.faults) and np.any(process.faults):
            raise InputError(FAULTS[int(np.argmax(process.faults))])
        return process

    def integration(self, chosen: Integration | None, *, finer: bool = False) -> Integration:
        """A rule that measures errors has other nodes than one that makes them vanish."""
        if chosen is None:
            count, uniform = sum(self.kinds), self.kinds[1]
            if count <= 4:
                return GaussHermite((9, 9, 9, 6, 4)[count] + finer)
            if uniform > 2 or count > 12:
                return Sobol(max(256, 2 ** (4 * count).bit_length()) * (1 + finer))
            return Monomial(5)
        if not isinstance(chosen, Integration) or isinstance(chosen, RealisedDraw):
            raise InputError(
                f"`integration` must be a GaussHermite, Monomial or Sobol rule, not {chosen!r}."
            )
        if chosen.count(*self.kinds) > 10**6:
            raise InputError(f"{chosen!r} has over a million nodes here. Use pea.Sobol.")
        return chosen

    def outcomes(
        self, process: ShockProcess, regime: Int[Array, ""], integration: Integration
    ) -> tuple[Float[Array, "nodes u"], Float[Array, " nodes"]]:
        """Next period's shocks and their weights, given this period's state of the chain."""
        nodes, weights = integration.arrays(self.kinds)
        values = jax.vmap(jax.vmap(process.value, (0, None)), (None, 0))(
            nodes, jnp.arange(process.regimes)
        )
        return jax.lax.collapse(values, 0, 2), jnp.kron(process.transition[regime], weights)

    def regime_of(self, process: ShockProcess, shock: Float[Array, "*batch u"]) -> Array:
        return regime_of(process, shock, self.layout, self.named(MarkovChain))


@compiled("noise")
def _process(noise: Noise, parameters: Mapping[str, Any]) -> ShockProcess:
    return noise.process(parameters)
