import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea

GAPS = st.lists(st.floats(0.1, 1), min_size=5, max_size=5)
INSIDE = st.floats(-1, 1)


def axis(gaps):
    return 2 * np.cumsum([0, *gaps]) / sum(gaps) - 1


@jax.jit
def interpolated(axes, values, x):
    psi = pea.Piecewise(6).on(axes)
    return psi.read(values[None, :, None], 0, psi.stencils(x))[0], psi.features(x) @ values


@given(GAPS, GAPS, INSIDE, INSIDE)
def test_the_pieces_reproduce_a_quadratic_on_any_knots(first, second, x, y):
    def function(x, y):
        return 1 + x - 2 * x**2 * y + 3 * y**2

    axes = axis(first), axis(second)
    values = function(*np.meshgrid(*axes, indexing="ij")).ravel()
    np.testing.assert_allclose(
        interpolated(axes, values, np.array([x, y])), function(x, y), 0, 1e-11
    )


@given(GAPS, st.floats(-50, 50))
def test_a_plane_goes_on_beyond_the_box(gaps, x):
    axes = axis(gaps), axis(gaps)
    values = np.add.outer(2 * axes[0], -axes[1]).ravel()
    np.testing.assert_allclose(interpolated(axes, values, np.array([x, 3.0])), 2 * x - 3, 0, 1e-9)


def test_a_gap_is_bridged_and_an_end_is_held():
    knots = np.array([-1, -0.5, -0.25, 0.5, 0.75, 1])
    table = np.array([np.nan, 1, np.nan, 5, 2, np.nan])
    filled = pea.Piecewise(6).on([jnp.asarray(knots)]).filled(jnp.asarray(table)[:, None])
    np.testing.assert_allclose(filled[:, 0], [1, 1, 2, 5, 2, 2])


def test_wrong_counts_of_knots_are_refused():
    with pytest.raises(pea.InputError, match="knots"):
        pea.Piecewise(3)
    with pytest.raises(pea.InputError, match="3 counts, and ψ has 2 arguments"):
        pea.solve(pea.models.buffer_stock(), psi=pea.Piecewise([8, 8, 8]))
