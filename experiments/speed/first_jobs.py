"""One job of a new process, for any version of jaxpea: `python first_jobs.py JOB [MODEL]`."""

import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxpea as pea

GROWTH = Path(__file__).parents[2] / "examples" / "growth.mod"


def results():
    solution = pea.solve(pea.load(GROWTH))
    return solution.moments(), solution.irf("e"), solution.accuracy()


def gradient():
    model = pea.load(GROWTH)
    return jax.grad(lambda gamma: pea.solve(model, {"gamma": gamma}).moments().std["c"])(2.0)


def calibrate():
    targets = {"mean(k)": 36.0, "std(c)": 0.1}
    return pea.calibrate(pea.load(GROWTH), targets=targets, free=["beta", "sigma"])


def estimate():
    surprises, z = 0.012 * np.random.default_rng(0).standard_normal(400), [0.0]
    for surprise in surprises:
        z.append(0.93 * z[-1] + surprise)
    return pea.estimate(pea.load(GROWTH), data={"z": np.array(z)}, free=["rho", "sigma"])


def solves(model, count):
    times = []
    for _ in range(count):
        start = time.perf_counter()
        pea.solve(model).coefficients.block_until_ready()
        times.append(time.perf_counter() - start)
    return times


def ten():
    """It prints the time of the first solve, and of the first ten."""
    times = solves(pea.load(GROWTH), 10)
    print(times[0], sum(times))


def warm():
    """For each line that it reads, it prints the median time of some warm solves."""
    name = sys.argv[2]
    model = pea.load(GROWTH) if name == GROWTH.name else getattr(pea.models, name)()
    solves(model, 200)  # They pay for compiling.
    for _ in sys.stdin:
        print(np.median(solves(model, 15)), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(globals()[sys.argv[1]]())
