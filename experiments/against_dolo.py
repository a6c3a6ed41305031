"""Time the warm default solve of `growth` beside dolo's improved time iteration.

python -m venv dolo-env && dolo-env/bin/pip install dolo
python experiments/against_dolo.py dolo-env/bin/python
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import euler
import jax
import numpy as np

import jaxpea as pea

jax.config.update("jax_enable_x64", True)


def dolo(threads):
    """dolo's median time and its errors. Its process answers queries of the rule until closed."""
    limits = dict.fromkeys(["NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1") if threads else {}
    command = [sys.argv[1], str(Path(__file__).with_name("dolo_growth.py"))]
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    with subprocess.Popen(command, env=os.environ | limits, **pipes) as process:
        seconds = np.median(json.loads(process.stdout.readline()))

        def consumption(k, z):
            print(
                json.dumps(np.stack([z.ravel(), k.ravel()], 1).tolist()),
                file=process.stdin,
                flush=True,
            )
            return np.reshape(json.loads(process.stdout.readline()), k.shape)

        return seconds, euler.errors(consumption, *states)


if len(sys.argv) != 2:
    sys.exit(__doc__)
model = pea.models.growth()
solution = pea.solve(model)
times = []
for gamma in np.linspace(1.9, 2.1, 101):
    start = time.perf_counter()
    jax.block_until_ready(pea.solve(model, {"gamma": gamma}).coefficients)
    times.append(time.perf_counter() - start)
states = euler.fresh_states(solution)
rows = {
    "jaxpea, default": (np.median(times), euler.errors(euler.rule_of(solution), *states)),
    "dolo, one thread": dolo(threads=1),
    "dolo, default threads": dolo(threads=None),
}
for name, (seconds, errors) in rows.items():
    print(f"{name:24}{1000 * seconds:8.1f} ms   errors {euler.summary(errors)}")
ours, *theirs = (seconds for seconds, _ in rows.values())
print(f"jaxpea is {min(theirs) / ours:.0f} times as fast as the faster dolo.")
