"""Whether a program has the width to gain from an accelerator."""

import math
from typing import Any, NamedTuple

from jax.extend.core import jaxprs_in_params

# Launching an operation on an accelerator takes about as long as a CPU takes for so many numbers.
_NUMBERS_PER_LAUNCH = 4096
# NumPy finishes a smaller program in a tenth of a second, long before XLA has compiled it.
_LEAST_NUMBERS = 1e8
# The passes that a loop of unknown length is taken to make.
_PASSES = 3
# The multiplications that a library's matrix product makes in the time of one plain operation.
_PRODUCT_SPEED = 16


class Size(NamedTuple):
    """The operations that a run makes one after another, and the numbers that they compute."""

    operations: float
    numbers: float

    @property
    def is_wide(self) -> bool:
        """Neither small nor sequential."""
        return self.numbers >= max(_LEAST_NUMBERS, _NUMBERS_PER_LAUNCH * self.operations)


def size_of(jaxpr: Any) -> Size:
    known: dict[int, Size] = {}

    def of_program(jaxpr: Any) -> Size:
        if id(jaxpr) not in known:
            known[id(jaxpr)] = _total([*map(of_step, jaxpr.eqns)])
        return known[id(jaxpr)]

    def of_step(step: Any) -> Size:
        name, options = step.primitive.name, step.params
        if not (inner := [*map(of_program, jaxprs_in_params(options))]) or "scatter" in name:
            return Size(1, _numbers(step))
        passes = options["length"] if name == "scan" else _PASSES if name == "while" else 1
        lanes = math.prod(size for size, _ in options["axes"]) if name == "lanewise" else 1
        operations, numbers = _total(inner)
        return Size(passes * operations, passes * lanes * numbers)

    return of_program(getattr(jaxpr, "jaxpr", jaxpr))


def _total(sizes: list[Size]) -> Size:
    return Size(sum(x.operations for x in sizes), sum(x.numbers for x in sizes))


def _numbers(step: Any) -> float:
    numbers = sum(getattr(x.aval, "size", 1) for x in step.outvars)
    if step.primitive.name != "dot_general":
        return numbers
    summed = math.prod(step.invars[0].aval.shape[i] for i in step.params["dimension_numbers"][0][0])
    return numbers * (1 + summed / _PRODUCT_SPEED)
