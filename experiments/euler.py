"""Euler errors of the growth models in NumPy, so that every solver is scored by the same code."""

import numpy as np

CALIBRATION = dict(alpha=0.36, beta=0.99, delta=0.025, gamma=2.0, rho=0.95, sigma=0.01)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
WEIGHTS /= WEIGHTS.sum()


def errors(consumption, k, z, p=CALIBRATION):
    """|1 - c_implied / c| for a rule c(k, z), with k the capital that a period starts with."""
    c = consumption(k, z)
    next_k = (np.exp(z) * k ** p["alpha"] + (1 - p["delta"]) * k - c)[:, None]
    next_z = p["rho"] * z[:, None] + p["sigma"] * NODES
    gross = p["alpha"] * np.exp(next_z) * next_k ** (p["alpha"] - 1) + 1 - p["delta"]
    ratio = consumption(*np.broadcast_arrays(next_k, next_z)) / c[:, None]
    return np.abs(1 - (p["beta"] * (ratio ** -p["gamma"] * gross) @ WEIGHTS) ** (-1 / p["gamma"]))


def rule_of(solution):
    """A jaxpea solution as such a rule."""
    sigma = float(solution.parameters["sigma"])
    return lambda k, z: np.asarray(solution.policy({"k": k, "z": 0.0}, {"e": z / sigma})["c"])


def fresh_states(solution, periods=10_000):
    path = solution.simulate(periods + 1, seed=2024, burn_in=1000)
    return np.asarray(path["k"][:-1]), np.asarray(path["z"][1:])


def summary(values):
    return f"{np.log10(values.mean()):.1f}/{np.log10(values.max()):.1f}"
