"""Wenzelburger (2006), chapter 3: AML learning, its need for dither, and the choice of a root.

python experiments/feedback_aml.py [FIGURE]
"""

import numpy as np
from feedback_figure import panels, save

import jaxpea as pea

fb = pea.feedback
PERIODS = 100_000
TRUE = dict(
    lags=np.array([[[0.3, 0.1], [-0.1, 0.2]]]),
    forecasts=np.array([[[0.1, 0.0], [0.05, 0.2]], [[0.3, 0.1], [0.0, 0.25]]]),
    inputs=np.array([[[0.5], [0.2]]]),
    moving_average=np.array([[[0.3, 0.1], [0.0, -0.2]]]),
    constant=np.array([0.1, -0.2]),
)
figure, (estimates, excitation, switch) = panels(
    "Two variables, two leads, MA(1) noise", "Excitation (3.43)", "Switch to the stable predictor"
)
dates = np.unique(np.geomspace(1, PERIODS, 400).astype(int))

law = fb.LinearLaw(**TRUE, input_persistence=0.6, noise=pea.Normal(std=0.5))
for seed, start in enumerate([-50.0, 5.0, 50.0]):
    rule = fb.AML(start=dict.fromkeys(TRUE, start), dither=1.0)
    report = fb.simulate(law, rule, PERIODS, seed=seed).report
    gaps = [np.abs(report[name] - value).reshape(PERIODS, -1) for name, value in TRUE.items()]
    error = np.hstack(gaps).max(axis=1)
    print(f"Every estimate starts at {start:3.0f}: largest error {error[-1]:.4f}")
    estimates.loglog(dates, error[dates - 1], label=f"start {start:g}")
estimates.set(xlabel="period", ylabel="largest error of an estimate")

# Here the no-updating rule is stable. Where it is not, the censor alone excites the law.
calm = fb.LinearLaw(lags=[0.3], forecasts=[0.1, 2.0])
for dither, colour in (0.0, "C3"), (0.5, "C0"):
    finals = []
    for seed in range(5):
        rule = fb.AML(start={"forecasts": 1.0}, dither=dither)
        report = fb.simulate(calm, rule, PERIODS, seed=seed).report
        measure = np.asarray(report["excitation"])
        finals.append([measure[999], measure[-1], abs(report["forecasts"][-1, 1, 0, 0] - 2)])
        label = None if seed else f"dither {dither:g}"
        excitation.loglog(dates[10:], measure[dates[10:] - 1], color=colour, lw=1, label=label)
    early, late, error = np.median(finals, axis=0)
    print(f"Dither {dither}: median excitation {early:.3g} -> {late:.3g}, error in B {error:.4f}")
excitation.set(xlabel="period")

saddle = fb.LinearLaw(lags=[0.3], forecasts=[0.1, 0.4], noise=pea.Normal(std=0.5))
orbit = fb.simulate(saddle, fb.AML(dither=1.0, bound=5.0, precision=0.1), 4000)
when = int(np.argmax(orbit.report["switched"]))
y, forecasts = np.asarray(orbit["y"])[:, 0], np.asarray(orbit.forecasts["y"])[..., 0]
used = np.polyfit(y[-200:], forecasts[-200:, 0], 1)[0]
roots = [round(p.coefficients["lags"].item(), 4) for p in saddle.msv_predictors()]
print(f"Roots {roots}. The agency switches in period {when + 1}, and ends at {used:.4f}.")
switch.plot(forecasts[:, 1], lw=0.4, label="newest forecast")
switch.plot(y, lw=0.4, label="y")
switch.axvline(when, color="k", lw=1)
switch.set(xlabel="period")
save(figure)
