"""The interpreter, the kernels and plain JAX agree to rounding, with the same NaNs and integers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from runtime.drawn_programs import IN_KERNELS, OPERATIONS, OTHERS, ROUNDING, Program, programs

import jaxpea as pea
from jaxpea.numerics.matrices import solve_once
from jaxpea.runtime import lanewise
from jaxpea.runtime.interpreter.graph import metered
from jaxpea.runtime.interpreter.translation import translated
from jaxpea.runtime.xla_options import JOINS_KERNELS


def by_vmap(function):
    return jax.vmap(function, (None, 0))


def in_lanes(function):
    return by_vmap(lambda shared, own: lanewise(functools.partial(function, shared), own))


def interpreted(function, *arguments):
    """None if the interpreter leaves the whole program to XLA."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if not (routine := translated(jaxpr)).is_supported:
        return None
    with metered(np.inf):
        results = routine(*map(np.asarray, jax.tree.leaves(arguments)))
    return jax.tree.structure(shapes).unflatten(results)


def as_kernel(function, *arguments):
    program = jax.jit(in_lanes(function)).lower(*arguments)
    assert ("xla_cpu_small_call" in program.as_text()) == JOINS_KERNELS
    return program.compile()(*arguments)


@functools.cache
def alone(name):
    return jax.jit(jax.vmap(OPERATIONS[name].function))


