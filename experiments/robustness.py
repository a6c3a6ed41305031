"""Solve the growth model with no option set, on 216 calibrations from mild to extreme.

python experiments/robustness.py [MODEL.py]
"""

import itertools
import sys
import warnings

import euler
import jax
import numpy as np

import jaxpea as pea

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", pea.AccuracyWarning)

GRID = dict(
    gamma=[0.5, 1, 2, 5, 10, 20],
    delta=[0.025, 0.1, 1],
    sigma=[0.001, 0.01, 0.05, 0.1],
    rho=[0, 0.9, 0.99],
)

model = pea.load(sys.argv[1]) if len(sys.argv) > 1 else pea.models.growth()
cases = [dict(zip(GRID, values, strict=True)) for values in itertools.product(*GRID.values())]
good = []
for case in cases:
    solution = pea.solve(model, case, throw=False)
    if not solution.converged:
        print(case, solution.message)
        continue
    states = euler.fresh_states(solution)
    if not np.isfinite(states).all():
        print(case, "Converged, but a period of a fresh simulation has no solution.")
        continue
    error = np.log10(
        euler.errors(euler.rule_of(solution), *states, euler.CALIBRATION | case).mean() + 1e-17
    )
    if error < -3:
        good.append(error)
    else:
        print(case, f"Converged, with a mean error of {error:.1f}.")
print(
    f"{len(good)} of {len(cases)} ({len(good) / len(cases):.1%}) converge with a mean error "
    "under -3. "
    f"Their median is {np.median(good):.1f}."
)
