import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import jaxpea as pea

fb = pea.feedback
PERIODS = 2000
TRUE = dict(
    lags=np.array([[[0.3, 0.1], [-0.1, 0.2]], [[0.05, 0.0], [0.1, -0.1]]]),
    forecasts=np.array([[[0.1, 0.0], [0.05, 0.2]], [[0.3, 0.1], [0.0, 0.25]]]),
    inputs=np.array([[[0.5], [0.2]]]),
    moving_average=np.array([[[0.3, 0.1], [0.0, -0.2]]]),
    constant=np.array([0.1, -0.2]),
)
LAW = fb.LinearLaw(**TRUE, input_persistence=0.6, input_constant=0.2, noise=pea.Normal(std=0.5))


def slope(predictor):
    return np.asarray(predictor.coefficients["lags"]).item()


@given(st.floats(-2, 2), st.floats(-2, 2), st.floats(0.1, 2), st.sampled_from([-1, 1]))
def test_example_2_2_gives_both_roots_or_says_that_none_is_real(a, b1, size, sign):
    b0 = sign * size
    centre = (1 - b1) / (2 * b0)
    discriminant = centre**2 - a / b0
    assume(abs(discriminant) > 1e-6)
    law = fb.LinearLaw(lags=[a], forecasts=[b1, b0])
    if discriminant < 0:
        with pytest.raises(pea.SolveError, match="No MSV predictor is real"):
            law.msv_predictors()
        assert law.msv_predictors(throw=False) == ()
        return
    predictors = law.msv_predictors()
    roots = centre + np.array([-1, 1]) * discriminant**0.5
    np.testing.assert_allclose(sorted(map(slope, predictors)), roots, atol=1e-10)
    assert abs(slope(predictors[0])) <= abs(slope(predictors[1])) + 1e-9
    assert all(p.stable == (abs(slope(p)) < 1 - 1e-12) for p in predictors)


def test_a_double_root_is_listed_once():
    (predictor,) = fb.LinearLaw(lags=[0.25], forecasts=[0.0, 1.0]).msv_predictors()
    assert slope(predictor) == pytest.approx(0.5, abs=1e-6)


def test_every_real_choice_of_roots_is_listed_and_solves_the_matrix_equation():
    (a1, a2), (b1, b2), eye = TRUE["lags"], TRUE["forecasts"], np.eye(2)
    predictors = LAW.msv_predictors()
    for predictor in predictors:
        p1, p2 = np.asarray(predictor.coefficients["lags"])
        np.testing.assert_allclose(a1 + (b1 - eye) @ p1 + b2 @ (p1 @ p1 + p2), 0, atol=1e-8)
        np.testing.assert_allclose(a2 + (b1 - eye) @ p2 + b2 @ p1 @ p2, 0, atol=1e-8)
    top = -np.linalg.solve(b2, np.hstack([b1 - eye, a1, a2]))
    real = int((np.linalg.eigvals(np.vstack([top, np.eye(4, 6)])).imag == 0).sum())
    # Two of the six roots are left out: two real ones, or a complex pair.
    assert len(predictors) == real * (real - 1) // 2 + (6 - real) // 2
    assert [bool(p.stable) for p in predictors] == [True] + [False] * (len(predictors) - 1)
    assert len(LAW.msv_predictors(stable_only=True)) == 1


def test_the_law_is_equation_3_1_and_its_stable_predictor_is_unbiased():
    orbit = fb.simulate(LAW, LAW.msv_predictors()[0], PERIODS)
    y, w, e, f = map(np.asarray, (orbit["y"], orbit["w"], orbit.shocks["e"], orbit.forecasts["y"]))
    past = y[1:-1], y[:-2], f[1:-1, 0], f[1:-1, 1], w[1:-1], e[1:-1]
    theta = np.hstack([m for name in list(TRUE)[:-1] for m in TRUE[name]])
    np.testing.assert_allclose(
        y[2:], np.hstack(past) @ theta.T + TRUE["constant"] + e[2:], atol=1e-13
    )
    np.testing.assert_allclose(orbit.errors["y"], e, atol=1e-13)
    assert not orbit.consistency().rejects(0.01)


