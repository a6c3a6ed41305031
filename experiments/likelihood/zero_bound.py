"""The filter and the estimates of examples/zero_bound.mod, on samples of 120 simulated quarters.

python experiments/likelihood/zero_bound.py filter
python experiments/likelihood/zero_bound.py coverage [SAMPLES]
"""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxpea as pea
from jaxpea.estimation.likelihood.filtering.filter import likelihood_of
from jaxpea.estimation.likelihood.filtering.particles import particle_estimate
from jaxpea.estimation.likelihood.value import state_space

jax.config.update("jax_enable_x64", True)
MODEL = pea.load(Path(__file__).parents[2] / "examples" / "zero_bound.mod")
SOLUTION = pea.solve(MODEL)
# The priors are centred on the true values.
TRUTH = {name: row.prior_parameters[0] for name, row in MODEL.estimated_params.items()}
BOUNDS = dict.fromkeys(TRUTH, (1e-4, None)) | dict(phi_y=(-1, 2), rho_d=(0, 0.99), rho_z=(0, 0.99))


def sample(seed):
    path = SOLUTION.simulate(120, burn_in=100, seed=seed)
    return {name: np.array(path[name]) for name in MODEL.varobs}


def bootstrap(data, errors, particles, seed):
    """A plain particle filter, which knows the model only through `policy`."""
    random, stds = np.random.default_rng(seed), {x: TRUTH[f"stderr.{x}"] for x in MODEL.shocks}
    states = {
        x: stds[f"e_{x}"] / np.sqrt(1 - TRUTH[f"rho_{x}"] ** 2) * random.normal(size=particles)
        for x in MODEL.states
    }
    total = 0.0
    for t in range(120):
        now = SOLUTION.policy(states, {x: random.normal(0, s, particles) for x, s in stds.items()})
        logs = sum(stats.norm.logpdf(data[x][t], now[x], errors[x]) for x in data)
        logs = np.nan_to_num(logs, nan=-np.inf)
        total += special.logsumexp(logs) - np.log(particles)
        kept = random.choice(particles, particles, p=special.softmax(logs))
        states = {x: np.asarray(now[x])[kept] for x in states}
    return total


def filters():
    """The measurement errors are a share of each series' standard deviation."""
    for seed, share in [(0, 0), (1, 0), (2, 0), (0, 0.1), (0, 0.5)]:
        clean, random = sample(seed), np.random.default_rng(seed)
        errors = {name: share * x.std() for name, x in clean.items()}
        data = {name: random.normal(x, errors[name]) for name, x in clean.items()}
        space = state_space(SOLUTION, data, errors)
        value, error = particle_estimate(space, seed, particles=10_000)
        print(
            f"sample {seed}, {np.sum(clean['rate'] < 1e-9)} at the bound, errors of {share:.0%}: "
            f"default {likelihood_of(space):.2f}, particles {value:.2f} ± {error:.2f}",
            flush=True,
        )
    with warnings.catch_warnings(action="ignore"):
        runs = [bootstrap(data, errors, 10_000, seed) for seed in range(6)]
    print(f"the last by a bootstrap filter: {np.mean(runs):.2f} ± {stats.sem(runs):.2f}")


def linearised():
    """The same model to first order, which has no bound."""

    def equations(p, now, lag, shock, E):
        pi, y = (now.inflation - 400 * np.log(1.003)) / 400, now.output / 100
        r = (now.rate - 400 * np.log(1.003 / 0.997)) / 400
        return [
            y - E.y + now.d + r - E.pi,
            pi - 0.997 * E.pi - 10 / p.kappa * (y - now.z),
            r - p.phi_pi * pi - p.phi_y * y - shock.e_r,
            now.d - p.rho_d * lag.d - shock.e_d,
            now.z - p.rho_z * lag.z - shock.e_z,
        ]

    def expectations(p, now, lead):
        return dict(y=lead.output / 100, pi=(lead.inflation - 400 * np.log(1.003)) / 400)

    return pea.Model(
        equations,
        expectations,
        parameters={name: x for name, x in TRUTH.items() if "." not in name},
        steady_state=dict(output=0, inflation=1.2, rate=2.4, d=0, z=0),
        shocks={x: pea.Normal(std=TRUTH[f"stderr.{x}"]) for x in MODEL.shocks},
    )


def coverage(samples=50):
    """Maximum likelihood from the true values, with 90% intervals from the Hessian."""
    data, truth, columns = [sample(seed) for seed in range(int(samples))], pd.Series(TRUTH), {}
    print(f"The bound binds in {np.mean([x['rate'] < 1e-9 for x in data]):.1%} of the quarters.")
    for title, model in dict(linear=linearised(), nonlinear=MODEL).items():

        def estimated(seed, model=model):
            result = pea.estimation.maximum_likelihood(
                model, TRUTH, data=data[seed], free=BOUNDS, particles=0, throw=False, progress=False
            )
            print(seed, result.message, file=sys.stderr, flush=True)
            return result

        # The first compiles, and the others then keep two cores busy.
        with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(2) as pool:
            results = [estimated(0), *pool.map(estimated, range(1, len(data)))]
        values, errors = (
            pd.DataFrame([getattr(x, part) for x in results]).astype(float)
            for part in ("parameters", "standard_errors")
        )
        # A search that failed has no interval, and counts as a miss.
        columns[title, "covers"] = ((values - truth).abs() < 1.645 * errors).mean()
        columns[title, "median bias, %"] = 100 * (values.median() / truth - 1)
        columns[title, "spread, %"] = 100 * values.apply(stats.iqr, scale="normal") / truth
        print(f"{title}: {sum(bool(x.converged) for x in results)} searches converged.")
        print(pd.DataFrame(columns).round(2).to_string(), flush=True)


if __name__ == "__main__":
    dict(filter=filters, coverage=coverage)[sys.argv[1]](*sys.argv[2:])
