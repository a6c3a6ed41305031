"""Slow, direct likelihoods in NumPy, which know a solution only through its `policy`."""

import numpy as np
from scipy import special, stats


def volatility_on_a_grid(y, rho, sh, scale=0.01, points=601):
    """The log likelihood of y = scale · exp(h) · e, and the smoothed h, which is an AR(1)."""
    std = sh / np.sqrt(1 - rho**2)
    h = std * np.linspace(-8, 8, points)
    moves = special.softmax(-(((h - rho * h[:, None]) / sh) ** 2) / 2, axis=1)
    densities = stats.norm.pdf(y[:, None], 0, scale * np.exp(h))
    mass, filtered, total = special.softmax(-((h / std) ** 2) / 2), [], 0.0
    for density in densities:
        mass = mass @ moves * density
        total += np.log(mass.sum())
        filtered.append(mass := mass / mass.sum())
    later, means = np.ones(points), []
    for mass, density in zip(filtered[::-1], densities[::-1], strict=True):
        means.append(mass * later @ h / (mass @ later))
        later = moves @ (later * density)
        later /= later.max()
    return total, np.array(means[::-1])


def chain_on_a_grid(solution, values, transition, data, errors, points=4001):
    """For bonds `b` and one Markov chain. Mass that lands between two points is shared by them."""
    visited, (shock,) = solution.simulate(4000)["b"], solution._economy.structure.chains
    grid = np.linspace(visited.min(), visited.max(), points)
    tables = [solution.policy(dict(b=grid), {shock: value}) for value in values]
    places = np.array([np.interp(x["b"], grid, np.arange(len(grid))) for x in tables])
    below = np.minimum(places.astype(int), len(grid) - 2)
    upper, below = places - below, below + len(grid) * np.arange(len(values))[:, None]

    def moved(mass):
        parts = (below, mass * (1 - upper)), (below + 1, mass * upper)
        return sum(np.bincount(i.ravel(), x.ravel(), mass.size) for i, x in parts).reshape(
            mass.shape
        )

    mass, total = np.full(places.shape, 1 / places.size), 0.0
    for _ in range(300):
        mass = moved(transition.T @ mass)
    predicted = {name: np.array([x[name] for x in tables]) for name in data}
    for t in range(len(next(iter(data.values())))):
        mass = transition.T @ mass
        for name, series in data.items():
            mass *= stats.norm.pdf(series[t], predicted[name], errors[name])
        total += np.log(mass.sum())
        mass = moved(mass / mass.sum())
    return total


def switching_by_inversion(solution, observed, series, values, transition, rho, sigma):
    """For a chain `phi`, and one AR(1) `d` that the series reveals in each state of the chain."""
    grid = 8 * sigma / np.sqrt(1 - rho**2) * np.linspace(-1, 1, 2001)
    states, stretches = [], []
    for value in values:
        rule = np.array(solution.policy(dict(d=grid / rho), dict(phi=value))[observed])
        order = np.argsort(rule)
        states.append(np.interp(series, rule[order], grid[order]))
        stretches.append(np.interp(series, rule[order], np.abs(np.gradient(grid, rule))[order]))
    states, stretches = np.transpose(states), np.transpose(stretches)
    stationary = np.linalg.matrix_power(transition, 1000)[0]
    mass = stationary * stats.norm.pdf(states[0], 0, sigma / np.sqrt(1 - rho**2)) * stretches[0]
    total = np.log(mass.sum())
    for lag, now, stretch in zip(states, states[1:], stretches[1:], strict=False):
        moves = transition * stats.norm.pdf(now, rho * lag[:, None], sigma)
        mass = mass / mass.sum() @ moves * stretch
        total += np.log(mass.sum())
    return total
