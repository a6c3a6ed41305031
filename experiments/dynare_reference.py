"""Compare `jaxpea check` with Dynare's answers and, with --solve, solve each model globally.

python experiments/dynare_reference.py CHECKOUT ANSWERS [--solve] [--only NAME ...]

CHECKOUT is a clone of JohannesPfeifer/DSGE_mod. ANSWERS is a folder of JSON files, one per model,
with Dynare's `steady_state` and first-order `irf`, the model's `path`, the `options` that it needs,
and `shocks_in_percent`. If they name a `repo`, CHECKOUT may hold several clones, as OWNER/NAME.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from command import jaxpea

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("checkout", type=Path)
parser.add_argument("answers", type=Path)
parser.add_argument("--solve", action="store_true")
parser.add_argument("--only", nargs="+")
arguments = parser.parse_args()


def gaps(report, answer):
    """The largest relative gaps in the steady state, and in the responses to any shock."""
    steady = max(
        abs(report["steady_state"][n] - x) / max(1, abs(x))
        for n, x in answer["steady_state"].items()
    )
    responses = [0.0]
    for shock, paths in answer["irf"].items():
        theirs = np.array(list(paths.values()))
        ours = np.array([report["irf"][shock][name][: theirs.shape[1]] for name in paths])
        # Dynare adds 1e-14 to each variance, so a shock of size zero still has a tiny response.
        if np.abs(ours).max() > 0:
            responses.append(np.abs(ours - theirs).max() / np.abs(theirs).max())
        elif np.abs(theirs).max() > 1e-4:
            responses.append(1.0)
    return steady, max(responses)


print(
    "| model | variables | steady-state gap | response gap |"
    + " errors | seconds |" * arguments.solve
)
print("|---" * (4 + 2 * arguments.solve) + "|")
for file in sorted(arguments.answers.glob("*.json")):
    if arguments.only and file.stem not in arguments.only:
        continue
    answer = json.loads(file.read_text())
    inner = arguments.checkout / answer.get("repo", "")
    model = [(inner if inner.is_dir() else arguments.checkout) / answer["path"], *answer["options"]]
    run = jaxpea("check", *model)
    cells = (
        [f"{gap:.0e}" for gap in gaps(run.report, answer)] if run.status == 0 else [run.error, ""]
    )
    if arguments.solve:
        run = jaxpea("solve", *model, *["--shock-scale", 0.01] * answer["shocks_in_percent"])
        cells += [run.errors if run.status == 0 else run.error, f"{run.seconds:.0f}"]
    print("|", " | ".join([file.stem, str(len(answer["steady_state"])), *cells]), "|", flush=True)
