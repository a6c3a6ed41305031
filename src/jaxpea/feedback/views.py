"""Variables and forecasts, as a user's functions read them."""

import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from jaxtyping import Array

from jaxpea.equilibrium.names import Namespace
from jaxpea.errors import InputError


class Lookup(Mapping[str, Array]):
    """Values that are fetched, and so seen to be wanted, only when they are read."""

    def __init__(self, names: tuple[str, ...], fetch: Callable[[str], Array]) -> None:
        self._names, self._fetch = names, fetch

    def __getitem__(self, name: str) -> Array:
        return self._fetch(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Forecasts:
    """`forecast[j].y` is the forecast of y, j periods ahead."""

    def __init__(self, names: tuple[str, ...], fetch: Callable[[str, int], Array]) -> None:
        self._names, self._fetch = names, fetch

    @classmethod
    def of(cls, values: Mapping[str, Array]) -> "Forecasts":
        def fetch(name: str, lead: int) -> Array:
            if lead > len(values[name]):
                raise InputError(
                    f"The law reads forecasts of '{name}' up to {len(values[name])} periods "
                    f"ahead, so there is none for {lead}."
                )
            return values[name][lead - 1]

        return cls(tuple(values), fetch)

    def __getitem__(self, lead: int) -> Namespace:
        if not isinstance(lead, numbers.Integral) or lead < 1:
            raise InputError(
                f"Forecasts count periods ahead from 1, as in forecast[1].y, not {lead!r}."
            )
        return Namespace("variable", Lookup(self._names, lambda n: self._fetch(n, int(lead))))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(f"Say how far ahead a forecast looks, as in forecast[1].{name}.")
