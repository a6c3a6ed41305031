"""A neural network whose last layer is the coefficients of ψ."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpea.approximation.psi import Psi
from jaxpea.errors import require_count
from jaxpea.numerics.arrays import by_precision, or_one
from jaxpea.numerics.orthogonal import qr

# With weights of this length, a unit bends over about half of the range of the points.
_FIRST_LENGTH = 1.8


class Layer(NamedTuple):
    weight: Float[Array, "units inputs"]
    bias: Float[Array, " units"]


class Network(Psi):
    """`depth` hidden layers of `width` units, and a linear path beside them.

    `solve` makes the units hyperbolas, and takes Gauss-Newton steps on all the weights. Where it
    is told to regress, and in learning, they are tanh, and `train` takes `steps` steps of Adam.
    """

    width: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    learning_rate: float = eqx.field(static=True)
    layers: tuple[Layer, ...]

    def __init__(
        self, *, width: int = 32, depth: int = 1, steps: int = 1000, learning_rate: float = 0.01
    ) -> None:
        for name, count in dict(width=width, depth=depth, steps=steps).items():
            require_count(name, count)
        self.width, self.depth, self.steps = int(width), int(depth), int(steps)
        self.learning_rate = float(learning_rate)
        self.layers = ()

    def terms(self, dimension: int) -> int:
        return 1 + dimension + self.width

    def penalty(self, dimension: int) -> Float[np.ndarray, "terms terms"]:
        return np.diag([1e-10] * (1 + dimension) + [by_precision(1e-7, 1e-3)] * self.width)

    def init(self, dimension: int, key: PRNGKeyArray) -> Self:
        pairs = zip(self._inputs(dimension), jax.random.split(key, self.depth), strict=True)
        layers: Any = [eqx.nn.Linear(n, self.width, key=k) for n, k in pairs]
        return self._with([Layer(x.weight, x.bias) for x in layers])

    def features(self, x: Float[Array, " d"]) -> Float[Array, " terms"]:
        return jnp.concatenate([jnp.ones(1, x.dtype), x, self._signals(x)[-1]])

    def train(self, x: Float[Array, "points d"], y: Float[Array, "points outputs"]) -> Self:
        import optax

        # The linear path takes nearly all of y. The hidden units are trained on what it leaves.
        linear = qr(jnp.pad(x, ((0, 0), (1, 0)), constant_values=1))[0]

        def curved(values: Array) -> Array:
            return values - linear @ (linear.T @ values)

        target = curved(y) / or_one(curved(y).std())

        def loss(weights: tuple[Self, Array]) -> Array:
            return jnp.mean((curved(weights[0]._signals(x)[-1] @ weights[1]) - target) ** 2)

        adam = optax.adam(optax.cosine_decay_schedule(self.learning_rate, self.steps))

        def step(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            updates, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
            return optax.apply_updates(carry[0], updates), state

        weights: Any = self, jnp.zeros((self.width, y.shape[1]))
        return jax.lax.fori_loop(0, self.steps, step, (weights, adam.init(weights)))[0][0]

    def _activation(self, t: Array) -> Array:
        return jnp.tanh(t)

    def _signals(self, x: Float[Array, "*batch d"]) -> list[Array]:
        """The inputs, and then the units of each layer."""
        signals = [x]
        for layer in self.layers:
            signals.append(self._activation(signals[-1] @ layer.weight.T + layer.bias))
        return signals

    def _has_cheap_slope(self, dimension: int, outputs: int) -> bool:
        return False

    def _inputs(self, dimension: int) -> list[int]:
        return [dimension] + [self.width] * (self.depth - 1)

    def _hidden_size(self, dimension: int) -> int:
        """The number of weights and biases in the hidden layers."""
        return sum((n + 1) * self.width for n in self._inputs(dimension))

    def _with(self, layers: Sequence[Layer]) -> Self:
        return eqx.tree_at(lambda net: net.layers, self, tuple(layers), is_leaf=_is_empty)

    def _of_width(self, width: int) -> Self:
        options = dict(depth=self.depth, steps=self.steps, learning_rate=self.learning_rate)
        return type(self)(width=width, **options)  # pyright: ignore[reportArgumentType]


class HyperbolicNetwork(Network):
    """A hyperbola is a softened kink. It continues linearly, and so cannot trap a simulation."""

    @classmethod
    def like(cls, other: Network) -> "HyperbolicNetwork":
        return cls(width=other.width, depth=other.depth)  # pyright: ignore[reportCallIssue]

    def _activation(self, t: Array) -> Array:
        return jnp.sqrt(1 + t * t)

    def _drawn(self, dimension: int, normals: Float[Array, " hidden_size"]) -> Self:
        ends = np.cumsum([(n + 1) * self.width for n in self._inputs(dimension)])
        tables = (x.reshape(self.width, -1) for x in jnp.split(normals, ends[:-1]))
        lengths = [_FIRST_LENGTH] + [1.0] * (self.depth - 1)
        return self._with(
            [
                Layer(length * x[:, 1:] / max(x.shape[1] - 1, 1) ** 0.5, x[:, 0])
                for x, length in zip(tables, lengths, strict=True)
            ]
        )


def _is_empty(node: object) -> bool:
    return isinstance(node, tuple) and not node
