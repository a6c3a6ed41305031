"""Wenzelburger (2006), chapter 4: a nonlinear law with Markov noise, and its random fixed points.

python experiments/feedback_fixed_points.py [FIGURE]
"""

import jax.numpy as jnp
import numpy as np
from feedback_figure import panels, save

import jaxpea as pea

fb = pea.feedback


def motion(p, now, forecast, shock):
    far = forecast[2].y + 0.2 * forecast[2].y ** 3
    return dict(y=0.3 * jnp.sin(now.y) + 0.1 * forecast[1].y + p.b * far + shock.e + shock.s)


chain = pea.MarkovChain([-0.2, 0.3], [[0.9, 0.1], [0.2, 0.8]])
shocks = dict(e=pea.Normal(std=0.15), s=chain)
saddle = fb.Law(motion, start=dict(y=0.0), parameters=dict(b=0.3), shocks=shocks)
sink = saddle.with_parameters({"b": 1.5})
figure, (rule, errors, pulled) = panels("MSV predictor", "Its conditional mean error", "Pull-back")

for degree in (3, 5, 9):
    predictor = fb.solve_msv(saddle, psi=pea.Polynomial(degree))
    orbit = fb.simulate(saddle, predictor, 2000)
    mean = np.abs(orbit.mean_errors()["y"])
    print(f"MSV predictor of degree {degree}: largest mean error {mean.max():.1e}")
    errors.semilogy(orbit["y"][:-1], mean[1:], ".", ms=1.5, label=f"degree {degree}")
errors.set(xlabel="y today")
y = np.linspace(-0.9, 1.1, 50)
for s in chain.values:
    forecasts = predictor.forecast(saddle, {"y": y}, shocks={"s": s})["y"]
    for lead in (1, 2):
        rule.plot(y, forecasts[:, lead - 1], label=f"s = {s}, {lead} ahead")
rule.set(xlabel="y today", ylabel="forecast")

mean = fb.simulate(sink, fb.NoUpdating(), 2000).mean_errors()["y"]
print(f"No-updating rule: largest mean error {np.abs(mean).max():.1e}")
for name, (law, forecasts) in {
    "MSV, b = 0.3": (saddle, predictor),
    "no updating, b = 1.5": (sink, fb.NoUpdating()),
}.items():
    point = fb.random_fixed_point(law, forecasts, region={"y": (-0.8, 0.8)}, periods=100)
    print(
        f"{name}: merged {point.converged}, E log Lipschitz {point.log_lipschitz:.2f}, "
        f"Lyapunov exponent {point.lyapunov_exponent:.2f}"
    )
    pulled.semilogy(point.depths, np.maximum(point.distances, 1e-17), "o-", ms=3, label=name)
pulled.set(xlabel="periods pulled back", ylabel="distance from the fixed point")
save(figure)
