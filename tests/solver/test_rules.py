"""Where the rule for integration is at fault, the solver finds that out and takes a better one."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import approx
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jaxpea as pea
from jaxpea.approximation.integration import SparseGrid, TurnedAxes
from jaxpea.solver.spot_check import spot_check

BOND = """
var q x s; varexo e e2 e3 e4 e5; parameters beta gamma rho;
beta = 0.96; gamma = 10; rho = 0.3;
model;
  q = beta*exp(-gamma*x(+1));
  x = rho*x(-1) + e;
  s = e2 + e3 + e4 + e5;
end;
initval; q = 0.96; end;
shocks; var e; stderr 0.05; var e2; stderr 0.01; var e3; stderr 0.01; var e4; stderr 0.01;
var e5; stderr 0.01; end;
"""


def bond_price(gamma):
    return 0.96 * np.exp((0.05 * gamma) ** 2 / 2)


@pytest.fixture(scope="module")
def bond(tmp_path_factory):
    (path := tmp_path_factory.mktemp("bond") / "bond.mod").write_text(BOND)
    return pea.load(path)


def test_a_bond_beside_five_shocks_has_its_closed_form(bond, tmp_path):
    solution = pea.solve(bond)
    assert solution.policy({})["q"] == approx(1.08782, rel=5e-6)
    solution.save(tmp_path / "bond.npz")
    again = pea.load_solution(tmp_path / "bond.npz", bond)
    assert again.accuracy().log10_mean == approx(solution.accuracy().log10_mean, rel=1e-3)
    assert again.accuracy().log10_mean < -5


def test_the_bond_has_that_price_in_a_batch_too(bond):
    gammas = np.array([8.0, 10.0])
    prices = jax.vmap(lambda x: pea.solve(bond, {"gamma": x}).policy({})["q"])(gammas)
    np.testing.assert_allclose(prices, bond_price(gammas), rtol=5e-6)


def test_a_sweep_takes_a_better_rule_where_it_needs_one(bond):
    gammas, price = [0.5, 8.0, 9.0, 10.0], {"q": lambda solution: solution.policy({})["q"]}
    table = pea.sweep(bond, grid={"gamma": gammas}, statistics=price)
    np.testing.assert_allclose(table["q"], bond_price(np.array(gammas)), rtol=3e-4)


def test_a_calibration_ends_under_a_rule_that_suits_where_it_ends(bond):
    targets = {"mean(q * exp(0.3 * gamma * x))": 1.08782}
    result = pea.calibrate(bond, {"gamma": 1.0}, targets=targets, free=["gamma"], periods=20)
    assert result.parameters["gamma"] == approx(10, rel=1e-4)


def test_a_point_that_psi_misses_is_not_blamed_on_a_turned_rule(growth):
    found = growth._found
    far = found.points.at[0].add(30 * found.points.std(axis=0))
    check = spot_check(found.law, far, TurnedAxes(), found.outcome.misfit)
    assert check.error > 100 * found.outcome.misfit and check.rule_error == 0
    shifted = found.law.replace(coefficients=found.law.coefficients + 1e-4)
    assert spot_check(shifted, found.points, TurnedAxes(), found.outcome.misfit).rule_error > 1e-6


def test_a_poor_rule_of_the_users_is_kept_and_blamed(bond):
    with pytest.warns(pea.AccuracyWarning, match="rule for integration is at fault"):
        solution = pea.solve(bond, integration=pea.Monomial(3))
    assert solution.policy({})["q"] == approx(1.09303, rel=1e-5)


def claim(payoff, shock):
    return pea.Model(
        lambda p, now, lag, shock, E: [now.q - E.payoff, now.s - shock.e],
        lambda p, now, lead: dict(payoff=payoff(lead.s)),
        steady_state=dict(q=1.0, s=0.0),
        shocks=dict(e=shock),
    )


@pytest.mark.parametrize(
    ("payoff", "shock", "value", "tolerance"),
    [
        (lambda s: jnp.exp(2 * s), pea.Normal(), math.exp(2), 1e-5),
        (lambda s: 1 + 1.0 * (s > 0.7), pea.Normal(), 1 + norm.sf(0.7), 2e-4),
        (lambda s: jnp.where(s < 0.004, 0.5, 1), pea.Uniform(), 1 - 0.5 * 0.004, 2e-4),
    ],
    ids=["a large shock", "a comparison", "a rare disaster"],
)
def test_a_claim_is_worth_its_expected_payoff(payoff, shock, value, tolerance):
    assert pea.solve(claim(payoff, shock)).policy({})["q"] == approx(value, rel=tolerance)


def test_the_normal_distribution_function_is_no_jump():
    assert not claim(jax.scipy.stats.norm.cdf, pea.Normal())._structure.jumps
    assert claim(jnp.floor, pea.Normal())._structure.jumps


@given(st.integers(1, 5), st.integers(1, 4))
def test_a_sparse_grid_has_the_normal_moments_up_to_its_degree(shocks, level):
    nodes, weights = SparseGrid(level).rule(shocks, 0)
    assert len(nodes) <= SparseGrid(level).count(shocks, 0)
    for axes in itertools.combinations_with_replacement(range(shocks + 1), 2 * level - 1):
        powers = np.bincount(axes, minlength=shocks + 1)[1:]
        moment = math.prod(0 if n % 2 else math.prod(range(1, n, 2)) for n in powers)
        assert weights @ (nodes**powers).prod(axis=1) == pytest.approx(moment, abs=1e-10)
