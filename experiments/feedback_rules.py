"""Wenzelburger (2006), chapter 2: the unbiased rules of Example 2.2, against a naive one.

python experiments/feedback_rules.py [FIGURE]
"""

import numpy as np
from feedback_figure import panels, save

import jaxpea as pea

fb = pea.feedback
B1, B0, PERIODS = 0.5, -1.2, 2000


def example(a):
    return fb.LinearLaw(lags=[a], forecasts=[B1, B0], noise=pea.Normal(std=0.1))


def slopes(a):
    return [p.coefficients["lags"].item() for p in example(a).msv_predictors(throw=False)]


figure, (roots, means, errors) = panels(
    "MSV predictors of Example 2.2", "Conditional mean error", "What predicts the error"
)
grid = np.linspace(-0.3, 1.2, 51)
centre = (1 - B1) / (2 * B0)
worst = 0.0
for a in grid:
    found, square = sorted(slopes(a)), centre**2 - a / B0
    exact = centre + np.array([-1, 1]) * square**0.5 if square > 0 else []
    assert len(found) == len(exact)
    worst = max([worst, *np.abs(np.subtract(found, exact))])
    roots.scatter([a] * len(found), found, s=12, c=["C0" if abs(x) < 1 else "C3" for x in found])
roots.axvspan(grid[0], centre**2 * B0, color="0.9", label="none is real")
roots.set(xlabel="A", ylabel="β (blue is stable)")
print(f"Largest distance from the roots (2.36), over {len(grid)} laws: {worst:.1e}")
try:
    example(-0.3).msv_predictors()
except pea.SolveError as error:
    print(f"A = -0.3: {error}")

law = example(0.3)
smaller, larger = law.msv_predictors()
cases = {
    "no updating": fb.NoUpdating(),
    "MSV, smaller root": smaller,
    "MSV, larger root": larger,
    "naive": fb.Naive(),
}
print(f"{'rule':20}{'largest mean error':>20}{'p, unbiased':>14}{'p, consistent':>15}")
for name, rule in cases.items():
    orbit = fb.simulate(law, rule, PERIODS)
    mean = np.abs(orbit.mean_errors()["y"])[:, 0]
    p_values = float(orbit.unbiasedness().p_value), float(orbit.consistency().p_value)
    print(f"{name:20}{mean.max():20.1e}{p_values[0]:14.2g}{p_values[1]:15.2g}")
    means.semilogy(np.maximum(mean[:200], 1e-19), ".", ms=3, label=name)
    if name in ("no updating", "naive"):
        errors.plot(orbit["y"][:-1], orbit.errors["y"][1:], ".", ms=2, label=name)
means.set(xlabel="period", ylabel="absolute value")
errors.set(xlabel="y today", ylabel="tomorrow's forecast error")
save(figure)
