"""Mendoza (2010): time iteration on policy functions of last period's capital and bonds.

Two unknowns settle a period: capital's growth, and a `tightness` that is the multiplier where it
is positive and the unused collateral where it is negative. The rest follows in closed form, and
Newton's method solves the two Euler equations.
"""

from typing import NamedTuple

import answers
import numpy as np
from long_run import Solution, Variables

BETA, SIGMA, OMEGA, GAMMA, ALPHA, ETA = 0.92, 2.0, 1.846, 0.306, 0.592, 0.102
DELTA, ADJUSTMENT, PHI, KAPPA, TAU = 0.088, 2.75, 0.26, 0.2, 0.17
SHOCKS = np.array(
    [
        [7 * productivity, rate, price]
        for rate in (1.064450, 1.106970)
        for price in (0.993455, 1.062226)
        for productivity in (0.986596, 1.013404)
    ]
)
TRANSITION = np.array(
    [
        [51363285, 16145114, 7773228, 2443373, 16145114, 3201937, 2443373, 484575],
        [3201937, 64306463, 484575, 9732026, 16145114, 3201937, 2443373, 484575],
        [7773228, 2443373, 51363285, 16145114, 2443373, 484575, 16145114, 3201937],
        [484575, 9732026, 3201937, 64306463, 2443373, 484575, 16145114, 3201937],
        [3201937, 16145114, 484575, 2443373, 64306463, 3201937, 9732026, 484575],
        [3201937, 16145114, 484575, 2443373, 16145114, 51363285, 2443373, 7773228],
        [484575, 2443373, 3201937, 16145114, 9732026, 484575, 64306463, 3201937],
        [484575, 2443373, 3201937, 16145114, 2443373, 7773228, 16145114, 51363285],
    ]
)
TRANSITION = TRANSITION / TRANSITION.sum(axis=1, keepdims=True)

# Collateral per unit of tightness: the bond's Euler equation then has a like slope on both sides.
SLACK = 100.0
CAPITAL = 640.0, 920.0
# The grid is over wealth, b + SHEAR k, which follows the limit and so avoids infeasible corners.
SHEAR, WEALTH = 0.16, (25.0, 2000.0)
ORIGIN = 10.0  # the grid is even in log(wealth - ORIGIN): dense near 45, where the limit binds
STEP = 1e-6  # of the finite differences
NEWTON_STEPS = 2  # from the interpolated policy: the first may cross the kink
BLOCK = 4096  # points at a time: blocks that fit in the cache are faster than the whole grid
ALL_SHOCKS = slice(None)


class Table(NamedTuple):
    """Functions on the grid, by capital, wealth, shock and function."""

    values: np.ndarray

    def __call__(
        self, k: np.ndarray, b: np.ndarray, shock: np.ndarray | slice = ALL_SHOCKS
    ) -> np.ndarray:
        """Bilinear interpolation, for one shock a point or for all eight."""
        i, u = cell(k, *CAPITAL, self.values.shape[0])
        ends = np.log(np.subtract(WEALTH, ORIGIN))
        j, _ = cell(np.log(b + SHEAR * k - ORIGIN), *ends, self.values.shape[1])
        wealth = wealth_grid(self.values.shape[1])
        v = (b + SHEAR * k - wealth[j]) / (wealth[j + 1] - wealth[j])
        corners = np.stack([self.values[i + di, j + dj, shock] for di in (0, 1) for dj in (0, 1)])
        weights = np.stack([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v])
        return np.einsum("cn,cn...->n...", weights, corners)


