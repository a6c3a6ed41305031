"""Wenzelburger (2006), chapter 6: perfect foresight under random endowments, and learning it.

python experiments/feedback_exchange.py [FIGURE]
"""

import numpy as np
from feedback_figure import panels, save

import jaxpea as pea

fb = pea.feedback
PERIODS = 5000


def savings(w, inflation):
    """Of a household with relative risk aversion 6 and no endowment when old."""
    return w / (1 + 4 * inflation ** (-5 / 6))


economy = fb.ExchangeEconomy(savings, endowment=pea.Uniform(low=0.95, high=1.05))
perfect = economy.perfect_rule()
low, high = map(float, economy.invariant_interval())
print(f"Invariant interval [{low:.4f}, {high:.4f}], E log Lipschitz {economy.log_lipschitz():.3f}")
figure, (merging, rule, errors) = panels(
    "Orbits under the perfect rule", "The perfect rule, and the learned one", "Learning"
)

orbits = [fb.simulate(economy, perfect, PERIODS, start={"p": p}) for p in np.linspace(low, high, 5)]
prices = np.array([orbit["p"] for orbit in orbits])
miss = max(np.abs(o["p"][2:] - o.forecasts["p"][:-2, 1]).max() for o in orbits)
print(f"Largest gap between a price and its forecast: {miss:.1e}")
print(f"Spread of five orbits: {np.ptp(prices[:, 0]):.2f} at first, ", end="")
print(f"at most {np.ptp(prices[:, 60:], axis=0).max():.1e} after 60 periods")
merging.plot(prices[:, :20].T, lw=1)
merging.axhspan(low, high, color="0.93", label="invariant interval")
merging.set(xlabel="period", ylabel="price")


def newest(forecasts, w, p):
    return forecasts.forecast(economy, {"w_next": w}, {"p": np.stack([p, p], axis=-1)})["p"][:, 1]


learner = economy.learning_rule((4.2, 6.0), lipschitz=0.95)
for seed in range(5):
    orbit = fb.simulate(economy, learner, PERIODS, seed=seed)
    visited = orbit["w"], orbit["p"]
    gap = np.abs(newest(orbit.learned, *visited) / newest(perfect, *visited) - 1)
    print(f"Seed {seed}: the learned rule is off by at most {gap.max():.1e} at the prices visited")
    w, old = orbit["w_next"], orbit.forecasts["p"][:, 0]
    issued = np.abs(orbit.forecasts["p"][:, 1] / newest(perfect, w, old) - 1)
errors.loglog(1 + np.arange(PERIODS), issued, ".", ms=1.5, label="forecast issued, with dither")
errors.loglog(1 + np.arange(PERIODS), gap, ".", ms=1.5, label="final rule, at this period's price")
errors.axhline(0.01, color="k", lw=1)
errors.set(xlabel="period", ylabel="relative gap to the perfect rule")
p = np.linspace(low, high, 40)
for w in (0.95, 1.0, 1.05):
    rule.plot(p, newest(perfect, w, p), lw=1, label=f"w = {w}")
    rule.plot(p[::3], newest(orbit.learned, w, p)[::3], "k.", label="learned" if w > 1 else None)
rule.set(xlabel="old forecast", ylabel="new forecast")
save(figure)