@pytest.mark.parametrize(
    "last, infinite_roots",
    [
        ([[2.0, 0.5], [0.0, -3.0]], 0),
        ([[2.0, 1.0], [1.0, 0.5]], 1),
        ([[0.0, 0.1], [0.0, 0.0]], 2),
        (np.zeros((2, 2)), 2),
    ],
    ids=["regular", "singular", "nilpotent", "zero"],
)
def test_the_no_updating_rule_is_unbiased_and_consistent_whatever_the_rank(last, infinite_roots):
    near = np.diag([0.1, 0.2])
    law = LAW.with_parameters(dict(forecasts=[near, last], lags=TRUE["lags"] * np.eye(2)))
    orbit = fb.simulate(law, fb.NoUpdating(), PERIODS)
    np.testing.assert_allclose(orbit.errors["y"], orbit.shocks["e"], atol=1e-12)
    # A consistent revision is a fixed combination of the period's innovations, and nothing else.
    forecasts = np.asarray(orbit.forecasts["y"])
    revisions = forecasts[1:, 0] - forecasts[:-1, 1]
    news = np.hstack([orbit.shocks["e"], orbit.shocks["u"]])[1:]
    np.testing.assert_allclose(news @ np.linalg.lstsq(news, revisions)[0], revisions, atol=1e-12)
    assert np.linalg.matrix_rank(revisions, 1e-9) == infinite_roots


def test_example_3_1_gives_equation_3_25():
    q = np.array([[1.0, 2.0], [-1.0, 1.0]])
    last = np.linalg.inv(q) @ np.array([[1.25, 0.7], [0.0, 0.0]]) @ q
    law = LAW.with_parameters(dict.fromkeys(TRUE, 0.0) | dict(forecasts=[0 * last, last]))
    old = np.linalg.solve(q, [1.0, 0.0])
    orbit = fb.simulate(law, fb.NoUpdating(), PERIODS, forecasts={"y": [old, old]})
    expected = np.outer(0.8 ** np.arange(2, 12), [1, 0])
    np.testing.assert_allclose(np.asarray(orbit.forecasts["y"])[:10, 1] @ q.T, expected, atol=1e-13)


def test_a_law_without_an_unbiased_rule_says_so():
    law = LAW.with_parameters(dict(forecasts=[np.eye(2), np.zeros((2, 2))], lags=0.0))
    assert (
        fb.simulate(law, fb.NoUpdating(), PERIODS, throw=False).status == fb.OrbitStatus.NO_INVERSE
    )


@pytest.mark.parametrize("start", [-20.0, 20.0])
def test_aml_converges_from_distant_starts_and_selects_the_stable_root(start):
    rule = fb.AML(start=dict.fromkeys(TRUE, start), dither=3.0, precision=0.06)
    orbit = fb.simulate(LAW, rule, 18_000)
    for name, value in TRUE.items():
        np.testing.assert_allclose(orbit.learned.parameters[name], value, atol=0.04)
    assert orbit.learned.parameters["input_persistence"] == pytest.approx(0.6, abs=0.02)
    switched = np.asarray(orbit.report["switched"])
    assert 1000 < switched.argmax() < 17_000 and switched[switched.argmax() :].all()
    y, forecasts = np.asarray(orbit["y"]), np.asarray(orbit.forecasts["y"])
    assert np.abs(y[-1000:] - forecasts[-1001:-1, 0] - orbit.shocks["e"][-1000:]).mean() < 0.02
    assert np.abs(forecasts[~switched]).max() > 9 and np.abs(forecasts[-1000:]).max() < 9


def test_excitation_fails_without_dither():
    law, growth = fb.LinearLaw(lags=[0.3], forecasts=[0.1, 2.0]), []
    for dither in (0.0, 1.0):
        orbit = fb.simulate(law, fb.AML(start={"forecasts": 1.0}, dither=dither), 10_000)
        excitation = np.asarray(orbit.report["excitation"])
        growth.append(excitation[-1] / excitation[999])
    assert growth[0] < 1.5 and growth[1] > 7
    y, forecasts = np.asarray(orbit["y"]), np.asarray(orbit.forecasts["y"])[..., 0]
    regressors = np.hstack([y, forecasts, np.ones_like(y)])[:-1]
    spectrum = np.linalg.eigvalsh(regressors.T @ regressors)
    assert excitation[-1] == pytest.approx(spectrum[0] / np.log(np.e + spectrum[-1]), rel=1e-3)


@pytest.mark.parametrize(
    "options, words",
    [
        (dict(forecasts=[]), "at least one lead"),
        (dict(forecasts=np.eye(2), lags=[0.5]), "1×1 matrices"),
        (dict(forecasts=[np.nan]), "finite"),
        (dict(forecasts=[1.0], noise=pea.Uniform()), "mean zero"),
        (dict(forecasts=np.eye(2), noise=pea.Normal(cov=[[1, 2], [2, 1]])), "semi-definite"),
    ],
)
def test_bad_coefficients_are_named(options, words):
    with pytest.raises(pea.InputError, match=words):
        fb.LinearLaw(**options)
