"""Recover four parameters of a .mod model from 30% off, and count solves against Nelder-Mead.

python experiments/calibration.py
"""

import contextlib
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import minimize

import jaxpea as pea
from jaxpea.solver.measures import Measures

jax.config.update("jax_enable_x64", True)
TEXT = """
var c k y z; varexo e; parameters alpha beta delta rho;
alpha = 0.36; beta = 0.99; delta = 0.025; rho = 0.9;
model;
1/c = beta/c(+1)*(alpha*y(+1)/k + 1 - delta);
y = exp(z)*k(-1)^alpha;
c + k = y + (1 - delta)*k(-1);
z = rho*z(-1) + e;
end;
initval; k = 30; y = 3; c = 2; end;
shocks; var e; stderr 0.01; end;
"""
TRUE = {"alpha": 0.36, "delta": 0.025, "rho": 0.9, "stderr.e": 0.01}
FORMULAS = "mean(k/y)", "mean(c/y)", "std(log(c))", "autocorr(y, 1)"
SIZE = dict(periods=200, chains=16)
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "rbc.mod").write_text(TEXT)
    model = pea.load(Path(folder, "rbc.mod"))
true = np.array(list(TRUE.values()))
start, measures = true * [1.3, 0.7, 0.7, 1.3], Measures.of(model._structure, FORMULAS)


def statistics(values):
    solution = pea.solve(model, dict(zip(TRUE, values, strict=True)), throw=False)
    return np.array(list(measures.on(solution, **SIZE, seed=0).values()))


targets = statistics(true)
found = pea.calibrate(
    model,
    dict(zip(TRUE, start, strict=True)),
    targets=dict(zip(FORMULAS, targets, strict=True)),
    free=list(TRUE),
    **SIZE,
)
gap = np.abs(np.array(list(found.parameters.values())) / true - 1).max()
print(f"calibrate: {found.solves} solves, largest relative gap {gap:.1e}", flush=True)
gaps = []


def cost(shares):
    """Nelder-Mead is stopped as soon as one of its trials is within 1e-6."""
    gaps.append(np.abs(shares * start / true - 1).max())
    if gaps[-1] < 1e-6:
        raise StopIteration
    return np.nan_to_num(np.sum((statistics(shares * start) / targets - 1) ** 2), nan=1e9)


with contextlib.suppress(StopIteration):
    minimize(cost, np.ones(4), method="Nelder-Mead", options=dict(xatol=0, fatol=0, maxfev=3000))
print(f"Nelder-Mead: {len(gaps)} solves, largest relative gap {min(gaps):.1e}")
