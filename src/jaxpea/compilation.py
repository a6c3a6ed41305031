"""`jax.jit`, with the settings that every jaxpea program wants."""

import functools
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxpea.arrays import is_traced

P = ParamSpec("P")
R = TypeVar("R")

# On programs of many small kernels, XLA's older CPU emitters compile in half the time.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# A batched LAPACK call of jaxlib 0.10 blocks its thread while others of the same pool work for it.
# With one thread a core, as many such calls as cores wait for each other for ever.
if "NPROC" not in os.environ:
    os.environ.setdefault("PJRT_NPROC", str(2 * cores() + 4))


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Float32 products would otherwise use TF32 on a GPU and bfloat16 on a TPU."""

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


def compiled(*static: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        precise = full_precision(function)
        plain = jax.jit(precise, static_argnames=static)
        tuned = jax.jit(precise, static_argnames=static, compiler_options=_CPU_OPTIONS)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            if not is_traced((args, kwargs)):
                try:
                    return tuned(*args, **kwargs)
                except (ValueError, jax.errors.JaxRuntimeError) as error:
                    # Options are refused inside another jit, and by an XLA that lacks them.
                    if not any(word in str(error) for word in ("compiler_options", *_CPU_OPTIONS)):
                        raise
            return plain(*args, **kwargs)

        return call

    return decorate
