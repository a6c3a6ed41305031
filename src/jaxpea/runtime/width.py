"""Whether a program has the width to gain from an accelerator."""

import math
from typing import Any, NamedTuple

from jax.extend.core import jaxprs_in_params

# Launching an operation on an H100 takes about as long as a CPU takes for so many numbers.
_NUMBERS_PER_LAUNCH = 2048
# A smaller program saves less than it takes to send its arguments and to wait for it.
_LEAST_NUMBERS = 1e7
_NUMPYS_NUMBERS_PER_SECOND = 1e9
# The passes that a loop of unknown length is taken to make.
_PASSES = 3
# The multiplications that a library's matrix product makes in the time of one plain operation.
_PRODUCT_SPEED = 16
_FACTORING = "cholesky", "eigh", "lu", "qr", "solve", "triangular_solve"


class Size(NamedTuple):
    """The operations that a run makes one after another, and the numbers that they compute."""

    operations: float
    numbers: float

    @property
    def suits_accelerator(self) -> bool:
        """Neither small nor sequential, so that it runs faster there once it is compiled."""
        return self.numbers >= max(_LEAST_NUMBERS, _NUMBERS_PER_LAUNCH * self.operations)

    @property
    def seconds_to_save(self) -> float:
        """By one run on an accelerator, in place of one in NumPy."""
        return self.suits_accelerator * self.numbers / _NUMPYS_NUMBERS_PER_SECOND

    @property
    def is_wide(self) -> bool:
        """Its first few runs repay the seconds that compiling for an accelerator takes."""
        return self.seconds_to_save >= 1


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
    if step.primitive.name in _FACTORING:
        return numbers * (1 + step.invars[0].aval.shape[-1] / _PRODUCT_SPEED)
    if step.primitive.name != "dot_general":
        return numbers
    summed = math.prod(step.invars[0].aval.shape[i] for i in step.params["dimension_numbers"][0][0])
    return numbers * (1 + summed / _PRODUCT_SPEED)
