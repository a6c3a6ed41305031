"""The route of the network, against endogenous grids, linear algebra and JAX's own derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import approx
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea
from jaxpea.approximation.coordinates import Frame
from jaxpea.approximation.network import HyperbolicNetwork
from jaxpea.solver.routes.network import step
from jaxpea.solver.routes.network.chains import POOL, fresh, jittered
from jaxpea.solver.routes.network.start import reframed
from jaxpea.solver.run import Task

KEPT, CURVATURE, SIGMA = 0.98, np.array([2.0, 3.0]), np.array([0.1, 0.08])
MIX = np.array([[0.8, 0.6], [-0.6, 0.8]])
STOCKS, HARVESTS = (
    np.array([[0, 0.05], [0.1, 0], [0.2, 0.15]]),
    np.array([[1, -1], [0, 2], [-1, 0]]),
)


def markets():
    """Two commodities that can be stored. The states are mixtures of the stocks."""
    return pea.Model(
        lambda p, now, lag, shock, E: dict(
            market=now.c + now.s - jnp.exp(SIGMA * shock.e) - KEPT * (MIX @ lag.x),
            arbitrage=pea.complementary(now.s, 1 - E.resale * now.c**CURVATURE),
            mixing=MIX @ now.x - now.s,
        ),
        lambda p, now, lead: dict(resale=p.discount * KEPT * lead.c**-CURVATURE),
        parameters=dict(discount=0.96),
        steady_state=dict(c=np.ones(2), s=np.zeros(2), x=np.zeros(2)),
        shocks=dict(e=pea.Normal(shape=(2,))),
    )


def by_endogenous_grids(discount=0.96, before=STOCKS):
    grid, nodes = 4 * np.linspace(0, 1, 600) ** 2, np.linspace(-5, 5, 201)
    weights, stored = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum(), []
    for curvature, sigma, stock, e in zip(CURVATURE, SIGMA, before.T, HARVESTS.T, strict=True):
        supply, later = grid + 1e3, np.exp(sigma * nodes) + KEPT * grid[:, None]
        for _ in range(150):
            price = (later - np.interp(later, supply, grid)) ** -curvature @ weights
            supply = (discount * KEPT * price) ** (-1 / curvature) + grid
        stored.append(np.interp(np.exp(sigma * e) + KEPT * stock, supply, grid))
    return np.transpose(stored)


def stocks(solution, before=STOCKS):
    return solution.policy(dict(x=before @ MIX), dict(e=HARVESTS))["s"]


MARKETS = markets()


@pytest.fixture(scope="module")
def solved():
    return pea.solve(MARKETS)


def test_the_plan_takes_a_network_unasked_and_it_matches_endogenous_grids(solved):
    assert isinstance(solved.psi, pea.Network)
    np.testing.assert_allclose(stocks(solved), by_endogenous_grids(), atol=3e-4)
    assert solved.moments().mean["s"].min() > 0.01


def test_it_is_stored_whole(solved, tmp_path):
    solved.save(tmp_path / "markets.npz")
    loaded = pea.load_solution(tmp_path / "markets.npz", MARKETS)
    np.testing.assert_array_equal(stocks(loaded), stocks(solved))
    np.testing.assert_array_equal(loaded.simulate(20)["c"], solved.simulate(20)["c"])


def test_its_gradient_is_that_of_endogenous_grids(solved):
    def total(discount):
        return stocks(pea.solve(MARKETS, dict(discount=discount), start=solved)).sum()

    value, slope = jax.value_and_grad(total)(0.95)
    lower, middle, higher = (by_endogenous_grids(x).sum() for x in (0.949, 0.95, 0.951))
    assert value == approx(middle, abs=1e-3)
    assert slope == approx((higher - lower) / 0.002, rel=0.01)


def test_a_batch_gets_the_network_without_a_start():
    def at(discount):
        options = dict(iteration=pea.Newton(tolerance=1e-3))
        return stocks(pea.solve(MARKETS, dict(discount=discount), **options))

    ours = jax.jit(jax.vmap(at))(np.array([0.94, 0.97]))
    np.testing.assert_allclose(ours, [by_endogenous_grids(x) for x in (0.94, 0.97)], atol=1e-3)


def test_short_runs_make_it_accurate_far_from_where_the_economy_stays(solved):
    glut = np.array([[1.5, 1.5], [1.4, 1.3], [1.2, 1.2]])
    runs = pea.ShortRuns(dict(x=glut[0] @ MIX))
    wider = pea.solve(MARKETS, psi=pea.Network(width=16), points=runs)
    np.testing.assert_allclose(stocks(wider, glut), by_endogenous_grids(before=glut), atol=2e-3)
    with pytest.warns(pea.AccuracyWarning, match="ShortRuns"):
        stocks(solved, glut)


def test_a_chain_of_hundreds_of_states_is_priced_as_by_linear_algebra():
    """The price of a claim to a payoff with a floor, when the discount factor moves too."""

    def chain(count, std):
        values = std * np.linspace(-2.5, 2.5, count)
        chances = np.exp(-((values - 0.8 * values[:, None]) ** 2) / (2 * 0.36 * std**2))
        return values, chances / chances.sum(axis=1, keepdims=True)

    (d, on_d), (m, on_m) = chain(15, 0.2), chain(15, 0.01)
    model = pea.Model(
        lambda p, now, lag, shock, E: [
            now.price - 0.9 * jnp.exp(shock.m) * E.payoff,
            now.dividend - jnp.maximum(jnp.exp(shock.d), 0.9),
        ],
        lambda p, now, lead: dict(payoff=lead.dividend + lead.price),
        steady_state=dict(price=9.0, dividend=1.0),
        shocks=dict(d=pea.MarkovChain(d, on_d), m=pea.MarkovChain(m, on_m)),
    )
    d, m = np.repeat(d, 15), np.tile(m, 15)
    kernel = 0.9 * np.exp(m)[:, None] * np.kron(on_d, on_m)
    truth = np.linalg.solve(np.eye(225) - kernel, kernel @ np.maximum(np.exp(d), 0.9))
    ours = pea.solve(model, psi=pea.Network(width=8)).policy({}, dict(d=d, m=m))["price"]
    assert np.abs(ours / truth - 1).mean() < 2e-4


def test_refining_a_deep_network_widens_it_and_lowers_its_error():
    first = pea.solve(pea.models.growth(sigma=0.05), psi=pea.Network(width=2, depth=2))
    before = float(first.accuracy().log10_mean)
    refined = pea.refine(first, error=10 ** (before - 0.5))
    assert refined.psi.width > 2 and refined.accuracy().log10_mean < before - 0.5


def test_many_states_with_constraints_begin_with_the_network():
    for model in pea.models.overlapping_generations(), pea.models.medium_new_keynesian():
        plan = Task(model._structure, model._settings(None)).plan()
        assert plan[0].choices.route.name == "network"


def drawn_law(solved, seed, depth):
    random, network = np.random.default_rng(seed), HyperbolicNetwork(width=3, depth=depth)
    network = network._drawn(2, jnp.asarray(random.standard_normal(network._hidden_size(2))))
    return solved._law.replace(psi=network, coefficients=random.standard_normal((1, 6, 2))), random


@given(st.integers(0, 10**6), st.integers(1, 2))
def test_the_jacobian_in_the_weights_is_that_of_autodiff(solved, seed, depth):
    law, random = drawn_law(solved, seed, depth)
    arguments, effects = random.standard_normal((4, 3, 2)), random.standard_normal((4, 3, 2, 2))

    def residuals(weights):
        moved = step.with_weights(law, weights)
        values = jnp.vectorize(moved.psi.features, signature="(d)->(k)")(arguments)
        return jnp.einsum("pjab,pjb->pa", effects, values @ moved.coefficients[0]).ravel()

    truth = jax.jacfwd(residuals)(step.weights_of(law))
    np.testing.assert_allclose(step._jacobian(law, arguments, effects), truth, atol=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 2))
def test_a_new_frame_leaves_the_function_as_it_is(solved, seed, depth):
    law, random = drawn_law(solved, seed, depth)
    frame = Frame(random.standard_normal(2), np.eye(2) + 0.2 * random.standard_normal((2, 2)))
    point = 0.1 * random.standard_normal(2)
    assert reframed(law, frame).forecast(point, 0) == approx(law.forecast(point, 0), abs=1e-10)


def test_points_spread_by_the_error_in_every_direction_but_not_past_a_limit():
    pool = jnp.asarray(np.random.default_rng(0).standard_normal(POOL))
    savings = jnp.maximum(fresh(pool, 0, 500), 0)
    moved = jittered(jnp.column_stack([savings, 0 * savings]), fresh(pool, 1, 2, 500, 2), 0.01)
    assert moved[:, 0].min() >= 0 and moved[:, 1].std() == approx(0.03, rel=0.15)


def test_a_model_without_expectations_accepts_a_network():
    model = pea.Model(
        lambda p, now, lag, shock, E: [now.x - 0.5 * jnp.tanh(lag.x) - 0.1 * shock.e],
        lambda p, now, lead: {},
        steady_state=dict(x=0.0),
        shocks=dict(e=pea.Normal()),
    )
    solution = pea.solve(model, psi=pea.Network(width=4, steps=1))
    assert solution.policy(dict(x=0.2))["x"] == approx(0.5 * np.tanh(0.2))


def test_points_stay_within_a_wide_range_although_few_are_at_its_limit():
    random = np.random.default_rng(0)
    points = np.maximum(0, random.normal(2.5, 1, (512, 2)))
    assert jittered(points, random.normal(size=(2, 512, 2)), 0.03).min() >= 0


def test_a_household_with_two_assets_meets_its_euler_equations():
    """The residuals are from the policies alone, by Gauss-Hermite nodes."""
    incomes, chain = np.array([0.4, 1.0]), np.array([[0.5, 0.5], [0.05, 0.95]])

    def equations(p, now, lag, shock, E):
        spent = now.c + now.b + now.d + now.d**2 / 2
        return [
            now.d - now.k + lag.k,
            spent - 1.01 * lag.b - 0.035 * lag.k - shock.y * jnp.exp(now.z),
            pea.complementary(now.b, now.c**-2 - E.b),
            pea.complementary(now.k, (1 + now.d) * now.c**-2 - E.k),
            now.z - 0.9 * lag.z - 0.08 * shock.e,
        ]

    model = pea.Model(
        equations,
        lambda p, now, lead: dict(b=0.9595 / lead.c**2, k=0.95 * (1.035 + lead.d) / lead.c**2),
        steady_state=dict(c=1.0, b=0.5, k=1.0, d=0.0, z=0.0),
        shocks=dict(e=pea.Normal(), y=pea.MarkovChain(incomes, chain)),
    )
    iteration = pea.Newton(tolerance=1.5e-3, max_steps=60)
    solution = pea.solve(model, psi=pea.Network(), iteration=iteration, seed=1)
    now = solution.policy(dict(b=0.1, k=np.array([0.5, 1.0, 2.0]), z=0.0), dict(y=1.0))
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    states = {name: now[name][:, None, None] for name in "bkz"}
    lead = solution.policy(states, dict(y=incomes[:, None], e=nodes))
    payoff = 0.95 * (1.035 + lead["d"]) / lead["c"] ** 2 @ weights @ chain[1] / weights.sum()
    np.testing.assert_allclose(payoff * now["c"] ** 2, 1 + now["d"], rtol=2e-3)
