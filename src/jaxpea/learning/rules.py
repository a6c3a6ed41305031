"""How beliefs respond to a forecast error. Each rule is `init` and `step` over its own state."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.approximation.psi import Psi
from jaxpea.arrays import by_precision
from jaxpea.errors import InputError

_RIDGE = 1e-9, 1e-4


class Beliefs(NamedTuple):
    """What agents revise: the coefficients, and any weights that the features have."""

    coefficients: Float[Array, "*regimes terms m"]
    psi: Psi | None


class Observation(NamedTuple):
    """Last period's forecasts against this period's outcomes.

    `regressors` holds the slope of each forecast on its own coefficients, in one row if they are
    all the same. `loss` is half the sum of squared errors that any beliefs would have made.
    """

    regressors: Float[Array, "#m terms"]
    error: Float[Array, " m"]
    loss: Callable[[Beliefs], Float[Array, ""]]


class Rule(eqx.Module):
    """A way to revise beliefs. Subclass it to add your own.

    With `logs` the error is log φ - log ψ wherever φ keeps one sign. Otherwise it is φ - ψ, as a
    share of φ's steady state. Each state of a Markov chain has its own coefficients and its own
    state of the rule, and a rule sees only those of the state in which the forecast was made.
    """

    logs: bool = eqx.field(static=True, default=False, kw_only=True)

    def init(self, beliefs: Beliefs, moments: Float[Array, "#m terms terms"]) -> Any:
        """The rule's first state. `moments` are the starting second moments of the regressors."""
        return ()

    @abc.abstractmethod
    def step(
        self, beliefs: Beliefs, state: Any, observation: Observation, gain: Float[Array, ""]
    ) -> tuple[Beliefs, Any]:
        """The beliefs and the state after one more observation."""


class _Inverse(NamedTuple):
    """R⁻¹, and the unit vector whose turn it is to be given a ridge."""

    matrix: Float[Array, "#m terms terms"]
    turn: Float[Array, " terms"]


class RecursiveLeastSquares(Rule):
    """R ← R + γ (x x' - R) and β ← β + γ R⁻¹ x e, with x = ∂ψ/∂β.

    This is nonlinear least squares (Marcet and Marshall 1994, eq. 75) or, with `logs`, least
    squares in logs (Berardi and Duffy 2012, §4.3).
    """

    def init(self, beliefs: Beliefs, moments: Array) -> _Inverse:
        identity = jnp.eye(moments.shape[-1])
        inverse = jnp.linalg.inv(moments + by_precision(*_RIDGE) * identity)
        return _Inverse((inverse + inverse.mT) / 2, identity[0])

    def step(
        self, beliefs: Beliefs, state: _Inverse, observation: Observation, gain: Array
    ) -> tuple[Beliefs, _Inverse]:
        # Keeping R⁻¹ (Sherman and Morrison) spares a linear solve in every run and period.
        inverse, x, turn = state.matrix * (1 / (1 - gain)), observation.regressors, state.turn
        v = jnp.sum(inverse * x[:, None], axis=-1)
        weight = gain / (1 + gain * _inner(v, x))
        direction = weight * v
        # A constant gain would forget all about a direction in which the regressors never move.
        ridge = gain * len(turn) * by_precision(*_RIDGE)
        u = jnp.sum(inverse * turn, axis=-1) - direction * _inner(v, turn)
        inverse -= _outer(weight, v) + _outer(ridge / (1 + ridge * _inner(u, turn)), u)
        coefficients = beliefs.coefficients + direction.T * observation.error
        return Beliefs(coefficients, beliefs.psi), _Inverse(inverse, jnp.roll(turn, 1))


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)


def _outer(weight: Array, v: Array) -> Array:
    """Exactly symmetric, since a constant gain would let an asymmetry from rounding grow."""
    return weight[..., None] * (v[:, :, None] * v[:, None])


class StochasticGradient(Rule):
    """One step of an optax optimiser on each squared error, with the gain as its learning rate.

    It also trains the hidden layers of a `Network`. The gradient is divided by 1 + γ |x|², so that
    an outlying regressor cannot make a step overshoot.

    Args:
        optimizer: a function from the learning rate to an optimiser, such as `optax.adam`. The
            default is `optax.sgd`.
    """

    optimizer: Callable[[Any], Any] | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.optimizer is not None and not callable(self.optimizer):
            raise InputError(
                "`optimizer` must be a function of the learning rate, which is the gain: pass "
                "optax.adam, not optax.adam(0.01). Set other options with functools.partial."
            )

    def init(self, beliefs: Beliefs, moments: Array) -> Any:
        return self._at(1.0).init(beliefs)

    def step(
        self, beliefs: Beliefs, state: Any, observation: Observation, gain: Array
    ) -> tuple[Beliefs, Any]:
        damping = 1 + gain * jnp.max(jnp.sum(observation.regressors**2, axis=-1))
        gradient = jax.grad(lambda held: observation.loss(held) / damping)(beliefs)
        updates, state = self._at(gain).update(gradient, state, beliefs)
        return eqx.apply_updates(beliefs, updates), state

    def _at(self, rate: Array | float) -> Any:
        import optax

        return (self.optimizer or optax.sgd)(rate)
