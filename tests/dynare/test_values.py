import math

import jax
import numpy as np
import pytest
from economies import approx
from scipy.stats import norm

import jaxpea as pea


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2^2", -4),
        ("2^-1*3", 1.5),
        ("1^-0.5 - -1", 2),
        ("8/4/2 - 1 - 1", -1),
        ("1d2 + .5 + 5. + 1E-1", 105.6),
        ("(1 < 2) + (2 <= 1) + (1 + 1 == 2) + (1 != 1)", 2),
        ("LN(exp(2)) + log10(100) + sqrt(9) + cbrt(-8) + abs(-1) + sign(-3)", 5),
        ("max(1, 2) + min(1, 2) + atan(tan(0.5)) + acosh(cosh(1))", 4.5),
        ("normcdf(1, 2, 3) + normpdf(1) + erf(1)", norm.cdf(1, 2, 3) + norm.pdf(1) + math.erf(1)),
    ],
)
def test_precedence_and_functions(value, expression, expected):
    assert value(f"a = {expression};") == approx(expected)


def test_functions_of_variables_match_their_constants(read):
    formula = "normcdf(X, 2, 3) + normpdf(X) + erfc(X) + asin(X)*(X > 0) + X^-2 + 2^X + ln(X)"
    model = read(f"""var x y; parameters a; a = {formula.replace("X", "0.5")};
        model; x = 0.5; y = {formula.replace("X", "x")}; end; initval; x = 0.4; end;""")
    assert pea.linearize(model).steady_state["y"] == approx(model.parameters["a"])


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("annual = 4; q = annual/4 % no semicolon\na = 3*q;", 3),
        ("q = 2 * ...\n  pi; disp('50% a=1; it''s'); a = 1;\na = q;", 2 * math.pi),
        ("a = 1;\nset_param_value('a', 7)", 7),
        ("b = 1; a = 2*b;\nset_param_value('b', 5);", 2),
        ("a = 1; a = a*4;", 4),
        ("a = 1; stoch_simul(order=1,\n irf=0) x; a = 2;", 1),
        ("a = 1; /* a = 2;\n*/ // a = 3;\n% a = 4;", 1),
        ("a = 1; close all\nm = [1 2]'; b = m(1);\nverbatim;\nfor i=1:2\nplot(i)\nend\nend;", 1),
        ("q = rand;\nq = 3;\na = q;", 3),
        ("estimated_params; a, beta_pdf, 0.7, 0.1; end;", 0.7),
        ("a = 1;\nfor i = 1:3, set_param_value('a', i); end", 3),
        ("a = 1;\nM_.params(1) = 3;", 3),
        ("q = 1;\nq(1) = 2;\na = q;", 2),
        ("a = 1;\nverbatim;\n set_param_value('a', 2);\nend;", 2),
        ("a = 1;\nfor i = 1:3\n a = a*i + 1;\nend", 16),
        ("a = 1;\nif rand > 0.5\n b = 2;\n disp('heads')\nend", 1),
        ("a = 1; stoch_simul;\nend\nend\nx = [1 (", 1),
    ],
)
def test_the_value_in_force(value, lines, expected):
    assert value(lines) == approx(expected)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("q = fzero(@f, 1);\na = q;", "m.mod:2:1: 'f' is neither in the model's folder"),
        ("a = 1;\nif flag\n  a = 2;\nend", "m.mod:3:1: unknown name 'flag'"),
        ("a = 1;\nfor i = 1:randi(3), set_param_value('a', i); end", "m.mod:3:1: 'randi'"),
        ("a = 1;\nM_.params(1) = rand;", "m.mod:3:1: unknown name 'rand'"),
        ("q = 1;\nload values.mat\na = q;", "m.mod:3:1: the file 'values.mat' was not found"),
        ("q = 1;\nq(rand) = 2;\na = q;", "m.mod:3:1: "),
        ("a = 1;\nmy_calibration;", "m.mod:3:1: 'my_calibration'"),
        ("a = 1;\nmy_calibration(3);", "m.mod:3:1: 'my_calibration'"),
        ("a = 1;\neval(input('?'))", "m.mod:3:1: 'input'"),
        ("a = 1;\nverbatim;\n set_param_value('a', rand);\nend;", "m.mod:4:2: "),
        ("a = 1;\nM_.Sigma_e(1,1) = rand;", "m.mod:3:1: "),
        ("a = 1;\nif rand\n stoch_simul;\nend", "m.mod:3:1: "),
        ("q = 1;\ntry\n z = rand;\ncatch\n q = 2;\nend\na = q;", "m.mod:4:2: "),
        ("q = sqrt(-1);\na = abs(q);", "m.mod:2:1: this gives a complex number"),
        ("a = 1;\nerror('too %s', 'bad')", "m.mod:3:1: MATLAB stops here with an error: too bad"),
        ("a = system('echo 1');", "m.mod:2:5: 'system' is neither"),
        ("b = 1;", "m.mod:1:29: the parameter 'a' is never given a value"),
        ("a = 2*b;", "m.mod:2:7: the parameter 'b' is read before"),
        ("a = 1/0;", "'a' is inf"),
        ("a = 1\nb = 2;", "m.mod:3:1: syntax error: unexpected 'b'. Is a ';' missing"),
    ],
)
def test_a_value_that_cannot_be_known_stops_at_its_line(value, lines, message):
    with pytest.raises(pea.InputError, match=message):
        value(lines)


