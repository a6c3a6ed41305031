import numpy as np
import optax
import pytest

import jaxpea as pea
from jaxpea.learning import DecreasingGain, MinimalState, ProjectionFacility, StochasticGradient


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(periods=0), "periods must be a whole number"),
        (dict(runs=2.5), "runs must be a whole number"),
        (dict(thin=0), "thin must be a whole number"),
        (dict(runs=10**6, periods=10**9, thin=1), "Raise `thin`"),
        (dict(gain=1.5), "`gain` must be above 0 and below 1"),
        (dict(gain="constant"), "`gain` must be one number"),
        (dict(gain=[0.1, 0.2]), "use jax.vmap"),
        (dict(rule="rls"), "`rule` must be an object"),
        (dict(psi=2), "`psi` must be an object"),
        (dict(psi=pea.Spline(3000)), "the limit is 2,000"),
        (dict(projection=True), "`projection` must be"),
        (dict(offset=0.1, distance=1), "only one of"),
        (dict(offset=np.nan), "`offset` must be finite"),
        (dict(distance=-1), "`distance` must be"),
        (dict(beliefs=[1, 2, 3]), r"needs shape \(2,\).*for 1, w"),
        (dict(beliefs=dict(y=[1, 2])), "unknown forecast 'y'"),
        (dict(beliefs=[1, np.inf]), "must be finite"),
        (dict(moments=np.eye(3)), r"shape \(2, 2\)"),
        (dict(moments=[[1, 2], [2, 1]]), "positive definite"),
        (dict(start=dict(x=1)), "'x' is not a state"),
        (dict(start=dict(w=[1, 2])), "one for each of the 16 runs"),
        (dict(shocks=dict(e=[1, 2])), "a path of 2000 periods"),
        (dict(seed=-1), "`seed` must be"),
        (dict(tolerance=0), "`tolerance` must be above 0"),
    ],
)
def test_a_bad_option_is_named(learn_forward, options, message):
    with pytest.raises(pea.InputError, match=message):
        learn_forward(**options)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: DecreasingGain(experience=0), "first gain is 1"),
        (lambda: DecreasingGain(power=-1), "`power` must be above 0"),
        (lambda: ProjectionFacility(radius=0), "`radius` must be above 0"),
        (lambda: MinimalState(constants="no"), "True or False"),
        (lambda: StochasticGradient(optax.adam(0.1)), "function of the learning rate"),
        (lambda: pea.learn("growth"), "Expected a pea.Model"),
    ],
)
def test_a_bad_choice_is_named(build, message):
    with pytest.raises(pea.InputError, match=message):
        build()


def test_a_model_without_expectations_has_nothing_to_learn():
    model = pea.Model(
        lambda p, now, lag, shock, E: [now.x - 0.5 * lag.x - shock.e],
        steady_state=dict(x=0),
        shocks=dict(e=pea.Normal()),
    )
    with pytest.raises(pea.InputError, match="nothing to learn"):
        pea.learn(model)
