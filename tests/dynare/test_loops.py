"""A loop that will not end is refused long before the limit on all work, and honest ones run."""

import math

import pytest

import jaxpea as pea
from jaxpea.dynare import limits


def test_an_endless_loop_is_refused_at_its_line(value):
    with pytest.raises(pea.InputError, match=r"m.mod:3:1: this loop passes the limit of 300,000"):
        value("a = 0.5;\nwhile 1\na = a + 0;\nend")


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("k = a;\nwhile k < 1\nk = k*a;\nend", "this loop passes"),
        ("while 1\ntry\nerror('no');\ncatch\nend\nend", "this loop passes"),
        ("while 1\nk = fzero(@(k) k^2 - 2, 1);\nend", "this loop passes"),
        ("while 1\nshocks; var e = 1; end;\nend", "this loop passes"),
        ("for i = 1:1e6\nk = i;\nend", "the 1,000,000 passes of this loop would"),
        ("for i = 1:900\nfor j = 1:900\nend\nend", "the 900 passes of this loop would"),
        ("k = arrayfun(@(i) i + 1, 1:1e6);", "the 1,000,000 passes of this loop would"),
        ("k = twice(30);", "this recursion passes"),
    ],
    ids=lambda text: text[:24],
)
def test_a_loop_is_refused_without_spending_the_whole_budget(value, monkeypatch, code, message):
    monkeypatch.setattr(limits, "MATLAB_LOOP_STEPS", 20_000)
    twice = "function y = twice(n)\ny = 1;\nif n > 0\ny = twice(n - 1) + twice(n - 1);\nend\nend"
    with pytest.raises(pea.InputError, match=message):
        value(f"a = 0.5;\n{code}", beside={"twice.m": twice})


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("s = 0;\nfor i = 1:60000\ns = s + 1/i^2;\nend\na = s;", math.pi**2 / 6 - 1 / 60000.5),
        (
            "k = 0; i = 0;\nwhile i < 9000\nk = 0.999*k + 1; i = i + 1;\nend\na = k;",
            1000 * (1 - 0.999**9000),
        ),
        ("a = 0; i = 0;\nwhile i < 3000\ni = i + 1;\na = 0.001*i;\nend", 3),
        ("for i = 1:100\nk = fsolve(@(k) k^2 - i, 1);\nend\na = k;", 10),
    ],
    ids=["for", "while", "a parameter", "fsolve"],
)
def test_long_loops_that_end_give_their_value(value, code, expected):
    assert value(code) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        "@#for i in 1:2000\n// @{i} @{i}\n@#endfor",
        "@#for i in 1:200\n// @{unknown}\n@#endfor",
        "@#define f(n) = n < 1 || (f(n - 1) && f(n - 1))\n@#define y = f(22)",
    ],
    ids=["substitutions", "failures in comments", "recursion"],
)
def test_all_the_work_of_a_macro_loop_counts(read, monkeypatch, text):
    monkeypatch.setattr(limits, "MACRO_STEPS", 15_000)
    with pytest.raises(pea.InputError, match="macro expansion passes the limit"):
        read(text)
