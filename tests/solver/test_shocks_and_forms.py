import jax.numpy as jnp
import numpy as np
import pytest
from economies import borrower, mean_of_exponential, present_value

import jaxpea as pea

COVARIANCE = np.array([[0.01, 0.012], [0.012, 0.04]])


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (
            mean_of_exponential(dict(e=pea.Uniform(low=-0.2, high=0.6))),
            (np.exp(0.6) - np.exp(-0.2)) / 0.8,
        ),
        (
            mean_of_exponential(dict(e=pea.Normal(cov=COVARIANCE)), lambda u: u.e.sum()),
            np.exp(COVARIANCE.sum() / 2),
        ),
        (mean_of_exponential({}, lambda u: 0.1), np.exp(0.1)),
    ],
    ids=["uniform", "correlated", "none"],
)
def test_expectations_match_the_moment_generating_function(model, exact):
    assert pea.solve(model).policy({})["v"] == pytest.approx(exact, rel=1e-9)


@pytest.mark.filterwarnings("ignore:The response leaves")
def test_a_rare_markov_state_is_priced_exactly_beside_a_normal_shock():
    values = np.array([0.0, 0.1, -0.5])
    transition = np.array([[0.9, 0.099, 0.001], [0.3, 0.7, 0.0], [0.5, 0.2, 0.3]])
    shocks = dict(m=pea.MarkovChain(values, transition), e=pea.Normal(std=0.1))
    solution = pea.solve(present_value(shocks, lambda u: u.m + u.e))
    discounted = np.linalg.solve(np.eye(3) - 0.9 * transition, values)
    np.testing.assert_allclose(
        solution.policy({"x": 0.0}, {"m": values})["v"], discounted / 0.55, atol=1e-9
    )
    with pytest.raises(pea.InputError, match="one of its states"):
        solution.policy({"x": 0.0}, {"m": 0.05})
    stationary = np.linalg.matrix_power(transition, 1000)[0]
    response = solution.irf("m", value=-0.5, periods=2, runs=4000)["x"]
    assert response[0] == pytest.approx(-0.5 - stationary @ values, abs=1e-3)


def test_a_constraint_that_binds_at_the_steady_state_matches_the_endogenous_grid_method():
    solution = pea.solve(borrower())
    x = np.linspace(-5, 5, 201)
    weights = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    assets = np.linspace(0, 2, 1001)
    cash = spent = np.array([0.0, 10.0])
    for _ in range(200):
        later = np.interp(1.02 * assets[:, None] + 1 + 0.1 * x, cash, spent)
        c = (0.95 * 1.02 * later**-2 @ weights) ** -0.5
        cash, spent = np.r_[0, c + assets], np.r_[0, c]
    path = solution.simulate(2000)
    np.testing.assert_allclose(path["c"], np.interp(path["c"] + path["a"], cash, spent), rtol=2e-3)
    assert path["a"].min() > -1e-15
    assert 0.05 < solution.moments().binding["limit"] < 0.5


def test_array_variables_with_two_expectations_and_a_time_t_factor():
    def equations(p, now, lag, shock, E):
        return [
            1 - E.euler,
            now.c + now.k - jnp.exp(now.z) * lag.k**p.alpha,
            now.z - 0.8 * lag.z - shock.e,
            now.q - E.bond,
        ]

    def expectations(p, now, lead):
        discount = 0.95 * now.c / lead.c
        euler = discount * p.alpha * jnp.exp(lead.z) * now.k ** (p.alpha - 1)
        return dict(euler=euler, bond=discount[0])

    alpha = np.array([0.3, 0.4])
    model = pea.Model(
        equations,
        expectations,
        parameters=dict(alpha=alpha),
        steady_state=dict(c=np.ones(2), k=np.ones(2), z=np.zeros(2), q=1),
        shocks=dict(e=pea.Normal(std=[0.01, 0.02])),
    )
    solution = pea.solve(model, psi=pea.Polynomial(2))
    path = solution.simulate(50)
    np.testing.assert_allclose(
        path["k"] / (path["k"] + path["c"]), np.tile(0.95 * alpha, (50, 1)), rtol=1e-8
    )
    moments = solution.moments()
    assert moments.std["z"] == pytest.approx([0.01 / 0.6, 0.02 / 0.6])
    assert moments.correlation["z"]["c"].shape == (2, 2)
    assert moments.autocorrelation["z"][1, :2] == pytest.approx([0.8, 0.64])


