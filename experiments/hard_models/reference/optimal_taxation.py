"""Aiyagari, Marcet, Sargent and Seppala (2002): time iteration on the recursive Ramsey problem.

All that the past needs of the future is the debt's value in utility, x = b E[β u_c]. So given
spending, the plans that are ever chosen lie on one curve of (b, λ, x). Between the limits the curve
is traced by the face value b, and λ is a risk-adjusted martingale. At a limit b stays put while λ
goes on, as the planner still moves x through the bond's price. Both kinks are nodes of the curve.

Log spending lives on an even grid finer than its innovation, weighted by the normal density.
"""

from typing import NamedTuple

import answers
import numpy as np
from long_run import Solution, Variables
from scipy.optimize import brentq

SIGMA, CHI, SPENDING, RHO, STD = 2.0, 2.0, 0.2, 0.8, 0.07
WIDTH = 0.63  # of the grid of log spending: 5.4 standard deviations
REACH = 0.15  # how far the curve follows λ beyond the point at which a limit starts to bind
NEGLIGIBLE = 1e-8  # a transition's probability, below which it is not worth its time
STEP = 1e-7  # of the finite differences
NEWTON_STEPS = 4  # from a guess of consumption that ignores debt


class Economy(NamedTuple):
    beta: float
    least_debt: float
    most_debt: float
    g: np.ndarray
    transition: np.ndarray


class Curve(NamedTuple):
    """The plans that are chosen, by spending and node."""

    b: np.ndarray
    lam: np.ndarray
    x: np.ndarray


def ar1_economy(spending_points: int) -> Economy:
    z = np.linspace(-WIDTH, WIDTH, spending_points)
    density = np.exp(-(((z - RHO * z[:, None]) / STD) ** 2) / 2)
    transition = density / density.sum(axis=1, keepdims=True)
    return Economy(
        beta=0.95, least_debt=-0.5, most_debt=0.5, g=SPENDING * np.exp(z), transition=transition
    )


