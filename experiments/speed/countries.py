"""Many countries, each size in a process of its own, beside the published maximum errors."""

import concurrent.futures
import multiprocessing
import re
import warnings
from pathlib import Path

import euler
import jax
from speed import timing

import jaxpea as pea

# Judd, Maliar and Maliar (2011).
PUBLISHED = {2: -5.50, 10: -4.20, 20: -3.99, 100: -3.04, 200: -3.10}
CASES = [(n, None) for n in PUBLISHED] + [(20, pea.Polynomial(1))]


def measure(case):
    jax.config.update("jax_enable_x64", True)
    # The nodes of the scoring rule lie far beyond the fitted points.
    warnings.filterwarnings("ignore", "This query leaves")
    countries, psi = CASES[case]
    solve = timing.quiet_solve(pea.models.multicountry(countries), psi=psi)
    (first, _), (second, solution) = timing.once(solve), timing.once(solve)
    assert solution.converged, solution.message
    errors = euler.summary(euler.country_errors(solution), 2)
    psi = solution.psi
    name = f"degree {psi.degree}" if hasattr(psi, "degree") else f"network of width {psi.width}"
    # getrusage would count the parent's memory too.
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e6
    times = timing.shown(first), timing.shown(second)
    return countries, name, errors, PUBLISHED[countries], *times, f"{peak:.1f} GB"


def run(_):
    timing.header(
        "countries", "ψ", "errors", "published", "first solve", "second solve", "peak memory"
    )
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        for cells in pool.map(measure, range(len(CASES))):
            timing.row(*cells)
