"""Time gradients against values, and a sweep against its size.

python experiments/gradients_and_sweeps.py [--float32]
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxpea as pea

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--float32", action="store_true", help="the default on a TPU")
parser.add_argument("--sweep", type=int, help=argparse.SUPPRESS)
arguments = parser.parse_args()
growth = pea.models.growth()


def precision():
    single = arguments.float32 or jax.default_backend() == "tpu"
    jax.config.update("jax_enable_x64", not single)


def seconds(*calls, repeats=15):
    """The median warm time of each call. They take turns, so a slow spell hits all alike."""
    times = []
    for _ in range(repeats + 1):
        for call in calls:
            start = time.perf_counter()
            jax.block_until_ready(call())
            times.append(time.perf_counter() - start)
    return np.median(np.reshape(times, (-1, len(calls)))[1:], axis=0)


def sweep(count):
    ranges = dict(gamma=(1, 5), rho=(0.8, 0.97), sigma=(0.005, 0.02))
    assert pea.sweep(growth, sobol=ranges, count=count, progress=False)["converged"].all()


if arguments.sweep:
    precision()
    sweep(1024)
    start = time.perf_counter()
    sweep(arguments.sweep)
    took = time.perf_counter() - start
    (single,) = seconds(lambda: pea.solve(growth, {"gamma": 3.0}).coefficients, repeats=400)
    print(took, single, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    sys.exit()

# Peak memory is a figure of a whole process, and an accelerator serves one process at a time.
small, large = (
    np.array(subprocess.check_output([sys.executable, *sys.argv, "--sweep", n]).split(), float)
    for n in ("1024", "10240")
)
precision()
print(f"{jax.device_count()} × {jax.devices()[0].device_kind}, {jax.numpy.zeros(1).dtype}")
print(f"growth: log10 mean error {pea.solve(growth).accuracy(units='c').log10_mean:.1f}")
print(
    f"A sweep of 1,024 draws: {small[0] / 1.024:.2f} ms a model, which is "
    f"{small[0] / 1024 / small[1]:.2f} of a warm single solve.\nTen times the draws: "
    f"{large[0] / small[0]:.1f} times as long, and {large[2] / small[2]:.2f} times the peak memory."
)
general = pea.load(Path(__file__).parent.parent / "examples" / "growth.py")
RESULTS = {
    "a policy": lambda solution: solution.policy({"k": 38.0, "z": 0.01})["c"],
    "a moment": lambda solution: solution.moments().std["c"],
}
print("| result | value | gradient for 6 parameters | ratio |\n|---|---|---|---|")
for form, model in {"closed form": growth, "general form": general}.items():
    for name, result in RESULTS.items():

        def function(values, model=model, result=result):
            return result(pea.solve(model, values))

        values = jax.device_put(model.parameters)
        pair = jax.jit(function), jax.jit(jax.value_and_grad(function))
        value, slope = seconds(*(lambda f=f, values=values: f(values) for f in pair))
        print(
            f"| {name}, {form} | {1e3 * value:.1f} ms | {1e3 * slope:.1f} ms "
            f"| {slope / value:.1f} |",
            flush=True,
        )
