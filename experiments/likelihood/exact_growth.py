"""The posterior of the growth model with γ = δ = 1, observed in levels, beside the exact one.

There log c is an AR(2), so the posterior of ρ and σ can be put on a grid.
"""

import jax
import numpy as np
from scipy import linalg, special, stats

import jaxpea as pea

ALPHA, BETA, PERIODS = 0.36, 0.99, 100
jax.config.update("jax_enable_x64", True)


def exact(c, rho, sigmas):
    mean = np.log(1 - ALPHA * BETA) + ALPHA / (1 - ALPHA) * np.log(ALPHA * BETA)
    lags, gaps = np.arange(len(c)), np.log(c) - mean
    parts = rho ** (lags + 1) / (1 - rho**2) - ALPHA ** (lags + 1) / (1 - ALPHA**2)
    root = np.linalg.cholesky(linalg.toeplitz(parts) / ((rho - ALPHA) * (1 - ALPHA * rho)))
    scores = linalg.solve_triangular(root, gaps, lower=True)[:, None]
    volume = np.log(np.diag(root)).sum() + np.log(c).sum()
    return stats.norm.logpdf(scores, 0, sigmas).sum(axis=0) - volume


model = pea.models.growth(gamma=1.0, delta=1.0, rho=0.9, sigma=0.05)
solution = pea.solve(model)
data = dict(c=np.array(solution.simulate(PERIODS, burn_in=100)["c"]))
gap = pea.estimation.log_likelihood(solution, data) - exact(data["c"], 0.9, np.array([0.05]))[0]
print(f"The log likelihoods differ by {abs(gap):.1e}.")

priors = dict(
    rho=pea.estimation.Prior("beta", 0.8, 0.1), sigma=pea.estimation.Prior("gamma", 0.05, 0.025)
)
result = pea.estimation.posterior(model, data=data, priors=priors, draws=500, progress=True)
print(result)

rhos, sigmas = np.linspace(0.5, 0.999, 400), np.linspace(0.03, 0.08, 400)
logs = np.array([exact(data["c"], rho, sigmas) for rho in rhos])
logs += stats.beta.logpdf(rhos, 12, 3)[:, None] + stats.gamma.logpdf(sigmas, 4, scale=0.0125)
weights, cell = special.softmax(logs), (rhos[1] - rhos[0]) * (sigmas[1] - sigmas[0])
print(f"Exact log marginal density: {special.logsumexp(logs) + np.log(cell):.3f}")
for name, grid in dict(rho=rhos[:, None], sigma=sigmas).items():
    mean = np.sum(weights * grid)
    print(f"Exact {name}: mean {mean:.5f}, std {np.sqrt(np.sum(weights * (grid - mean) ** 2)):.5f}")
