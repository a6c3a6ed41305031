"""Time first calls and warm solves as shares of an earlier commit's, in turns.

python experiments/against_release.py COMMIT [--pythons PYTHON ...] [--public CHECKOUT ANSWERS]

The commit runs in this Python. Today's code runs there too, and in each of PYTHONS, which need
jaxpea's dependencies. CHECKOUT and ANSWERS are as for dynare_reference.py. Use an idle machine.
"""

import argparse
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).parents[1]
JOBS, GROWTH = ROOT / "experiments/speed/first_jobs.py", ROOT / "examples/growth.mod"
# These have no equilibrium, or need a second attempt.
LEFT_OUT = "Born_Pfeifer_2014", "GI_2015_nk", "Kiyotaki_Moore_1997", "GarciaCicco_et_al_2010"
# A median needs no time that is far above it.
LONGEST = 40


class Version(NamedTuple):
    python: str
    source: Path

    def start(self, arguments, cache, **options):
        environment = {"PYTHONPATH": str(self.source), "XDG_CACHE_HOME": cache}
        environment = os.environ | environment | {"PYTHONDONTWRITEBYTECODE": ""}
        command = [self.python, *map(str, arguments)]
        return subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL, **options)

    def seconds(self, arguments, cache=None, most=None):
        """Of the whole process. The default cache is empty."""
        with tempfile.TemporaryDirectory() as empty:
            start = time.perf_counter()
            process = self.start(arguments, cache or empty, stdout=subprocess.DEVNULL)
            try:
                if process.wait(most):
                    raise RuntimeError(f"{self} failed at {arguments}.")
            except subprocess.TimeoutExpired:
                process.kill()
                return np.inf
            return time.perf_counter() - start

    @property
    def jax(self):
        command = [self.python, "-c", "import jax; print(jax.__version__)"]
        return subprocess.check_output(command, text=True).strip()


def row(job, times, unit="s"):
    old, *new = times
    cells = job, f"{old:.2f} {unit}", *(f"{x:.2f} {unit}, {x / old:.2f}" for x in new)
    print("|", " | ".join(cells), "|", flush=True)


def in_turns(versions, arguments, turns, cache=None):
    return np.median(
        [[x.seconds(arguments, cache) for x in versions] for _ in range(turns)], axis=0
    )


def commands(versions, arguments):
    solve = ["-m", "jaxpea", "solve", GROWTH]
    with tempfile.TemporaryDirectory() as cache:
        in_turns(versions, solve, 1, cache)
        row("`jaxpea solve` of growth.mod, empty cache", in_turns(versions, solve, 5))
        row("the same with a warm cache", in_turns(versions, solve, 3, cache))
    row(
        "Python: load, solve, moments, a response, errors", in_turns(versions, [JOBS, "results"], 3)
    )


def ten(versions, arguments):
    def times(version):
        with tempfile.TemporaryDirectory() as cache:
            process = version.start([JOBS, "ten"], cache, stdout=subprocess.PIPE)
            return np.array(process.communicate()[0].split(), float)

    first, all_ten = np.median([[*map(times, versions)] for _ in range(3)], axis=0).T
    row("Python: the first solve of growth.mod", first)
    row("the first ten", all_ten)
    row("the first ten, in first solves", all_ten / first, "times")


def derivatives(versions, arguments):
    for job in ("gradient", "calibrate", "estimate"):
        row(f"Python: the first {job}", in_turns(versions, [JOBS, job], 1))


def public(versions, arguments):
    (checkout, answers), times = arguments.public, []
    for file in sorted(x for x in answers.glob("*.json") if x.stem not in LEFT_OUT):
        answer = json.loads(file.read_text())
        options = *answer["options"], *["--shock-scale", 0.01] * answer["shocks_in_percent"]
        command = ["-m", "jaxpea", "solve", checkout / answer["path"], *options]
        times.append([x.seconds(command, most=LONGEST) for x in versions])
        row(file.stem, times[-1])
    row(f"the median of {len(times)} reference files", np.median(times, axis=0))


def warm(versions, arguments):
    def ask(process):
        print(file=process.stdin, flush=True)
        return 1000 * float(process.stdout.readline())

    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    for model in (GROWTH.name, "growth", "irreversible_growth"):
        with contextlib.ExitStack() as stack:
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            started = (x.start([JOBS, "warm", model], cache, **pipes) for x in versions)
            processes = [*map(stack.enter_context, started)]
            times = [[*map(ask, processes)] for _ in range(30)]
        row(f"a warm solve of {model}", np.median(times[1:], axis=0), "ms")


def dynare(_, arguments):
    times = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copy(GROWTH, scratch)
            command = ["octave", "--no-gui", "--eval", f"addpath {arguments.dynare}; dynare growth"]
            start = time.perf_counter()
            subprocess.run(command, cwd=scratch, capture_output=True, check=True)
            times.append(time.perf_counter() - start)
    row("Dynare's third order of growth.mod, in Octave", [np.median(times)])


if __name__ == "__main__":
    parts = {x.__name__: x for x in (commands, ten, dynare, derivatives, warm, public)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--pythons", nargs="+", default=[])
    parser.add_argument("--public", nargs=2, type=Path, metavar=("CHECKOUT", "ANSWERS"))
    parser.add_argument("--dynare", default="/usr/lib/dynare/matlab", help="Dynare's MATLAB folder")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", arguments.commit, "src"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", old], input=archive, check=True)
        versions = [Version(sys.executable, Path(old, "src"))]
        versions += [Version(x, ROOT / "src") for x in (sys.executable, *arguments.pythons)]
        titles = f"{arguments.commit} on JAX {versions[0].jax}", *(x.jax for x in versions[1:])
        print("| job |", " | ".join(titles), "|\n" + "|---" * (len(versions) + 1) + "|")
        for name in arguments.only:
            if name != "public" or arguments.public:
                parts[name](versions, arguments)
