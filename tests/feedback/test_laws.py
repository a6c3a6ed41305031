import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea

fb = pea.feedback
PERIODS = 2000
CHAIN_MEAN = {-0.1: -0.07, 0.2: 0.14}


def mean_of_chain(s):
    return np.where(np.asarray(s) < 0, *CHAIN_MEAN.values())


@given(*[st.floats(-2, 2)] * 3, st.sampled_from(list(CHAIN_MEAN)))
def test_the_mean_error_matches_its_closed_form(law, y, near, far, s):
    lognormal = np.exp((0.2 * 0.2) ** 2 / 2)
    feedback = (0.2 - 1) * near + 1.5 * (far + 0.3 * far**3) * lognormal
    error = law.mean_error({"y": y}, {"y": [near, far]}, {"s": s})["y"]
    assert error == pytest.approx(
        0.1 * y + 0.1 * np.sin(2 * y) + feedback + CHAIN_MEAN[s], abs=1e-13
    )


def test_the_no_updating_rule_is_unbiased_and_never_updates(law):
    orbit = fb.simulate(law, fb.NoUpdating(), PERIODS)
    forecasts = np.asarray(orbit.forecasts["y"])
    assert np.abs(orbit.mean_errors()["y"]).max() < 1e-14
    assert np.array_equal(forecasts[1:, 0], forecasts[:-1, 1])
    assert not orbit.unbiasedness().rejects(0.01)


def test_the_no_updating_rule_is_equation_2_33(straight):
    orbit = fb.simulate(straight, fb.NoUpdating(), PERIODS)
    y, (near, far) = np.asarray(orbit["y"]), np.asarray(orbit.forecasts["y"]).T
    expected = (0.8 * near - 0.1 * y - mean_of_chain(orbit.shocks["s"])) / 1.5
    np.testing.assert_allclose(far, expected, atol=1e-14)


def test_the_test_of_unbiasedness_has_its_size(law):
    orbits = (fb.simulate(law, fb.NoUpdating(), PERIODS, seed=seed) for seed in range(60))
    p_values = np.array([orbit.unbiasedness().p_value for orbit in orbits])
    assert (p_values < 0.05).mean() <= 0.12 and 0.35 < p_values.mean() < 0.65


def test_a_naive_rule_is_rejected(law):
    orbit = fb.simulate(law.with_parameters({"b2": 0.1, "bend": 0.0}), fb.Naive(), PERIODS)
    assert orbit.unbiasedness().p_value < 1e-10 and orbit.consistency().p_value < 1e-10


def test_given_shocks_drive_the_law_as_a_loop_does(straight):
    law = straight.with_parameters({"b2": 0.1})
    e, s = np.sin(np.arange(PERIODS)), np.where(np.arange(PERIODS) % 3, -0.1, 0.2)
    orbit = fb.simulate(law, fb.Naive(), PERIODS, start={"y": 2.0}, shocks=dict(e=e, s=s))
    y = [2.0]
    for shock in e + s:
        y.append(0.4 * y[-1] + shock)
    np.testing.assert_allclose(orbit["y"], y[1:], atol=1e-13)
    np.testing.assert_allclose(orbit.errors["y"], np.diff(y), atol=1e-13)
    expected = -0.6 * np.array(y[1:-1]) + mean_of_chain(s[:-1])
    np.testing.assert_allclose(orbit.mean_errors()["y"][1:], expected, atol=1e-13)


@pytest.mark.parametrize(
    "changes, status, words",
    [
        (dict(b2=0.0), fb.OrbitStatus.NO_INVERSE, "no inverse"),
        (dict(top=0.5), fb.OrbitStatus.LEFT_DOMAIN, "leaves the law's domain"),
        (dict(b2=0.2), fb.OrbitStatus.DIVERGED, "exploded"),
    ],
)
def test_a_failed_orbit_says_why_and_when(straight, changes, status, words):
    with pytest.raises(pea.SolveError, match=words) as raised:
        fb.simulate(straight.with_parameters(changes), fb.NoUpdating(), PERIODS)
    orbit = raised.value.result
    y, when = np.asarray(orbit["y"]), int(orbit.failed_at)
    assert orbit.status == status and f"period {when} " in orbit.message
    assert np.isfinite(y[:when]).all() and np.isnan(y[when:]).all()
    assert np.isnan(orbit.unbiasedness().p_value)


