import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from scipy.interpolate import BSpline

import jaxpea as pea
from jaxpea.approximation.coordinates import Frame

inside = st.floats(-1, 1)


@given(inside, inside)
def test_tensor_chebyshev_matches_numpy(x, y):
    expected = chebyshev.chebvander2d(x, y, [7, 7]).ravel()
    np.testing.assert_allclose(pea.Chebyshev(7).features(np.array([x, y])), expected, atol=1e-13)


@given(st.floats(-1.3, 1.3))
def test_splines_match_scipy(x):
    knots = np.linspace(-2.5, 2.5, 11)
    expected = BSpline.design_matrix([x], knots, 3, extrapolate=True).toarray()[0]
    np.testing.assert_allclose(pea.Spline(5).features(np.array([x])), expected, atol=1e-13)


def test_a_complete_polynomial_spans_its_degree_and_no_more():
    x = np.random.default_rng(0).uniform(-1, 1, (100, 3))
    features = np.asarray(jax.vmap(pea.Polynomial(3).features)(x))
    assert features.shape[1] == pea.Polynomial(3).terms(3) == np.linalg.matrix_rank(features) == 20
    targets = np.stack([x[:, 0] * x[:, 1] * x[:, 2] + x[:, 1] ** 3, x[:, 0] ** 2 * x[:, 1] ** 2], 1)
    cubic, quartic = np.linalg.lstsq(features, targets)[1]
    assert cubic < 1e-20 < 1e-2 < quartic


@given(st.integers(0, 10**6))
def test_a_frame_decorrelates_points_and_fills_the_box(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(50, 3)) @ (rng.normal(size=(3, 3)) + 4 * np.eye(3)) + 100
    framed = np.asarray(Frame.of(points)(points))
    np.testing.assert_allclose(np.corrcoef(framed.T), np.eye(3), atol=1e-6)
    np.testing.assert_allclose([framed.min(axis=0), framed.max(axis=0)], [[-1] * 3, [1] * 3])


@pytest.mark.parametrize(
    "build", [lambda: pea.Polynomial(0), lambda: pea.Chebyshev(2.5), lambda: pea.Sobol(100)]
)
def test_impossible_sizes_are_refused(build):
    with pytest.raises(pea.InputError):
        build()


@pytest.mark.parametrize(
    "psi",
    [
        pea.Polynomial(5),
        pea.Polynomial(7),
        pea.Chebyshev(6),
        pea.BoundedPolynomial(6),
        pea.Polynomial(3, powers=((0, 0), (1, 0), (0, 1), (1, 2))),
    ],
)
def test_the_slope_from_coefficients_is_that_of_the_features(psi):
    rng = np.random.default_rng(0)
    # Some points lie beyond the box, where high terms are clipped.
    x, coefficients = rng.uniform(-1.5, 1.5, (50, 2)), rng.normal(size=(psi.terms(2), 3))
    direct = jax.jit(jax.vmap(jax.jacfwd(lambda x: psi.features(x) @ coefficients)))(x)
    short = jax.jit(jax.vmap(psi._slope, (0, None)))(x, jnp.asarray(coefficients))
    np.testing.assert_allclose(short, direct, rtol=1e-10, atol=1e-10)


def test_training_lets_a_network_fit_what_its_first_units_leave():
    x = np.random.default_rng(0).uniform(-1, 1, (1500, 4))
    y = np.abs(x[:, :2])
    first = pea.Network(width=8, steps=300).init(4, jax.random.key(0))
    second = jax.jit(lambda net: net.train(x, y))(first)
    before, after = (
        np.linalg.lstsq(np.asarray(jax.vmap(net.features)(x)), y)[1].sum()
        for net in (first, second)
    )
    assert after < before / 2
