import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxpea.numerics.arrays import map_in_chunks
from jaxpea.numerics.matrices import solve_small

solve = jax.jit(solve_small)


@given(st.integers(1, 7), st.integers(0, 10**6))
def test_small_systems_match_lapack_even_with_a_zero_pivot(n, seed):
    rng = np.random.default_rng(seed)
    matrix, vector = rng.normal(size=(n, n)), rng.normal(size=n)
    matrix[0, 0] *= n == 1
    np.testing.assert_allclose(solve(matrix, vector), np.linalg.solve(matrix, vector), rtol=1e-7)


def test_chunks_that_do_not_divide_the_rows_lose_none():
    rows = np.arange(22.0).reshape(11, 2)
    np.testing.assert_array_equal(map_in_chunks(lambda row: row.sum(), 4, rows), rows.sum(axis=1))
