"""Clocks and tables for the benchmark."""

import time
from pathlib import Path

import jax
import numpy as np

from jaxpea.solver.method import Choices
from jaxpea.solver.run import Task, attempted

EXAMPLES = Path(__file__).parents[2] / "examples"


def once(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def settle(call):
    """Repeat a call until it has paid for compiling: a small solve takes about a hundred times."""
    spent = 0
    for _ in range(200):
        if (spent := spent + once(call)[0]) > 25:
            break


def warm(call, budget=2.0):
    """The median time of a settled call, over about `budget` seconds."""
    settle(call)
    times = []
    while len(times) < 3 or sum(times) < budget:
        times.append(once(call)[0])
    return np.median(times)


def shown(seconds):
    return f"{1000 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    row(*cells)
    print("|---" * len(cells) + "|")


def quiet_solve(model, **options):
    """A call that makes one attempt, and does not go on to measure the error as `pea.solve` may."""
    task = Task(model._structure, model._settings(None))
    return lambda: attempted(task, Choices(**options))
