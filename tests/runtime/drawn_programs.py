"""Programs drawn at random, on vectors of four numbers with awkward values.

An operation's signature gives the kinds of its arguments and then of its result: r for reals, i for
integers and b for flags.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st
from jax import lax

LANES = 24


class Operation(NamedTuple):
    """One that `adds` may lose the digits of its largest argument."""

    signature: str
    function: Callable
    adds: bool = False


def _tame(x):
    """Whether a long sum or product overflows on the way depends on its order, which is open."""
    return jnp.where(jnp.isfinite(x) & ((abs(x) > 1e3) | (abs(x) < 1e-3)), 0 * x, x)


def _all(x):
    return jnp.broadcast_to(x, (4,))


def _index(i):
    return i.astype(jnp.int32)


def _halved(x):
    def goes_on(carry):
        return (abs(carry[0]).max() > 1) & (carry[1] < 5)

    return lax.while_loop(goes_on, lambda c: (c[0] / 2, c[1] + 1), (x, 0))[0]


def _running(x, *, reverse):
    return lax.scan(lambda most, v: (jnp.maximum(most, v), most), x[0], x, reverse=reverse)[1]


def _each(signature, *functions, adds=False):
    return {f"{f.__name__} {signature}": Operation(signature, f, adds) for f in functions}


def _named(signature, *, adds=False, **functions):
    return {f"{name} {signature}": Operation(signature, f, adds) for name, f in functions.items()}


def _at(method, mode):
    """Which of several values for one place stays is open, so `set` gives each place one value."""

    def scattered(x, i, y):
        i = _index(i)
        if method == "apply":
            return x.at[i[0]].apply(jnp.negative, mode=mode)
        if method == "set":
            return x.at[i].set(y[0], mode=mode)
        x, y = (_tame(x), _tame(y)) if x.dtype.kind == "f" else (x, y)
        return getattr(x.at[i], method)(y, mode=mode)

    return scattered


IN_KERNELS = (
    _each("rr", jnp.exp, jnp.log, jnp.sqrt, lax.rsqrt, jnp.abs, jnp.negative, jnp.sign, jnp.square)
    | _each("rr", jnp.flip, _halved)
    | _named(
        "rr",
        root=lambda x: x**0.5,
        share=lambda x: x**0.36,
        squared=lambda x: x**2.0,
        inverse_cube=lambda x: x**-3.0,
        whole_power=lambda x: x**5,
        whole_inverse=lambda x: x**-2,
        zeroth=lambda x: x**0.0,
        times_zero=lambda x: x * 0,
        zero_over=lambda x: 0 / x,
        largest=lambda x: _all(x.max()),
        least=lambda x: _all(x.min()),
        product=lambda x: _all(_tame(x).prod()),
        picked=lambda x: x[np.array([3, 0, 0, -2])],
        turned=lambda x: x.reshape(2, 2).T.ravel(),
        single=lambda x: x.astype(jnp.float32).astype(x.dtype),
    )
    | _each("rrr", jnp.multiply, jnp.divide, jnp.power, jnp.maximum, jnp.minimum)
    | _each("rrr", jnp.add, jnp.subtract, adds=True)
    | _named("rrr", joined=lambda x, y: jnp.concatenate([x[1::2], y[:2]]))
    | _named("rrr", slope=lambda x, y: jax.jvp(lambda x: x**y, (x,), (jnp.ones_like(x),))[1])
    | _named("rr", adds=True, total=lambda x: _all(_tame(x).sum()))
    | _named("rr", adds=True, with_zeros=lambda x: np.tri(4, dtype=x.dtype) @ _tame(x))
    | _named("rrr", adds=True, dot=lambda x, y: _all(_tame(x) @ _tame(y)))
    | _each("rrb", jnp.less, jnp.equal, jnp.greater_equal, jnp.not_equal)
    | _each("rb", jnp.isfinite, jnp.isnan)
    | _each(
        "iii", jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.bitwise_and, jnp.bitwise_or
    )
    | _each("ii", jnp.negative, jnp.abs, jnp.sign, jnp.invert)
    | _named("ii", cube=lambda i: i**3, total=lambda i: _all(i.sum(dtype=i.dtype)))
    | _each("iib", jnp.less, jnp.equal)
    | _each("bbb", jnp.logical_and, jnp.logical_or)
    | _each("bb", jnp.logical_not)
    | _named("bb", any=lambda b: _all(b.any()), all=lambda b: _all(b.all()))
    | _each("brrr", jnp.where)
    | _each("biii", jnp.where)
    | _named("rir", entry=lambda x, i: _all(x[_index(i)[0]]))
    | _named("rir", window=lambda x, i: jnp.concatenate([lax.dynamic_slice(x, i[:1], (3,)), x[:1]]))
    | _named("irr", as_real=lambda i, x: i.astype(x.dtype))
    | _named("brr", as_real=lambda b, x: b.astype(x.dtype))
    | _named("rb", as_flag=lambda x: x.astype(bool))
    | _named("brrr", cond=lambda b, x, y: lax.cond(b[0], jnp.multiply, jnp.minimum, x, y))
)
# With one of these, a kernel takes its logs and powers from XLA.
ROUNDING = _each("rr", jnp.floor) | _named("rii", as_whole=lambda x, i: x.astype(i.dtype))
OTHERS = (
    _each("rr", jnp.ceil, jnp.round, lax.round, jnp.tanh, jnp.sin, jnp.cos, jnp.arctan, jnp.sort)
    | _each("rr", jnp.log1p, jnp.expm1, jnp.exp2, lax.logistic, lax.erf, lax.cummax, lax.cummin)
    | _each("rrr", lax.rem, jnp.arctan2, jnp.copysign)
    | _each("rrrr", lax.clamp)
    | _each("iii", lax.div, lax.rem, jnp.floor_divide, jnp.mod, jnp.bitwise_xor, jnp.left_shift)
    | _each("ii", jnp.sort, lax.cumsum, lax.cumprod, lax.cummax)
    | _named("rr", adds=True, cumsum=lambda x: lax.cumsum(_tame(x), reverse=True))
    | _named(
        "rr",
        cumprod=lambda x: lax.cumprod(_tame(x)),
        scan=lambda x: _running(x, reverse=False),
        scan_back=lambda x: _running(x, reverse=True),
        padded=lambda x: lax.pad(x[:3], x[3], [(-1, 0, 1)]),
        top=lambda x: jnp.tile(lax.top_k(x, 2)[0], 2),
        half=lambda x: x.astype(jnp.float16).astype(x.dtype),
        fewer_bits=lambda x: lax.reduce_precision(x, 5, 10),
        by_columns=lambda x: lax.reshape(x.reshape(2, 2), (4,), dimensions=(1, 0)),
    )
    | _named(
        "rii",
        argmax=lambda x, i: _all(x.argmax()).astype(i.dtype),
        argmin=lambda x, i: _all(x.argmin()).astype(i.dtype),
        argsort=lambda x, i: jnp.argsort(x).astype(i.dtype),
        descending=lambda x, i: jnp.argsort(x, descending=True).astype(i.dtype),
        two_keys=lambda x, i: lax.sort((x, i), num_keys=2)[1],
    )
    | _named("rrii", search=lambda x, y, i: jnp.searchsorted(jnp.sort(x), y).astype(i.dtype))
    | _named(
        "rir",
        gather=lambda x, i: x[_index(i)],
        clipped=lambda x, i: jnp.take(x, i, mode="clip"),
        filled=lambda x, i: x.at[_index(i)].get(mode="fill"),
        switch=lambda x, i: lax.switch(_index(i)[0], [jnp.abs, jnp.negative, jnp.flip], x),
    )
    | _named("iii", filled=lambda x, i: x.at[_index(i)].get(mode="fill"))
    | _named(
        "rirr",
        update=lambda x, i, y: lax.dynamic_update_slice(x, y[:2], i[:1]),
        select_n=lambda x, i, y: lax.select_n(_index(i) % 3, x, y, -x),
    )
    | {
        f"at_{method}_{mode} {signature}": Operation(signature, _at(method, mode), method == "add")
        for method in ("set", "add", "multiply", "min", "max", "apply")
        for mode, signature in (("drop", "rirr"), ("clip", "rirr"), ("promise_in_bounds", "iiii"))
        if (method, mode) != ("apply", "promise_in_bounds")
    }
)
OPERATIONS = IN_KERNELS | ROUNDING | OTHERS

# Each kind has two inputs of each lane, one that all lanes share, and a constant.
_OWN, _SHARED, _INPUTS = 2, 1, 4


class Program(NamedTuple):
    """A step names an operation, and the earlier values of each kind that are its arguments."""

    real: str
    whole: str
    seed: int
    steps: list[tuple[str, tuple[int, ...]]]

    def _inputs(self):
        rng, facts, limits = (
            np.random.default_rng(self.seed),
            np.finfo(self.real),
            np.iinfo(self.whole),
        )
        huge, shape = float(facts.max) ** 0.9, (_INPUTS, LANES, 4)
        special = [0.0, 1, 2, 3, 4, 0.5, 0.36, 2.5, 800, 1e-9, huge, 1 / huge, np.inf, np.nan]
        reals = rng.choice(special, shape) * rng.choice([1, 1, -1], shape)
        reals = np.where(rng.random(shape) < 0.25, rng.normal(size=shape), reals)
        wholes = rng.choice([*range(-5, 7), 100, limits.min, limits.max], shape)
        return dict(
            r=reals.astype(self.real), i=wholes.astype(self.whole), b=rng.random(shape) < 0.5
        )

    def arguments(self):
        """What the lanes share, and what each has of its own."""
        inputs = self._inputs()
        return (
            {kind: [*x[_OWN : _OWN + _SHARED, 0]] for kind, x in inputs.items()},
            {kind: [*x[:_OWN]] for kind, x in inputs.items()},
        )

    def __call__(self, shared, own):
        """For one lane, the arguments and the result of each step."""
        values = {
            k: [*own[k], *shared[k], jnp.asarray(x[-1, 0])] for k, x in self._inputs().items()
        }
        record = []
        for name, places in self.steps:
            *kinds, made = OPERATIONS[name].signature
            given = [values[k][i % len(values[k])] for k, i in zip(kinds, places, strict=False)]
            values[made].append(OPERATIONS[name].function(*given))
            record.append((given, values[made][-1]))
        return record


def programs(operations, *, most=12):
    places = st.tuples(*[st.integers(-3, -1) | st.integers(0, 15)] * 3)
    return st.builds(
        Program,
        st.sampled_from(["float64", "float64", "float64", "float32"]),
        st.sampled_from(["int32", "int64", "uint32", "int8"]),
        st.integers(0, 2**16),
        st.lists(
            st.tuples(st.sampled_from(list(operations)), places), min_size=most // 2, max_size=most
        ),
    )
