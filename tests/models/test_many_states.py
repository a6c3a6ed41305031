import jax
import numpy as np
import pytest
import scipy.optimize

import jaxpea as pea


def life_cycle(cohorts, gamma, pension):
    """Savings and the return at rest. An age consumes the least that any horizon would allow."""
    years, age = 60 / cohorts, np.linspace(0, 1, cohorts)
    skill = np.where(age < 0.75, 1.4 - 0.9 * (2.2 * age - 1) ** 2, pension)

    def plan(r):
        capital = (0.33 / (r - 0.93**years)) ** (1 / 0.67)
        wages, saved = 0.67 * capital**0.33 * skill / skill.mean(), [0.0]
        for i in range(cohorts - 1):
            prices = r ** -np.arange(cohorts - i)
            growth = (0.98**years * r) ** (np.arange(cohorts - i) / gamma)
            means = r * saved[-1] + np.cumsum(prices * wages[i:])
            saved.append(r * saved[-1] + wages[i] - np.min(means / np.cumsum(prices * growth)))
        return np.array(saved[1:]), capital

    r = scipy.optimize.brentq(
        lambda r: plan(r)[0].sum() / cohorts - plan(r)[1], 0.95**years, 1.3**years, xtol=1e-15
    )
    return plan(r)[0], r


@pytest.mark.parametrize(
    ("cohorts", "gamma", "pension"), [(12, 2.0, 0.35), (12, 8.0, 0.1), (56, 5.0, 0.0)]
)
def test_generations_rest_where_each_follows_its_best_plan(cohorts, gamma, pension):
    model = pea.models.overlapping_generations(cohorts, gamma=gamma, pension=pension)
    rest, (savings, r) = pea.linearize(model).steady_state, life_cycle(cohorts, gamma, pension)
    np.testing.assert_allclose(rest["r"], r, rtol=1e-9)
    np.testing.assert_allclose(rest["a"], savings, atol=1e-8)
    assert rest["a"][0] == 0 < rest["a"][-1]


def test_generations_with_log_utility_and_one_wage_respond_as_the_closed_form_does():
    """Each saves a fixed share of its wealth, which is the wage or the return on its savings."""
    model = pea.models.overlapping_generations(4, gamma=1.0, skill=np.array([4.0, 0, 0, 0]))
    linear = pea.linearize(model)
    rest, response = linear.steady_state, linear.irf("e", periods=1)
    z = 0.02 * 15**0.5
    returns = (1 - 0.93**15 / rest["r"]) * z
    np.testing.assert_allclose(response["a"][0] / rest["a"], [z, returns, returns], rtol=1e-8)


def test_the_medium_model_rests_at_its_targets_and_meets_the_textbook_curves():
    p = dict(habit=0.5, kappa_p=60.0, theta_w=4.0, hours=0.3, phi_y=0.25)
    linear = pea.linearize(pea.models.medium_new_keynesian(), p)
    rest = linear.steady_state
    np.testing.assert_allclose([rest["n"], rest["pi"], rest["q"]], [0.3, 1, 1], rtol=1e-10)
    np.testing.assert_allclose(rest["r"], 1.0034 * 1.0053 / (0.9949 * 1.0058), rtol=1e-12)

    # Log deviations after a monetary shock, from the period before it.
    d = {k: np.append(0, x / rest[k]) for k, x in linear.irf("e_i", periods=12).items()}
    lag, now, lead = ({k: x[i : i + 11] for k, x in d.items()} for i in range(3))
    beta, kept = 0.9949, 0.9949 * 0.975 / 1.0034
    cost, next_cost = (b["w"] + b["n"] - b["y"] for b in (now, lead))
    wages, next_wages = (b["pi"] + b["w"] - a["w"] for a, b in ((lag, now), (now, lead)))
    wage_slope = 3 / 100 * 0.65 * 5 / 6
    curves = [
        now["y"] - 0.35 * lag["k"] - 0.65 * now["n"],
        lead["lam"] - now["lam"] - now["r"] + lead["pi"],
        now["pi"] - beta * lead["pi"] - 5 / 60 * cost,
        wages - beta * next_wages - wage_slope * (now["n"] / 3 + now["lam"] - now["w"]),
        now["q"] - 4 * (now["x"] - lag["x"] - beta * (lead["x"] - now["x"])),
        now["q"]
        - (now["lam"] - lead["lam"] + kept * lead["q"])
        - (1 - kept) * (next_cost + lead["y"] - now["k"]),
        now["r"]
        - (0.8 * lag["r"] + 0.002 * np.eye(11)[0])
        - 0.2 * (2 * now["pi"] + 0.25 * (now["y"] - lag["y"])),
    ]
    np.testing.assert_allclose(curves, 0, atol=1e-11)
    assert now["y"][0] < -1e-3


def test_the_gradient_of_a_moment_at_the_zero_bound_is_that_of_differences():
    """One batch of points, as a step of the search takes, leaves errors of up to a quarter."""
    model = pea.models.medium_new_keynesian()
    base = pea.solve(model)

    def volatility(phi_pi):
        return pea.solve(model, dict(phi_pi=phi_pi), start=base).statistic("std(pi)")

    centre = float(base.parameters["phi_pi"])
    differences = (volatility(centre + 0.15) - volatility(centre - 0.15)) / 0.3
    # Each search ends at the error of its fit, so differences themselves vary by up to 8%.
    np.testing.assert_allclose(jax.grad(volatility)(centre), differences, rtol=0.1)
