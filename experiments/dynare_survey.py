"""Run `jaxpea solve` on every .mod file of a checkout, and count the outcomes.

python experiments/dynare_survey.py CHECKOUT [--skip ANSWERS] [--jobs N]

Where the command suggests `--shock-scale 0.01`, it is run again with it.
"""

import argparse
import collections
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from command import jaxpea

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("checkout", type=Path)
parser.add_argument("--skip", type=Path, help="leave out the models that these answers cover")
parser.add_argument("--jobs", type=int, default=1)
arguments = parser.parse_args()


def survey(file):
    run = jaxpea("solve", file)
    scaled = "--shock-scale 0.01" in run.error + str(run.report.get("warnings"))
    if scaled:
        run = jaxpea("solve", file, "--shock-scale", 0.01)
    outcome = {0: "solved", 1: "no solution found", 2: "refused", None: "CRASHED"}[run.status]
    detail = run.errors + " with --shock-scale 0.01" * scaled if run.status == 0 else run.error
    print(
        f"| {file.stem} | {outcome} | {run.seconds:.0f} s | {detail} |",
        flush=True,
    )
    return outcome


answers = arguments.skip.glob("*.json") if arguments.skip else ()
skipped = {arguments.checkout / json.loads(answer.read_text())["path"] for answer in answers}
files = [file for file in sorted(arguments.checkout.rglob("*.mod")) if file not in skipped]
print("| file | outcome | time | errors, or cause |\n|---|---|---|---|")
with ThreadPoolExecutor(arguments.jobs) as pool:
    print(dict(collections.Counter(pool.map(survey, files))))
