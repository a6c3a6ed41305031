"""The error and the warm time of each method, on the two growth models.

python experiments/methods.py
"""

import time
from pathlib import Path

import jax
import numpy as np

import jaxpea as pea

jax.config.update("jax_enable_x64", True)

growth, irreversible = pea.models.growth(), pea.models.irreversible_growth()
general = pea.load(Path(__file__).parent.parent / "examples" / "growth.py")
marcet = dict(
    psi=pea.Polynomial(1),
    points=pea.Simulation(periods=5000, burn_in=500, jitter=0),
    integration=pea.RealisedDraw(),
    iteration=pea.Damped(0.5, tolerance=1e-7),
)
den_haan = dict(
    psi=pea.Chebyshev(4),
    points=pea.Grid({"k": (30.4, 45.6), "z": (-0.1, 0.1)}),
    iteration=pea.Damped(1.0),
)
CASES = {
    "growth, default": (growth, {}),
    "growth in general form, default": (general, {}),
    "growth, degree 3": (growth, dict(psi=pea.Polynomial(3))),
    "growth, degree 5": (growth, dict(psi=pea.Polynomial(5))),
    "growth, spline": (growth, dict(psi=pea.Spline())),
    "growth, network": (growth, dict(psi=pea.Network())),
    "growth, Anderson": (growth, dict(iteration=pea.Anderson())),
    "growth, homotopy from δ = 1": (growth, dict(homotopy={"delta": 1.0})),
    "growth, Marcet's algorithm": (growth, marcet),
    "growth, den Haan's grid": (growth, den_haan),
    "irreversible_growth, default": (irreversible, {}),
    "irreversible_growth, Chebyshev(12)": (irreversible, dict(psi=pea.Chebyshev(12))),
}

# Under jit, a solve does not stop to measure its own error.
print("| model and method | errors | iterations | warm time |\n|---|---|---|---|")
for name, (model, options) in CASES.items():
    solve = jax.jit(lambda seed, m=model, o=options: pea.solve(m, seed=seed, **o))
    solution, times = solve(0), []
    for _ in range(5):
        start = time.perf_counter()
        jax.block_until_ready(solve(0))
        times.append(time.perf_counter() - start)
    accuracy = solution.accuracy(units="c")
    errors = f"{accuracy.log10_mean:.1f}/{accuracy.log10_max:.1f}"
    print(
        f"| {name} | {errors} | {solution.iterations} | {1000 * np.median(times):.0f} ms |",
        flush=True,
    )
