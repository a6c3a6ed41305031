import numpy as np
import pytest

import jaxpea as pea

fb = pea.feedback
PERIODS = 2000


def savings(w, inflation):
    return w / (1 + 4 * inflation ** (-5 / 6))


def perfect(w, price, money=2.0):
    """(6.7) in closed form."""
    return price * ((w * price / money - 1) / 4) ** (-6 / 5)


@pytest.fixture(scope="module")
def economy():
    return fb.ExchangeEconomy(savings, endowment=pea.Uniform(low=0.95, high=1.05), money=2.0)


def test_the_perfect_rule_foresees_every_price_and_orbits_merge(economy):
    low, high = (
        fb.simulate(economy, economy.perfect_rule(), PERIODS, start={"p": p}) for p in (9.0, 11.5)
    )
    p, w, forecasts = map(np.asarray, (low["p"], low["w"], low.forecasts["p"]))
    assert np.abs(p[2:] - forecasts[:-2, 1]).max() < 1e-10 and p.std() > 0.3
    np.testing.assert_allclose(2 / p[1:], savings(w[1:], forecasts[:-1, 1] / p[1:]), rtol=1e-13)
    np.testing.assert_allclose(p[1:], perfect(w[:-1], p[:-1]), rtol=1e-13)
    gap = np.abs(p - np.asarray(high["p"]))
    assert gap[0] > 1 and gap[100:].max() < 1e-10


def test_the_invariant_interval_is_the_limit_of_the_images_of_a_point(economy):
    low = high = 10.0
    for _ in range(300):
        low, high = perfect(1.05, high), perfect(0.95, low)
    np.testing.assert_allclose(economy.invariant_interval(), [low, high], rtol=1e-12)
    w, prices = np.linspace(0.95, 1.05, 2001)[:, None], np.linspace(low, high, 50)
    slopes = (perfect(w, prices + 1e-6) - perfect(w, prices - 1e-6)) / 2e-6
    expected = np.log(np.abs(slopes).max(axis=1)).mean()
    assert economy.log_lipschitz() == pytest.approx(expected, abs=1e-4) and expected < 0


def test_the_learned_rule_is_within_one_percent_of_the_perfect_one(economy):
    def error(lipschitz):
        orbit = fb.simulate(economy, economy.learning_rule((8.4, 12), lipschitz=lipschitz), PERIODS)
        w, p = np.asarray(orbit["w"]), np.asarray(orbit["p"])
        previous = {"p": np.stack([p, p], axis=1)}
        learned = orbit.learned.forecast(economy, {"w_next": w}, previous)["p"]
        return np.abs(np.asarray(learned)[:, 1] / perfect(w, p) - 1)[PERIODS // 10 :].max()

    assert error(0.95) < 0.01
    with pytest.warns(pea.AccuracyWarning, match="censor map"):
        assert error(0.2) > 0.01


def test_economies_that_cannot_work_are_refused():
    with pytest.raises(pea.InputError, match="cannot exceed the endowment"):
        fb.ExchangeEconomy(lambda w, inflation: 2 * w, endowment=pea.Uniform(low=1, high=2))
    with pytest.raises(pea.InputError, match=r"function of \(w, inflation\)"):
        fb.ExchangeEconomy(lambda inflation: 0.5, endowment=pea.Uniform(low=1, high=2))
