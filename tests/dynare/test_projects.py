"""Folders of a .mod file and its MATLAB, through which the parameters flow."""

import jax
import numpy as np
import pytest
from economies import approx

import jaxpea as pea

MODEL = """var x; varexo e; parameters a b; a = 2;
model; x = b + 0.5*x(-1) + e; end; shocks; var e; stderr 0.1; end;"""
NEW = """function [ys, params, check] = m_steadystate(ys, exo, M_, options_)
for i = 1:M_.param_nbr
    eval([M_.param_names{i} ' = M_.params(' int2str(i) ');']);
end
check = 0;
CODE
params = NaN(M_.param_nbr, 1);
for i = 1:length(M_.params)
    eval(['params(' num2str(i) ') = ' M_.param_names{i} ';'])
end
ys(1) = 2*b;
"""
OLD = """function [ys, check] = m_steadystate(ys, exo)
global M_
for i = 1:size(M_.param_names, 1)
    eval([deblank(M_.param_names(i, :)) ' = M_.params(i);']);
end
check = 0;
CODE
M_.params(strmatch('b', M_.param_names, 'exact')) = b;
ys = 2*b;
"""
BISECTION = """low = 0; high = 9;
while high - low > 1e-12
    b = (low + high)/2;
    if b^2 > a, high = b; else low = b; end
end"""


def project(read, code, template=NEW):
    return read(MODEL, beside={"m_steadystate.m": template.replace("CODE", code)})


def steady(model, a):
    return pea.linearize(model, {"a": a}).steady_state["x"]


@pytest.mark.parametrize(
    ("template", "code"),
    [
        (NEW, "[b, ~, flag] = fsolve(@(z) z^2 - a, 1);\nif flag < 1, check = 1; return; end"),
        (OLD, "b = fzero(@(z) z^2 - a, [0, a + 1]);"),
        (NEW, "b = [1 0]*([a 0; 1 1] \\ [a^1.5; 0]);"),
    ],
    ids=["fsolve", "fzero", "matrices"],
)
def test_a_parameter_flows_through_a_steady_state_file(read, template, code):
    value, slope = jax.value_and_grad(steady, 1)(project(read, code, template), 9.0)
    assert (value, slope) == pytest.approx((6, 1 / 3))


def test_both_branches_of_a_condition_serve_a_batch_and_its_gradient(read):
    model = project(read, "if a == 1\n b = log(3);\nelse\n b = (3^(1 - a) - 1)/(1 - a);\nend")
    values, slopes = jax.vmap(jax.value_and_grad(lambda a: steady(model, a)))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(values, [2 * np.log(3), 4 / 3])
    np.testing.assert_allclose(slopes, [0, 2 * (np.log(3) - 2) / 3])


def test_a_search_that_no_formula_follows_is_run_again_and_has_no_derivative(read):
    model = project(read, BISECTION)
    assert "m_steadystate.m:9 computes has no derivative" in model.notice
    assert list(model.parameters) == ["a", "b"]
    assert steady(model, 9.0) == approx(6)
    assert not np.isfinite(jax.grad(steady, 1)(model, 2.0))
    batch = jax.vmap(lambda a: pea.linearize(model, {"a": a}))(np.array([2.0, 9.0]))
    assert batch.determinate.tolist() == [True, False]


def test_a_files_own_check_holds_at_other_values(read, tmp_path):
    model = project(read, "if a > 5\n error('a is too large');\nend\nb = ones(1, a)*ones(a, 1);")
    with pytest.raises(pea.InputError, match=r"m_steadystate.m:7:2: .*a is too large"):
        steady(model, 6.0)
    pea.solve(model, {"a": 3.0}).save(tmp_path / "saved.npz")
    assert pea.load_solution(tmp_path / "saved.npz", model).policy({})["x"] == approx(6)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("b = lsqnonlin(@(z) z - a, 1);", "m_steadystate.m:6:1: 'lsqnonlin' is neither"),
        ("b = fsolve(@(z) z^2 + a, 1);", "m_steadystate.m:6:1: fsolve finds no root"),
        ("b = 1; check = 1;", "m_steadystate.m reports that it finds no steady state"),
        ("b = 1;\nif (a", r"m_steadystate.m:\d+:\d+: MATLAB syntax error"),
    ],
)
def test_a_steady_state_file_that_cannot_be_followed_is_refused(read, code, message):
    with pytest.raises(pea.InputError, match=message):
        project(read, code)


def test_helpers_on_a_path_and_external_functions(read):
    beside = {
        "lib/both.m": "function [s, p] = both(u, v)\ns = u + v; p = u*v;",
        "bent.m": "function y = bent(x, a)\nif x > 0, y = a*x^2; else y = 0; end",
    }
    model = read(
        """addpath lib
        var x y; varexo e; parameters a b; a = 2; external_function(name=bent, nargs=2);
        model; x = b + e; y = bent(x, a); end;
        steady_state_model; [b, t] = both(a, 1); x = b; y = t*x^2; end;
        shocks; var e; stderr 1; end;""",
        beside=beside,
    )
    linear = pea.linearize(model, {"a": 3.0})
    assert (linear.steady_state["y"], linear.std["y"]) == pytest.approx((48, 24))


def test_a_solution_saved_without_a_parameter_that_is_now_known_opens(read, tmp_path):
    text = "var x; varexo e; parameters a b; a = 2; model; x = a + e; end;\n"
    pea.solve(read(text), {"a": 3.0}).save(tmp_path / "saved.npz")
    loaded = pea.load_solution(tmp_path / "saved.npz", read(text + "b = sum(a);"))
    assert loaded.parameters == dict(a=3, b=3)