def agrees(ours, theirs, name, arguments):
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
    if ours.dtype.kind != "f":
        return ours == theirs
    facts, scale = np.finfo(ours.dtype), np.abs(theirs).astype(float)
    with np.errstate(all="ignore"):
        # A power or an exponential magnifies the rounding of its exponent by its own log.
        scale *= 1 + np.abs(np.log(np.maximum(scale, facts.tiny))) / 4
        # The rounding of a log's argument is absolute in the result.
        scale += name == "log rr"
        if OPERATIONS[name].adds:
            sizes = np.abs(np.nan_to_num(np.array(arguments, float), posinf=0, neginf=0))
            scale += sizes.max(axis=0) + np.minimum(sizes, 1e3).max(axis=(0, 2))[:, None] ** 2
        is_near = np.isfinite(theirs) & (np.abs(ours - theirs) <= 32 * facts.eps * scale)
    is_same = is_near | (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    if OPERATIONS[name].adds:
        return is_same
    # The sign of a zero can decide that of an infinity. For a sum, XLA itself leaves it open.
    return is_same & ((ours != 0) | (theirs != 0) | (np.signbit(ours) == np.signbit(theirs)))


def assert_as_jax(program, record):
    """Each step is checked on the arguments that it had, so no rounding is magnified.

    XLA has rewrites of its own across steps, so the value that it gives in the whole counts too.
    """
    whole = functools.cache(lambda: jax.jit(by_vmap(program))(*program.arguments()))
    for place, ((name, _), (arguments, ours)) in enumerate(zip(program.steps, record, strict=True)):
        theirs = alone(name)(*arguments)
        if not (is_right := agrees(ours, theirs, name, arguments)).all():
            is_right |= agrees(ours, whole()[place][1], name, arguments)
        lane = np.argmin(is_right.all(axis=1))
        assert is_right.all(), (place, name, [x[lane] for x in (*arguments, ours, theirs)])


def assert_tiers_agree(program):
    arguments = program.arguments()
    for batched in (by_vmap, in_lanes):
        if (record := interpreted(batched(program), *arguments)) is not None:
            assert_as_jax(program, record)
    assert_as_jax(program, jax.jit(in_lanes(program))(*arguments))


@settings(max_examples=6)
@given(programs(IN_KERNELS) | programs(IN_KERNELS | ROUNDING))
def test_drawn_programs_that_become_kernels(program):
    assert_tiers_agree(program)


@settings(max_examples=5)
@given(programs(OPERATIONS))
def test_drawn_programs_of_any_operations(program):
    assert_tiers_agree(program)


@pytest.mark.parametrize("operations", [IN_KERNELS, ROUNDING | OTHERS], ids=["kernel", "others"])
def test_each_operation_on_awkward_values(operations):
    """The steps read the lanes' own inputs. The interpreter leaves float16 to XLA."""
    steps = [(name, (0, 1, 0)) for name in operations if name != "half rr"]
    program = Program("float64", "int32", 0, steps)
    arguments = program.arguments()
    assert_as_jax(program, interpreted(in_lanes(program), *arguments))
    if operations is IN_KERNELS:
        assert_as_jax(program, as_kernel(program, *arguments))


def in_each_tier(function, shared, own):
    own = np.asarray(own)
    return interpreted(in_lanes(function), shared, own), as_kernel(function, shared, own)


def test_undefined_powers_stay_undefined_and_whole_ones_whole():
    def undefined(y, x):
        return jnp.log(x ** y[0]), (x**0.3) ** 2, (x ** y[0]) ** y[1], 0 * jnp.log(x)

    def whole(y, x):
        return x ** y[0], x**2.0, (x * x) ** y[1]

    def floored(y, x):
        return jnp.floor(x**y), jnp.floor(x**2.0)

    for results in in_each_tier(undefined, np.array([0.36, 2.0]), [-2.0, -0.5]):
        assert np.isnan(results).all()
    x = np.arange(1.0, 200)
    for results in in_each_tier(whole, np.array([2.0, 1.5]), x):
        np.testing.assert_array_equal(results, [x * x, x * x, x * x * x])
    for results in in_each_tier(floored, np.array(2.0), [4.0, 4.0]):
        np.testing.assert_array_equal(results, 16)


def test_a_quotient_is_not_a_product_with_the_reciprocal():
    x = np.array([49.0, 1e308, 3e-308])
    for result in in_each_tier(lambda _, x: x[0] / x[1], 0.0, np.stack([x, x], axis=1)):
        np.testing.assert_array_equal(result, 1)


def test_the_log_of_an_exponential_that_is_out_of_range_is_infinite():
    for result in in_each_tier(lambda c, x: jnp.log(c * jnp.exp(x)), np.array(2.0), [800, -800.0]):
        np.testing.assert_array_equal(result, [np.inf, -np.inf])


def test_a_users_function_is_not_known_by_its_name():
    @jax.jit
    def _by_elimination(matrix, columns):
        return matrix + columns

    np.testing.assert_array_equal(interpreted(_by_elimination, np.eye(2), np.eye(2)), 2 * np.eye(2))


@pytest.mark.parametrize("n", [4, 8])
def test_a_linear_system_without_a_finite_solution_is_nan_in_every_tier(n):
    matrices = np.stack([2 * np.eye(n), np.ones((n, n)), np.diag([np.inf, *range(1, n)])])
    right = np.stack([np.full(n, 0.5), *np.full((2, n), np.nan)])
    for batched in (by_vmap, in_lanes):
        solved = batched(lambda vector, matrix: solve_once(matrix, vector))
        for run in (jax.jit(solved), functools.partial(interpreted, solved)):
            np.testing.assert_array_equal(run(np.ones(n), matrices), right)


def test_the_derivative_of_a_linear_system_is_that_of_its_formula():
    rng = np.random.default_rng(0)
    point, change = ((rng.normal(size=(5, 5)), rng.normal(size=5)) for _ in range(2))
    ours, theirs = (
        interpreted(functools.partial(jax.jvp, f), point, change)
        for f in (solve_once, jnp.linalg.solve)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_an_operation_or_a_parameter_that_no_tier_knows_goes_to_xla():
    """They stand for what a later version of JAX may bring."""

    def tripled(x, **_):
        return 3 * x

    for name, options in ("novel", {}), ("neg", dict(thrice=True)), ("reduce_sum", dict(by=3)):
        primitive = Primitive(name)
        primitive.def_abstract_eval(lambda x, **_: x)
        batching.defvectorized(primitive)
        mlir.register_lowering(primitive, mlir.lower_fun(tripled, multiple_results=False))
        batched = in_lanes(lambda _, x, bind=primitive.bind, options=options: bind(x, **options))
        for run in (jax.jit(batched), functools.partial(interpreted, batched)):
            np.testing.assert_array_equal(run(0.0, np.arange(4.0)), [0, 3, 6, 9])


def test_a_key_serves_in_a_kernel_whether_the_lanes_share_it_or_not():
    def noisy(key, seed):
        return seed * jax.random.normal(key, (2,)) + jax.random.normal(jax.random.key(0))

    def own(key, seed):
        return jax.random.uniform(jax.random.fold_in(key, seed))

    key, seeds = jax.random.key(1), np.arange(3)
    for function in (noisy, own):
        ours, theirs = (jax.jit(x(function))(key, seeds) for x in (in_lanes, by_vmap))
        np.testing.assert_allclose(ours, theirs, rtol=1e-14)


def test_fixed_draws_are_constants_in_the_interpreter():
    key = jax.random.key(1)

    def noisy(shared, x):
        keys = jax.random.split(jax.random.fold_in(key, 7))
        return x * jax.random.normal(keys[1], (2,)) + jax.random.uniform(jax.random.key(0))

    x = np.arange(3.0)
    theirs = jax.jit(by_vmap(noisy))(0.0, x)
    np.testing.assert_allclose(interpreted(in_lanes(noisy), 0.0, x), theirs, rtol=1e-14)


def test_a_model_that_applies_a_function_to_one_entry_of_an_array():
    model = pea.Model(
        lambda p, now, lag, shock, E: [
            now.y - p.w.at[1].apply(jnp.exp).sum() - now.z,
            now.z - 0.9 * lag.z - 0.01 * shock.e,
            now.q - E.y,
        ],
        lambda p, now, lead: dict(y=lead.y),
        parameters=dict(w=jnp.array([1.0, 2.0])),
        steady_state=dict(y=1.0, z=0.0, q=1.0),
        shocks=dict(e=pea.Normal()),
    )
    now = pea.solve(model).policy(dict(z=0.0), dict(e=0.0))
    np.testing.assert_allclose([now["y"], now["q"]], 1 + np.exp(2), rtol=1e-8)


def firms():
    return jax.random.normal(jax.random.key(0), (4,))


FIXED_DRAWS = pea.Model(
    lambda p, now, lag, shock, E: [
        1 / now.c - E.m,
        now.c + now.k - jnp.exp(now.z + 0.1 * firms()).mean() * lag.k**0.36,
        now.z - 0.9 * lag.z - 0.01 * shock.e,
    ],
    lambda p, now, lead: dict(m=0.96 * 0.36 * (lead.c + lead.k) / now.k / lead.c),
    parameters={},
    steady_state=dict(c=0.4, k=0.2, z=0.0),
    shocks=dict(e=pea.Normal()),
)


@pytest.mark.parametrize("solve", [pea.solve, jax.jit(pea.solve)], ids=["by stages", "under jit"])
def test_a_model_with_fixed_draws_saves_brock_and_mirmans_share(solve):
    saved = solve(FIXED_DRAWS).policy(dict(k=0.2, z=0.0), dict(e=1.0))["k"]
    output = np.exp(0.01 + 0.1 * np.asarray(firms())).mean() * 0.2**0.36
    np.testing.assert_allclose(saved, 0.96 * 0.36 * output, rtol=1e-6)
