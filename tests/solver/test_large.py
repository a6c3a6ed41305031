"""Models with many states and unknowns, on the route that needs no Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea
from jaxpea.approximation.coordinates import Frame
from jaxpea.approximation.polynomials import PrincipalPolynomial
from jaxpea.numerics.roots import broyden
from jaxpea.solver.first_order_step import _contracted

ASSETS, RHO = 8, 0.6
LOADING = 0.03 * np.random.default_rng(0).standard_normal((ASSETS, 3))
MIX = np.eye(ASSETS) + 0.1


def assets():
    """Claims to dividends that grow at the rates x. Mixing the equations makes them one system."""
    return pea.Model(
        lambda p, now, lag, shock, E: dict(
            prices=MIX @ (jnp.exp(now.y) / (p.beta * E.payoff) - 1),
            growth=now.x - RHO * lag.x - LOADING @ shock.e,
        ),
        lambda p, now, lead: dict(payoff=jnp.exp(lead.x) * (1 + jnp.exp(lead.y))),
        parameters=dict(beta=0.9),
        steady_state=dict(y=np.full(ASSETS, np.log(9)), x=np.zeros(ASSETS)),
        shocks=dict(e=pea.Normal(std=np.ones(3))),
    )


def exact(x, beta=0.9):
    """The log price-dividend ratios, as a sum of lognormal means (Burnside 1998)."""
    years = np.arange(1, 400)[:, None]
    variance = np.cumsum(((1 - RHO**years) / (1 - RHO)) ** 2, axis=0) * np.sum(LOADING**2, axis=1)
    mean = x * RHO * (1 - RHO**years) / (1 - RHO)
    return jnp.log(jnp.sum(beta**years * np.exp(mean + variance / 2), axis=0))


SHOCK = np.array([1.5, -1, 0.5])


def prices(solution):
    return solution.policy({}, dict(e=SHOCK))["y"]


@pytest.fixture(scope="module")
def solved():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxpea.solver.plan._HEAVY_WORK", 0)
        patch.setattr("jaxpea.solver.plan._MOST_FOR_NEWTON", 0)
        return pea.solve(model := assets()), model


def test_a_large_model_is_solved_on_its_principal_components(solved):
    solution, _ = solved
    truth, first_order = exact(LOADING @ SHOCK), prices(pea.linearize(solved[1]))
    assert isinstance(solution.psi, PrincipalPolynomial)
    assert solution._economy.on_residuals.shape == (ASSETS, ASSETS)
    assert np.abs(first_order - truth).max() > 0.05
    np.testing.assert_allclose(prices(solution), truth, atol=1e-3)


def on_three_components(model, beta):
    """Three shocks move all the states."""
    options = dict(psi=PrincipalPolynomial([3]), integration=pea.Monomial(3))
    return prices(pea.solve(model, dict(beta=beta), **options))


def test_its_gradient_is_that_of_the_closed_form(solved):
    ours = jax.grad(lambda x: on_three_components(solved[1], x).sum())(0.9)
    truth = jax.grad(lambda x: exact(LOADING @ SHOCK, x).sum())(0.9)
    np.testing.assert_allclose(ours, truth, rtol=2e-3)


def test_it_is_stored_whole(solved, tmp_path):
    solution, model = solved
    solution.save(tmp_path / "assets.npz")
    loaded = pea.load_solution(tmp_path / "assets.npz", model)
    assert loaded.psi == solution.psi
    np.testing.assert_allclose(prices(loaded), prices(solution), rtol=1e-12)


def test_each_degree_has_its_own_number_of_components():
    psi, x = PrincipalPolynomial([3, 2]), np.linspace(-0.9, 0.8, 6)
    features, moved = (np.asarray(psi.features(x + step * np.eye(6)[3])) for step in (0, 0.1))
    assert len(features) == psi.terms(6) == 1 + 6 + 6 + 4
    assert np.flatnonzero(features != moved).tolist() == [4]


def test_the_first_principal_coordinate_follows_the_common_factor():
    random = np.random.default_rng(0)
    factor = random.standard_normal(500)
    points = (factor[:, None] + 0.1 * random.standard_normal((500, 4))) * [1, 100, -0.01, 3]
    framed = np.asarray(jax.jit(lambda x: Frame.principal(x)(x))(points))
    assert abs(np.corrcoef(framed[:, 0], factor)[0, 1]) > 0.99
    np.testing.assert_allclose(np.corrcoef(framed.T), np.eye(4), atol=1e-9)
    np.testing.assert_allclose([framed.min(axis=0), -framed.max(axis=0)], -1)


@jax.jit
def secant_root(matrix, target):
    def residual(x):
        return matrix @ (jnp.exp(x) - target)

    return broyden(residual, jnp.zeros(9), jnp.linalg.inv(matrix), jnp.zeros(9, bool), False).x


@given(st.integers(0, 10**6))
def test_broyden_finds_a_root_to_rounding_and_none_where_there_is_none(seed):
    random = np.random.default_rng(seed)
    matrix = np.diag(10 ** random.uniform(-3, 3, 9)) @ (np.eye(9) + 0.1 * random.random((9, 9)))
    root = random.uniform(-0.5, 0.5, 9)
    np.testing.assert_allclose(secant_root(matrix, np.exp(root)), root, atol=1e-10)
    assert np.isnan(secant_root(matrix, np.r_[-1, np.exp(root[1:])])).all()


@given(st.integers(0, 10**6))
def test_an_estimated_expectation_keeps_its_linear_part_and_has_no_root_above_one(seed):
    random = np.random.default_rng(seed)
    features, estimate = random.standard_normal((50, 7)), 2 * random.standard_normal((7, 7))
    estimate[:, :3] = np.diag([1, 0.9, -0.5, 0, 0, 0, 0])[:, :3]
    kept = np.asarray(_contracted(estimate, features, exact=3))
    np.testing.assert_allclose(kept[:, :3], estimate[:, :3], atol=1e-12)
    assert np.abs(np.linalg.eigvals(kept)).max() < 1 + 1e-9


def test_a_batch_has_the_closed_form(solved):
    betas = np.array([0.88, 0.905])
    ours = jax.vmap(lambda x: on_three_components(solved[1], x))(betas)
    np.testing.assert_allclose(ours, [exact(LOADING @ SHOCK, x) for x in betas], atol=1e-3)
