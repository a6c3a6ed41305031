"""A neural network whose last layer is the coefficients of ψ."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpea.approximation.psi import Psi
from jaxpea.errors import require_count
from jaxpea.numerics.arrays import by_precision, or_one
from jaxpea.numerics.orthogonal import qr

# In many dimensions, the points suffice only for units that are nearly quadratic. So these start
# where tanh has no cubic term, their weights decay, and a gain makes up for their small range.
_FEW_ARGUMENTS = 8
_QUADRATIC_POINT, _DECAY, _GAIN = 0.658, 0.05, 100
# A solve magnifies what the units leave unfitted, which more units can then take up.
_MOST_STAGES, _LEAST_SHARE = 4, 32


class Network(Psi):
    """A tanh network with `depth` hidden layers of `width` units, and a linear path beside them.

    The hidden layers are trained by `steps` steps of Adam. The last layer is linear, so the solver
    finds it exactly, as it does a polynomial's coefficients.
    """

    width: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    learning_rate: float = eqx.field(static=True)
    layers: tuple[eqx.nn.Linear, ...]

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
        sizes = [dimension] + [self.width] * (self.depth - 1)
        keys = jax.random.split(key, self.depth)
        layers = tuple(
            eqx.nn.Linear(n, self.width, key=k) for n, k in zip(sizes, keys, strict=True)
        )
        if dimension > _FEW_ARGUMENTS:
            bias = jnp.copysign(_QUADRATIC_POINT, layers[0].bias)  # pyright: ignore[reportArgumentType]
            layers = eqx.tree_at(lambda layer: layer.bias, layers[0], bias), *layers[1:]
        return self._with(layers)

    def features(self, x: Float[Array, " d"]) -> Float[Array, " terms"]:
        return jnp.concatenate([jnp.ones(1), x, self._hidden(x)])

    def train(self, x: Float[Array, "points d"], y: Float[Array, "points outputs"]) -> Self:
        return self._trained(x, y, x)

    def _stages(self, dimension: int) -> int:
        if self.depth > 1 or dimension <= _FEW_ARGUMENTS or type(self).train is not Network.train:
            return 1
        return min(_MOST_STAGES, max(1, self.width // _LEAST_SHARE))

    def _train_stage(self, stage: Array, x: Array, y: Array) -> Self:
        """Each stage trains its own share of the units, on what those before it leave."""
        if (stages := self._stages(x.shape[1])) == 1:
            return self.train(x, y)
        size = -(-self.width // stages)
        start = jnp.minimum(stage * size, self.width - size)
        earlier = jax.vmap(self._hidden)(x) * (np.arange(self.width) < start)
        share = jax.tree.map(lambda w: jax.lax.dynamic_slice_in_dim(w, start, size), self)
        share = share._trained(x, y, jnp.hstack([x, earlier]))
        return jax.tree.map(
            lambda w, new: jax.lax.dynamic_update_slice_in_dim(w, new, start, 0), self, share
        )

    def _trained(self, x: Array, y: Array, others: Float[Array, "points k"]) -> Self:
        import optax

        # The other features take nearly all of y. The hidden units are trained on what they leave.
        linear = qr(jnp.pad(others, ((0, 0), (1, 0)), constant_values=1))[0]

        def curved(values: Array) -> Array:
            return values - linear @ (linear.T @ values)

        target = curved(y) / or_one(curved(y).std())

        decay, gain = (_DECAY, _GAIN) if x.shape[1] > _FEW_ARGUMENTS else (0, 1)

        def loss(weights: tuple[Self, Array]) -> Array:
            hidden = jax.vmap(weights[0]._hidden)(x)
            size = jnp.mean(weights[0].layers[0].weight ** 2)
            return jnp.mean((curved(hidden @ (gain * weights[1])) - target) ** 2) + decay * size

        adam = optax.adam(optax.cosine_decay_schedule(self.learning_rate, self.steps))

        def step(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            updates, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
            return optax.apply_updates(carry[0], updates), state

        weights: Any = self, jnp.zeros((len(self.layers[-1].weight), y.shape[1]))
        return jax.lax.fori_loop(0, self.steps, step, (weights, adam.init(weights)))[0][0]

    def _hidden(self, x: Float[Array, " d"]) -> Float[Array, " width"]:
        for layer in self.layers:
            x = jnp.tanh(layer(x))
        return x

    def _freedom(self, dimension: int) -> int:
        return max(self.terms(dimension), self.width * dimension // 3)

    def _with(self, layers: tuple[eqx.nn.Linear, ...]) -> Self:
        return eqx.tree_at(lambda net: net.layers, self, layers, is_leaf=lambda x: x == ())
