"""Run dolo_peer.py, and score its rule."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
from speed import timing

ONE_THREAD = dict.fromkeys(["NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
SETTINGS = ONE_THREAD, {}


def _start(python, model, nodes, settings):
    command = [python, Path(__file__).with_name("dolo_peer.py"), model, nodes]
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    return subprocess.Popen(list(map(str, command)), env=os.environ | settings, text=True, **pipes)


def _ask(process, line=""):
    print(line, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def warm(python, model, nodes, solves, score, beside=()):
    """The median warm time at the better thread count, `score` of the rule, and the times of the
    calls `beside`. Those run between dolo's solves, so that a busy spell slows both."""
    times = []
    for setting in SETTINGS:
        with _start(python, model, nodes, setting) as process:
            _ask(process)
            turns = [[_ask(process), *(timing.warm(f, 0.5) for f in beside)] for _ in range(solves)]
            times.append(tuple(np.median(turns, axis=0)))

            def rule(k, z, process=process):
                states = np.stack([z.ravel(), k.ravel()], axis=1)
                controls = _ask(process, json.dumps(states.tolist()))
                c, *share = np.transpose(controls).reshape(-1, *k.shape)
                return c, share[0] if share else 0

            errors = score(rule)
    theirs, *others = min(times)
    return theirs, errors, *others
