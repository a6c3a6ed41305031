import jax
import numpy as np
import scipy.stats

from jaxpea.approximation.orthogonality import chi_squared

MOMENTS = np.random.default_rng(0).standard_normal((200, 3)) + 0.1


def test_the_statistic_ignores_units_and_redundant_moments():
    # It is the sum of squares that a regression of 1 on the moments explains.
    explained = np.sum((MOMENTS @ np.linalg.lstsq(MOMENTS, np.ones(200))[0]) ** 2)
    redundant = np.c_[MOMENTS * [1e-8, 1, 1e8], MOMENTS.sum(axis=1), np.zeros(200)]
    np.testing.assert_allclose(
        jax.jit(chi_squared)(redundant), [explained, 3, scipy.stats.chi2.sf(explained, 3)]
    )


def test_moments_that_are_zero_leave_nothing_to_test():
    np.testing.assert_array_equal(jax.jit(chi_squared)(np.zeros((200, 5))), [0, 0, np.nan])
