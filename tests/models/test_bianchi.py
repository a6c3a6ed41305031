import numpy as np
import pytest
from economies import approx

import jaxpea as pea

LOG_INCOME = pea.MarkovChain.rouwenhorst(5, 0.54, 0.059)
CHAIN = np.asarray(LOG_INCOME.transition(None))
INCOMES = np.exp(np.outer(LOG_INCOME.values(None), [1, 0.5]))


def planners_bonds(grid, beta=0.91, omega=0.31, eta=1 / 0.83 - 1, kappa=0.32):
    """By policy iteration on the Bellman equation, which needs no first-order condition."""
    yt, yn = INCOMES.T[..., None, None]
    ct = yt + 1.04 * grid[:, None] - grid
    price = (1 - omega) / omega * (ct / yn) ** (1 + eta)
    utility = -((omega * ct**-eta + (1 - omega) * yn**-eta) ** (1 / eta))
    utility = np.where(grid + kappa * (yt + price * yn) >= 0, utility, -1e3)
    value = np.zeros((len(CHAIN), len(grid)))
    for _ in range(20):
        choice = np.argmax(utility + beta * (CHAIN @ value)[:, None], axis=2)
        reward = np.take_along_axis(utility, choice[..., None], 2)[..., 0]
        for _ in range(100):
            value = reward + beta * np.take_along_axis(CHAIN @ value, choice, 1)
    return grid[choice]


# The marginal value of wealth jumps at a debt that the planner often chooses.
@pytest.mark.filterwarnings("ignore:The solution converged but is inaccurate")
def test_the_planner_solves_the_bellman_equation():
    model = pea.models.bianchi(planner=True, incomes=pea.MarkovChain(INCOMES, CHAIN))
    solution = pea.solve(model, psi=pea.Piecewise(64))
    grid = np.linspace(-0.91, -0.75, 641)
    usual = (grid > -0.885) & (grid < -0.85)
    now = solution.policy({"b": grid[usual]}, {"incomes": INCOMES[:, None]})
    np.testing.assert_allclose(now["b"], planners_bonds(grid)[:, usual], atol=1e-3)
    assert 0 < np.mean(now["mu"] > 1e-9) < 1


def test_the_market_agrees_with_an_endogenous_grid_of_40_001_points():
    solution = pea.solve(pea.models.bianchi())
    crisis = solution.policy({"b": -0.93}, {"yt": np.exp(-2 * 0.059)})
    assert [crisis["ct"], crisis["mu"]] == approx([0.5603343, 0.4506229], rel=1e-4)
    # The economy never has the steady state's debt of 1, so paths start where it usually is.
    first = solution.simulate(1)
    assert first["b"] - first["ca"] == approx([-0.909], abs=0.03)
    moments = solution.moments()
    errors = moments.standard_errors
    assert moments.mean["b"] == approx(-0.90915, abs=4 * float(errors.mean["b"]))
    assert moments.std["b"] == approx(0.059897, abs=4 * float(errors.std["b"]))
    assert moments.binding["collateral"] == approx(
        0.1127, abs=4 * float(errors.binding["collateral"])
    )


def test_a_chain_for_one_income_is_refused():
    with pytest.raises(pea.InputError, match="must be a pair"):
        pea.models.bianchi(incomes=pea.MarkovChain(INCOMES[:, 0], CHAIN))
