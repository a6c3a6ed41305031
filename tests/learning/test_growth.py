"""Berardi and Duffy's growth model, against plain NumPy and the closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import approx

import jaxpea as pea
from jaxpea.learning import DecreasingGain, Outcome, ProjectionFacility

ALPHA, BETA, DELTA, GAMMA, RHO, SIGMA = 0.33, 0.98, 0.3, 2.0, 0.95, 0.1
STEADY = (ALPHA / (1 / BETA - 1 + DELTA)) ** (1 / (1 - ALPHA))
SHAPE = dict(runs=50, periods=600, thin=1)


def period(theta, k, z):
    """The regressors, log φ and the next capital stock."""
    log_k, y = np.log(k), np.exp(z) * k**ALPHA
    x = np.stack([np.ones_like(z), log_k, z, log_k**2, z**2, log_k * z], axis=-1)
    c = (BETA * np.exp(x @ theta)) ** (-1 / GAMMA)
    return x, np.log(c**-GAMMA * (ALPHA * y / k + 1 - DELTA)), y + (1 - DELTA) * k - c


def learned(theta, shocks, gain):
    k, z, last, moments, path = STEADY, 0.0, None, np.eye(6), [theta]
    for t, shock in enumerate(shocks):
        z = RHO * z + SIGMA * shock
        x, log_phi, k = period(theta, k, z)
        if last is not None:
            moments += gain(t) * (np.outer(last, last) - moments)
            theta = theta + gain(t) * np.linalg.solve(moments, last) * (log_phi - theta @ last)
        last = x
        path.append(theta)
    return np.array(path)


def refitted(theta, chains=2000):
    """G, on the realised draws of 400,000 periods."""
    shocks = np.random.default_rng(0).standard_normal((300, chains))
    k, z, rows = np.full(chains, STEADY), np.zeros(chains), []
    for shock in shocks:
        z = RHO * z + SIGMA * shock
        *row, k = period(theta, k, z)
        rows.append(row)
    x, log_phi = (np.array(part) for part in zip(*rows, strict=True))
    x, log_phi = x[99:-1].reshape(-1, 6), log_phi[100:].ravel()
    return np.linalg.solve(x.T @ x, x.T @ log_phi)


@pytest.fixture(scope="module")
def baseline(paper, in_logs):
    return pea.learn(paper, **in_logs, **SHAPE, offset=0.1, moments=1.0)


def test_the_fixed_point_and_its_eigenvalues_are_those_of_the_off_line_algorithm(baseline):
    theta = np.asarray(baseline.fixed_point["phi"])
    assert baseline.terms == ("1", "log(k)", "z", "log(k)^2", "z^2", "log(k)*z")
    image = refitted(theta)
    assert image == approx(theta, abs=0.015)
    slopes = np.array([refitted(theta + 1e-6 * unit) - image for unit in np.eye(6)]) / 1e-6
    expected = np.sort(np.linalg.eigvals(slopes).real)[::-1]
    assert np.real(baseline.stability.eigenvalues).tolist() == approx(expected, abs=0.02)
    assert baseline.stability.stable


@pytest.mark.parametrize(
    "gain, schedule",
    [
        (None, lambda t: 1 / (100 + t)),
        (0.01, lambda t: 0.01),
        (DecreasingGain(experience=9, scale=0.2, power=0.7), lambda t: 0.2 / (9 + t) ** 0.7),
    ],
)
def test_beliefs_follow_the_papers_recursion(paper, in_logs, gain, schedule):
    result = pea.learn(paper, **in_logs, **SHAPE, offset=0.1, moments=1.0, gain=gain)
    start = 1.1 * np.asarray(result.fixed_point["phi"])
    expected = learned(start, np.asarray(result.shocks["e"])[0, 1:], schedule)
    np.testing.assert_allclose(np.asarray(result.beliefs["phi"])[0], expected, atol=1e-6)


def test_the_stopping_time_is_the_first_small_step_and_is_far_from_the_fixed_point(baseline):
    small = np.abs(np.diff(baseline.beliefs["phi"], axis=1)).max(axis=-1)[:, 1:] < 1e-5
    stopped, first = small.any(axis=1), small.argmax(axis=1) + 2
    assert stopped.sum() > 10
    np.testing.assert_array_equal(baseline.stopping_time, np.where(stopped, first, np.nan))
    then = np.asarray(baseline.distance)[np.arange(50), first]
    np.testing.assert_allclose(baseline.stopping_distance, np.where(stopped, then, np.nan))
    assert np.median(then[stopped]) > 0.3 * np.asarray(baseline.distance)[0, 0]


def test_with_log_utility_and_full_depreciation_learning_reaches_the_closed_form(paper, in_logs):
    exact = [-np.log(BETA * (1 - ALPHA * BETA)), -ALPHA, -1, 0, 0, 0]
    gain = DecreasingGain(experience=20)
    result = pea.learn(paper, dict(gamma=1, delta=1), **in_logs, **SHAPE, offset=0.1, gain=gain)
    assert result.fixed_point["phi"].tolist() == approx(exact, abs=1e-7)
    c, k = (np.asarray(result.variables[name]) for name in "ck")
    mistake = np.abs(k / (c + k) - ALPHA * BETA)
    assert mistake[:, 1].min() > 0.01 and np.median(mistake[:, -1]) < 1e-4
    assert np.all(result.converged)
    far = np.asarray(result.distance) > 0.1
    np.testing.assert_array_equal(result.time, far.shape[1] - far[:, ::-1].argmax(axis=1))


def test_a_run_is_lost_in_the_period_after_capital_turns_negative(paper, in_logs):
    result = pea.learn(paper, **in_logs, **SHAPE, beliefs=np.zeros(6), moments=1.0)
    lost = np.flatnonzero(np.asarray(result.outcome) == Outcome.LEFT_DOMAIN)
    assert len(lost) > 40
    k, time = np.asarray(result.variables["k"]), np.asarray(result.time)
    for run in lost:
        assert k[run, time[run] - 1] < 0 and np.isnan(k[run, time[run] :]).all()
    assert np.isnan(np.asarray(result.distance)[lost, -1]).all()


@pytest.mark.parametrize("offset", [0.1, 0.8, -0.6, -1.0])
def test_the_projection_facility_keeps_runs_in_the_domain(paper, in_logs, offset):
    options = dict(offset=offset, moments=1.0, gain=DecreasingGain(experience=1))
    facility = ProjectionFacility(radius=1.5)
    free = pea.learn(paper, **in_logs, **SHAPE, **options)
    held = pea.learn(paper, **in_logs, **SHAPE, **options, projection=facility)
    assert not np.any(np.asarray(held.outcome) == Outcome.LEFT_DOMAIN)
    assert np.asarray(held.distance)[:, 1:].max() <= 1.5 + 1e-9
    idle = np.asarray(held.projections) == 0
    assert not idle[np.asarray(free.outcome) == Outcome.LEFT_DOMAIN].any()
    np.testing.assert_allclose(
        np.asarray(held.beliefs["phi"])[idle], np.asarray(free.beliefs["phi"])[idle], atol=1e-8
    )


def test_a_loss_has_a_derivative_with_respect_to_the_gain(paper, in_logs):
    def loss(gain):
        result = pea.learn(paper, **in_logs, **SHAPE, offset=0.1, moments=1.0, gain=gain)
        return jnp.mean(result.distance**2) + jnp.mean(result.variables["c"])

    difference = (loss(0.005 + 1e-7) - loss(0.005 - 1e-7)) / 2e-7
    assert float(jax.grad(loss)(0.005)) == approx(difference, rel=1e-6)
