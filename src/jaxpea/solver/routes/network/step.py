"""One damped Gauss-Newton step on all the weights of a network (Levenberg and Marquardt).

A step hardly moves ψ, however far it moves the hidden weights. So its trials evaluate the network
exactly, and take the economy's response to ψ as linear: no period is solved again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.approximation.network import Layer, Network
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.numerics.arrays import by_precision, epsilon
from jaxpea.solver.routes.network.batch import Batch

Weights = Float[Array, " weights"]
Gram = Float[Array, "weights weights"]

# A residual of so many times the mean counts as its size, and not as its square.
_OUTLYING = 5
_MOST_IMPORTANCE = 1e3
# The penalty on the squared coefficient of a unit, as a multiple of the squared mean residual.
_DECAY = 5
_MOST_TRIALS, _MOST_DAMPING = 6, 10.0
# The linear path cannot overfit, and so is held back less than the units.
_LINEAR_DAMPING = 1e-4


def weights_of(law: LawOfMotion) -> Weights:
    """Each hidden layer as a table of units by inputs and bias, then the coefficients."""
    tables = [jnp.column_stack(layer) for layer in network_of(law).layers]
    return jnp.concatenate([x.ravel() for x in (*tables, law.coefficients)])


def with_weights(law: LawOfMotion, weights: Weights) -> LawOfMotion:
    network = network_of(law)
    ends = np.cumsum([x.weight.size + x.bias.size for x in network.layers])
    *tables, last = jnp.split(weights, ends)
    tables = (x.reshape(network.width, -1) for x in tables)
    network = network._with([Layer(x[:, :-1], x[:, -1]) for x in tables])
    return law.replace(psi=network, coefficients=last.reshape(law.coefficients.shape))


def network_of(law: LawOfMotion) -> Network:
    assert isinstance(law.psi, Network)
    return law.psi


def decay_at(residual: Array) -> Array:
    """While ψ errs much, it is kept smooth. Units that cancel on the points would bend it between
    and beyond them, and so give a period several roots, or none."""
    return _DECAY * residual**2


class Problem(NamedTuple):
    """The weighted residuals of a batch as a function of the weights, and their Jacobian.

    `effects` say how each moves with ψ at each of its `arguments`. The cost is the sum of their
    squares, and of each squared weight times its `decay`.
    """

    residuals: Float[Array, " rows"]
    factors: Float[Array, "points m"]
    arguments: Float[Array, "points dates inputs"]
    effects: Float[Array, "points dates m m"]
    jacobian: Float[Array, "rows weights"]
    decay: Weights

    @classmethod
    def of(
        cls,
        law: LawOfMotion,
        batch: Batch,
        foresight: Array | float,
        importance: Array | float = 1.0,
    ) -> "Problem":
        """With a `foresight` of 0 a step is one of time iteration, and with 1 it is Newton's."""
        gaps, (dates, m) = jnp.abs(batch.residuals), batch.slopes.shape[1:3]
        usual = _OUTLYING * jnp.mean(batch.errors) + epsilon()
        factors = batch.valid[:, None] / jnp.sqrt(len(gaps) * (1 + gaps / usual))
        # With its whole importance, an expectation would draw the others to a false root.
        factors *= jnp.clip(importance, 1, _MOST_IMPORTANCE) ** (1 / 3)
        own = np.eye(m) * (np.arange(dates) == 0)[:, None, None]
        effects = factors[:, None, :, None] * (own - foresight * batch.slopes)
        jacobian = _jacobian(law, batch.arguments, effects)
        of_units = np.arange(jacobian.shape[1])[::-1] < network_of(law).width * m
        decay = decay_at(jnp.mean(batch.errors)) * of_units
        residuals = (factors * batch.residuals).ravel()
        return cls(residuals, factors, batch.arguments, effects, jacobian, decay)

    def gram(self) -> Gram:
        return self.jacobian.T @ self.jacobian + jnp.diag(self.decay)

    def moved_by(self, change: Float[Array, "points dates m"]) -> Float[Array, " rows"]:
        return jnp.sum(self.effects * change[:, :, None, :], axis=(1, 3)).ravel()


def _values(law: LawOfMotion, arguments: Array) -> Float[Array, "points dates m"]:
    constant, linear, last = jnp.split(law.coefficients[0], [1, 1 + arguments.shape[-1]])
    return constant + arguments @ linear + network_of(law)._signals(arguments)[-1] @ last


