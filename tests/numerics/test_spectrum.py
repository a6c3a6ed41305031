import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import jaxpea as pea
from jaxpea.numerics.spectrum import by_shifted_qr

roots = jax.jit(by_shifted_qr)


def largest_gap(matrix):
    gaps = np.abs(np.asarray(roots(matrix))[:, None] - np.linalg.eigvals(matrix))
    return gaps[linear_sum_assignment(gaps)].max()


@given(seed=st.integers(0, 1000), n=st.sampled_from([1, 5, 24]))
def test_qr_steps_find_lapacks_eigenvalues(seed, n):
    assert largest_gap(np.random.default_rng(seed).standard_normal((n, n))) < 1e-10


@pytest.mark.parametrize(
    "matrix", [np.zeros((5, 5)), np.eye(5), np.roll(np.eye(5), 1, 0), np.ones((5, 5))]
)
def test_repeated_roots_and_cycles_are_found(matrix):
    assert largest_gap(matrix) < 1e-12


def test_an_undefined_matrix_has_undefined_roots():
    assert np.isnan(roots(np.full((5, 5), np.nan))).all()


def test_the_gradient_of_the_squared_roots_is_that_of_the_trace():
    matrix = np.random.default_rng(0).standard_normal((5, 5))
    gradient = jax.grad(lambda a: (by_shifted_qr(a) ** 2).sum().real)(matrix)
    np.testing.assert_allclose(gradient, 2 * matrix.T, atol=1e-9)


@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_e_stability_lowers_for_a_device_without_eig():
    def top(gamma):
        return pea.learning.e_stability(model, {"gamma": gamma}).eigenvalues[0].real

    with jax.enable_x64(False):
        model = pea.models.growth()
        text = jax.export.export(jax.jit(top), platforms=["tpu"])(2.0).mlir_module()
    assert "geev" not in text and "callback" not in text
