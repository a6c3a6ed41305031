"""What a model's file asks to see."""

from typing import NamedTuple


class Request(NamedTuple):
    """Empty lists stand for all. `periods` is the length of a simulation or of a transition."""

    variables: tuple[str, ...] = ()
    shocks: tuple[str, ...] = ()
    irf: int = 40
    periods: int = 0
    hp_filter: float = 0.0
    loglinear: bool = False
