"""A program in NumPy must give what XLA gives: alone, under `vmap`, and in lanes of its own."""

import contextlib
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxpea.numerics.matrices import solve_once, solve_small
from jaxpea.runtime.interpreter.graph import OverBudget, metered
from jaxpea.runtime.interpreter.translation import translated
from jaxpea.runtime.kernels.lanewise import lanewise


def interpreted(function, *arrays, budget=np.inf):
    routine = translated(jax.make_jaxpr(function)(*arrays))
    assert routine.is_supported
    # As the command stores it. An operation without a public name prevents that.
    with contextlib.suppress(pickle.PicklingError):
        routine = pickle.loads(pickle.dumps(routine))
    with metered(budget):
        return routine(*map(np.asarray, arrays))


def assert_as_xla(function, *arrays):
    theirs = jax.tree.leaves(jax.jit(function)(*arrays))
    for a, b in zip(interpreted(function, *arrays), theirs, strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        digits = 1e-9 if a.dtype == np.float64 else 1e-3
        np.testing.assert_allclose(a, b, rtol=digits, atol=digits / 100)


def whole(x):
    return (3 * x).astype(jnp.int32)


def arithmetic(a, x):
    wild = x * jnp.array([jnp.nan, 1e30, -1e30, 1], x.dtype)
    return (
        jnp.where(x > 0, jnp.log(x), x**-3) + jnp.abs(a) ** x - jax.nn.sigmoid(a) * 1 + 0,
        (jnp.maximum(wild, 0), jnp.round(a), lax.clamp(-x * x, x, a[0] ** 2), lax.rsqrt(x)),
        (whole(wild), whole(a) // 2, whole(a) % 2, lax.div(whole(a), jnp.int32(2))),
        (jnp.select([x < 0, x < 1], [x, a[0]], a[1]), jax.scipy.special.erf(x)),
        (lax.erfc(x), lax.lgamma(3 + x * x)),
    )


def shapes(a, x):
    joined = jnp.concatenate([a, x[None], jnp.ones_like(a[:1]), a[:0]])
    return (
        (joined[4], joined[1:3, ::2], joined[3:].T, joined.reshape(4, 1, 6)[1:], joined[:0]),
        (jnp.stack([a, a.T, jnp.broadcast_to(x, a.shape)], 1)[:, 2], jnp.tile(x, 2), x[::-1]),
        (lax.pad(a, x[0], [(1, -1, 1), (-1, 2, 0)]), *jnp.split(a, [1], 1), *jnp.unstack(a)),
    )


def reductions(a, x):
    wide = jnp.broadcast_to(x, (3, 4))
    return (
        (wide.sum(0), wide.prod(), a.max(1), a[:0].sum(0), jnp.max(a[:0], initial=-1.0)),
        ((a > x).any(0), (a > -9).all(), a.argmax(1), jnp.cumsum(a, 1), lax.cummin(a, 0, True)),
        (jnp.sort(a, 0), jnp.argsort(x), jnp.searchsorted(jnp.sort(x), a, method="compare_all")),
    )


def products(a, x):
    cube = a[:, :, None] * x
    return a @ x, x @ x, jnp.einsum("ijk,ikl->lij", cube, cube), jnp.ones((2, 4), a.dtype) @ a


def indexing(a, x):
    i = whole(x)
    return (
        (a[np.array([3, 0, 0])], a[:, i], a[i, i], a[i[0]], a.at[i].get(mode="fill", fill_value=7)),
        (lax.dynamic_slice(a, i[:2], (2, 3)), lax.dynamic_update_slice(a, a[:2, :1], i[:2])),
        (a.at[i].add(x), a.at[1:3, i[0]].set(x[:2]), a.at[np.array([2, 0]), 1:].set(x[1:])),
    )


def factoring(a, x):
    square = a @ a.T + jnp.eye(4, dtype=a.dtype)
    sides = [(left, lower, left == lower) for left in (True, False) for lower in (True, False)]
    return (
        (jnp.linalg.solve(square, x), solve_small(square, x), solve_once(square, x)),
        (jnp.linalg.cholesky(square), jnp.linalg.cholesky(-square), jnp.linalg.qr(a[:, :2])),
        (jnp.linalg.det(a), lax.linalg.lu(jnp.kron(jnp.eye(9, dtype=a.dtype), square))),
        [
            lax.linalg.triangular_solve(square, a, left_side=p, lower=q, transpose_a=r)
            for p, q, r in sides
        ],
    )


def loops(a, x):
    def advance(total, row):
        total = lax.cond(row[0] > 0, lambda t: t * row, lambda t: t - x, total)
        return total, (total[:1], row @ x)

    halved = lax.while_loop(
        lambda c: abs(c[0]).max() > 0.01, lambda c: (c[0] / 2, c[1] + 1), (x, 0)
    )
    branches = [jnp.sin, jnp.cos, jnp.negative]
    return (
        (lax.scan(advance, x, a), lax.scan(advance, x, a[:1], reverse=True), halved),
        (
            lax.switch(whole(a[0, 0]), branches, x),
            jax.grad(lambda x: lax.scan(advance, x, a)[0][0])(x),
        ),
    )


FUNCTIONS = [arithmetic, shapes, reductions, products, indexing, factoring, loops]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_one_point_in_either_precision(function):
    rng = np.random.default_rng(0)
    for dtype in (np.float64, np.float32):
        assert_as_xla(function, *(rng.normal(size=n).astype(dtype) for n in ((4, 4), 4)))


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("own_lanes", [False, True])
def test_a_batch_in_which_each_argument_has_its_own_axis(function, own_lanes):
    rng, point = np.random.default_rng(1), function
    if own_lanes:
        point = lambda a, x: lanewise(function, a, x, fewest=np.inf)  # noqa: E731
    batch = jax.vmap(jax.vmap(point, (None, 0)), (0, None))
    assert_as_xla(batch, rng.normal(size=(3, 4, 4)), rng.normal(size=(4, 4)))


MOVES = [
    lambda x: x.T,
    lambda x: x[None],
    lambda x: x.reshape(-1, x.shape[0]),
    lambda x: x[..., ::2],
    lambda x: x[-1:],
    lambda x: jnp.broadcast_to(x[..., None], (*x.shape, 2)),
    lambda x: jnp.concatenate([x, jnp.ones_like(x), x[:1]]),
    lambda x: x - x.sum(0),
    lambda x: x[np.array([0, -1, 0])],
    lambda x: jnp.where(x > 0, x, x[:1]),
    lambda x: jnp.tensordot(x, x.T, (0, -1)).reshape(-1)[:6],
]


@given(st.lists(st.sampled_from(range(len(MOVES))), max_size=6), st.sampled_from([1, 3]))
def test_any_chain_of_views_gives_what_each_point_gives_in_xla(moves, lanes):
    def chain(x):
        for move in moves:
            x = MOVES[move](x)
        return x

    x = np.random.default_rng(2).normal(size=(lanes, 2, 1, 3))
    assert_as_xla(jax.vmap(lambda x: lanewise(chain, x, fewest=np.inf)), x)


def test_lanes_that_outlast_the_others_end_as_they_would_alone():
    def collatz(limit, scale, n):
        def advance(carry):
            n, seen, empty = carry
            return jnp.where(n % 2, 3 * n + 1, n // 2), seen + scale * n, empty

        return lax.while_loop(lambda c: c[0] > limit, advance, (n, jnp.zeros((1, 2)), jnp.zeros(0)))

    point = functools.partial(lanewise, collatz, fewest=np.inf)
    starts = np.arange(2400).reshape(40, 60)
    given = np.arange(1, 41), np.linspace(0, 1, 120).reshape(60, 2), starts
    assert_as_xla(jax.vmap(jax.vmap(point, (None, 0, 0)), (0, None, 0)), *given)


def test_a_singular_matrix_spoils_only_its_own_lane():
    matrices = np.stack([2 * np.eye(5), np.ones((5, 5))])
    (x,) = interpreted(jax.vmap(solve_once), matrices, np.ones((2, 5)))
    assert (x[0] == 0.5).all() and np.isnan(x[1]).all()


def test_an_endless_loop_stops_at_its_budget():
    with pytest.raises(OverBudget):
        interpreted(lambda x: lax.while_loop(lambda x: x > 0, lambda x: x + 1, x), 1.0, budget=0.01)


def test_random_keys_are_left_to_xla_unless_nothing_needs_them():
    def is_supported(function):
        return translated(jax.make_jaxpr(function)(1)).is_supported

    assert not is_supported(lambda seed: jax.random.normal(jax.random.key(seed)))
    assert is_supported(lambda seed: (jax.random.key(seed), seed + 1)[1])