def implied(
    c: np.ndarray, b0: np.ndarray, lam0: np.ndarray, g: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The x that balances the budget and the λ that makes c optimal."""
    uc, un = c**-SIGMA, (c + g) ** CHI
    repricing = -SIGMA * b0 * uc / c
    x = (b0 - c) * uc + un * (c + g)
    lam = (uc - un + lam0 * repricing) / ((SIGMA - 1) * uc + (1 + CHI) * un + repricing)
    return x, lam


def newton_step(
    economy: Economy,
    curve: Curve,
    c: np.ndarray,
    b0: np.ndarray,
    lam0: np.ndarray,
    shock: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Moves c to where the tangent of its implied (x, λ) crosses the curve, found by bisection.

    The curve is not linearised with it: Newton's method would cycle between its flat ends.
    Returns c, and λ and b at the crossing.
    """
    x, lam = implied(c, b0, lam0, economy.g[shock])
    x_moved, lam_moved = implied(c + STEP, b0, lam0, economy.g[shock])
    slope = (x_moved - x) / (lam_moved - lam)

    def above(node: np.ndarray) -> np.ndarray:
        return curve.x.take(node) - x - slope * (curve.lam.take(node) - lam)

    nodes = curve.x.shape[1]
    left, span = shock * nodes, nodes - 1
    while span > 1:
        half = span // 2
        left, span = left + half * (above(left + half) < 0), span - half
    weight = above(left) / (above(left) - above(left + 1))

    def at_crossing(values: np.ndarray) -> np.ndarray:
        return values.take(left) + weight * (values.take(left + 1) - values.take(left))

    new_lam = at_crossing(curve.lam)
    return c + (new_lam - lam) * STEP / (lam_moved - lam), new_lam, at_crossing(curve.b)


def guess_consumption(g: np.ndarray) -> np.ndarray:
    return 1 - 0.7 * g


def solve(economy: Economy, debt_points: int, tolerance: float = 1e-9) -> Curve:
    beta, least, most, g, transition = economy
    # Nodes are dense near the limits, where the curve bends.
    beyond = REACH * np.linspace(0, 1, debt_points // 4)[1:] ** 2
    between = least + (most - least) * np.sin(np.linspace(0, np.pi / 2, debt_points)) ** 2
    b = np.pad(between, len(beyond), mode="edge")
    # A node beyond a limit has the λ of the node at that limit, its anchor, plus an offset.
    anchor = np.pad(len(beyond) + np.arange(debt_points), len(beyond), mode="edge")
    offset = np.concatenate([-beyond[::-1], np.zeros(debt_points), beyond])

    curve = Curve(
        b=np.tile(b, (len(g), 1)),
        lam=0.28 * g[:, None] + 0.03 * b + offset,
        x=beta * b * guess_consumption(g[:, None]) ** -SIGMA,
    )
    leads = [np.flatnonzero(row > NEGLIGIBLE) for row in transition]
    c = [guess_consumption(g[lead, None]) for lead in leads]
    for _ in range(3000):
        lam, x = np.empty_like(curve.lam), np.empty_like(curve.x)
        for j, lead in enumerate(leads):
            c[j], next_lam, _ = newton_step(economy, curve, c[j], b, curve.lam[j], lead[:, None])
            marginal = beta * c[j] ** -SIGMA
            price, weighted = transition[j, lead] @ np.array([marginal, marginal * next_lam])
            lam[j], x[j] = (weighted / price)[anchor] + offset, b * price
        change = max(np.abs(lam - curve.lam).max(), np.abs(x - curve.x).max())
        curve = curve._replace(lam=lam, x=x)
        if change < tolerance:
            return curve
    raise RuntimeError(f"time iteration still moves by {change:.1e}")


def solution_of(economy: Economy, curve: Curve) -> Solution:
    def policy(states: Variables, shock: np.ndarray) -> Variables:
        g = economy.g[shock]
        c = guess_consumption(g)
        for _ in range(NEWTON_STEPS):
            c, lam, b = newton_step(economy, curve, c, states["b"], states["lam"], shock)
        return {
            "c": c,
            "n": c + g,
            "tax": 1 - (c + g) ** CHI * c**SIGMA,
            "b": b,
            "lam": lam,
            "z": np.log(g / SPENDING),
            "binding(debt_limit)": b >= economy.most_debt,
            "binding asset_limit": b <= economy.least_debt,
        }

    return Solution(policy, economy.transition, start=dict(b=0.0, lam=0.056, z=0.0))


def constant_debt_consumption() -> np.ndarray:
    """Consumption at the debt that stays constant in QuantEcon's lecture amss2, an exact check."""
    economy = Economy(
        beta=0.9,
        least_debt=-1.5,
        most_debt=0.0,
        g=np.array([0.1, 0.2]),
        transition=np.full((2, 2), 0.5),
    )
    curve = solve(economy, 1000)
    policy = solution_of(economy, curve).policy

    def after(b: float) -> Variables:
        return policy(dict(b=b, lam=np.interp(b, curve.b[0], curve.lam[0])), np.arange(2))

    return after(brentq(lambda b: after(b)["b"][0] - b, -1.3, -0.5))["c"]


def main() -> None:
    print("amss2 has c = [0.9405808 0.8943593], and this solver", constant_debt_consumption())
    fine, coarse = ar1_economy(73), ar1_economy(37)
    answers.record(
        "optimal_taxation",
        "time iteration on the recursive Ramsey problem, 400 debt by 73 spending points, "
        "against 200 by 37",
        fine=solution_of(fine, solve(fine, 400)),
        coarse=solution_of(coarse, solve(coarse, 200)),
        spread_over="b",
        shocks_of=lambda states, shock: dict(
            e=(np.log(fine.g[shock] / SPENDING) - RHO * states["z"]) / STD
        ),
    )


if __name__ == "__main__":
    main()
