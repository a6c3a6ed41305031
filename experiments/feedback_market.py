"""Wenzelburger (2006), chapter 7: three risky assets, a chartist, and a mediator who learns.

python experiments/feedback_market.py [FIGURE]
"""

import warnings

import numpy as np
from feedback_figure import panels, save

import jaxpea as pea

fb = pea.feedback
PERIODS, SUPPLY = 100_000, np.array([1.3, 1.5, 1.2])
NOISE = 0.5 * np.array([[1.0, 0.3, 0.0], [0.3, 1.2, 0.2], [0.0, 0.2, 0.9]])
OPTIONS = dict(
    supply=SUPPLY,
    dividends=pea.Uniform(low=[0.1, 0.15, 0.2], high=[0.2, 0.25, 0.3]),
    interest=0.01,
    noise=pea.Normal(cov=NOISE),
    moving_average=[0.3],
    risk_aversion=[1.0, 2.0],
)
chartist = fb.Chartist([1.3], covariance=[2.5, 2.0, 2.5])
market = fb.AssetMarket(**OPTIONS, chartists=[chartist], intensity=[0.0, 1.0])
figure, (prices, ratios, learning) = panels(
    "Prices under the perfect rules", "The bound (7.18)", "Learning the others' excess demand"
)

path = market.simulate(5000)
bound = np.sqrt(path.reference_premium)
for name, gap in {
    "Excess demand": path.portfolios.sum(axis=1) + path.noise - SUPPLY,
    "Error in mediator 0's mean": path.forecasts[:, 0] - path.mean,
    "Error in her covariance": path.covariances[:, 0] - path.covariance,
    "Gap in Theorem 7.1": path.premia - path.betas * path.reference_premium[:, None],
    "Sharpe ratio above (7.18)": np.maximum(path.sharpe_ratios - bound[:, None], 0),
}.items():
    print(f"{name:28} at most {np.abs(gap).max():.1e}")
settled = market.stability(path.shares[-1])
print(f"At the last shares the largest root is {np.abs(settled.roots).max():.3f}")
prices.plot(path.price[:1000], lw=0.7)
prices.set(xlabel="period", ylabel="price")
for i, name in enumerate(["mediator 0", "chartist"]):
    ratios.plot(bound, path.sharpe_ratios[:, i], ".", ms=1.5, label=name)
ratios.set(xlabel="Sharpe ratio of the reference portfolio", ylabel="Sharpe ratio")

edges = np.unique(np.geomspace(10, PERIODS, 25).astype(int))
for instrumented, seeds, colour in (True, 3, "C0"), (False, 1, "C3"):
    mediator = fb.LearningMediator(dither=3.0, instrumented=instrumented)
    name = "instrumented" if instrumented else "least squares, as in the book"
    for seed in range(seeds):
        with warnings.catch_warnings(action="default" if instrumented else "ignore"):
            path = market.simulate(PERIODS, mediator=mediator, seed=seed)
        error = np.asarray(path.learned["excess"] - path.demand["excess"])
        sizes = [np.sqrt(np.mean(part**2)) for part in np.split(error, edges)[1:-1]]
        slope = path.learned["price"][-1] - path.demand["price"][-1]
        relative = np.linalg.norm(slope) / np.linalg.norm(path.demand["price"][-1])
        print(
            f"{name}, seed {seed}: rms error of excess demand {sizes[0]:.3f} -> {sizes[-1]:.4f}, "
            f"of its slope on prices {relative:.1%}"
        )
        learning.loglog(edges[1:], sizes, color=colour, label=None if seed else name)
learning.set(xlabel="period", ylabel="root mean square error")
save(figure)
