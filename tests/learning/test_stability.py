"""x = 1 + a E x' + w, in which G is known: a ψ of (b, c) leads to (1 + a b, ρ (1 + a c))."""

import gc
import weakref

import numpy as np
import pytest
from economies import approx
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpea as pea
from jaxpea.learning import MinimalState, Outcome, e_stability


def fixed_point(a, rho=0.8):
    return np.array([1 / (1 - a), rho / (1 - a * rho)])


def only(values):
    (value,) = values.values()
    return np.asarray(value)


@given(a=st.floats(-3, 3), rho=st.floats(0.1, 0.95))
def test_the_verdict_follows_the_known_eigenvalues_also_without_determinacy(forward, a, rho):
    if min(abs(abs(a) - 1), abs(a * rho - 1), abs(a)) < 0.02:
        return
    found = e_stability(forward, dict(a=a, rho=rho))
    assert np.real(found.eigenvalues).tolist() == approx(sorted([a, a * rho])[::-1], abs=1e-6)
    assert bool(found.stable) == (a < 1) == found.message.startswith("E-stable")
    linear = e_stability(forward, dict(a=a, rho=rho), psi=MinimalState())
    assert np.real(linear.eigenvalues).tolist() == approx(
        sorted([a, a * rho, 0, 0])[::-1], abs=1e-6
    )
    assert linear.fixed_point["x"].tolist() == approx([0, 1 / (1 - a * rho)], abs=1e-8)


@pytest.mark.parametrize("a", [-2.0, 0.3, 1.5])
def test_the_verdict_predicts_whether_the_mean_distance_falls(learn_forward, a):
    result = learn_forward(dict(a=a))
    mean = np.asarray(result.distance).mean(axis=0)[[0, 2, 20]]
    assert np.all(np.diff(mean) < 0) if result.stability.stable else np.all(np.diff(mean) > 0)
    assert bool(result.stability.stable) == (a < 1)
    assert (np.mean(result.converged) > 0.5) == (a < 1)
    # Steps become small either way.
    assert np.isfinite(result.stopping_time).any()


@pytest.mark.parametrize("a", [-2.0, 0.3, 1.1])
def test_the_differential_equation_has_its_exponential_solution(forward, a):
    found = e_stability(forward, dict(a=a))
    assert found.terms == ("1", "w")
    assert only(found.fixed_point).tolist() == approx(fixed_point(a), rel=1e-7)
    path = found.path(2.0, steps=10, beliefs=[1.0, -1.0])
    decay = np.exp(np.outer(path.time, [a - 1, 0.8 * a - 1]))
    expected = fixed_point(a) + ([1, -1] - fixed_point(a)) * decay
    np.testing.assert_allclose(only(path.beliefs), expected, atol=1e-3)


def test_learning_follows_the_differential_equation_in_the_sum_of_its_gains(learn_forward):
    result = learn_forward(gain=0.001, distance=2.0)
    path = result.stability.path(2.0, steps=10, distance=2.0)
    np.testing.assert_allclose(np.mean(result.distance, axis=0)[::2], path.distance, rtol=0.04)


@settings(max_examples=6)
@given(distance=st.floats(0, 5), offset=st.floats(-2, 2))
def test_runs_start_where_they_are_told(learn_forward, distance, offset):
    far = learn_forward(distance=distance)
    assert np.asarray(far.distance)[:, 0] == approx([distance] * 16, abs=1e-8)
    # The unit is the standard deviation of x, which a sample estimates.
    shift = only(far.beliefs)[0, 0] - fixed_point(0.3)
    assert shift == approx([distance * 0.1 / 0.6 / 0.76, 0], rel=0.05, abs=1e-6)
    start = only(learn_forward(offset=offset).beliefs)[0, 0]
    assert start == approx((1 + offset) * fixed_point(0.3), abs=1e-6)


def test_an_explosive_model_fails_aloud_or_with_nan(learn_forward):
    with pytest.raises(pea.SolveError, match="No stable solution"):
        learn_forward(dict(rho=1.2))
    result = learn_forward(dict(rho=1.2), throw=False)
    assert np.all(np.asarray(result.outcome) == Outcome.NO_FIXED_POINT)
    assert np.isnan(result.distance).all() and np.isnan(only(result.fixed_point)).all()
    assert not result.stability.stable and "No stable solution" in result.stability.message


def test_a_unit_root_is_named(forward):
    with pytest.warns(pea.AccuracyWarning, match="unit root in w"):
        e_stability(forward, dict(rho=1.0))


def test_a_fixed_point_is_kept_by_its_model_and_goes_with_it(forward_file):
    model = pea.load(forward_file)
    found = weakref.ref(pea.learning.e_stability(model)._environment)
    assert pea.learning.e_stability(model)._environment is found()
    assert pea.learning.e_stability(model, dict(a=0.25))._environment is not found()
    del model
    gc.collect()
    assert found() is None
