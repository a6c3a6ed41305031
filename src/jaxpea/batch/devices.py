"""Spread the points of a sweep over cores, devices and hosts."""

import collections
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxpea.batch.lanes import Approach, Job, Lanes, solve_chunk
from jaxpea.dynamics.ergodic import BURN_IN, CHAINS, PERIODS
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.names import Layout
from jaxpea.errors import InputError
from jaxpea.numerics.arrays import real
from jaxpea.runtime import cores, deadline, memory
from jaxpea.solver.defaults import complete


class Workers:
    """Several devices share each chunk. On one CPU device, each core takes chunks of its own."""

    def __init__(
        self, job: Job, layout: Layout, settings: Settings, approach: Approach, chunk: int | None
    ) -> None:
        structure, devices = job.structure, jax.devices()
        method = complete(structure, approach.choices)
        solve = method.route.size(structure, method).bytes
        columns = 4 * (structure.variables.size + structure.shocks.size) * bool(job.measures.names)
        lane = solve + columns * CHAINS * (BURN_IN + PERIODS) * real().itemsize
        fitting = max(1, memory() // (3 * lane))
        self._job, self._layout, self._settings, self._approach = job, layout, settings, approach
        self._devices, self._together = len(devices), devices[0].platform != "cpu"
        self._mesh = Mesh(devices, ("lanes",), (AxisType.Auto,)) if len(devices) > 1 else None
        self._threads = 1 if self._mesh or self._together else min(cores(), fitting)
        if chunk is not None:
            self._width = -(-chunk // len(devices))
        elif self._together:
            self._width = min(fitting, 4096)
        else:
            # A CPU solves one lane at a time, and its memory stands in for the time that it takes.
            self._width = int(np.clip(2**25 // solve, 1, 32))
        self._width = int(from_first_host(np.int32(self._width)))

    def solve(
        self, rows: np.ndarray, values: np.ndarray, origins: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each chunk's rows and results, as it finishes. `origins` belong to `rows`, in order.

        After a time limit no chunk begins, and TimeUp follows those that were under way.
        """
        if not len(rows):
            return
        share = -(-len(rows) // (self._devices * self._threads))
        width = min(self._width, 1 << (share - 1).bit_length()) if self._together else self._width
        size, double = self._devices * min(width, share), real() == np.float64
        # An empty chunk compiles the program once, and not in every thread.
        compiling, ready = threading.Lock(), threading.Event()

        def work(start: int) -> tuple[np.ndarray, np.ndarray]:
            part = slice(start, start + size)
            count = len(rows[part])
            # Points are dealt out in turn, so that every device has its share of a short chunk.
            dealt = np.arange(width * self._devices).reshape(width, -1).T.ravel()
            at = np.minimum(dealt, count - 1)
            lanes = Lanes(
                values[rows[part]][at],  # pyright: ignore[reportArgumentType]
                None if origins is None else origins[part][at],  # pyright: ignore[reportArgumentType]
                dealt < count,  # pyright: ignore[reportArgumentType]
            )
            with jax.enable_x64(double):
                with compiling:
                    if self._threads > 1 and not ready.is_set():
                        self._run(lanes._replace(active=dealt < 0))
                        ready.set()
                return rows[part], self._run(lanes)[np.argsort(dealt)[:count]]

        waiting = collections.deque(range(0, len(rows), size))
        if self._threads == 1:
            for start in waiting:
                require_time()
                yield work(start)
            return
        # A chunk in the queue keeps the threads busy, but might begin after a time limit.
        most = self._threads + (not deadline.is_set())
        with ThreadPoolExecutor(self._threads) as pool:
            running = set()
            while waiting or running:
                while waiting and len(running) < most and not deadline.has_passed():
                    running.add(pool.submit(work, waiting.popleft()))
                if not running:
                    raise deadline.TimeUp
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in finished)

    def _run(self, lanes: Lanes) -> np.ndarray:
        settings, approach = self._settings, self._approach
        if self._mesh is not None:
            whole = NamedSharding(self._mesh, PartitionSpec())
            settings, approach = _placed((settings, approach), whole)
            lanes = _placed(lanes, NamedSharding(self._mesh, PartitionSpec("lanes")))
        results = solve_chunk(
            self._job, self._layout, self._mesh, self._together, settings, approach, lanes
        )
        return np.asarray(results.addressable_data(0))


def _placed(tree: Any, sharding: NamedSharding) -> Any:
    def place(leaf: Any) -> jax.Array:
        return jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__)

    return jax.tree.map(place, tree)


def require_time() -> None:
    """Raise TimeUp on all hosts at once, by the clock of the first."""
    if from_first_host(np.bool_(deadline.has_passed())):
        raise deadline.TimeUp


def on_first_host(folder: Path, use: Callable[[], None]) -> None:
    """Only the first host uses the folder. If it cannot, the others must not wait for it."""
    refusal = None
    try:
        if jax.process_index() == 0:
            use()
    except (InputError, OSError) as error:
        refusal = error
    if from_first_host(np.bool_(refusal is not None)):
        raise refusal or InputError(f"{folder}: the first process refused it, and says why.")


def from_first_host(tree: Any) -> Any:
    if jax.process_count() == 1:
        return tree
    from jax.experimental.multihost_utils import broadcast_one_to_all

    return jax.tree.map(np.array, broadcast_one_to_all(tree))
