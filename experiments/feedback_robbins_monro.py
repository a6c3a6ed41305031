"""Wenzelburger (2006), chapter 5: learning the unbiased rule of a noisy nonlinear law.

python experiments/feedback_robbins_monro.py [FIGURE]
"""

import jax.numpy as jnp
import numpy as np
from feedback_figure import panels, save

import jaxpea as pea

fb = pea.feedback
LENGTHS = 1000, 10_000, 100_000


def motion(p, now, forecast, shock):
    far = forecast[2].y + 0.3 * forecast[2].y ** 3
    return dict(y=0.3 * jnp.tanh(3 * now.y) + 0.2 * forecast[1].y + 1.5 * far + shock.e)


law = fb.Law(motion, start=dict(y=0.0), shocks=dict(e=pea.Normal(std=0.3)))
ranges = dict(states={"y": (-1.2, 1.2)}, forecasts={"y": (-0.6, 0.6)})
learner = fb.RobbinsMonro(**ranges, psi=pea.Polynomial(9), limit=0.1)
fresh = fb.simulate(law, fb.NoUpdating(), 2000, seed=99)
states, previous = {"y": fresh["y"][1:]}, {"y": fresh.forecasts["y"][:-1]}
y = np.linspace(-0.9, 0.9, 80)
figure, (rule, errors, counts) = panels(
    "The rule, at an old forecast of 0", "Mean error under the learned rule", "Basis and resets"
)

for periods in LENGTHS:
    sizes = []
    for seed in range(3):
        orbit = fb.simulate(law, learner, periods, seed=seed)
        mean = law.mean_error(states, orbit.learned.forecast(law, states, previous))["y"]
        sizes.append(float(np.sqrt(np.mean(mean**2))))
    terms, resets = orbit.report["terms"], orbit.report["truncations"]
    print(
        f"{periods:7} periods: rms mean error {np.mean(sizes):.4f} (noise 0.3), "
        f"{terms[-1]} terms, {resets[-1]} resets"
    )
    learned = orbit.learned.forecast(law, {"y": y}, {"y": 0.0})["y"]
    rule.plot(y, learned[:, 1], lw=1, label=f"{periods} periods")
    errors.loglog([periods] * 3, sizes, "o", color="C0")
exact = fb.NoUpdating().forecast(law, {"y": y}, {"y": 0.0})["y"]
rule.plot(y, exact[:, 1], "k--", label="unbiased")
rule.set(xlabel="y today", ylabel="newest forecast")
errors.set(xlabel="periods of learning", ylabel="root mean square")
counts.semilogx(1 + np.arange(len(terms)), terms, label="terms in use")
counts.semilogx(1 + np.arange(len(terms)), resets, label="resets so far")
counts.set(xlabel="period")
save(figure)
