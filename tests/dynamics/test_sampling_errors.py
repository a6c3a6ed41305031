import jax.numpy as jnp
import numpy as np
import pytest
from economies import approx

import jaxpea as pea


def with_a_price(equations, shock=None, **steady_state):
    """These equations beside a present value of x, which they do not read."""
    return pea.Model(
        lambda p, now, lag, shock, E: dict(
            price=now.v - now.x - 0.5 * E.v, **equations(p, now, lag, shock)
        ),
        lambda p, now, lead: dict(v=lead.v),
        parameters=dict(rho=0.95, bound=1.0),
        steady_state=dict(v=0.0, x=0.0, **steady_state),
        shocks=dict(e=shock or pea.Normal()),
    )


# x has unit variance. Its square has no first order, which would take the sampling error out.
AUTOREGRESSION = with_a_price(
    lambda p, now, lag, shock: dict(
        x=now.x - p.rho * lag.x - jnp.sqrt(1 - p.rho**2) * shock.e,
        square=now.square - now.x**2,
        floor=now.floored - jnp.maximum(now.x, 0),
    ),
    square=0.0,
    floored=0.0,
)


def test_standard_errors_are_those_of_an_autoregression_and_set_the_length():
    solution = pea.solve(AUTOREGRESSION)
    moments, correlations = solution.moments(), 0.95 ** np.abs(np.arange(-500, 501))

    def of_an_average(autocovariances):
        return np.sqrt(autocovariances.sum() / (64 * moments.periods))

    errors = moments.standard_errors
    assert errors.mean["square"] == approx(of_an_average(2 * correlations**2), rel=0.25)
    # (x² - 1)² is He₄ + 4 He₂ + 2 in Hermite's polynomials.
    of_variance = of_an_average(24 * correlations**4 + 32 * correlations**2)
    assert errors.std["square"] == approx(of_variance / (2 * np.sqrt(2)), rel=0.25)
    of_share = of_an_average(np.arcsin(correlations) / (2 * np.pi))
    assert errors.binding["floor"] == approx(of_share, rel=0.25)
    assert errors.mean["x"] == approx(0, abs=1e-12)

    assert 750 < moments.periods < 12_000 and errors.mean["square"] < 0.016 * moments.std["square"]
    assert moments.mean["square"] == approx(1, abs=3 * float(errors.mean["square"]))
    assert moments.std["square"] == approx(np.sqrt(2), abs=3 * float(errors.std["square"]))
    assert moments.std["x"] == approx(1, rel=1e-9)
    assert solution.moments(periods=750).periods == 750


def test_chains_that_hardly_leave_their_starts_run_on_for_a_while_and_warn():
    solution = pea.solve(AUTOREGRESSION, {"rho": 0.99995})
    with pytest.warns(pea.AccuracyWarning, match="imprecise.* After 12,000 periods a chain"):
        solution.moments()


def test_a_random_walk_has_moments_only_between_bounds_that_it_reaches():
    def equations(p, now, lag, shock):
        walk = jnp.minimum(jnp.maximum(lag.walk + shock.e, -p.bound), p.bound)
        return dict(x=now.x - shock.e, walk=now.walk - walk)

    model = with_a_price(equations, pea.MarkovChain([-1.0, 1.0], np.full((2, 2), 0.5)), walk=0.0)
    # It is uniform on the whole numbers from -2 to 2.
    assert pea.solve(model, {"bound": 2}).moments().std["walk"] == approx(np.sqrt(2), rel=0.02)
    assert np.isnan(pea.solve(model, {"bound": 1e3}).moments().std["walk"])


def test_a_chain_that_is_no_autoregression_has_its_true_autocorrelations():
    cycle = 0.1 * np.eye(3) + 0.9 * np.roll(np.eye(3), 1, axis=1)
    values = np.array([-1.0, 0.0, 1.0])
    model = with_a_price(
        lambda p, now, lag, shock: dict(x=now.x - shock.e), pea.MarkovChain(values, cycle)
    )
    exact = [values @ np.linalg.matrix_power(cycle, lag) @ values / 2 for lag in range(1, 6)]
    np.testing.assert_allclose(pea.solve(model).moments().autocorrelation["x"], exact, atol=0.02)
