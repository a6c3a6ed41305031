"""The weight that agents give to each new observation."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array

from jaxpea.errors import InputError
from jaxpea.learning.scalars import real_number
from jaxpea.runtime import is_traced


class DecreasingGain(eqx.Module):
    """scale / (experience + t)^power, for the t-th observation.

    With `scale` and `power` at 1 this is least squares, in which the starting beliefs count as
    `experience` observations.
    """

    experience: Any
    scale: Any
    power: Any

    def __init__(self, *, experience: Any = 100, scale: Any = 1.0, power: Any = 1.0) -> None:
        self.experience = real_number("experience", experience, -1)
        self.scale = real_number("scale", scale, 0)
        self.power = real_number("power", power, 0)
        first = self.scale / (self.experience + 1) ** self.power
        if not is_traced(first) and first >= 1:
            raise InputError(
                f"The first gain is {first:g}, and it must be below 1: one observation cannot "
                "replace all beliefs. Raise `experience`, or lower `scale`."
            )


class Schedule(NamedTuple):
    """Both kinds of gain in one form, so that they share a compiled program."""

    experience: Any
    scale: Any
    power: Any

    @classmethod
    def of(cls, gain: Any) -> "Schedule":
        gain = DecreasingGain() if gain is None else gain
        if isinstance(gain, DecreasingGain):
            return cls(gain.experience, gain.scale, gain.power)
        return cls(1.0, real_number("gain", gain, 0, 1), 0.0)

    def at(self, observations: Array) -> Array:
        return self.scale / (self.experience + observations) ** self.power