def test_variables_have_their_own_leads_and_shapes():
    def motion(p, now, forecast, shock):
        k = jnp.array([[2.0, 0.5], [0.0, -3.0]]) @ forecast[3].k + forecast[1].z + shock.e
        return dict(k=k, z=0.5 * jnp.cos(forecast[1].z) + 0.1 * now.k[0], unread=now.z)

    start, shocks = dict(k=[0.0, 1.0], z=0.0, unread=0.0), dict(e=pea.Uniform(shape=2))
    law = fb.Law(motion, start=start, shocks=shocks)
    old = np.arange(6.0).reshape(3, 2)
    new = fb.NoUpdating().forecast(law, {"k": [2.0, 0.0]}, {"k": old})
    k, z = np.asarray(new["k"]), float(new["z"][0])
    assert law.leads == dict(k=3, z=1) and np.array_equal(k[:2], old[1:])
    assert z == pytest.approx(0.5 * np.cos(z) + 0.2, abs=1e-14)
    np.testing.assert_allclose([[2, 0.5], [0, -3]] @ k[2] + z + 0.5, k[0], atol=1e-14)


class Mean(fb.Rule):
    def init(self, law, seen):
        return jnp.zeros(())

    def step(self, law, memory, seen):
        mean = memory + (seen.now.y - memory) / (seen.period + 1)
        return dict(y=[mean]), mean

    def report(self, law, memory):
        return dict(mean=memory)


def test_a_rule_of_ones_own_passes_through_jit_vmap_and_grad():
    law = fb.Law(
        lambda p, now, forecast, shock: dict(y=1 + p.b * forecast[1].y),
        start=dict(y=0.0),
        parameters=dict(b=0.5),
    )

    def final(b):
        return fb.simulate(law.with_parameters({"b": b}), Mean(), 2).report["mean"][-1]

    # The values of y are 0, 1 and 1 + b/2.
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final)))(jnp.array([0.0, 2.0]))
    np.testing.assert_allclose([values, slopes], [[2 / 3, 1], [1 / 6, 1 / 6]])


def test_the_msv_predictor_is_unbiased_consistent_and_close_to_the_stable_root(law, straight):
    saddle = dict(a=0.3, b1=0.1, b2=0.3)
    curved = law.with_parameters(saddle | dict(sigma=0.1))
    orbit = fb.simulate(curved, fb.solve_msv(curved, psi=pea.Polynomial(9)), PERIODS)
    assert np.abs(orbit.mean_errors()["y"]).max() < 1e-4
    assert not orbit.unbiasedness().rejects(0.01) and not orbit.consistency().rejects(0.01)

    linear = straight.with_parameters(saddle)
    orbit = fb.simulate(linear, fb.solve_msv(linear, psi=pea.Polynomial(9)), PERIODS)
    low = np.asarray(orbit.shocks["s"]) < 0
    slopes = np.polyfit(np.asarray(orbit["y"])[low], np.asarray(orbit.forecasts["y"])[low], 1)[0]
    root = min(np.roots([0.3, -0.9, 0.3]))
    np.testing.assert_allclose(slopes, [root, root**2], rtol=1e-7)
    with pytest.raises(pea.SolveError, match="NoUpdating"):
        fb.solve_msv(straight, psi=pea.Polynomial(9))


