"""Endogenous-grid peers in NumPy for two models with a borrowing limit, and a common measure.

A policy has the form of `Solution.policy`: it maps last period's states and this period's shocks,
as arrays by name, to this period's variables. So `euler_error(BIANCHI, solution.policy)` scores
any solver as `euler_error(BIANCHI, solve_bianchi(200, 1e-6))` scores the peer.

Run this file for a table of resolution, error and time.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

Policy = Callable[[dict[str, Array], dict[str, Array]], Mapping[str, Any]]

CYCLE, MOST_CYCLES = 6, 300
ROW_GAP = 100.0  # between rows that are laid end to end: wider than any of them

PATHS, BURN_IN = 4000, 300
AT_LIMIT = 1e-6  # consumption this close to the most allowed, relatively, is at the limit


class Model(NamedTuple):
    """What the Euler error needs of a model. `income` is its exogenous state.

    Attributes:
        start: the assets and income from which paths start.
        discount: β times the gross interest rate.
        draw: next period's income, from this period's.
        quadrature: the weights and values of next period's income, node by node.
        decide: consumption, new assets and the most consumption that the limit allows, from a
            policy, last period's assets and income, and this period's income.
    """

    start: tuple[float, float]
    discount: float
    marginal_utility: Callable[[Array], Array]
    draw: Callable[[Array, np.random.Generator], Array]
    quadrature: Callable[[Array], Iterator[tuple[Array, Array]]]
    decide: Callable[[Policy, Array, Array, Array], tuple[Array, Array, Array]]


class EulerError(NamedTuple):
    mean_log10: float
    max_log10: float
    left_out: float


def euler_error(model: Model, policy: Policy, seed: int = 0) -> EulerError:
    """|1 - max(β R E u'(c'), u'(most)) / u'(c)| at the ends of paths simulated under the policy.

    Only the policy's consumption is read. States at which it is rightly at the limit are left out,
    as their error is rounding alone. Those at which it is wrongly at the limit, or past it, count.
    """
    random = np.random.default_rng(seed)
    assets, income = (np.full(PATHS, x) for x in model.start)
    for _ in range(BURN_IN):
        previous, income = income, model.draw(income, random)
        c, assets, most = model.decide(policy, assets, previous, income)
    expected = model.discount * sum(
        weight * model.marginal_utility(model.decide(policy, assets, income, lead)[0])
        for weight, lead in model.quadrature(income)
    )
    at_limit = model.marginal_utility(most)
    left_out = (abs(c / most - 1) < AT_LIMIT) & (expected <= at_limit)
    error = abs(1 - np.maximum(expected, at_limit) / model.marginal_utility(c))
    log_error = np.log10(np.maximum(error[~left_out], np.finfo(float).eps))
    return EulerError(float(log_error.mean()), float(log_error.max()), float(left_out.mean()))


def checked(consumption: Any) -> Array:
    c = np.asarray(consumption, float)
    if not (c > 0).all():
        raise ValueError(f"Consumption is NaN or not positive at {np.sum(~(c > 0))} states.")
    return c


def fixed_point(step: Callable[[Array], Array], x: Array, tolerance: float) -> Array:
    """After each cycle of steps, restarts from the mix of them whose change is least (Anderson)."""
    values, changes = np.empty((2, CYCLE, x.size))
    for _ in range(MOST_CYCLES):
        for i in range(CYCLE):
            previous, x = x, step(x)
            values[i], changes[i] = x.ravel(), (x - previous).ravel()
            if abs(changes[i]).max() < tolerance:
                return x
        mix = np.linalg.solve(changes @ changes.T, np.ones(CYCLE))
        x = (mix / mix.sum() @ values).reshape(x.shape)
    raise RuntimeError(f"No convergence to {tolerance:g} in {MOST_CYCLES * CYCLE} steps.")


def interpolate_rows(x: Array, nodes: Array, values: Array) -> Array:
    """`np.interp` row by row, in one call: the rows are laid end to end."""
    shift = ROW_GAP * np.arange(len(nodes))[:, None]
    inside = np.minimum(np.maximum(x, nodes[:, :1]), nodes[:, -1:])
    return np.interp(inside + shift, (nodes + shift).ravel(), values.ravel())


def rouwenhorst(states: int, rho: float) -> Array:
    """The chain that counts how many of `states - 1` independent two-state chains are high."""
    low, high = (np.polynomial.Polynomial([1 + r, 1 - r]) / 2 for r in (rho, -rho))
    return np.array([(high**i * low ** (states - 1 - i)).coef for i in range(states)])


# Bianchi (2011), the market equilibrium: ct + b = yt + R b(-1) and b ≥ -κ (yt + p).

BOND_RETURN, SIGMA, OMEGA, ETA, KAPPA = 1.04, 2.0, 0.31, 1 / 0.83 - 1, 0.32
BIANCHI_DISCOUNT = 0.91 * BOND_RETURN
TRADABLES, TRANSITION = np.exp(0.059 * np.arange(-2, 3)), rouwenhorst(5, 0.54)
BONDS = -0.95, -0.5  # the grid's ends, which hold the ergodic set
CONSUMPTION = 0.05, 1.7  # all that the grid needs, and short of 2.1, where collateral outgrows it


def tradable_marginal_utility(ct: Array) -> Array:
    power = ct**-ETA
    return OMEGA * power / ct * (OMEGA * power + 1 - OMEGA) ** ((SIGMA - 1) / ETA - 1)


def most_tradables(b: Array, yt: Array) -> Array:
    """Solves ct - κ p(ct) = (1 + κ) yt + R b, by two Newton steps from a table."""
    pledged = KAPPA * (1 - OMEGA) / OMEGA
    table = np.linspace(*CONSUMPTION, 100)
    needed = table - pledged * table ** (1 + ETA)
    means = np.minimum((1 + KAPPA) * yt + BOND_RETURN * b, needed[-1])
    ct = np.interp(means, needed, table)
    for _ in range(2):
        share = pledged * ct**ETA
        ct = ct - (ct * (1 - share) - means) / (1 - (1 + ETA) * share)
    return ct


def solve_bianchi(points: int, tolerance: float) -> Policy:
    """Iterates on v = u'^(-1/σ), which is nearly linear in ct, so that a table inverts it."""
    yt = TRADABLES[:, None]
    # Nodes are dense at high debt, where the economy spends its time.
    b = np.interp(np.geomspace(1, 50, points), (1, 50), BONDS)
    table = np.linspace(*CONSUMPTION, 2 * points)
    v_table = tradable_marginal_utility(table) ** (-1 / SIGMA)
    v_most = tradable_marginal_utility(most_tradables(b, yt)) ** (-1 / SIGMA)
    weights = BIANCHI_DISCOUNT * TRANSITION

    def unconstrained(v: Array) -> tuple[Array, Array]:
        """The bonds held before choosing each node, and v there."""
        v = 1 / (weights @ (1 / v**SIGMA)) ** (1 / SIGMA)
        return (np.interp(v, v_table, table) + b - yt) / BOND_RETURN, v

    def step(v: Array) -> Array:
        return np.minimum(interpolate_rows(b, *unconstrained(v)), v_most)

    guess = np.minimum(np.interp(yt + 0.3 * (b + 0.8), table, v_table), v_most)
    before, _ = unconstrained(fixed_point(step, guess, tolerance))

    def policy(states: dict[str, Array], shocks: dict[str, Array]) -> dict[str, Array]:
        b0, income = states["b"], shocks["yt"]
        state = abs(np.expand_dims(income, -1) - TRADABLES).argmin(axis=-1)
        wanted = np.choose(state, [np.interp(b0, nodes, b) for nodes in before])
        cash = income + BOND_RETURN * b0
        ct = np.minimum(cash - wanted, most_tradables(b0, income))
        return dict(ct=ct, b=cash - ct)

    return policy


