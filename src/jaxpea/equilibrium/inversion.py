"""Rearrange an equation into a formula for a variable that it reads once."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from jaxpea.equilibrium.program import Inputs, Program

# By operation and place of the unknown operand: that operand, from the result and the other one.
_INVERSES: dict[tuple[str, int], Callable[..., Any]] = {
    ("add", 0): lambda result, other: result - other,
    ("add", 1): lambda result, other: result - other,
    ("sub", 0): lambda result, other: result + other,
    ("sub", 1): lambda result, other: other - result,
    ("mul", 0): lambda result, other: result / other,
    ("mul", 1): lambda result, other: result / other,
    ("div", 0): lambda result, other: result * other,
    ("div", 1): lambda result, other: other / result,
    ("neg", 0): lambda result: -result,
    ("exp", 0): jnp.log,
    ("log", 0): jnp.exp,
    ("convert_element_type", 0): lambda result: result,
}


class Inversion(NamedTuple):
    """The operations that lead from an equation's residual down to the variable."""

    program: Program
    variable: str
    equation: str
    path: tuple[tuple[str, int, tuple[Any, ...]], ...]

    @classmethod
    def of(cls, program: Program, variable: str, equation: str) -> "Inversion | None":
        var, path = program.output[equation], []
        shape = program.outputs.shape[equation]
        while not isinstance(var, Literal) and _is_real(var, shape):
            if var not in program.maker:
                found = program.input.get(var) == ("now", variable)
                return cls(program, variable, equation, tuple(path)) if found else None
            step = program.maker[var]
            places = [
                i for i, x in enumerate(step.invars) if ("now", variable) in program.inputs_of(x)
            ]
            if len(places) != 1 or (step.primitive.name, places[0]) not in _INVERSES:
                return None
            others = tuple(x for i, x in enumerate(step.invars) if i != places[0])
            path.append((step.primitive.name, places[0], others))
            var = step.invars[places[0]]
        return None

    def __call__(self, inputs: Inputs) -> Array:
        values = iter(self.program.run(inputs, [x for *_, others in self.path for x in others]))
        result = 0.0
        for operation, place, others in self.path:
            result = _INVERSES[operation, place](result, *(next(values) for _ in others))
        return jnp.broadcast_to(result, self.program.outputs.shape[self.equation])

    def never_divides_by_zero(self, nonzero: Collection[str]) -> bool:
        """A parameter may be set to zero, and then another equation determines the variable."""
        return all(
            _is_nonzero(self.program, others[0], nonzero)
            for operation, place, others in self.path
            if operation == "mul" or (operation, place) == ("div", 1)
        )

    def stays_in_range(self, signed: Collection[str]) -> bool:
        """Whether the formula is defined, and keeps the variable's sign if it has one, wherever
        the variables that it reads keep theirs."""
        zero, one_sign = True, False
        for operation, place, others in self.path:
            others_keep = all(_keeps_sign(self.program, x, signed) for x in others)
            if (operation == "exp" or (operation, place) == ("div", 1)) and not one_sign:
                return False
            if operation in ("add", "sub") and not _is_zero(others[0]):
                zero, one_sign = False, zero and others_keep
            elif operation in ("exp", "log"):
                zero, one_sign = False, operation == "log"
            else:
                one_sign &= others_keep
        return one_sign or self.variable not in signed


def _is_real(var: Any, shape: tuple[int, ...]) -> bool:
    return var.aval.shape == shape and jnp.issubdtype(var.aval.dtype, jnp.floating)


def _is_zero(var: Any) -> bool:
    return isinstance(var, Literal) and not np.any(var.val)


def _keeps_sign(program: Program, var: Any, signed: Collection[str]) -> bool:
    reads = program.deciding_sign(var)
    return reads is not None and all(g in ("now", "lag") and name in signed for g, name in reads)


def _is_nonzero(program: Program, var: Any, nonzero: Collection[str]) -> bool:
    pending = [var]
    while pending:
        var = pending.pop()
        operation = program.operation(var)
        if isinstance(var, Literal):
            if not np.all(var.val):
                return False
        elif operation in ("mul", "neg", "convert_element_type"):
            pending.extend(program.maker[var].invars)
        elif operation in ("div", "pow", "integer_pow", "sqrt"):
            pending.append(program.maker[var].invars[0])
        elif operation != "exp":
            group, name = program.input.get(var, ("", ""))
            if group not in ("now", "lag") or name not in nonzero:
                return False
    return True
