"""The device that JAX computes on, and the host beside it."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpea.runtime.tracers import is_traced

R = TypeVar("R")

_CPU_CACHE = 2**19
# The bytes of an accelerator's memory for each number in a chunk, whose intermediates are many.
_BYTES_PER_NUMBER = 2048
# For version 2 of Linux's control groups and for version 1: a controller, its folder and its file.
_GROUPS = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}
_ROOT = Path("/")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# A batched LAPACK call of jaxlib 0.10 blocks its thread while others of the same pool work for it.
# With one thread a core, as many such calls as cores wait for each other for ever.
if "NPROC" not in os.environ:
    os.environ.setdefault("PJRT_NPROC", str(2 * cores() + 4))


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    is_device = chosen is not None and not isinstance(chosen, str)
    return chosen if is_device else jax.local_devices(backend=chosen)[0]


def has_accelerator() -> bool:
    """False also inside `jax.default_device` of a CPU."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) != "cpu"


def host() -> Any:
    """The CPU beside an accelerator. None without one, or if JAX_PLATFORMS leaves the CPU out."""
    if has_accelerator():
        with contextlib.suppress(RuntimeError):
            return jax.local_devices(backend="cpu")[-1]
    return None


def on_host() -> contextlib.AbstractContextManager[Any]:
    return contextlib.nullcontext() if (cpu := host()) is None else jax.default_device(cpu)


def by_device(on_cpu: Callable[..., R], elsewhere: Callable[..., R], *arguments: Any) -> R:
    """One result by two methods. The second is not even traced unless there is an accelerator."""
    if not has_accelerator():
        return on_cpu(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)


def fetched(tree: Any) -> Any:
    """In NumPy, after one wait for the whole tree. One that is traced stays as it is."""
    leaves, shape = jax.tree.flatten(tree)
    if is_traced(leaves):
        return tree
    # On a CPU there is nothing to copy, and `device_get` would take ten times as long.
    return shape.unflatten(map(np.asarray, jax.device_get(leaves) if has_accelerator() else leaves))


def kept_on_host(tree: Any) -> Any:
    """As JAX's arrays, which move to an accelerator when a program there needs them."""
    with on_host():
        return jax.device_put(tree)


def numbers_at_once() -> int:
    """The size of a chunk of work: what stays in a CPU's cache, or what fills an accelerator."""
    return max(_CPU_CACHE, memory() // _BYTES_PER_NUMBER) if has_accelerator() else _CPU_CACHE


def memory() -> int:
    """The accelerator's bytes, or the least of the machine's, the container's and the job's."""
    if limit := (default_device().memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):  # Windows
        return 16 * 2**30
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_group_limits()]
    limits += [resource.getrlimit(x)[0] for x in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    # A cluster may enforce a job's memory by watching it, with no control group.
    job = os.environ.get
    limits += [2**20 * int(job("SLURM_MEM_PER_NODE", 0))]
    limits += [2**20 * int(job("SLURM_MEM_PER_CPU", 0)) * int(job("SLURM_CPUS_ON_NODE", 0))]
    return min(x for x in limits if x > 0)


def _group_limits() -> Iterator[int]:
    """Those of this process's control group and of each group above it."""
    with contextlib.suppress(OSError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _GROUPS:
                (folder, file), own = _GROUPS[controller], Path(group.lstrip("/"))
                for place in (own, *own.parents):
                    with contextlib.suppress(OSError, ValueError):  # "max" is no limit.
                        yield int((_ROOT / "sys/fs/cgroup" / folder / place / file).read_text())
