"""Bianchi's (2011) crises, with his calibration and income chain, and κ calibrated by gradients.

python experiments/bianchi.py PATH/proc_shock.mat

The file comes with his code. The public repository QuantEcon/imf_2024 has a copy.
"""

import sys
import time

import jax
import numpy as np
import pandas as pd
import scipy.io

import jaxpea as pea

jax.config.update("jax_enable_x64", True)
# His code's values, which the paper rounds to 0.91, 0.31 and 0.32.
CALIBRATION = dict(beta=0.906, omega=0.307, kappa=0.3235)
PUBLISHED = {"market": [5.5, 29.2, -16.7, 7.8], "planner": [0.4, 28.6, -10.1, 0.0]}
ROWS = [
    "probability of a crisis",
    "mean debt over GDP",
    "consumption in the median crisis",
    "current account over GDP in it",
]
HISTORIES, YEARS, BURN_IN = 2000, 100, 30

if len(sys.argv) != 2:
    sys.exit(__doc__)
file = scipy.io.loadmat(sys.argv[1])
values, transition = np.hstack([file["yT"], file["yN"]]), file["Prob"]
chain = pea.MarkovChain(values, transition)
market = pea.models.bianchi(incomes=chain, **CALIBRATION)
planner = pea.models.bianchi(incomes=chain, planner=True, **CALIBRATION)
# The planner's marginal value of wealth jumps, and more knots would not lower the Euler errors.
solutions = {"market": pea.solve(market), "planner": pea.solve(planner, psi=pea.Piecewise(96))}

# Many short histories, since a period that is not solved ends its path.
states, cumulative = [np.zeros(HISTORIES, int)], transition.cumsum(axis=1)[:, :-1]
for draws in np.random.default_rng(0).random((BURN_IN + YEARS - 1, HISTORIES, 1)):
    states.append(np.sum(cumulative[states[-1]] < draws, axis=1))
incomes = values[np.transpose(states)]


def simulated(solution):
    """A row for each history and year."""
    paths = jax.vmap(lambda x: solution.simulate(YEARS, shocks={"incomes": x}, burn_in=BURN_IN))
    index = pd.MultiIndex.from_product([range(HISTORIES), range(BURN_IN, BURN_IN + YEARS)])
    return pd.DataFrame({k: np.ravel(x) for k, x in paths(incomes).items()}, index).dropna()


paths = {name: simulated(solution) for name, solution in solutions.items()}

# In a crisis the limit binds and capital flows out, by the market's threshold in both economies.
threshold = paths["market"].ca.mean() + paths["market"].ca.std()
crises = {name: (path.mu > 1e-9) & (path.ca > threshold) for name, path in paths.items()}

# His footnote 12: both economies get the market's debt and incomes from two years before its
# crisis with the median current account.
outflows = paths["market"].ca[crises["market"]].loc[:, BURN_IN + 3 :].sort_values()
history, year = outflows.index[len(outflows) // 2]
start = {"b": paths["market"].b[history, year - 3]}
shocks = {"incomes": incomes[history, year - 2 : year + 1]}

table = {}
for name, path in paths.items():
    crisis = solutions[name].simulate(3, start=start, shocks=shocks).to_pandas().iloc[-1]
    debt = ((path.ca - path.b) / path.y).mean()
    ours = [crises[name].mean(), debt, crisis.c / path.c.mean() - 1, crisis.ca / crisis.y]
    table[name, "here"], table[name, "published"] = 100 * np.array(ours), PUBLISHED[name]
    print(
        f"{name}: {len(path):,} of {HISTORIES * YEARS:,} years simulated, with a mean Euler "
        f"error of {solutions[name].accuracy().log10_mean:.1f} (log10)"
    )
print("In percent:", pd.DataFrame(table, ROWS).round(2).to_string(), sep="\n", flush=True)

began = time.perf_counter()
found = pea.calibrate(
    market,
    {"kappa": 0.28},
    targets={"mean(-b(-1) / y)": 0.292},
    free=["kappa"],
    tolerance=1e-4,
    periods=200,
    psi=pea.Piecewise(64),
)
print(
    f"From 0.28, kappa = {found.parameters['kappa']:.4f} gives his mean debt of 29.2% of GDP, "
    f"after {found.solves} solves and {time.perf_counter() - began:.0f} s."
)
