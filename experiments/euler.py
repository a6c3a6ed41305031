"""Euler errors of the growth models in NumPy, so that every solver is scored by the same code."""

import numpy as np

CALIBRATION = dict(alpha=0.36, beta=0.99, delta=0.025, gamma=2.0, rho=0.95, sigma=0.01)
SMOOTH = np.polynomial.hermite_e.hermegauss(11)
KINKED = np.linspace(-5, 5, 81), np.exp(-(np.linspace(-5, 5, 81) ** 2) / 2)


def errors(rule, k, z, p=CALIBRATION, floor=None):
    """|1 - c_implied / c|, with k the capital that a period starts with.

    `rule(k, z)` gives c, and the multiplier on the `floor` as a share of marginal utility.
    """
    nodes, weights = SMOOTH if floor is None else KINKED
    c, output = rule(k, z)[0], np.exp(z) * k ** p["alpha"]
    next_k = (output + (1 - p["delta"]) * k - c)[:, None]
    next_z = p["rho"] * z[:, None] + p["sigma"] * nodes
    next_c, share = rule(*np.broadcast_arrays(next_k, next_z))
    gross = p["alpha"] * np.exp(next_z) * next_k ** (p["alpha"] - 1)
    gross += (1 - p["delta"]) * (1 - share)
    value = p["beta"] * (next_c ** -p["gamma"] * gross) @ weights / weights.sum()
    implied = value ** (-1 / p["gamma"])
    return np.abs(1 - (implied if floor is None else np.minimum(implied, output - floor)) / c)


def rule_of(solution):
    """A jaxpea solution as such a rule."""
    sigma, gamma = (float(solution.parameters[name]) for name in ("sigma", "gamma"))

    def rule(k, z):
        now = solution.policy({"k": k, "z": 0.0}, {"e": z / sigma})
        c = np.asarray(now["c"])
        return c, np.asarray(now.get("mu", 0)) * c**gamma

    return rule


def fresh_states(solution, periods=10_000):
    path = solution.simulate(periods + 1, seed=2024, burn_in=1000)
    return np.asarray(path["k"][:-1]), np.asarray(path["z"][1:])


def country_errors(solution, periods=10_000):
    """|E[β u'(c')/u'(c) R'] - 1| by period and country, as Judd, Maliar and Maliar (2011) report.

    The expectation is by the monomial rule with two nodes for each country.
    """
    p = {name: float(value) for name, value in solution.parameters.items()}
    path = {n: np.asarray(x) for n, x in solution.simulate(periods, seed=2024, burn_in=200).items()}
    n = path["k"].shape[1]
    axes = np.sqrt(n) * np.linalg.cholesky(np.eye(n) + 1).T
    nodes, found = np.vstack([axes, -axes]), []
    for part in np.array_split(np.arange(periods), max(1, periods * n * n // 1_000_000)):
        c, k, z = (path[name][part, None] for name in "ckz")
        next_c = np.asarray(solution.policy({"k": k, "z": z}, {"e": nodes})["c"])
        product = p["alpha"] * p["A"] * np.exp(p["rho"] * z) * k ** (p["alpha"] - 1)
        discount = p["beta"] * (next_c / c) ** -p["gamma"] / len(nodes)
        value = product[:, 0] * (discount @ np.exp(p["sigma"] * nodes))
        found.append(np.abs(value + (1 - p["delta"]) * discount.sum(axis=1)[:, None] - 1))
    return np.concatenate(found)


def summary(values, digits=1):
    return f"{np.log10(values.mean()):.{digits}f}/{np.log10(values.max()):.{digits}f}"
