"""An economy together with the ψ that its agents use."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.approximation.coordinates import Chart, Frame
from jaxpea.approximation.psi import Psi
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.structure import Structure


class LawOfMotion(eqx.Module):
    """E φ = outputs.level(features(frame(inputs.coordinate(x))) · coefficients[regime]).

    A `point` is an argument x of ψ in the coordinates of `inputs`. In general form, `inputs` is
    the part of `chart` that belongs to the arguments.
    """

    economy: Economy
    chart: Chart
    inputs: Chart
    outputs: Chart
    psi: Psi
    frame: Frame
    coefficients: Float[Array, "regimes terms m"]

    @property
    def structure(self) -> Structure:
        return self.economy.structure

    def replace(self, **changes: Any) -> "LawOfMotion":
        return dataclasses.replace(self, **changes)

    def with_shocks_scaled(self, factor: Array) -> "LawOfMotion":
        economy = dataclasses.replace(self.economy, shocks=self.economy.shocks.scaled(factor))
        return self.replace(economy=economy)

    def penalty(self) -> np.ndarray:
        """Firmer with a kink, which leaves residuals that ψ should not chase."""
        return self.psi.penalty(self.structure.arguments.size) * (
            10 if self.structure.kinked else 1
        )

    def features(self, point: Float[Array, " d"]) -> Float[Array, " terms"]:
        return self.psi.features(self.frame(point))

    def forecast(self, point: Float[Array, " d"], regime: Int[Array, ""]) -> Float[Array, " m"]:
        """ψ in the coordinates of `outputs`."""
        coefficients = self.coefficients[regime if len(self.coefficients) > 1 else 0]
        return jnp.dot(self.features(point), coefficients)
