"""Heaton and Lucas (1996): time iteration on policies over the first agent's share of wealth.

The share is w = s + b / (g (ps + d)), with last period's holdings and this period's prices. Its
grid is endogenous. Each node fixes the size of the new portfolio; a bracketed search splits it
between the tree and the bond; the Euler equations give consumption and prices; and the budget
gives the share at which all this is chosen.
"""

import answers
import numpy as np
from long_run import Solution, Variables
from scipy.optimize.elementwise import find_root

BETA, GAMMA, LIMIT = 0.95, 1.5, 0.05
AGGREGATE = np.array(
    [
        [0.3932, 0.2245, 0.0793, 0.0453],
        [0.3044, 0.3470, 0.0425, 0.0484],
        [0.0484, 0.0425, 0.3470, 0.3044],
        [0.0453, 0.0793, 0.2245, 0.3932],
    ]
)
TRANSITION = np.kron(
    AGGREGATE / AGGREGATE.sum(axis=1, keepdims=True), [[0.7423, 0.2577], [0.2577, 0.7423]]
)
GROWTH = np.repeat([0.9904, 1.0470, 0.9904, 1.0470], 2)
DIVIDEND = np.repeat([0.1402, 0.1437, 0.1561, 0.1599], 2)
INCOME = np.tile([0.3772, 0.6228], 4)

# A portfolio's size is s + b / TREE. Any TREE near the tree's price makes wealth rise with size.
TREE = 2.6
# An agent at both limits can only consume less. Further nodes cut log(c1 / c2) by up to this.
DEEPEST_CUT = 0.6
# The share's equation contracts by the bond's weight in wealth, under 2%, times a price's slope.
SHARE_STEPS = 6


def wealth_share(table: Variables, s: np.ndarray, b: np.ndarray, shock: int) -> np.ndarray:
    share = s
    for _ in range(SHARE_STEPS):
        price = np.interp(share, table["w"][shock], table["ps"][shock])
        share = s + b / (GROWTH[shock] * (price + DIVIDEND[shock]))
    return share


def valuations(
    table: Variables, s: np.ndarray, b: np.ndarray, shock: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the tree and the bond are worth to each agent, over that agent's c^γ."""
    tree, bond = 0.0, 0.0
    for lead, (g, d) in enumerate(zip(GROWTH, DIVIDEND, strict=True)):
        share = wealth_share(table, s, b, lead)
        c1, ps = (np.interp(share, table["w"][lead], table[name][lead]) for name in ("c1", "ps"))
        discount = BETA * TRANSITION[shock, lead] * (g * np.array([c1, 1 + d - c1])) ** -GAMMA
        tree, bond = tree + discount * g * (ps + d), bond + discount
    return tree, bond


def choose_portfolio(
    table: Variables, size: np.ndarray, shock: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The holdings at which the agents agree on the tree's price in bonds, or else a corner."""

    def taste_for_bonds(b: np.ndarray, size: np.ndarray, shock: np.ndarray) -> np.ndarray:
        tree, bond = valuations(table, size - b / TREE, b, shock)
        return bond[0] / tree[0] - bond[1] / tree[1]

    low, high = np.maximum(-LIMIT, TREE * (size - 1)), np.minimum(LIMIT, TREE * size)
    root = find_root(taste_for_bonds, (low, high), args=(size, shock), tolerances=dict(xatol=1e-11))
    # Without a change of sign, the same agent prefers bonds throughout.
    b = np.where(root.success, root.x, np.where(root.f_bracket[0] > 0, high, low))
    # A holding at its limit must equal it, without the error of floating point.
    return (size - b / TREE).round(14), b.round(14)


def step_back(table: Variables, size: np.ndarray, cut: np.ndarray, shock: np.ndarray) -> Variables:
    """This period's policies, given next period's."""
    s, b = choose_portfolio(table, size, shock)
    tree, bond = valuations(table, s, b, shock)
    # Both agents' Euler equations hold for an asset that neither holds at a limit.
    free = np.where((s > 0) & (s < 1), tree, bond)
    # At both limits, the agent who would borrow has the larger wedge in one of the two markets.
    ratios = np.array([tree[1] / tree[0], bond[1] / bond[0]])
    ratio = np.select(
        [size == size.min(), size == size.max()], [ratios.min(0), ratios.max(0)], free[1] / free[0]
    )
    odds = ratio ** (1 / GAMMA) * np.exp(cut)
    c1, c2 = (1 + DIVIDEND[shock]) * np.array([odds, np.ones_like(odds)]) / (1 + odds)
    tree, bond = (np.array([c1, c2]) ** GAMMA * value for value in (tree, bond))
    ps, pb = tree.max(axis=0), bond.max(axis=0)
    w = (c1 + ps * s + pb * b - INCOME[shock]) / (ps + DIVIDEND[shock])
    (ms1, ms2), (mb1, mb2) = 1 - tree / ps, 1 - bond / pb
    return dict(c1=c1, c2=c2, s=s, b=b, ps=ps, pb=pb, ms1=ms1, ms2=ms2, mb1=mb1, mb2=mb2, w=w)


def solve(points: int, table: Variables | None = None, tolerance: float = 1e-9) -> Variables:
    """The policies and their wealth shares, by shock and node."""
    # Nodes are dense near the limits, where the policies bend.
    inner = 0.5 - (0.5 + LIMIT / TREE) * np.cos(np.linspace(0, np.pi, points))
    cuts = DEEPEST_CUT * np.linspace(0, 1, points // 8)[1:]
    size = np.pad(inner, len(cuts), mode="edge")
    cut = np.concatenate([-cuts[::-1], np.zeros(points), cuts])
    size, cut, shock = np.broadcast_arrays(size, cut, np.arange(8)[:, None])
    if table is None:
        w = np.tile([-0.1, 1.1], (8, 1))
        table = dict(w=w, c1=INCOME[:, None] + DIVIDEND[:, None] * w, ps=np.full_like(w, TREE))
    for _ in range(2000):
        new = step_back(table, size, cut, shock)
        if not (np.diff(new["w"]) > 0).all():
            raise RuntimeError("the endogenous grid folds back on itself")
        change = np.abs(new["ps"] - table["ps"]).max() if table["w"].shape == size.shape else np.inf
        table = new
        if change < tolerance:
            return table
    raise RuntimeError(f"time iteration still moves by {change:.1e}")


def solution_of(table: Variables) -> Solution:
    def policy(states: Variables, shock: np.ndarray) -> Variables:
        now = {name: np.empty(len(shock)) for name in table if name != "w"}
        for j in range(len(TRANSITION)):
            here = shock == j
            share = wealth_share(table, states["s"][here], states["b"][here], j)
            for name, values in now.items():
                values[here] = np.interp(share, table["w"][j], table[name][j])
        return now | {
            "binding(short1)": now["s"] <= 0,
            "binding short2": now["s"] >= 1,
            "binding limit1": now["b"] <= -LIMIT,
            "binding limit2": now["b"] >= LIMIT,
        }

    return Solution(policy, TRANSITION, start=dict(s=0.5, b=0.0))


def main() -> None:
    coarse = solve(2000, solve(100))
    answers.record(
        "heaton_lucas",
        "time iteration on policies over the wealth share, an endogenous grid of 4,000 portfolios, "
        "against 2,000",
        fine=solution_of(solve(4000, coarse)),
        coarse=solution_of(coarse),
        spread_over="s",
        shocks_of=lambda states, shock: dict(
            economy=[GROWTH[shock], DIVIDEND[shock]], share=INCOME[shock]
        ),
    )


if __name__ == "__main__":
    main()
