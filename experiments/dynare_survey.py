"""Run `jaxpea solve` on every .mod file of a checkout, and count the outcomes.

python experiments/dynare_survey.py CHECKOUT [--skip ANSWERS] [--jobs N]

Where the command suggests `--shock-scale 0.01`, it is run again with it. Each steady state is
compared with Dynare's, if Octave and Dynare are installed and can read the file.
"""

import argparse
import collections
import json
import re
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from command import jaxpea

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("checkout", type=Path)
parser.add_argument("--skip", type=Path, help="leave out the models that these answers cover")
parser.add_argument("--jobs", type=int, default=1)
parser.add_argument("--dynare", default="/usr/lib/dynare/matlab")
arguments = parser.parse_args()

SOLVING = r"(?m)^\s*(stoch_simul|estimation|\w+_setup|calib_smoother|identification)\b"
PRINT = """
steady;
verbatim;
for i_ = 1:M_.orig_endo_nbr
  printf('STEADY %s %.17g\\n', M_.endo_names{i_}, oo_.steady_state(i_));
end
end;
"""


def steady_state_gap(file, ours):
    """Dynare runs a copy of the file, cut at its first solving command after macro expansion."""
    if not shutil.which("octave"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(file.parent, folder, dirs_exist_ok=True)

        def dynare(words):
            command = [
                "octave",
                "--no-gui",
                "--eval",
                f"addpath {arguments.dynare}; dynare {words}",
            ]
            return subprocess.run(command, cwd=folder, capture_output=True, timeout=120).stdout

        dynare(f"{file.stem} onlymacro savemacro=whole.txt")
        if not (whole := Path(folder, "whole.txt")).exists():
            return None
        head = re.split(SOLVING, whole.read_text(encoding="latin-1"))[0]
        Path(folder, file.name).write_text(head + PRINT, encoding="latin-1")
        found = re.findall(r"STEADY (\w+) (\S+)", dynare(f"{file.stem} nostrict").decode("latin-1"))
    return max(
        (abs(ours[name] - float(x)) / max(1, abs(float(x))) for name, x in found), default=None
    )


def survey(file):
    run = jaxpea("solve", file)
    scaled = "--shock-scale 0.01" in run.error + str(run.report.get("warnings"))
    if scaled:
        run = jaxpea("solve", file, "--shock-scale", 0.01)
    outcome = {0: "solved", 1: "no solution found", 2: "refused", None: "CRASHED"}[run.status]
    steady = run.report.get("steady_state", {})
    gap = steady_state_gap(file, steady) if steady and None not in steady.values() else None
    shown = "-" if gap is None else f"{gap:.0e}"
    detail = run.errors + " with --shock-scale 0.01" * scaled if run.status == 0 else run.error
    print(
        f"| {file.stem} | {outcome} | {shown} | {run.seconds:.0f} s | {detail} |",
        flush=True,
    )
    return outcome


answers = arguments.skip.glob("*.json") if arguments.skip else ()
skipped = {arguments.checkout / json.loads(answer.read_text())["path"] for answer in answers}
files = [file for file in sorted(arguments.checkout.rglob("*.mod")) if file not in skipped]
print("| file | outcome | steady-state gap | time | errors, or cause |\n|---|---|---|---|---|")
with ThreadPoolExecutor(arguments.jobs) as pool:
    print(dict(collections.Counter(pool.map(survey, files))))
