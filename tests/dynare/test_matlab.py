import contextlib
import random
import re

import numpy as np
import pytest
import scipy.io
from economies import approx
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxpea as pea
from jaxpea.dynare import limits
from jaxpea.dynare.expressions import Node, number
from jaxpea.dynare.formulas import Unknowable, Version
from jaxpea.dynare.matlab import library  # noqa: F401
from jaxpea.dynare.matlab.folders import Folders
from jaxpea.dynare.matlab.machine import Machine
from jaxpea.dynare.matlab.statements import Leave
from jaxpea.dynare.matlab.values import Unknown, each, numbers_of
from jaxpea.dynare.source import Place

PLACE = Place("m.m", 1)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The value of `x` after some code."""
    empty = tmp_path_factory.mktemp("empty")

    def after(code, folder=empty, **variables):
        machine = Machine(Folders(folder, {}), PLACE)
        machine.memory.scopes[0].variables |= variables
        with np.errstate(all="ignore"):
            machine.script(machine.parsed(code))
        x = machine.memory.get("x")
        return numbers_of(x) if isinstance(x, np.ndarray) else x

    return after


def as_parameters(array):
    return each(lambda x: Node("version", value=Version("p", number(x), PLACE)), array)


PROGRAMS = [
    ("x = -2^-1^2 + 2^3^2;", 63.75),
    ("x = [1 -2 - 3, 4' (5)];", [[1, -5, 4, 5]]),
    ("x = 1...\n + 2; % 3", 3),
    ("x = any(~isfinite([1 2; Inf 3]), 'all');", 1),
    ("x = 1:2:3+4;", [[1, 3, 5, 7]]),
    ("x = numel(0:0.1:0.3) + ~0 + (1 < 2 < 3) + (1 | 0 & 0);", 7),
    ("x = []; x(3) = 1; x(2, :) = 4:6; x(:, 1) = [];", [[0, 1], [5, 6]]),
    ("x = [1 2\n3 4]; x = x(:)'; x(x > 2) = 0; x(end + 1) = x(end - 1);", [[1, 0, 2, 0, 2]]),
    ("s.a.b = 2; s.('c'){2} = [3 4]; t(2).v = 5; x = s.a.b + s.c{end}(2) + t(2).v;", 11),
    ("x = 0; for v = [1 2; 3 4], x = 10*x + v(2); end", 34),
    ("x = 0; while true, x += 1; if x != 3, continue; endif; break; end", 3),
    ("switch 'b', case 'a', x = 1; case {'b', 'c'}, x = 2; otherwise, x = 3; end", 2),
    ("try, error('my:id', 'no %d', 3); catch e, x = strcmp(e.message, 'no 3'); end", 1),
    ("k = 2; f = @(y) k*y; k = 5; x = f(3) + feval('sqrt', 4);", 8),
    (
        "[~, x] = f(1, 2, 3);\nfunction [a, b] = f(c, varargin)\nb = nargin + varargin{2};\nend",
        6,
    ),
    ("global g\ng = 1; f; f(); x = g;\nfunction f\nglobal g\ng = 2*g;\nend", 4),
    (
        "n = {'a', 'bb'}; for i = 1:2, eval([n{i} ' = ' int2str(i) ';']); end; x = a + eval('bb');",
        3,
    ),
    ("n = char('a', 'bb'); x = strmatch('bb', n, 'exact') + length(deblank(n(2, :)));", 4),
    ("x = str2double(sprintf('%d.%s', 3, '25')) + str2num(num2str(pi));", 6.3916),
    (
        "[m, i] = max([3 9 2]); [r, c] = size(zeros(2, 5)); x = [m i r c find([0 0 1])];",
        [[9, 2, 2, 5, 3]],
    ),
    ("x = cellfun(@numel, {1, 'abc'}) + arrayfun(@(v) v^2, 1:2);", [[2, 7]]),
    (
        "x = [mod(-1, 3) rem(-1, 3) round(-2.5) fix(2.7) ceil(2.1) factorial(5)];",
        [[2, -1, -3, 2, 3, 120]],
    ),
    ("x = norminv(normcdf(0.3)) + gamma(0.5)^2 - pi;", 0.3),
    ("x = fzero(@(y) y^2 - 2, 1) * csolve(@(y, c) y^2 - c, 1, [], 1e-8, 99, 2);", 2),
    (
        "x = fsolve(@(y) [y(1)*y(2) - 6; y(1) - y(2) - 1], [4 1], optimset('Display', 'off'));",
        [[3, 2]],
    ),
    ("x = integral(@(y) y.^2, 0, 3) + fminbnd(@(y) (y - 1)^2, -5, 5);", 10),
    ("a = 2; save kept a; clear all; load kept; x = a + exist('b', 'var');", 2),
    ("%{\nx = 1\n%}\nx = 2;\ny = 1 +* 2;\nz = rand; plot(z)", 2),
]


@pytest.mark.parametrize(("code", "expected"), PROGRAMS, ids=lambda x: str(x)[:20])
def test_programs_give_what_they_do_in_matlab(run, code, expected):
    np.testing.assert_allclose(run(code), np.atleast_2d(expected), rtol=1e-7, strict=False)
    assert run(code).shape == np.atleast_2d(expected).shape


def _both(matlab, python, *parts):
    return st.tuples(*parts).map(
        lambda pairs: (matlab.format(*(x for x, _ in pairs)), python.format(*(x for _, x in pairs)))
    )


_FORMS = [
    ("({} + {})", "({} + {})"),
    ("({} - {}')", "({} - {}.T)"),
    ("({} .* {})", "({} * {})"),
    ("({} * {})", "({} @ {})"),
    ("({} ./ (1 + abs({})))", "({} / (1 + abs({})))"),
    ("(-(2 + cos({})).^-sin({}))", "(-((2 + np.cos({})) ** -np.sin({})))"),
    ("((4*eye(3) + tanh({})) \\ {})", "np.linalg.solve(4*np.eye(3) + np.tanh({}), {})"),
    ("({} / (4*eye(3) + tanh({})))", "({} @ np.linalg.inv(4*np.eye(3) + np.tanh({})))"),
    ("max({}, cumsum({}, 2))", "np.maximum({}, np.cumsum({}, 1))"),
    ("(sum({}) + diag(diag({})))", "(({}).sum(0) + np.diag(np.diag({})))"),
    ("[B(2:end, :); mean({} - {})]", "np.vstack([B[1:], ({} - {}).mean(0)])"),
    (
        "reshape(kron(A(:, 1), max({}))', 3, 3) .* tril({})",
        "np.outer(A[:, 0], ({}).max(0)).T * np.tril({})",
    ),
    (
        "(tanh({})^2 + norm({}, 'fro'))",
        "(np.linalg.matrix_power(np.tanh({}), 2) + np.linalg.norm({}))",
    ),
]
matrices = arrays(float, (3, 3), elements=st.integers(-8, 8).map(lambda n: n / 4))
expressions = st.recursive(
    st.sampled_from([("A", "A"), ("B", "B"), ("A([3 1 2], :)", "A[[2, 0, 1]]")]),
    lambda inner: st.one_of(*(_both(f"({a})", f"({b})", inner, inner) for a, b in _FORMS)),
    max_leaves=6,
)


@given(expressions, matrices, matrices)
@settings(max_examples=120)
def test_matrix_expressions_agree_with_numpy_as_numbers_and_as_formulas(run, texts, A, B):
    expected = eval(texts[1], dict(np=np, A=A, B=B))
    for a in (A, as_parameters(A)):
        np.testing.assert_allclose(
            run(f"x = {texts[0]};", A=a, B=B), expected, rtol=1e-9, atol=1e-9
        )


@pytest.mark.parametrize("seed", range(3))
def test_mangled_code_gives_a_result_or_a_refusal(run, seed, monkeypatch):
    monkeypatch.setattr(limits, "MATLAB_STEPS", 5000)
    rng, programs = random.Random(seed), [re.findall(r"\w+|\s+|.", code) for code, _ in PROGRAMS]
    junk = [*(x for tokens in programs for x in tokens), "1e9", "Inf", "NaN", "[]", "p", "é"]
    values = 0
    for _ in range(400):
        tokens = list(rng.choice(programs))
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(tokens))
            tokens[at : at + rng.randint(0, 1)] = rng.choices(junk, k=rng.randint(0, 1))
        with contextlib.suppress(pea.InputError, Unknowable, Leave):
            x = run("".join(tokens), p=as_parameters(np.ones((1, 1))))
            assert not isinstance(x, Unknown) or x.reason.startswith("m.m:1:")
            values += isinstance(x, np.ndarray)
    assert 80 < values < 380


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("while true, end", "steps"),
        ("for i = 1:1e6, for j = 1:1e6, end, end", "steps"),
        ("x = zeros(1e6);", "array passes"),
        ("x = 1:Inf;", "array passes"),
        ("x(1e12) = 1;", "array passes"),
        ("x = ones(1e5, 1) * ones(1, 1e5);", "array passes"),
        ("x = 'ab'; while 1, x = [x x]; end", "array passes|steps"),
        ("for i = 1:99, x{i} = i*ones(2000); end", "entries in all|steps"),
        ("x = 'eval(x)'; eval(x)", "nest deeper"),
        ("x = f(1);\nfunction y = f(z)\ny = f(z);\nend", "nest deeper"),
    ],
    ids=lambda text: text[:20],
)
def test_excess_is_refused(run, code, message, monkeypatch):
    monkeypatch.setattr(limits, "MATLAB_STEPS", limits.MATLAB_STEPS // 10)
    with pytest.raises(pea.InputError, match=rf"m.m:1:\d+: .*({message})"):
        run(code)


def test_nothing_is_written_and_no_shell_runs(run, tmp_path):
    code = """a = 1; save a.mat a; dlmwrite('b', a); f = fopen('c', 'w'); mkdir d
        system('touch e');\n!touch f\nx = unix('touch g');"""
    assert isinstance(run(code, tmp_path), Unknown)
    assert not list(tmp_path.iterdir())


def test_data_comes_from_mat_and_text_files(run, tmp_path):
    contents = dict(a=np.arange(6.0).reshape(2, 3), s=dict(name="rho", value=7), z=1j)
    scipy.io.savemat(tmp_path / "Data.mat", contents, do_compression=True)
    (tmp_path / "table.txt").write_text("% two rows\n1, 2\n3 4e1\n")
    (tmp_path / "old.mat").write_text("# Created by Octave\n# name: b\n# type: scalar\n0.5\n\n")
    code = (
        "load data a s; load table.txt; t = load('old'); x = a(2, 1) + s.value + table(end) + t.b;"
    )
    assert run(code, tmp_path) == approx(50.5)
    assert "complex" in run("load Data; x = z;", tmp_path).reason
    (tmp_path / "cut.mat").write_bytes((tmp_path / "Data.mat").read_bytes()[:150])
    assert "cut.mat is damaged" in run("x = 1; load cut", tmp_path).reason


@pytest.mark.parametrize("text", ["1,5;2\n3;4,25", "#N/A,2\n3,4", "1,,2\n3,,4", "1 2\n3", ""])
def test_a_doubtful_table_is_not_guessed_at(run, tmp_path, text):
    (tmp_path / "d.csv").write_text(text)
    assert re.search(r"line \d of d.csv|d.csv holds no", run("x = load('d.csv');", tmp_path).reason)
