"""Files whose equations are not the ones that are solved: planners, trends and edits."""

import numpy as np
import pytest
from economies import approx
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpea as pea
from jaxpea.dynare.derivatives import gradient
from jaxpea.dynare.expressions import ZERO, apply, number, rewrite, variable
from jaxpea.dynare.operations import FUNCTIONS

X = variable("x")
formulas = st.recursive(
    st.sampled_from([X, X * X, number(0.7)]),
    lambda inner: st.one_of(
        st.tuples(st.sampled_from(["+", "*", "/", "^"]), inner, inner).map(lambda x: apply(*x)),
        st.tuples(st.sampled_from([k for k, n in FUNCTIONS.items() if 1 in n]), inner).map(
            lambda x: apply(*x)
        ),
    ),
    max_leaves=4,
)


@given(formulas)
@settings(max_examples=200)
def test_derivatives_match_differences(formula):
    def at(node, x):
        return rewrite(node, lambda leaf: number(x) if leaf is X else leaf).value

    difference = (at(formula, 0.43 + 1e-6) - at(formula, 0.43 - 1e-6)) / 2e-6
    if np.isfinite(slope := at(gradient(formula).get(X, ZERO), 0.43)) and abs(difference) < 1e3:
        assert slope == pytest.approx(difference, rel=1e-4, abs=1e-6)


def test_a_planner_without_a_guess_finds_the_closed_form_of_the_growth_model(read):
    model = read("""var c k z; varexo e; parameters alpha; alpha = 0.3;
        model; c + k = exp(z)*k(-1)^alpha; z = 0.8*z(-1) + e; end;
        shocks; var e; stderr 0.03; end;
        planner_objective log(c); ramsey_model(planner_discount=0.95);""")
    now = pea.solve(model).policy({"k": 0.18, "z": 0.02}, {"e": 0.03})
    assert now["k"] == approx(0.285 * np.exp(0.046) * 0.18**0.3, rel=1e-6)


def test_commitment_gives_the_price_level_of_clarida_gali_and_gertler(read):
    model = read("""var pi x; varexo u; parameters beta kappa; beta = 0.99; kappa = 0.2;
        model(linear); pi = beta*pi(+1) + kappa*x + u; end; shocks; var u = 1; end;
        planner_objective -pi^2 - 0.5*x^2; ramsey_policy(planner_discount=beta);""")
    assert model.states == model.auxiliary == ("MULT_1",)
    a = 0.5 / (0.5 * 1.9 + 0.04)
    root = (1 - np.sqrt(1 - 4 * 0.9 * a**2)) / (2 * a * 0.9)
    irf = pea.linearize(model, {"beta": 0.9}).irf("u", periods=5)
    np.testing.assert_allclose(np.cumsum(irf["pi"]), root ** np.arange(1, 6))


def test_a_planners_bound_holds_under_uncertainty(read):
    model = read("""var r gap; varexo e; model; gap = e - r; end; shocks; var e = 1; end;
        planner_objective -gap^2; ramsey_model; ramsey_constraints; r > -0.5; end;""")
    np.testing.assert_allclose(
        pea.solve(model).policy({}, {"e": np.array([-1.0, 1.0])})["r"], [-0.5, 1]
    )


TRENDING = """var g; varexo e; trend_var(growth_factor=g) A; var(deflator=A) y k;
model; g = 1.02*exp(e); y = A^0.5*k(-1)^0.5; k = 0.2*y; end;
initval; g = 1; y = 1; k = 1; end; shocks; var e; stderr 0.01; end;"""


def test_trends_are_divided_out(read):
    linear = pea.linearize(read(TRENDING))
    assert linear.steady_state["y"] == approx(0.2 / 1.02)
    assert linear.irf("e")["y"][0] == approx(-0.005 * 0.2 / 1.02)
    with pytest.raises(pea.InputError, match=r"m.mod:2:\d+: the trends do not cancel"):
        read(TRENDING.replace("0.2*y", "0.2*y + 1"))


def test_equations_and_kinds_can_be_edited(read):
    model = read("""var x y z gone; parameters a e; a = 1; change_type(varexo) e;
        model; [name='rule'] x = e; y = x + z; [name='z'] z = 5; [kind='old'] gone = 1; end;
        model_replace('rule'); x = a + 2*e; end; model_remove('z', kind='old');
        initval; z = 3; end;""")
    assert (model.variables, model.shocks) == (("x", "y"), ("z", "e"))
    assert pea.linearize(model).steady_state["y"] == approx(4)


def test_what_repeats_in_an_equation_counts_once(read):
    steps = "".join(f"#a{i + 1} = 0.5*a{i} + 0.5*sqrt(a{i}*a{i});" for i in range(20))
    model = read(f"var x; varexo e; model; #a0 = 1 + e; {steps} x = a20; end;")
    assert pea.linearize(model).impact[0, 0] == approx(1)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ("x = 1; exp(y) = -x;", r"equation 2 \(m.mod:1\) cannot be made to hold.*no guess"),
        ("x = 1.02*x(-1); y = log(x);", r"equation 1 \(m.mod:1\) gives 'x' a trend"),
        ("log(x) = 0.02 + log(x(-1)); y = x;", r"equation 1 \(m.mod:1\) gives 'x' a trend"),
    ],
)
def test_a_missing_steady_state_names_its_cause(read, equations, message):
    with pytest.raises(pea.SolveError, match=message):
        pea.linearize(read(f"var x y; model; {equations} end;"))
