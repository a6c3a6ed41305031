"""Join the processes of a sweep, on several hosts or on one."""

import os
import re
from collections.abc import Mapping

import jax

from jaxpea.errors import InputError


def join(
    coordinator: str | None, processes: int | None, process: int | None, bind: str | None
) -> None:
    if (coordinator, processes, process, bind) == (None, None, None, None):
        return
    if (bind := bind or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")) is not None:
        _check_address("--bind", bind)
    if coordinator == "slurm":
        if "SLURM_STEP_NODELIST" not in os.environ:
            raise InputError("--coordinator slurm needs to be started by srun.")
        jax.distributed.initialize(
            cluster_detection_method="slurm",
            local_device_ids=gpus_of_task(os.environ),
            coordinator_bind_address=bind,
        )
        return
    if coordinator is None or processes is None or process is None or process >= processes:
        raise InputError("Give --coordinator HOST:PORT, --processes N, and a --process below N.")
    _check_address("--coordinator", coordinator)
    jax.distributed.initialize(
        coordinator,
        processes,
        process,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind or coordinator,
    )


def _check_address(flag: str, address: str) -> None:
    if not re.fullmatch(r".*:[0-9]+", address):
        raise InputError(f"{flag} {address}: write it as HOST:PORT.")


def gpus_of_task(environment: Mapping[str, str]) -> list[int] | None:
    """This SLURM task's share of the GPUs that it sees. JAX alone would give it just one."""
    listed = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    if not listed or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    visible, tasks = list(range(len(listed.split(",")))), _tasks_on_node(environment)
    own = environment.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]
    # SLURM may already have shown each task its own GPUs alone.
    if own == str(len(visible)) or len(visible) < tasks:
        return visible
    if len(visible) % tasks:
        raise InputError(
            f"{tasks} tasks cannot share this node's {len(visible)} GPUs evenly. "
            "Start srun with --ntasks-per-node=1."
        )
    return visible[int(environment["SLURM_LOCALID"]) :: tasks]


def _tasks_on_node(environment: Mapping[str, str]) -> int:
    """From a list such as 2(x3),1, in which three nodes have two tasks each."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment["SLURM_STEP_TASKS_PER_NODE"])
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    return counts[int(environment["SLURM_NODEID"])]