def test_a_function_beside_the_file_may_set_parameters(value):
    beside = {"tune.m": "function tune(x)\nset_param_value('a', x)\n"}
    assert value("a = 1;\ntune(3)", beside=beside) == 3
    with pytest.raises(pea.InputError, match=r"m.mod:3:1: "):
        value("a = 1;\ntune(rand)", beside=beside)


def test_a_change_flows_through_derived_and_calibrated_parameters(read):
    model = read("""
        var lambda I N; varexo E; parameters pi gamma beta;
        pi = 2;
        half = pi/2;
        gamma = 3*half;
        model; lambda = beta*I + E; I = gamma; N = 0.5*N(-1); end;
        steady_state_model; t = gamma; I = 1; I = t; beta = pi^3/I; lambda = beta*I; end;
        shocks; var E = (pi/10)^2; end;""")
    linear = pea.linearize(model, {"pi": 4.0})
    assert linear.parameters == pytest.approx(dict(pi=4, gamma=6, beta=64 / 6))
    assert linear.std["lambda"] == approx(0.4)
    assert pea.linearize(model, {"beta": 1.0}).steady_state["lambda"] == approx(3)
    assert jax.grad(lambda x: pea.linearize(model, {"pi": x}).steady_state["lambda"])(
        2.0
    ) == approx(12)


def test_shock_blocks_add_up_and_overwrite(read):
    head = "var x; varexo a b c d; model(linear); x = a + b + c + d; end; shocks; var d = 9; end;"
    model = read(f"""{head}
        shocks(overwrite); var a; stderr 2; var b = 9; var b, a = 3; end;
        shocks; var c; stderr 1; corr a, c = -0.25; var d; periods 1:2; values 5; end;""")
    assert pea.linearize(model).std["x"] == approx(np.sqrt(14 + 2 * 3 - 2 * 0.5))
    changes = {"stderr.d": 1.0, "corr.a.b": 0.0, "corr.a.c": 0.0}
    assert pea.linearize(model, changes).std["x"] == approx(np.sqrt(15))


def test_names_and_what_estimation_needs_are_kept(read):
    model = read("""
        VAR x $x_{\\%}$ (long_name='gap; in %', unit='pp'), y; varexo e u; parameters rho;
        rho = 0.5; model; x = rho*x(-1) + e; y = x + u; end;
        shocks; var y; stderr 0.1; end;
        stoch_simul;
        estimated_params; rho, 0.6, 0, 1, beta_pdf, 0.5, 0.2;
        stderr e, 0.01; corr u, e, , -1, 1; end;
        varobs y, x;""")
    assert (model.labels, model.tex, model.varobs) == (
        {"x": "gap; in %"},
        {"x": "x_{\\%}"},
        ("y", "x"),
    )
    assert model.estimated_params == {
        "rho": (0.6, 0, 1, "beta_pdf", (0.5, 0.2)),
        "stderr.e": (0.01, None, None, None, ()),
        "corr.e.u": (None, -1, 1, None, ()),
    }
    assert model.measurement_errors == {"y": 0.1}


@pytest.mark.parametrize("triangle", ["4 (-1/2); 1e+0", "4; -0.5, (2 - 1)"])
def test_the_old_form_of_the_covariance(read, triangle):
    model = read(f"var x; varexo a b; model; x = a + b; end; Sigma_e = [{triangle}];")
    assert pea.linearize(model).std["x"] == approx(2)
