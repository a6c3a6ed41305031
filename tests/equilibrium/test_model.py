import math

import jax.numpy as jnp
import numpy as np
import pytest
from economies import GENERAL, present_value

import jaxpea as pea


def model(equations, expectations=None, **more):
    defaults = dict(
        parameters=dict(beta=0.9), steady_state=dict(x=0.0), shocks=dict(e=pea.Normal())
    )
    return pea.Model(equations, expectations, **defaults | more)


def test_states_are_the_lags_that_are_read():
    assert GENERAL.states == ("k", "z")
    assert pea.models.irreversible_growth(markov=True).states == ("k",)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (lambda p, now, lag, shock, E: [now.x - p.betta], r"test_model.py:\d+: .*'betta'.*'beta'"),
        (lambda p, now, lag, shock, E: [now.X], "unknown variable 'X'. Did you mean 'x'"),
        (lambda p, now, lag, shock, E: [now.x, lag.x], "2 equations for 1 variables"),
        (lambda p, now, lag, shock, E: [now.x if now.x > 0 else 0], "jnp.where"),
        (lambda p, now, lag, shock, E: [np.exp(now.x)], "jax.numpy"),
        (lambda p, now, lag, shock, E: [math.exp(now.x)], "jax.numpy"),
        (lambda p, now, lag, shock, E: [now.x == 1], "is a comparison"),
        (lambda p, now, lag, shock, E: [now.x - 1 / 0], r":\d+: ZeroDivisionError"),
        (lambda p, now, lag, shock, E: [shock.e], "No equation reads x"),
        (lambda p, now, lag, shock, E: None, "must return a list"),
        (lambda p, now, lag: [now.x], r"function of \(p, now, lag, shock, E\)"),
    ],
)
def test_a_mistake_in_the_equations_is_named(equations, message):
    with pytest.raises(pea.InputError, match=message):
        model(equations)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"gama": 1}, "Did you mean 'gamma'"),
        ({"gamma": math.nan}, "'gamma' is nan"),
        ({"gamma": "2"}, "must be a real number"),
        ({"gamma": [1, 2]}, "use jax.vmap"),
    ],
)
def test_a_bad_parameter_is_named(parameters, message):
    with pytest.raises(pea.InputError, match=message):
        pea.solve(GENERAL, parameters)


@pytest.mark.parametrize(
    ("shock", "message"),
    [
        (pea.Normal(std=-1), "negative"),
        (pea.Uniform(low=1, high=0), "negative"),
        (pea.MarkovChain([0, 1], [[0.5, 0.6], [0.5, 0.5]]), "add up to 1"),
        (pea.MarkovChain([0, 1, 2], [[1, 0], [0, 1]]), "one row and one column per value"),
        (pea.Normal(cov=[[1, 2], [2, 1]]), "positive semi-definite"),
        (pea.Normal, "must be pea.Normal()"),
    ],
)
def test_an_impossible_shock_is_refused(shock, message):
    with pytest.raises(pea.InputError, match=message):
        pea.linearize(present_value(dict(e=shock), lambda shock: jnp.sum(shock.e)))


def test_a_derived_parameter_follows_its_sources_unless_it_is_set():
    derived = model(
        lambda p, now, lag, shock, E: [now.x - p.twice - shock.e],
        parameters=dict(r=0.25, beta=lambda p: 1 / (1 + p.r), twice=lambda p: 2 * p.beta),
    )
    for changes, expected in (({}, 1.6), ({"r": 1}, 1.0), ({"beta": 0.1}, 0.2)):
        assert pea.linearize(derived, changes).steady_state["x"] == pytest.approx(expected)


def test_equations_can_read_the_steady_state():
    gap = model(
        lambda p, now, lag, shock, E: [now.x - 3 - shock.e, now.gap - now.x + p.steady_state.x],
        steady_state=dict(x=1, gap=1),
    )
    assert pea.linearize(gap).policy({}, {"e": 0.5})["gap"] == pytest.approx(0.5)


def test_a_model_built_again_sees_a_changed_global():
    def equations(p, now, lag, shock, E):
        return [now.x - constants.sum() - shock.e]

    for total in (1.0, 2.0):
        constants = jnp.array([0.0, total])
        built = model(lambda *groups, c=constants: [groups[1].x - c.sum() - groups[3].e])
        assert pea.linearize(built).steady_state["x"] == total
        assert pea.linearize(model(equations)).steady_state["x"] == total