def test_the_random_fixed_point_is_the_sum_over_the_past(straight):
    def pulled(b2):
        law = straight.with_parameters({"b2": b2})
        return fb.random_fixed_point(law, fb.Naive(), region={"y": (-5, 5)}, periods=200)

    point = pulled(0.4)
    noise = np.asarray(point.shocks["e"]) + np.asarray(point.shocks["s"])
    assert point.converged and point.contracts
    assert point.state["y"] == pytest.approx(noise[::-1] @ 0.7 ** np.arange(200), abs=1e-12)
    assert point.lyapunov_exponent == pytest.approx(np.log(0.7))
    assert point.log_lipschitz == pytest.approx(np.log(0.7), abs=0.01)
    point = pulled(0.8)
    assert not point.converged and not point.contracts and np.isnan(point.state["y"])
    assert "does not forget" in point.message


def test_robbins_monro_learns_the_unbiased_rule_of_a_noisy_law(law):
    def learned(limit):
        ranges = dict(states={"y": (-1, 1)}, forecasts={"y": (-0.6, 0.6)})
        rule = fb.RobbinsMonro(**ranges, psi=pea.Polynomial(3), limit=limit)
        orbit = fb.simulate(law, rule, 30_000)
        states, shocks = {"y": np.asarray(orbit["y"])[-500:]}, np.asarray(orbit.shocks["s"])[-500:]
        previous = {"y": np.asarray(orbit.forecasts["y"])[-501:-1]}
        forecasts = orbit.learned.forecast(law, states, previous, {"s": shocks})
        errors = np.asarray(law.mean_error(states, forecasts, {"s": shocks})["y"])
        assert np.sqrt(np.mean(errors**2)) < 0.05 * 0.2
        return {name: np.asarray(x) for name, x in orbit.report.items()}

    terms = learned(4.0)["terms"]
    assert terms[0] < 5 and terms[-1] == 10 and (np.diff(terms) >= 0).all()
    truncations = learned(1e-3)["truncations"]
    assert truncations[-1] >= 8 and truncations[1000] == truncations[-1]


def one(motion, **options):
    return fb.Law(motion, **dict(start=dict(y=0.0)) | options)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda _: one(lambda p, now, f, shock: dict(y=now.y)), "reads no forecast"),
        (lambda _: one(lambda p, now, f, shock: dict(y=f.y)), r"forecast\[1\].y"),
        (lambda _: one(lambda p, now, f, shock: dict(y=f[0].y)), "from 1"),
        (lambda _: one(lambda p, now, f, shock: dict(y=f[1].yy)), r"test_laws.py:\d+.*mean 'y'"),
        (lambda _: one(lambda p, now, f, shock: dict(y=f[1].y * np.ones(2))), "shape"),
        (lambda _: one(lambda p, now, f, shock: [f[1].y]), "must return a dict"),
        (lambda _: one(lambda now, f: {}), "function of"),
        (lambda _: one(lambda p, n, f, s: dict(y=f[1].y), domain=lambda p, n: n.y), "comparison"),
        (lambda law: law.with_parameters({"sigm": 1.0}), "mean 'sigma'"),
        (lambda law: law.mean_error({}, {}), "Markov chain 's'"),
        (lambda law: law.mean_error({}, {}, {"s": 0.0}), "names one of its states"),
        (lambda law: law.with_parameters({"sigma": -1}).mean_error({}, {}), "negative"),
        (lambda law: fb.simulate(law, fb.Naive, PERIODS), "Call it"),
        (lambda law: fb.simulate(law, lambda p, now, old: dict(y=now.y), PERIODS), "2 leads"),
        (lambda law: fb.simulate(law, fb.Naive(), PERIODS, shocks={"e": np.ones(3)}), "path of"),
        (lambda law: fb.simulate(law, fb.AML(), PERIODS), "LinearLaw"),
        (lambda law: fb.simulate(law, fb.RobbinsMonro(states={}, forecasts={}), 9), "range"),
        (lambda law: fb.RobbinsMonro(states={"y": (1, 0)}, forecasts={}), "low < high"),
    ],
)
def test_bad_input_is_named(law, call, words):
    with pytest.raises(pea.InputError, match=words):
        call(law)
