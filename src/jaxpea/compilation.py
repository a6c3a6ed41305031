"""`jax.jit`, with the settings that every jaxpea program wants."""

import dataclasses
import functools
import inspect
import os
import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import jax

from jaxpea.arrays import is_traced

if TYPE_CHECKING:
    from jaxpea.shelf import Shelf

P = ParamSpec("P")
R = TypeVar("R")
Options = tuple[tuple[str, Any], ...]

# On programs of many small kernels, XLA's older emitters compile in half the time, and its own
# loops run faster than calls of the YNN library.
_ALWAYS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_cpu_prefer_vector_width", 512),
)
# Handing a small kernel to other threads takes longer than running it. The passes over loops take
# a third of the compiling, and only the last, which lets a tiny loop become one kernel, repays it.
_SKIPPED = (
    "cpu-parallel-task-assigner",
    "while-loop-invariant-code-motion",
    "post_scatter_expansion_simplification",
    "simplify-while-loops",
)
_MOST_SMALL = 4e7


@dataclasses.dataclass
class Process:
    """What the command line knows of its process. In a `one_shot` one, programs run about once."""

    shelf: "Shelf | None" = None
    one_shot: bool = False


process = Process()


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


def _options(work: float) -> Options:
    if work > _MOST_SMALL:
        return _ALWAYS
    hasty = is_unoptimised(work)
    return (
        *_ALWAYS,
        ("xla_disable_hlo_passes", ",".join(_SKIPPED if hasty else _SKIPPED[:-1])),
        ("xla_cpu_parallel_codegen_split_count", 4),
        *[("xla_backend_optimization_level", 0)] * hasty,
    )


@functools.cache
def _offered(options: Options) -> Options:
    """Later versions of XLA lack some of the options, such as the older emitters."""

    def is_known(option: tuple[str, Any]) -> bool:
        try:
            jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return options if jax.__version_info__ < (0, 11) else tuple(filter(is_known, options))


def is_unoptimised(work: float) -> bool:
    """Optimising a small program takes far longer than one run of it saves."""
    return process.one_shot and work <= _MOST_SMALL


def compiled(
    *static: str, work: Callable[..., float] | None = None
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """`work` estimates from the arguments how many numbers a run computes. By default that is
    ten for each number in them."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        precise, signature = full_precision(function), inspect.signature(function)

        def jit(function: Callable[..., R], options: Options) -> Any:
            return jax.jit(function, static_argnames=static, compiler_options=dict(options) or None)

        jitted = functools.cache(functools.partial(jit, precise))

        def afresh(options: Options) -> Any:
            """A new name evades JAX's cache, whose programs lose their code if stored again."""
            renamed = full_precision(function)
            renamed.__name__ += f"_{uuid.uuid4().hex}"
            return jit(renamed, options)

        def shelved(options: Options, arguments: dict[str, Any]) -> Callable[..., R] | None:
            assert process.shelf is not None
            leaves, tree = jax.tree.flatten({k: x for k, x in arguments.items() if k not in static})
            name = function.__module__, function.__qualname__, options, tree
            types = ((x.shape, str(x.dtype)) for x in map(jax.typeof, leaves))
            name += (*(arguments.get(k) for k in static), *types)
            quick = dict(options).get("xla_backend_optimization_level") == 0
            return process.shelf.program(
                name, lambda: afresh(options).lower(**arguments), quick=quick
            )

        def tuned(options: Options, args: Any, kwargs: Any) -> R:
            if process.shelf is not None and _outside_transformations():
                arguments = signature.bind(*args, **kwargs).arguments
                if program := shelved(options, arguments):
                    return program(**{k: x for k, x in arguments.items() if k not in static})
            return jitted(options)(*args, **kwargs)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            if not is_traced(leaves := jax.tree.leaves((args, kwargs))):
                sizes = (getattr(leaf, "size", 1) for leaf in leaves)
                options = _offered(_options(work(*args, **kwargs) if work else 10 * sum(sizes)))
                try:
                    return tuned(options, args, kwargs)
                except (ValueError, jax.errors.JaxRuntimeError) as error:
                    # Options are refused inside another jit, and by a backend that lacks them.
                    if not any(word in str(error) for word in ("compiler_options", *dict(options))):
                        raise
            return jitted(())(*args, **kwargs)

        return call

    return decorate


def _outside_transformations() -> bool:
    return not is_traced(jax.device_put(0))
