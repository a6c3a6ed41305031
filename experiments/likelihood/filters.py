"""The default filter and the particles against slow, direct filters, and estimates of a volatility.

python experiments/likelihood/filters.py volatility | chains | switching | coverage
"""

import sys
import warnings

import jax
import models
import numpy as np
import pandas as pd
import references

import jaxpea as pea
from jaxpea.estimation import log_likelihood, maximum_likelihood

jax.config.update("jax_enable_x64", True)
SAMPLES = 3


def sample(solution, name, periods, seed):
    return np.array(solution.simulate(periods, seed=seed, burn_in=200)[name])


def report(title, solution, cases):
    """Each case is the data, their measurement errors and the direct log likelihood."""
    gaps = [
        log_likelihood(solution, data, measurement_errors=errors, particles=0) - exact
        for data, errors, exact in cases
    ]
    data, errors, exact = cases[0]
    gap = log_likelihood(solution, data, measurement_errors=errors, particles=10_000) - exact
    print(f"{title}: filter {np.round(gaps, 2)}, particles on the first {gap:.2f}", flush=True)


def volatility():
    for sh in 0.1, 0.25, 0.5:
        solution = pea.solve(models.volatility(), dict(sh=sh))
        series = (sample(solution, "y", 120, seed) for seed in range(SAMPLES))
        cases = [(dict(y=y), {}, references.volatility_on_a_grid(y, 0.95, sh)[0]) for y in series]
        report(f"a volatility with shocks of {sh}", solution, cases)
    solution, cases = pea.solve(models.volatility(5)), []
    for y in (sample(solution, "y", 100, seed).T for seed in range(SAMPLES)):
        exact = sum(references.volatility_on_a_grid(x, 0.95, 0.25)[0] for x in y)
        cases.append(({f"y[{i}]": x for i, x in enumerate(y)}, {}, exact))
    report("five volatilities", solution, cases)


def chains():
    """The measurement errors are 10%, 30% and 2% of each series' standard deviation."""
    for name, observed in ("bianchi", "ct"), ("two_agents", "c1"), ("two_agents", "q"):
        solution, cases = pea.solve(getattr(models, name)()), []
        process = solution._economy.shocks
        chain = np.array(process.values[:, 0]), np.array(process.transition)
        for seed, share in enumerate((0.1, 0.3, 0.02)):
            clean = sample(solution, observed, 100, seed)
            errors = {observed: share * clean.std()}
            data = {observed: np.random.default_rng(seed).normal(clean, errors[observed])}
            cases.append((data, errors, references.chain_on_a_grid(solution, *chain, data, errors)))
        report(f"{name}, {observed}", solution, cases)


def switching():
    solution, cases = pea.solve(models.switching()), []
    chain = [2.19, 0.89], np.array([[0.95, 0.05], [0.2, 0.8]])
    for r in (sample(solution, "r", 100, seed) for seed in range(SAMPLES)):
        exact = references.switching_by_inversion(solution, "r", r, *chain, 0.7, 0.001)
        cases.append((dict(r=r), {}, exact))
    report("a Taylor rule that switches", solution, cases)


def coverage(samples=30, periods=120):
    """From a start away from the truth, with intervals from the Hessian."""
    model, truth = models.volatility(), pd.Series(dict(rho=0.95, sh=0.25))
    solution, results = pea.solve(model), []
    options = dict(free=dict(rho=(0, 0.999), sh=(0.01, 2)), particles=0, throw=False)
    for seed in range(int(samples)):
        data = dict(y=sample(solution, "y", int(periods), seed))
        with warnings.catch_warnings(action="ignore"):
            results.append(maximum_likelihood(model, dict(rho=0.8, sh=0.4), data=data, **options))
    values, errors = (
        pd.DataFrame([getattr(x, part) for x in results]).astype(float)
        for part in ("parameters", "standard_errors")
    )
    # A search that failed has no interval, and counts as a miss.
    misses = (values - truth).abs() / errors
    columns = {"median": values.median(), "90% cover": (misses < 1.645).mean()}
    print(f"{sum(bool(x.converged) for x in results)} searches converged.")
    print(pd.DataFrame(columns | {"95% cover": (misses < 1.96).mean()}).round(3).to_string())


if __name__ == "__main__":
    parts = volatility, chains, switching, coverage
    {x.__name__: x for x in parts}[sys.argv[1]](*sys.argv[2:])