def draw_tradables(state: Array, random: np.random.Generator) -> Array:
    return (random.random((len(state), 1)) > TRANSITION.cumsum(axis=1)[state, :-1]).sum(axis=1)


def tradables_quadrature(state: Array) -> Iterator[tuple[Array, Array]]:
    for lead in range(len(TRADABLES)):
        yield TRANSITION[state, lead], np.full_like(state, lead)


def decide_bianchi(policy: Policy, b: Array, _: Array, state: Array) -> tuple[Array, Array, Array]:
    yt = TRADABLES[state]
    ct = checked(policy(dict(b=b), dict(yt=yt))["ct"])
    return ct, yt + BOND_RETURN * b - ct, most_tradables(b, yt)


BIANCHI = Model(
    start=(-0.9, 2),
    discount=BIANCHI_DISCOUNT,
    marginal_utility=tradable_marginal_utility,
    draw=draw_tradables,
    quadrature=tradables_quadrature,
    decide=decide_bianchi,
)


# Buffer-stock saving: c + a = R a(-1) + exp(z) and a ≥ 0, where z is an AR(1).

ASSET_RETURN, GAMMA, RHO, STD = 1.02, 2.0, 0.9, 0.1
BUFFER_STOCK_DISCOUNT = 0.95 * ASSET_RETURN
MOST_ASSETS, WIDTH = 10.0, 1.1  # the grids' ends: z has a standard deviation of 0.23
# The scorer's nodes are even: Gauss-Hermite gains nothing on an integrand with a kink.
INNOVATIONS = np.linspace(-6, 6, 1201)


def normal_weights(e: Array) -> Array:
    # The far tails are cut, as products of subnormal numbers are slow.
    density = np.exp(-(e**2) / 2) * (abs(e) < 8)
    return density / density.sum(axis=-1, keepdims=True)


