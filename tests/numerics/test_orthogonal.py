import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from jaxpea.numerics.orthogonal import by_reflections, qr

reflect = jax.jit(by_reflections, static_argnames="complete")


@given(
    st.sampled_from([(1, 1), (3, 3), (9, 4)]),
    st.booleans(),
    st.sampled_from([1e-200, 1.0, 1e200]),
    st.integers(0, 999),
)
def test_reflections_give_lapacks_factors(shape, complete, unit, seed):
    matrix = np.random.default_rng(seed).normal(size=shape)
    q, r = np.linalg.qr(matrix, "complete" if complete else "reduced")
    ours = reflect(unit * matrix, complete=complete)
    assert ours[0] == approx(q, abs=1e-12) and ours[1] / unit == approx(r, abs=1e-12)


@pytest.mark.parametrize("matrix", [np.zeros((3, 2)), np.ones((3, 2)), -np.eye(3, 2, 1)])
def test_reflections_factor_a_matrix_of_lower_rank(matrix):
    q, r = reflect(matrix, complete=True)
    assert q @ r == approx(matrix, abs=1e-14) and q.T @ q == approx(np.eye(3), abs=1e-14)


def test_the_derivative_of_the_factors_is_that_of_differences():
    matrix, change = np.random.default_rng(0).normal(size=(2, 7, 3))
    up, down = (np.linalg.qr(matrix + step * change) for step in (1e-6, -1e-6))
    for slope, high, low in zip(jax.jvp(qr, (matrix,), (change,))[1], up, down, strict=True):
        assert slope == approx((high - low) / 2e-6, abs=1e-8)
