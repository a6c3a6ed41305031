"""What the readers of JAX's traced programs need to know, in every version of JAX."""

from typing import Any

CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
"""By operation, the parameter that holds the program which it runs."""
SOLVE = "_by_elimination"
"""A program of this name solves linear systems, which lets the interpreter call NumPy for it."""


def scan_counts(step: Any) -> tuple[int, int]:
    """The numbers of a scan's fixed and carried arguments. Only a series has one axis more."""
    body = step.params["jaxpr"]
    given, carried = (
        sum(var.aval.ndim == own.ndim for var, own in zip(*pair, strict=True))
        for pair in ((step.invars, body.in_avals), (step.outvars, body.out_avals))
    )
    return given - carried, carried
