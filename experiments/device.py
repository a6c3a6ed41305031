"""Run the same jobs on JAX's device and on two CPU cores, compare the results, and time both.

python experiments/device.py [--float32] [--only JOB ...]

It ends within 8 minutes, with status 1 if a job failed or the results differ. Each job has a
process of its own, so a first time includes tracing and compiling, and one failure loses no other.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).parents[1] / "examples"
LONGEST, LONGEST_JOB, LONGEST_REPEATS = 460, 150, 45
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
# With cores to spare, the two sides run at once and do not slow each other.
ROOMY = len(CORES) >= 4


def solve(jax, pea):
    model = pea.load(EXAMPLES / "growth.mod")
    # So many solves pay for compiling the whole of one.
    return lambda: pea.solve(model).policy({"k": np.array([30.0, 45.0])})["c"], 200


def batch(jax, pea):
    model, ranges = pea.models.growth(), dict(gamma=(1, 5), rho=(0.8, 0.97), sigma=(0.005, 0.02))
    statistics = {"c": lambda solution: solution.policy({"k": 38.0})["c"]}
    options = dict(sobol=ranges, count=10_000, statistics=statistics, progress=False)
    return lambda: pea.sweep(model, **options)["c"].to_numpy(), 1


def gradient(jax, pea):
    model = pea.load(EXAMPLES / "growth.mod")
    slopes = jax.jit(jax.grad(lambda values: pea.solve(model, values).moments().std["c"]))
    return lambda: jax.tree.leaves(slopes({"gamma": 2.0, "rho": 0.95, "beta": 0.99})), 5


def countries(jax, pea):
    model = pea.models.multicountry(100)
    return lambda: pea.solve(model).policy({"k": np.linspace(0.95, 1.05, 100)})["k"], 30


def likelihood(jax, pea):
    model = pea.load(EXAMPLES / "zero_bound.mod")
    solution = pea.solve(model)
    return lambda: pea.estimation.log_likelihood(solution), 5


JOBS = {x.__name__: x for x in (solve, batch, gradient, countries, likelihood)}
TITLES = dict(
    solve="a solve of growth.mod",
    batch="a sweep of 10,000 solves of `growth`",
    gradient="the gradient of a moment, under `jit`",
    countries="a solve of 100 countries",
    likelihood="the likelihood of zero_bound.mod",
)


def measure(name, float32):
    """In the job's own process. The warm time is the least of the later ones."""
    import jax

    import jaxpea as pea

    jax.config.update("jax_enable_x64", not float32)
    (call, repeats), times, values = JOBS[name](jax, pea), [], []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        values.append(np.ravel(call()).tolist())
        times.append(time.perf_counter() - start)
        if sum(times[1:-1]) > LONGEST_REPEATS:
            break
    device = f"{jax.device_count()} × {jax.devices()[0].device_kind}, JAX {jax.__version__}"
    report = dict(first=times[0], warm=min(times[1:]), values=[values[0], values[-1]])
    print(json.dumps(report | {"device": device}))


def on(side, name, float32, end):
    """The report of a job, or why there is none."""
    command = [sys.executable, __file__, "--side", side, "--only", name, *["--float32"] * float32]
    environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if side == "cpu" else {})
    # The process inherits this thread's cores, and its libraries size their pools by them.
    if CORES:
        os.sched_setaffinity(0, CORES[-2:] if side == "cpu" else CORES[:-2] if ROOMY else CORES)
    seconds = min(LONGEST_JOB, end - time.monotonic())
    try:
        done = subprocess.run(command, env=environment, capture_output=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return "out of time"
    if done.returncode:
        sys.stderr.buffer.write(done.stderr[-3000:])
        return f"failed with status {done.returncode}"
    return json.loads(done.stdout.splitlines()[-1])


def gap(reports):
    """The largest relative gap from the CPU's first result. It is NaN if a result is."""
    if any(isinstance(x, str) for x in reports):
        return np.nan
    values = np.concatenate([x["values"] for x in reports])
    return np.max(np.abs(values / values[0] - 1))


def shown(report):
    return report if isinstance(report, str) else "{first:.3g} s, {warm:.3g} s".format(**report)


def compare(names, float32):
    end = time.monotonic() + LONGEST
    backend = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    backend = subprocess.check_output(backend, text=True).strip()
    sides, float32 = ["cpu"] + ["device"] * (backend != "cpu"), float32 or backend == "tpu"
    if backend == "cpu":
        print("JAX finds no accelerator, so the CPU's last result is compared with its first.\n")
    print(
        "| job | two CPU cores: first, warm |", f"{backend}: first, warm |" * len(sides[1:]), end=""
    )
    print(" largest gap |\n" + "|---" * (2 + len(sides)) + "|")
    gaps, devices = [], set()
    with ThreadPoolExecutor(1 + ROOMY) as pool:
        for name in names:
            reports = [*pool.map(lambda side, name=name: on(side, name, float32, end), sides)]
            gaps.append(gap(reports))
            devices |= {x["device"] for x in reports if not isinstance(x, str)}
            cells = TITLES[name], *map(shown, reports), f"{gaps[-1]:.0e}"
            print("|", " | ".join(cells), "|", flush=True)
    print(f"\n{'; '.join(sorted(devices))}; float{32 if float32 else 64}")
    return np.all(np.array(gaps) < (1e-2 if float32 else 1e-6))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true", help="the default on a TPU")
    parser.add_argument("--only", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--side", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not arguments.side:
        sys.exit(not compare(arguments.only, arguments.float32))
    measure(*arguments.only, arguments.float32)
