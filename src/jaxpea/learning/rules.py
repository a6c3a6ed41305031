"""How beliefs respond to a forecast error. Each rule is `init` and `step` over its own state."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.approximation.psi import Psi
from jaxpea.approximation.recursive_least_squares import InverseMoments
from jaxpea.errors import InputError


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


class RecursiveLeastSquares(Rule):
    """R ← R + γ (x x' - R) and β ← β + γ R⁻¹ x e, with x = ∂ψ/∂β.

    This is nonlinear least squares (Marcet and Marshall 1994, eq. 75) or, with `logs`, least
    squares in logs (Berardi and Duffy 2012, §4.3).
    """

    def init(self, beliefs: Beliefs, moments: Array) -> InverseMoments:
        return InverseMoments.of(moments)

    def step(
        self, beliefs: Beliefs, state: InverseMoments, observation: Observation, gain: Array
    ) -> tuple[Beliefs, InverseMoments]:
        direction, state = state.updated(observation.regressors, gain)
        coefficients = beliefs.coefficients + direction.T * observation.error
        return Beliefs(coefficients, beliefs.psi), state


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