def cell(x: np.ndarray, low: float, high: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The interval of an even grid that holds x, and how far along it x lies."""
    position = (x - low) / (high - low) * (size - 1)
    left = np.clip(position.astype(int), 0, size - 2)
    return left, position - left


def wealth_grid(size: int) -> np.ndarray:
    return np.geomspace(*np.subtract(WEALTH, ORIGIN), size) + ORIGIN


def period(k0: np.ndarray, b0: np.ndarray, shock: np.ndarray, unknowns: np.ndarray) -> Variables:
    """Every variable, from the equations that hold no expectation."""
    productivity, r, price = SHOCKS[shock].T
    k, tightness = k0 * unknowns[:, 0], unknowns[:, 1]
    mu, slack = np.maximum(tightness, 0), SLACK * np.maximum(-tightness, 0)
    markup = 1 + PHI * (r - 1) + mu * PHI * r
    labour, inputs = ALPHA / ((1 + TAU) * markup), ETA / (price * markup)  # n^ω and v, over y
    scale = productivity * k0**GAMMA * labour ** (ALPHA / OMEGA) * inputs**ETA
    y = scale ** (1 / (1 - ALPHA / OMEGA - ETA))
    bill, gdp = (ALPHA + ETA) * y / markup, y - price * inputs * y
    growth = k / k0 - 1
    q, cost = 1 + ADJUSTMENT * growth, ADJUSTMENT / 2 * growth**2
    b = r * (slack + PHI * r * bill - KAPPA * q * k)
    investment = k - (1 - DELTA - cost) * k0
    c = (gdp + b0 - investment - PHI * (r - 1) * bill - b / r) / (1 + TAU)
    return dict(
        c=c,
        k=k,
        b=b,
        q=q,
        mu=mu,
        gdp=gdp,
        y=y,
        n=(labour * y) ** (1 / OMEGA),
        v=inputs * y,
        d=GAMMA * y / k0 - DELTA + cost,
    )


def bundle(now: Variables) -> np.ndarray:
    """Consumption net of the disutility of work."""
    return now["c"] - now["n"] ** OMEGA / OMEGA


def newton_step(
    k0: np.ndarray, b0: np.ndarray, shock: np.ndarray, unknowns: np.ndarray, future: Table
) -> np.ndarray:
    """`future` holds next period's bundle, and its q + d."""

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        now = period(k0, b0, shock, unknowns)
        lead = future(now["k"], now["b"])
        discount = BETA * TRANSITION[shock] * (bundle(now)[:, None] / lead[..., 0]) ** SIGMA
        bonds = 1 - now["mu"] - SHOCKS[shock, 1] * discount.sum(axis=1)
        capital = 1 - KAPPA * now["mu"] - (discount * lead[..., 1]).sum(axis=1) / now["q"]
        return np.array([bonds, capital])

    f, g = at = residuals(unknowns)
    (fk, gk), (ft, gt) = ((residuals(unknowns + step) - at) / STEP for step in STEP * np.eye(2))
    return unknowns - (np.array([gt * f - ft * g, fk * g - gk * f]) / (fk * gt - ft * gk)).T


def solve(
    capital_points: int, wealth_points: int, start: Table | None = None, tolerance: float = 1e-8
) -> tuple[Table, Table]:
    """The tables of the unknowns and of what the Euler equations need of next period."""
    axes = np.linspace(*CAPITAL, capital_points), wealth_grid(wealth_points), np.arange(8)
    k0, wealth, shock = (x.ravel() for x in np.meshgrid(*axes, indexing="ij"))
    b0, shape = wealth - SHEAR * k0, (capital_points, wealth_points, 8, 2)
    if start is None:
        # Keep capital as it is, and bonds too as far as the limit allows.
        unknowns = np.column_stack([np.ones_like(k0), np.zeros_like(k0)])
        limit = period(k0, b0, shock, unknowns)["b"]
        unknowns[:, 1] = np.minimum(limit - b0, 0) / SHOCKS[shock, 1] / SLACK
    else:
        unknowns = start(k0, b0, shock)
    blocks = [slice(i, i + BLOCK) for i in range(0, len(k0), BLOCK)]
    for _ in range(2000):
        now = period(k0, b0, shock, unknowns)
        future = Table(np.column_stack([bundle(now), now["q"] + now["d"]]).reshape(shape))
        new = np.concatenate(
            [newton_step(k0[i], b0[i], shock[i], unknowns[i], future) for i in blocks]
        )
        change, unknowns = np.abs(new - unknowns).max(), new
        if change < tolerance:
            return Table(unknowns.reshape(shape)), future
    raise RuntimeError(f"time iteration still moves by {change:.1e}")


def solution_of(table: Table, future: Table) -> Solution:
    """Solves each period anew, as an interpolated multiplier would blur where the limit binds."""

    def policy(states: Variables, shock: np.ndarray) -> Variables:
        k0, b0 = states["k"], states["b"]
        unknowns = table(k0, b0, shock)
        for _ in range(NEWTON_STEPS):
            unknowns = newton_step(k0, b0, shock, unknowns, future)
        now = period(k0, b0, shock, unknowns)
        return now | {"binding(collateral)": now["mu"] > 0}

    return Solution(policy, TRANSITION, start=dict(k=780.0, b=0.0))


def main() -> None:
    coarse = solve(50, 300, start=solve(15, 40)[0])
    answers.record(
        "mendoza",
        "time iteration on policies, 100 capital by 600 bond points, against 50 by 300",
        fine=solution_of(*solve(100, 600, start=coarse[0])),
        coarse=solution_of(*coarse),
        spread_over="b",
        shocks_of=lambda states, shock: dict(s=SHOCKS[shock].tolist()),
    )


if __name__ == "__main__":
    main()
