"""Run dolo_peer.py, and score its rule."""

import json
import os
import subprocess
import time
from pathlib import Path

import numpy as np

ONE_THREAD = dict.fromkeys(["NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
SETTINGS = ONE_THREAD, {}


def _start(python, model, nodes, solves, settings):
    command = [python, Path(__file__).with_name("dolo_peer.py"), model, nodes, solves]
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    return subprocess.Popen(list(map(str, command)), env=os.environ | settings, text=True, **pipes)


def warm(python, model, nodes, solves, score, settings=SETTINGS):
    """The median warm time at the better thread count, and `score` of the rule."""
    times = []
    for setting in settings:
        with _start(python, model, nodes, solves + 1, setting) as process:
            times.append(np.median(json.loads(process.stdout.readline())[1:]))

            def rule(k, z, process=process):
                states = np.stack([z.ravel(), k.ravel()], axis=1)
                print(json.dumps(states.tolist()), file=process.stdin, flush=True)
                c, *share = np.transpose(json.loads(process.stdout.readline())).reshape(
                    -1, *k.shape
                )
                return c, share[0] if share else 0

            errors = score(rule)
    return min(times), errors


def whole_process(python):
    """Seconds from the start of Python to one solution of `growth`, at the better thread count."""
    times = []
    for setting in SETTINGS:
        start = time.perf_counter()
        with _start(python, "growth", 50, 1, setting) as process:
            json.loads(process.stdout.readline())
            times.append(time.perf_counter() - start)
    return min(times)
