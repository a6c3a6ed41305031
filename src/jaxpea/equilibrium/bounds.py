"""Which side of a `max` or a `min` is its bound, as stated or as the model's structure shows."""

import enum
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
from jaxtyping import Array

Read = tuple[str, str]
"""An input's group and name, such as ("lag", "k")."""

SUMS = {"add", "sub", "neg", "convert_element_type"}
KINKS = {"max", "min"}
_SIGN_CHANGES = {"neg", "convert_element_type"}
_FIRST_IS_BOUND = "jaxpea_first_is_bound"


def first_is_bound(kink: Callable[[Any, Any], Array], a: Any, b: Any) -> Array:
    """A `max` or `min` that binds when it takes `a`, whatever the model's structure suggests."""
    # A scope labels the operation and leaves the program as it is.
    with jax.named_scope(_FIRST_IS_BOUND):
        return kink(a, b)


class _Choice(enum.IntEnum):
    """How much of a choice a value is. The lesser side of a kink is its bound."""

    CONSTANT = 0
    GIVEN = 1
    ENDOGENOUS = 2
    EXPECTED = 3


_CHOICE_OF_GROUP = {
    "p": _Choice.CONSTANT,
    "steady": _Choice.CONSTANT,
    "lag": _Choice.GIVEN,
    "shock": _Choice.GIVEN,
    "E": _Choice.EXPECTED,
}


class Bounds:
    """Of the `Program` g, which builds on this module."""

    def __init__(self, g: Any) -> None:
        self.g = g

    def of(self, kink: Any) -> Any:
        return kink.invars[0] if is_stated(kink) else self.inferred(kink)

    def inferred(self, kink: Any) -> Any:
        """The side of a kink that is no multiplier, or else less of a choice, or else first."""
        first, second = kink.invars
        shared: set[Read] = set()
        if equation := self._equation_that_is(kink.outvars[0]):
            if self._is_multiplier(first, second, equation):
                return second
            if self._is_multiplier(second, first, equation):
                return first
            # min(r - a, r - b) = 0 says r = max(a, b), so a and b are what to compare.
            shared = self.g.sources([first], SUMS) & self.g.sources([second], SUMS)
        return min(
            kink.invars, key=lambda side: _choice(self.g.inputs_of(side) - shared, self._given)
        )

    def _equation_that_is(self, var: Any) -> str | None:
        """The output that is this value, apart from a constant factor."""
        return next((name for name, output in self.g.bare.items() if output is var), None)

    def _is_multiplier(self, side: Any, other: Any, equation: str) -> bool:
        """Whether one side of a complementarity enters the model as a multiplier does."""
        ours = self._linear_readers(side, other, equation)
        theirs = self._linear_readers(other, side, equation)
        forward = {name for name in ours | theirs if self.g.reads("E", [name])}
        if not theirs:
            return bool(forward)
        # A bounded interest rate is also linear in an Euler equation, but a static rule sets it.
        return bool(ours) and ours <= forward and not theirs <= forward

    def _linear_readers(self, side: Any, other: Any, equation: str) -> set[str]:
        """The other equations that read one side of a complementarity, if it could be a multiplier.

        It must be a bare variable that is no state, is absent from the other side, and enters
        those equations linearly.
        """
        for read in self.g.sources([side], _SIGN_CHANGES) - self.g.inputs_of(other):
            group, variable = read
            if group == "now" and variable not in self.g.reads("lag"):
                readers = {n for n, var in self.g.output.items() if read in self.g.inputs_of(var)}
                if all(self.g.is_linear(name, read) for name in readers - {equation}):
                    return readers - {equation}
        return set()

    @functools.cached_property
    def _given(self) -> dict[Read, _Choice]:
        """The variables that parameters, lags and shocks settle, one equation after another."""
        given: dict[Read, _Choice] = {}
        shapes = {read: var.aval.shape for var, read in self.g.input.items()}
        count = -1
        while count < len(given):
            count = len(given)
            for name, output in self.g.output.items():
                reads: frozenset[Read] = self.g.inputs_of(output)
                match [read for read in reads if _choice([read], given) > _Choice.GIVEN]:
                    case [("now", _) as read] if shapes[read] == self.g.outputs.shape[name]:
                        given[read] = _choice(reads - {read}, given)
        return given


def is_stated(step: Any) -> bool:
    return step.primitive.name in KINKS and _FIRST_IS_BOUND in str(step.source_info.name_stack)


def _choice(reads: Iterable[Read], given: Mapping[Read, _Choice]) -> _Choice:
    """How much of a choice a function of these inputs is."""
    return max(
        (given.get(read, _CHOICE_OF_GROUP.get(read[0], _Choice.ENDOGENOUS)) for read in reads),
        default=_Choice.CONSTANT,
    )
