"""The options with which XLA compiles, as measured on a CPU and on a GPU."""

import functools
from typing import Any

import jax

from jaxpea.runtime.devices import on_host

Options = tuple[tuple[str, Any], ...]

JOINS_KERNELS = jax.__version_info__ < (0, 12)
"""Later, a joined kernel gains nothing, and a large one can abort the compiler."""
_HAS_OLDER_EMITTERS = jax.__version_info__ < (0, 11)

SMALL_WORK = 4e7
"""The most numbers that a small program computes in a run."""

# On programs of many small kernels, XLA's older emitters compile in half the time, and its own
# loops run faster than calls of the YNN library.
_ALWAYS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_cpu_prefer_vector_width", 512),
)
# Handing a small kernel to other threads takes longer than running it. The passes over loops take
# a third of the compiling, and do not repay it.
SKIPPED_PASSES = (
    "cpu-parallel-task-assigner",
    "while-loop-invariant-code-motion",
    "post_scatter_expansion_simplification",
)

_ON_A_GPU = (
    # Timing many versions of each kernel would be most of a first call, and gains little here.
    ("xla_gpu_autotune_level", 0),
    ("xla_gpu_enable_triton_gemm", False),
    # It would skip a model's rounding to float32, which the host makes.
    ("xla_allow_excess_precision", False),
)


def options_for_accelerator() -> Options:
    return _ON_A_GPU if jax.default_backend() == "gpu" else ()


def options_for(work: float) -> Options:
    """On a CPU."""
    return _offered(_wanted(work))


def _wanted(work: float) -> Options:
    if work > SMALL_WORK:
        return _ALWAYS
    skipped = "xla_disable_hlo_passes", ",".join(SKIPPED_PASSES)
    return *_ALWAYS, skipped, ("xla_cpu_parallel_codegen_split_count", 4)


@functools.cache
def _offered(options: Options) -> Options:
    """Later versions of XLA lack some of the options, such as the older emitters."""
    return options if _HAS_OLDER_EMITTERS else tuple(filter(_is_known, options))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        with on_host():
            jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
