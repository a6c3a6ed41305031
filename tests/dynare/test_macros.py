import pytest

import jaxpea as pea


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("1 + 2*3^2 - -4/8", 19.5),
        ("sum(1:2:7) + length([1:3])", 17),
        ("[10, 20, 30][2] + length([10, 20, 30][2:3])", 22),
        ('(real) ("1" + "2345"[2:3])', 134),
        ("sum([i*j for (i, j) in [1, 2]*[3, 4] when i < 2])", 7),
        ("sum([i in 1:6 when mod(i, 2) == 0])", 12),
        ("sum(([1, 2] | [2, 3]) - ([3, 4] & [3]))", 3),
        ('(real) (2 in [1, 2] && !isempty("a") || 1/0)', 1),
        ('(real) defined(nothing) + (real) isstring("a") + round(2.5)', 4),
    ],
)
def test_macro_expressions(value, expression, expected):
    assert value(f"a = @{{{expression}}};") == expected


def test_directives_choose_and_repeat(value):
    text = """
@#ifndef n
  @#define n = 2  // the default
@#endif
@#define square(x) = \\\\
   x^2
a = 0
@# for i in 1:n when i != 3
  @#if i == 1
    + 100
  @#elseif i == 2
    + @{square(i)}
  @#else
    + 1000
  @#endif
@# endfor
;"""
    assert value(text) == 104
    assert value(text, defines={"n": "2+2"}) == value(text, defines={"n": 4}) == 1104


def test_an_old_loop_over_a_bracketed_range_runs_through_it(value):
    assert value("@#define lags = [1:3]\na = 0\n@#for i in lags\n + @{i}\n@#endfor\n;") == 6


def test_an_error_keeps_its_place_through_includes_and_substitutions(read):
    beside = {"part.inc": '@#define long = "1 + 2 + 3"\nmodel;\n  x = @{long} + betta;\nend;\n'}
    with pytest.raises(pea.InputError, match=r"^part.inc:3:17: unknown name 'betta'.*'beta'"):
        read('var x; parameters beta;\n@#include "part.inc"\n', beside=beside)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("@#if 1\n", r"m.mod:1:\d+: @#if is never closed"),
        ("\n@#endfor\n", "m.mod:2.*has no @#for"),
        ("@#if typo\n@#endif", "unknown macro variable 'typo'.*-D"),
        ('@#error "no " + "way"', "@#error: no way"),
        ("@#defin x = 1", "Did you mean 'define'"),
        ('@#include "m.mod"', "include itself"),
        ('@#include "nowhere.inc"', "was not found"),
        ("@#define x = 1:1e12", "limit of 500,000 steps"),
        ("@#for i in 1:9000\n@#for j in 1:9000\n@#endfor\n@#endfor", "limit of 500,000 steps"),
        ('@#define s = "ab"\n@#for i in 1:99\n@#define s = s + s\n@#endfor', "limit"),
        ("@#define s = [1]\n@#for i in 1:99\n@#define s = [s, s]\n@#endfor", "limit"),
        ("@#define f(x) = f(x)\n@{f(1)}", "nest deeper"),
        ("@#if 1\n" * 200 + "@#endif\n" * 200, "nest deeper"),
        ("@#for i in 1:5000\n" + "x" * 1000 + "\n@#endfor", "2,000,000 characters"),
    ],
    ids=lambda text: text[:25],
)
def test_mistakes_and_excess_are_refused(read, text, message):
    with pytest.raises(pea.InputError, match=message):
        read(text)
