import numpy as np
import pytest
from economies import approx
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea
from jaxpea.dynamics.ergodic import CHAINS, PERIODS
from jaxpea.dynamics.formula_text import read_series, read_statistic
from jaxpea.dynamics.formulas import evaluate
from jaxpea.solver.measures import Measures


def test_formulas_give_the_moments_and_the_exact_values_of_an_autoregression(growth):
    moments, cycle = growth.moments(), growth.moments(hp_filter=1600, logs=["c", "y"])
    expected = {
        "mean(k)": moments.mean["k"],
        "corr(c, y)": moments.correlation["c"]["y"],
        "autocorr(y, 2)": moments.autocorrelation["y"][1],
        "std(hp(log(c))) / std(hp(log(y), 1600))": cycle.std["c"] / cycle.std["y"],
        "var(z) * (1 - rho^2)": 1e-4,
        "mean(log(y) - z - alpha*log(k(-1))) + 1": 1,
        "steady_state(i/k) / delta": 1,
    }
    sampled = {"std(diff(z))": 0.01 * np.sqrt(2 / 1.95), "mean(z > 0)": 0.5}
    found = Measures.of(growth._economy.structure, [*expected, *sampled]).on(
        growth, PERIODS, CHAINS, 0
    )
    for name, value in (expected | sampled).items():
        assert found[name] == approx(value, rel=0.03 if name in sampled else 1e-9), name
    assert growth.statistic("steady_state(k)") == growth.steady_state["k"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mean(kk)", "Did you mean 'k'"),
        ("meen(k)", "Did you mean 'mean'"),
        ("k", r"such as mean\(k\)"),
        ("mean(std(k))", "inside a moment"),
        ("corr(k)", r"corr\(c, y\)"),
        ("mean(k(+1))", "leads"),
        ("autocorr(k, 1.5)", "whole number"),
        ("mean(a)", r"such as a\[0\]"),
        ("mean(k", "not a formula"),
        ("__import__('os').getcwd()", "not a formula"),
    ],
)
def test_a_bad_formula_names_its_cause(text, cause):
    with pytest.raises(pea.InputError, match=cause):
        read_statistic(text, ["k", "a[0]", "a[1]"], [])


def test_series_keep_their_dates_and_take_any_name():
    x = np.arange(1.0, 7)[:, None]
    formula = read_series("-lambda^2 + 1e1*diff(a[1](-1)^2)", ["lambda", "a[1]"], [])
    expected = -(x[2:] ** 2) + 10 * (x[1:-1] ** 2 - x[:-2] ** 2)
    np.testing.assert_allclose(evaluate(formula, lambda _: x), expected)


@given(st.lists(st.sampled_from([*"k()+-^,.<[]1 ", "mean(", "hp(", "k(-1)", "1e999", "é"])))
def test_any_text_is_a_formula_or_a_clear_error(parts):
    try:
        formula = read_statistic("".join(parts), ["k"], [])
    except pea.InputError as error:
        assert "".join(parts) in str(error)
    else:
        assert formula.op != "variable"
