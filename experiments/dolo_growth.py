"""Solve the growth model with dolo. `against_dolo.py` runs this in dolo's own environment.

It prints its times as a line of JSON, then answers each line of states (z, k) with consumption.
"""

import contextlib
import json
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from dolo import improved_time_iteration, yaml_import
from dolo.algos.perturbation import perturb

MODEL = """
name: growth
symbols:
  exogenous: [e]
  states: [z, k]
  controls: [c]
  parameters: [alpha, beta, delta, gamma, rho, sigma]
equations:
  arbitrage: |
    1 - beta*(c[t]/c[t+1])^gamma*(alpha*exp(z[t+1])*k[t+1]^(alpha-1) + 1 - delta) ⟂ 0 <= c[t] <= inf
  transition: |
    z[t] = rho*z[t-1] + e[t]
    k[t] = exp(z[t-1])*k[t-1]^alpha + (1-delta)*k[t-1] - c[t-1]
calibration:
  alpha: 0.36
  beta: 0.99
  delta: 0.025
  gamma: 2.0
  rho: 0.95
  sigma: 0.01
  e: 0.0
  z: 0.0
  k: (alpha/(1/beta - 1 + delta))^(1/(1-alpha))
  c: k^alpha - delta*k
exogenous: !UNormal
  sigma: sigma
domain:
  z: [-0.16, 0.16]
  k: [0.75*k, 1.3*k]
options:
  grid: !Cartesian
    orders: [50, 50]
"""

with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
    path = Path(folder, "growth.yaml")
    path.write_text(MODEL)
    model = yaml_import(str(path))
    # The first-order start is dolo's best, and its time is not counted.
    linear, mean = perturb(model).dr, model.calibration["exogenous"]
    first = SimpleNamespace(eval_is=lambda _, states: linear.eval_ms(mean, states))
    # Its default rule, equiprobable points, would cost it three digits.
    rule = model.exogenous.discretize(N=5, method="gauss-hermite")
    seconds = []
    for _ in range(8):
        start = time.perf_counter()
        result = improved_time_iteration(
            model, dr0=first, dprocess=rule, ignore_constraints=True, verbose=False
        )
        seconds.append(time.perf_counter() - start)

print(json.dumps(seconds[1:]), flush=True)
for line in sys.stdin:
    print(json.dumps(result.dr(np.array(json.loads(line)))[:, 0].tolist()), flush=True)