def test_reporting_equations_spoil_nothing_and_add_no_state():
    def equations(p, now, lag, shock, E):
        return [
            now.v - now.x - 0.9 * E.v,
            now.x - 0.5 - 0.5 * lag.x - shock.e,
            now.log_x - jnp.log(now.x),
            jnp.exp(now.w) - 1 - now.x**2,
            now.level - lag.level - now.v + 10,
        ]

    model = pea.Model(
        equations,
        lambda p, now, lead: dict(v=lead.v),
        steady_state=dict(v=10, x=1, log_x=0, w=np.log(2), level=0),
        shocks=dict(e=pea.Normal()),
    )
    solution = pea.solve(model)
    assert model._structure.arguments.names == ("x",)
    with pytest.warns(pea.AccuracyWarning, match="and so NaN: log_x"):
        path, std = solution.simulate(200), solution.moments().std
    np.testing.assert_array_equal(np.isnan(path["log_x"]), path["x"] < 0)
    np.testing.assert_allclose(path["w"], np.log1p(path["x"] ** 2), atol=1e-12)
    np.testing.assert_allclose(path["level"], np.cumsum(path["v"] - 10), atol=1e-9)
    assert np.isnan([std["log_x"], std["level"]]).all()
    assert std["v"] == pytest.approx(1 / 0.55 / np.sqrt(0.75))


def test_debt_that_must_stay_bounded_is_not_taken_for_a_report():
    model = pea.Model(
        lambda p, now, lag, shock, E: [now.c - E.c, now.b - 1.05 * lag.b - shock.y + now.c],
        lambda p, now, lead: dict(c=lead.c),
        steady_state=dict(c=0, b=0),
        shocks=dict(y=pea.Normal(std=0.01)),
    )
    assert pea.solve(model).policy({"b": 0.0}, {"y": 0.01})["c"] == pytest.approx(
        0.01 * 0.05 / 1.05
    )


def test_a_model_without_expectations_is_simulated():
    model = pea.Model(
        lambda p, now, lag, shock, E: [now.k - 0.2 * jnp.exp(shock.e) * lag.k**0.3 - 0.9 * lag.k],
        steady_state=dict(k=1),
        shocks=dict(e=pea.Normal(std=0.1)),
    )
    solution = pea.solve(model)
    assert solution.policy({"k": 2.7})["k"] == pytest.approx(0.2 * 2.7**0.3 + 0.9 * 2.7)
    assert solution.accuracy().log10_max < -15


def test_a_long_tail_of_bond_prices_has_its_affine_solution():
    maturities = range(1, 11)

    def equations(p, now, lag, shock, E):
        prices = [jnp.exp(now[f"p{j}"]) - jnp.exp(-now.r) * E[f"p{j - 1}"] for j in maturities[1:]]
        return [now.r - p.rho * lag.r - shock.e, now.p1 + now.r, *prices]

    model = pea.Model(
        equations,
        lambda p, now, lead: {f"p{j}": jnp.exp(lead[f"p{j}"]) for j in maturities[:-1]},
        parameters=dict(rho=0.9),
        steady_state={"r": 0} | {f"p{j}": 0 for j in maturities},
        shocks=dict(e=pea.Normal(std=0.01)),
    )
    assert model._structure.core.names == ("r",)
    slopes = np.cumsum(0.9 ** np.arange(10))
    exact = 0.01**2 / 2 * np.sum(slopes[:-1] ** 2) - slopes[-1] * 0.02
    assert pea.solve(model).policy({}, {"e": 0.02})["p10"] == pytest.approx(exact, rel=1e-9)


def test_without_shocks_rounding_is_not_reported_as_an_error():
    solution = pea.solve(present_value(dict(e=pea.Normal())), {"shock_scale": 0.0})
    assert solution.accuracy().log10_max < -12
