"""Solve model files with no option set, and print the figures of docs/performance.md#hard-models.

python experiments/hard_models/solve.py MODEL_FILE ... [--seeds 8] [--no-command]

Each file is solved by a cold command, and then from each seed. Run it on an idle machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxpea as pea

PERIODS = 1_000_000


def cold_command(path: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "jaxpea", "solve", str(path)]
        start = time.perf_counter()
        subprocess.run(
            command, env=os.environ | {"XDG_CACHE_HOME": cache}, check=True, capture_output=True
        )
        return time.perf_counter() - start


def unsolved_periods(solution: pea.Solution) -> int:
    """A period without a solution leaves all later ones NaN as well."""
    path = solution.simulate(PERIODS)
    return int(np.isnan(np.asarray(path[solution.states[0]])).sum())


def report(path: Path, seeds: int, command: bool) -> None:
    cold = f"{cold_command(path):.0f} s" if command else ""
    model = pea.load(path)
    solutions = [pea.solve(model, seed=seed) for seed in range(seeds)]
    errors = [float(solution.accuracy().log10_mean) for solution in solutions]
    psi = solutions[0].psi
    family = " × ".join(map(str, psi.knots)) if isinstance(psi, pea.Piecewise) else "polynomial"
    cells = family, cold, f"{errors[0]:.1f}", f"{max(errors):.1f}", unsolved_periods(solutions[0])
    print(f"| {path.stem} |", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--no-command", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| model | ψ | cold command | mean error | on the worst seed | unsolved in a million |")
    print("|---" * 6 + "|")
    for file in arguments.files:
        report(file, arguments.seeds, not arguments.no_command)
