"""Whole processes of `jaxpea solve`, as shares of dolo's whole process on `growth`."""

import json
import tempfile

import numpy as np
from command import jaxpea
from speed import dolo_runs, timing


def run(arguments):
    theirs = dolo_runs.whole_process(arguments.dolo)
    timing.header("job", "time", "share of dolo's", "errors")
    timing.row("dolo", timing.shown(theirs), 1, "")

    def solve(name, *options, cache=None):
        done = jaxpea("solve", *options, cache=cache, limit=30 * theirs)
        outcome = done.errors if done.status == 0 else done.error
        timing.row(name, timing.shown(done.seconds), f"{done.seconds / theirs:.2f}", outcome)
        return done

    with tempfile.TemporaryDirectory() as cache:
        solve("growth, empty cache", "growth", cache=cache)
        solve("growth, warm cache, new values", "growth", "--set", "gamma=5", cache=cache)
    if not arguments.public:
        return
    (checkout, answers), times = arguments.public, []
    for file in sorted(answers.glob("*.json")):
        answer = json.loads(file.read_text())
        options = *answer["options"], *["--shock-scale", 0.01] * answer["shocks_in_percent"]
        done = solve(file.stem, checkout / answer["path"], *options)
        times += [done.seconds] * (done.status == 0)
    median = np.median(times)
    name = f"median of the {len(times)} that solve"
    timing.row(name, timing.shown(median), f"{median / theirs:.2f}", "")