def solve_buffer_stock(asset_points: int, income_points: int, tolerance: float) -> Policy:
    """The even grid of z is its own quadrature, so an expectation is one product of matrices."""
    a = MOST_ASSETS * np.linspace(0, 1, asset_points) ** 4
    z = np.linspace(-WIDTH, WIDTH, income_points)
    weights = BUFFER_STOCK_DISCOUNT * normal_weights((z - RHO * z[:, None]) / STD)
    cash, saved = ASSET_RETURN * a + np.exp(z)[:, None], np.tile(a, (income_points, 1))

    def unconstrained(c: Array) -> Array:
        """The consumption that goes with saving each node."""
        return 1 / (weights @ (1 / c**GAMMA)) ** (1 / GAMMA)

    def step(c: Array) -> Array:
        return cash - interpolate_rows(cash, unconstrained(c) + a, saved)

    guess = np.minimum(cash, np.exp(z / 2)[:, None] + 0.08 * a)
    needed = unconstrained(fixed_point(step, guess, tolerance)) + a
    return partial(buffer_stock_policy, a, z, needed)


def buffer_stock_policy(
    a: Array, z: Array, needed: Array, states: dict[str, Array], shocks: dict[str, Array]
) -> dict[str, Array]:
    """Inverts the cash that is `needed` to save each node of a.

    Unlike consumption it is smooth in z, so cubics interpolate it and the kink stays sharp.
    """
    income = RHO * states["z"] + STD * shocks["e"]
    cash = ASSET_RETURN * states["a"] + np.exp(income)
    position = (income - z[0]) / (z[1] - z[0])
    row = np.clip(np.floor(position).astype(int), 1, len(z) - 3)
    t = position - row
    lagrange = {
        -1: -t * (t - 1) * (t - 2) / 6,
        0: (t + 1) * (t - 1) * (t - 2) / 2,
        1: -(t + 1) * t * (t - 2) / 2,
        2: (t + 1) * t * (t - 1) / 6,
    }

    def surplus(node: Array) -> Array:
        return cash - sum(w * needed.take((row + i) * len(a) + node) for i, w in lagrange.items())

    left, span = np.zeros(cash.shape, int), len(a) - 1
    while span > 1:
        half = span // 2
        left, span = left + half * (surplus(left + half) > 0), span - half
    share = surplus(left) / (surplus(left) - surplus(left + 1))
    saved = np.maximum(a[left] + share * (a[left + 1] - a[left]), 0)
    return dict(c=cash - saved, a=saved, z=income)


def log_income_quadrature(z: Array) -> Iterator[tuple[Array, Array]]:
    for weight, e in zip(normal_weights(INNOVATIONS), INNOVATIONS, strict=True):
        yield weight, RHO * z + STD * e


def decide_buffer_stock(
    policy: Policy, a: Array, z0: Array, z: Array
) -> tuple[Array, Array, Array]:
    c = checked(policy(dict(a=a, z=z0), dict(e=(z - RHO * z0) / STD))["c"])
    cash = ASSET_RETURN * a + np.exp(z)
    return c, cash - c, cash


BUFFER_STOCK = Model(
    start=(0.0, 0.0),
    discount=BUFFER_STOCK_DISCOUNT,
    marginal_utility=lambda c: c**-GAMMA,
    draw=lambda z, random: RHO * z + STD * random.normal(size=len(z)),
    quadrature=log_income_quadrature,
    decide=decide_buffer_stock,
)


# Each row's tolerance is about the loosest that leaves the error to the grid.
BIANCHI_SETTINGS = (15, 1e-2), (30, 1e-3), (100, 1e-5), (300, 1e-6), (1000, 1e-7), (3000, 1e-8)
BUFFER_STOCK_SETTINGS = (
    (15, 15, 3e-3),
    (25, 15, 1e-3),
    (50, 21, 3e-4),
    (100, 31, 1e-4),
    (200, 61, 2e-5),
    (400, 101, 4e-6),
)


def least_seconds(call: Callable[[], object], budget: float = 0.5) -> float:
    times = []
    while len(times) < 3 or sum(times) < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def print_row(name: str, model: Model, solve: Callable[..., Policy], *settings: float) -> None:
    *points, tolerance = settings
    error = euler_error(model, solve(*settings))
    seconds = least_seconds(partial(solve, *settings))
    print(
        f"| {name} | {' × '.join(map(str, points))} | {tolerance:.0e} | {error.mean_log10:.2f} "
        f"| {error.max_log10:.2f} | {error.left_out:.1%} | {1000 * seconds:.3g} ms |"
    )


def main() -> None:
    print("| model | points | tolerance | mean log10 error | max | at the limit | least time |")
    print("|---" * 7 + "|")
    for settings in BIANCHI_SETTINGS:
        print_row("bianchi", BIANCHI, solve_bianchi, *settings)
    for settings in BUFFER_STOCK_SETTINGS:
        print_row("buffer_stock", BUFFER_STOCK, solve_buffer_stock, *settings)


if __name__ == "__main__":
    main()
