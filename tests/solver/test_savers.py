import jax.numpy as jnp
import numpy as np
import pytest

import jaxpea as pea

USUAL = dict(low=0.2, finds=0.5, loses=0.05, beta=0.96, R=1.03, gamma=3.0)
SAVER = pea.Model(
    lambda p, now, lag, shock, E: [
        now.c + now.a - p.R * lag.a - shock.y,
        now.c**-p.gamma - E.marginal - now.mu,
        pea.complementary(now.a, now.mu),
    ],
    lambda p, now, lead: dict(marginal=p.beta * p.R * lead.c**-p.gamma),
    parameters=USUAL,
    steady_state=dict(c=1.0, a=1.0, mu=0.0),
    shocks=dict(
        y=pea.MarkovChain(
            lambda p: jnp.array([p.low, 1]),
            lambda p: jnp.array([[1 - p.finds, p.finds], [p.loses, 1 - p.loses]]),
        )
    ),
)


def endogenous_grid(low, finds, loses, beta, R, gamma):
    """Consumption at each income, on a grid of last period's savings."""
    grid, y = 300 * np.linspace(1e-4, 1, 1200) ** 4, np.array([[low], [1]])
    chain, c = np.array([[1 - finds, finds], [loses, 1 - loses]]), R * grid + y
    for _ in range(600):
        cash = (beta * R * chain @ c**-gamma) ** (-1 / gamma) + grid
        c = (
            R * grid
            + y
            - [np.interp(R * grid + x, row, grid) for x, row in zip(y, cash, strict=True)]
        )
    return grid, y, c


@pytest.mark.parametrize(
    ("changes", "poorest", "richest"),
    [
        ({}, 0.5, 5.5),
        (dict(low=0.5, finds=0.03, loses=0.03, gamma=7.0), 2, 40),
        (dict(low=0.25, finds=0.3, loses=0.03, gamma=5.0), 2, 13.5),
        (dict(low=0.01, R=1.02, gamma=2.0), 0.5, 4.2),
        (dict(low=0.05, finds=0.3, beta=0.924, R=1.053, gamma=5.0), 6, 15),
        (dict(low=2e-5, finds=0.4, R=1.01, gamma=1.5), 0.3, 3.4),
        (dict(low=0.0, finds=0.6, R=1.02, gamma=2.0), 0.5, 3.0),
    ],
    ids=[
        "textbook",
        "far from the limit",
        "a slow drift",
        "a limit that is never reached",
        "a steep corner",
        "next to no income",
        "no income",
    ],
)
def test_a_saver_with_two_incomes_consumes_as_endogenous_grids_say(changes, poorest, richest):
    grid, y, c = endogenous_grid(**USUAL | changes)
    visited = (poorest < grid) & (grid < richest)
    solution = pea.solve(SAVER, changes, psi=pea.Piecewise(192))
    found = solution.policy({"a": grid[visited]}, {"y": y})["c"]
    np.testing.assert_allclose(found, c[:, visited], rtol=3e-4)