def _jacobian(law: LawOfMotion, arguments: Array, effects: Array) -> Float[Array, "rows weights"]:
    """Backpropagation, in which the sums over a point's dates are products of matrices."""
    network, (count, _, m, _) = network_of(law), effects.shape
    signals, ones = network._signals(arguments), jnp.ones((*arguments.shape[:2], 1))
    features = jnp.concatenate([ones, arguments, signals[-1]], axis=-1)
    blocks = [jnp.einsum("pjab,pjf->pafb", effects, features)]
    pull = effects @ law.coefficients[0, -network.width :].T
    for layer, signal in zip(network.layers[::-1], signals[-2::-1], strict=True):
        sums = signal @ layer.weight.T + layer.bias
        pull *= jax.jvp(network._activation, (sums,), (jnp.ones_like(sums),))[1][:, :, None]
        blocks.append(jnp.einsum("pjah,pjk->pahk", pull, jnp.concatenate([signal, ones], axis=-1)))
        pull = pull @ layer.weight
    return jnp.hstack([x.reshape(count * m, -1) for x in blocks[::-1]])


def damped_solver(
    law: LawOfMotion, problem: Problem, gram: Gram, damping: Array | float
) -> Callable[[Array], Array]:
    """A hidden weight moves ψ in proportion to the coefficients, and is damped accordingly."""
    network, (_, terms, m) = network_of(law), law.coefficients.shape
    size = jnp.mean(law.coefficients[0, -network.width :] ** 2) + jnp.sum(problem.residuals**2)
    size += epsilon() ** 2
    last = np.repeat([_LINEAR_DAMPING, 1], [(terms - network.width) * m, network.width * m])
    ridge = jnp.concatenate([jnp.full(len(gram) - len(last), size * m / 4), last])
    # The second term is what rounding leaves uncertain in the Gram matrix.
    ridge = damping * ridge + 100 * epsilon() * jnp.diag(gram)
    root = jax.lax.linalg.cholesky(gram + jnp.diag(ridge), symmetrize_input=False)
    return lambda slope: jax.scipy.linalg.cho_solve((root, True), slope)


class Past(NamedTuple):
    """What earlier batches say, as a cost of changing ψ on them, and how many they count for."""

    gram: Gram
    batches: Float[Array, ""]


class Step(NamedTuple):
    """`size` is the root mean square change in ψ, and `gain` the share of its promise kept."""

    change: Weights
    size: Float[Array, ""]
    gain: Float[Array, ""]
    damping: Float[Array, ""]
    trials: Array


def damped_step(law: LawOfMotion, problem: Problem, past: Past, gram: Gram, damping: Array) -> Step:
    """`gram` is that of this batch and the past together."""
    weights, before = weights_of(law), _values(law, problem.arguments)
    residuals, jacobian = problem.residuals, problem.jacobian

    def moves(change: Weights) -> Array:
        return _values(with_weights(law, weights + change), problem.arguments) - before

    def trial(last: Step) -> Step:
        solve = damped_solver(law, problem, gram, last.damping)
        straight = -solve(residuals @ jacobian + problem.decay * weights)
        promised = jacobian @ straight
        # A second solve takes back the network's curvature along the step (Transtrum and Sethna).
        curved = problem.moved_by(moves(straight)) - promised
        change = straight - (1 + past.batches) * solve(curved @ jacobian)
        moved = problem.moved_by(in_psi := moves(change))
        cost = residuals @ residuals - straight @ past.gram @ straight
        cost -= problem.decay @ (straight * (2 * weights + straight))
        actual = cost - jnp.sum((residuals + moved) ** 2)
        actual -= past.batches * jnp.sum((moved - promised) ** 2)
        gain = jnp.nan_to_num(actual / (cost - jnp.sum((residuals + promised) ** 2)), nan=-1)
        factor = jnp.where(gain > 0.75, 1 / 3, jnp.where(gain > 0.4, 1, jnp.where(gain > 0, 2, 6)))
        damping = jnp.clip(last.damping * factor, by_precision(1e-13, 1e-7), _MOST_DAMPING)
        size = jnp.sqrt(jnp.mean(in_psi[:, 0] ** 2))
        return Step(jnp.where(gain > 0, change, 0), size, gain, damping, last.trials + 1)

    none = Step(jnp.zeros_like(weights), jnp.zeros(()), -jnp.ones(()), damping, jnp.int32(0))
    return jax.lax.while_loop(lambda s: (s.gain <= 0) & (s.trials < _MOST_TRIALS), trial, none)
