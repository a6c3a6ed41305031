import jax
import jax.numpy as jnp
import numpy as np
import optax
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea
from jaxpea.approximation.recursive_least_squares import RecursiveFit
from jaxpea.learning import RecursiveLeastSquares, Rule, StochasticGradient
from jaxpea.learning.rules import Beliefs, Observation


@jax.jit
def both_recursions(x, y, gain):
    rule, start = RecursiveLeastSquares(), jnp.zeros((3, 1))

    def ours(carry, data):
        error = data[1] - data[0] @ carry[0].coefficients
        return rule.step(*carry, Observation(data[0][None], error, None), gain), None

    def direct(fit, data):
        return fit.updated(data[0], data[1] - data[0] @ fit.coefficients, gain), None

    first = Beliefs(start, None), rule.init(Beliefs(start, None), jnp.eye(3)[None])
    fit = jax.lax.scan(direct, RecursiveFit(start, jnp.eye(3)), (x, y))[0]
    return jax.lax.scan(ours, first, (x, y))[0][0].coefficients, fit.coefficients


@given(seed=st.integers(0, 1000), gain=st.floats(0.001, 0.3))
def test_updating_the_inverse_agrees_with_solving_each_period(seed, gain):
    data = np.random.default_rng(seed).standard_normal((2000, 4))
    np.testing.assert_allclose(*both_recursions(data[:, :3], data[:, 3:], gain), atol=1e-6)


def test_a_constant_gain_keeps_tracking_when_regressors_are_collinear():
    x = np.random.default_rng(0).standard_normal((2000, 2)) @ [[1, 0, 1], [0, 1, 1]]
    y = np.where(np.arange(2000) < 1800, x[:, 0], -x[:, 1])[:, None]
    np.testing.assert_allclose(x @ both_recursions(x, y, 0.1)[0], -x[:, 1:2], atol=1e-4)


class Gradient(Rule):
    def step(self, beliefs, state, observation, gain):
        x = observation.regressors
        change = gain / (1 + gain * jnp.sum(x**2)) * x.T * observation.error
        return beliefs._replace(coefficients=beliefs.coefficients + change), state


def test_a_rule_written_by_hand_agrees_with_optax(learn_forward):
    own, built_in = (learn_forward(rule=rule) for rule in (Gradient(), StochasticGradient()))
    np.testing.assert_allclose(own.distance, built_in.distance, atol=1e-10)
    assert np.mean(own.distance, axis=0)[-1] < 0.1


def test_stochastic_gradient_trains_a_networks_hidden_layer():
    rule, first = StochasticGradient(optax.adam), pea.Network(width=2).init(1, jax.random.key(0))

    def step(carry, x):
        def error(held):
            return jnp.tanh(6 * x - 2) - held.psi.features(x) @ held.coefficients

        regressors = carry[0].psi.features(x)[None]
        seen = Observation(regressors, error(carry[0]), lambda held: error(held)[0] ** 2 / 2)
        return rule.step(*carry, seen, 0.02), seen.error

    x, beliefs = (
        np.random.default_rng(0).uniform(-1, 1, (5000, 1)),
        Beliefs(np.zeros((4, 1)), first),
    )
    errors = jax.lax.scan(step, (beliefs, rule.init(beliefs, None)), x)[1]
    frozen = np.linalg.lstsq(jax.jit(jax.vmap(first.features))(x), np.tanh(6 * x - 2))[1] / len(x)
    assert np.mean(np.asarray(errors)[-500:] ** 2) < frozen[0] / 4


def test_a_run_does_not_depend_on_thinning_or_on_the_batch(forward, learn_forward):
    whole, part = learn_forward(seed=3), pea.learn(forward, runs=2, periods=1000, thin=300, seed=3)
    assert part.periods.tolist() == [0, 300, 600, 900, 1000]
    expected = np.asarray(whole.variables["x"])[:2, [0, 3, 6, 9, 10]]
    np.testing.assert_allclose(part.variables["x"], expected, atol=1e-10)
    assert not np.allclose(whole.variables["x"], learn_forward(seed=4).variables["x"])
