"""A kernel must give what `vmap` gives, and its own logs and powers what NumPy's give."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpea.numerics.roots import newton, with_jacobian
from jaxpea.runtime.kernels.lanewise import lanewise
from jaxpea.runtime.xla_options import JOINS_KERNELS

SHARED = np.array([[0.5, -1.0, 0.0], [2.0, 0.25, 1.5]])


def algebra(shared, x):
    y = jnp.concatenate([shared @ jnp.exp(x), x[::-1] / (1 + x @ x)])
    return y[np.array([4, 0, 0])], jnp.outer(x, y).T.max(axis=0), (x > 0).all(), jnp.int32(7)


def root(shared, x):
    def residual(y):
        return y**3 + shared[1, 0] * y + 0.1 * y[::-1] - x[:2]

    return newton(functools.partial(with_jacobian, residual), jnp.zeros(2))[:2]


def series(shared, x):
    def advance(total, row):
        total = jax.lax.cond(row > 0, lambda t: t * row + shared[0, 0], lambda t: t - 1, total)
        return total, jnp.stack([total, row])

    return jax.lax.scan(advance, x[0], x)


def indexed(shared, x):
    return shared[(x[0] > 0).astype(int)] * x


def ignoring(shared, x):
    return 0 * x[0] + shared[0], jnp.zeros(0)


def uncovered(shared, x):
    return jnp.linalg.solve(jnp.eye(3) + jnp.outer(x, x), shared[0])


def large(shared, x):
    return jnp.outer(jnp.tile(x, 30), jnp.tile(x, 30) + shared[0, 0]).sum()


def through_kernel(function):
    return lambda shared, x: lanewise(functools.partial(function, shared), x)


def assert_same(ours, theirs):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("count", [1, 301])
@pytest.mark.parametrize("function", [algebra, root, series, indexed, ignoring, uncovered, large])
def test_a_kernel_gives_what_vmap_gives(function, count):
    x = np.random.default_rng(0).normal(size=(count, 3))
    program = jax.jit(jax.vmap(through_kernel(function), (None, 0))).lower(SHARED, x)
    is_joined = JOINS_KERNELS and function not in (uncovered, large)
    assert ("xla_cpu_small_call" in program.as_text()) == is_joined
    assert_same(program.compile()(SHARED, x), jax.jit(jax.vmap(function, (None, 0)))(SHARED, x))


@pytest.mark.parametrize("axes", [(0, None), (0, 1), (None, 1)])
def test_a_batch_of_batches(axes):
    rng = np.random.default_rng(1)
    shared = SHARED if axes[0] is None else SHARED + rng.uniform(size=(4, 2, 3))
    x = rng.normal(size=(5, 3) if axes[1] is None else (5, 4, 3))
    ours, theirs = (
        jax.jit(jax.vmap(jax.vmap(f, (None, 0)), axes))(shared, x)
        for f in (through_kernel(root), root)
    )
    assert_same(ours, theirs)


def test_a_gradient_passes_through_shared_and_own_arguments():
    x = np.random.default_rng(2).normal(size=(9, 3))

    def gradient(f):
        total = lambda shared, x: jax.vmap(f, (None, 0))(shared, x)[1].sum()  # noqa: E731
        return jax.jit(jax.grad(total, (0, 1)))(SHARED, x)

    assert_same(gradient(through_kernel(series)), gradient(series))


@jax.jit
def log_and_power(x, y):
    """Each row of x has an exponent that its lanes share."""

    def row(x, y):
        return jax.vmap(functools.partial(lanewise, lambda x: (jnp.log(x), x**y)))(x)

    return jax.vmap(row)(x, y)


# On arrays, NumPy may take a square root for the power 1/2, which differs at -∞.
pow_of_c = np.vectorize(lambda x, y: np.float64(x) ** np.float64(y))


def assert_as_numpy(x, y):
    x = np.tile(x, (len(y), 1))
    log, power = log_and_power(x, y)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(log, np.log(x), rtol=2e-15)
        np.testing.assert_allclose(power, pow_of_c(x, y[:, None]), rtol=1e-13, atol=1e-300)


@given(st.integers(0, 2**32), st.sampled_from([1e-9, 1e-3, 1.0, 30.0, 700.0]))
def test_logs_and_powers_are_exact_to_rounding(seed, spread):
    u, v = np.random.default_rng(seed).uniform(-1, 1, (2, 64))
    assert_as_numpy(np.exp(spread * u), v * min(20, 100 / spread))


def test_exponentials_are_exact_to_rounding_up_to_overflow():
    edges = [0, np.inf, -np.inf, np.nan, 709.7, 709.8, -800, 1e300]
    x = np.concatenate([edges, np.linspace(-700, 700, 1001), np.linspace(-1, 1, 1001)])
    with np.errstate(over="ignore"):
        exp = jax.jit(jax.vmap(functools.partial(lanewise, jnp.exp)))(x)
        np.testing.assert_allclose(exp, np.exp(x), rtol=1e-15)


@pytest.mark.parametrize("power", [2.5, 2.0, 1.0, 0.3, -1.0, -2.5])
@pytest.mark.parametrize("logged", [True, False])
def test_logs_that_cancel_and_slopes_of_powers_give_what_vmap_gives(logged, power):
    x = np.array([-3.0, -2.0, -0.5, 0.0, 1e-9, 0.7, 40.0])
    assert_same(*charted(np.array([-2.0, power]), np.array(logged), x))


@jax.jit
def charted(shared, logged, x):
    def function(x):
        level = jnp.where(logged, shared[0] * jnp.exp(x), shared[0] - x)
        back = jnp.log(jnp.where(logged, level / shared[0], 1))
        powers = jax.jvp(lambda x: (x ** shared[1], (x**3.0) ** shared[1]), (x,), (1.0,))
        return back, jnp.log(level), level ** shared[1], powers[0], powers[1][0]

    return jax.vmap(functools.partial(lanewise, function))(x), jax.vmap(function)(x)


def test_logs_and_powers_at_the_edges_of_their_domains():
    bases = [0.0, 1.0, -1.0, -2.5, 2.5, np.inf, -np.inf, np.nan, 1e-100, -0.0]
    exponents = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, -0.5, 15.0, 40.0, 41.0, np.inf, np.nan]
    assert_as_numpy(np.array(bases), np.array(exponents))


def test_a_function_with_tanh_stays_out_of_a_joined_kernel():
    """Compiling the second solve with a network of width 8 would take over 20 GB."""
    points = np.linspace(-1, 1, 12).reshape(4, 3)
    batch = jax.jit(jax.vmap(functools.partial(lanewise, lambda x: jnp.tanh(SHARED @ x))))
    assert "xla_cpu_small_call" not in batch.lower(points).as_text()
    np.testing.assert_allclose(batch(points), np.tanh(points @ SHARED.T), rtol=1e-14)
