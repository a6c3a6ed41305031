import itertools

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxpea.numerics.complementarity import Conditions, complementary_newton


def root(sides_at, paired, guess, logged=False):
    conditions = Conditions(np.array(paired), jnp.ones((2, len(paired))), 0.0)
    return complementary_newton(sides_at, conditions, guess, jnp.full(len(guess), logged), False).x


@jax.jit
def linear_problem(matrix, constant, guess):
    return root(lambda x: jnp.stack([x, matrix @ x + constant]), [True] * 3, guess)


def by_enumeration(matrix, constant):
    for free in map(np.array, itertools.product([False, True], repeat=3)):
        x = np.zeros(3)
        x[free] = np.linalg.solve(matrix[np.ix_(free, free)], -constant[free])
        if (x >= 0).all() and (matrix @ x + constant > -1e-12).all():
            return x
    raise AssertionError


@given(st.integers(0, 10_000))
def test_a_monotone_problem_has_the_root_that_enumeration_finds(seed):
    random = np.random.default_rng(seed)
    factor, constant, guess = random.normal(size=(3, 3)), *random.normal(size=(2, 3))
    matrix = factor @ factor.T + 0.01 * np.eye(3)
    found = linear_problem(matrix, constant, 5 * guess)
    np.testing.assert_allclose(found, by_enumeration(matrix, constant), 1e-7, 1e-9)


def test_a_near_miss_is_no_root_and_the_barrier_leads_past_it():
    """The second side comes within 1e-6 of zero at x = 0.5, and the only root is the bound."""
    sides = lambda x: jnp.stack([x, 1e-6 + 1e-3 * (x - 0.5) ** 2])  # noqa: E731
    np.testing.assert_allclose(root(sides, [True], jnp.array([0.51])), 0, atol=1e-12)


def test_a_variable_in_logs_reaches_zero():
    found = root(lambda x: jnp.stack([jnp.exp(x), 1 + jnp.exp(0.4 * x)]), [True], jnp.ones(1), True)
    assert np.exp(found[0]) < 1e-20


def test_an_equation_without_a_root_has_none():
    assert np.isnan(root(lambda x: jnp.stack([1 + x**2] * 2), [False], jnp.ones(1))).all()


def test_a_huge_multiplier_does_not_hide_a_violated_constraint_behind_a_barrier():
    conditions = Conditions(np.array([True]), jnp.ones((2, 1)), 1e-4)
    # a + b - √(a² + b² + 2ε) tends to a as b grows.
    np.testing.assert_allclose(conditions.residual(jnp.array([[-0.05], [1e30]])), [-0.05])


def test_a_portfolio_goes_to_its_corner_past_a_dip_in_the_premium():
    """Stocks pay more than bonds at any share, and least so at a share of a tenth."""

    def sides(x):
        consumption, stocks = x
        premium = 0.02 + 0.05 * (stocks - 0.4) ** 2 / (1 + stocks**2)
        slack = jnp.array([1 - consumption - premium, 1 - consumption])
        return jnp.stack([jnp.array([stocks, 5 - consumption - stocks]), slack])

    consumption, stocks = root(sides, [True, True], jnp.array([1.0, 0.5]))
    np.testing.assert_allclose(consumption + stocks, 5)
    np.testing.assert_allclose(sides((consumption, stocks))[1, 0], 0, atol=1e-12)


@given(st.floats(1e-5, 0.5), st.floats(0.5, 2))
def test_vacancies_in_logs_vanish_where_a_job_is_worth_less_than_it_costs(loss, power):
    tightness, jobs, value = labour_market(loss, power)
    np.testing.assert_allclose([np.exp(tightness), jobs, value], [0, 0.9, 1 - loss], atol=1e-9)


@jax.jit
def labour_market(loss, power):
    def sides(x):
        tightness, jobs, value = jnp.exp(x[0]), x[1], x[2]
        filled = (1 + tightness**power) ** (-1 / power)
        equations = [jobs - 0.9 - 0.1 * filled * tightness, value - (1 - loss) * 0.9 / jobs]
        return jnp.array([[tightness, *equations], [1 / filled - value, *equations]])

    return root(sides, [True, False, False], jnp.array([0, 1.0, 1.0]), np.arange(3) == 0)
