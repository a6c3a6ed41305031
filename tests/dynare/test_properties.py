import contextlib
import random
import re

import numpy as np
import pytest
from economies import ROOT, approx
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpea as pea
from jaxpea.dynare.expressions import Node, apply, number, rewrite, variable
from jaxpea.dynare.separation import separate

texts = st.recursive(
    st.sampled_from(["0.5", "2.0", "3.0", "1.25"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*/"), inner).map(" ".join),
        inner.map("(-{})".format),
        inner.map("-abs({})^-0.5".format),
        st.tuples(inner, inner).map(lambda pair: "max({}, {})".format(*pair)),
    ),
    max_leaves=8,
)


@given(texts)
@settings(max_examples=60)
def test_expressions_mean_what_they_do_in_python(value, text):
    try:
        expected = eval(text.replace("^", "**"))
    except ZeroDivisionError:
        return
    assert value(f"a = {text};") == approx(expected, rel=1e-12)


LEAVES = [variable(name, offset) for name in "xy" for offset in (-1, 0, 1)]
positive = st.recursive(
    st.sampled_from([*LEAVES, number(2)]),
    lambda inner: st.one_of(
        st.tuples(st.sampled_from("+*/"), inner, inner).map(lambda parts: apply(*parts)),
        st.tuples(inner, st.sampled_from([2, -1, 0.3])).map(
            lambda pair: pair[0] ** number(pair[1])
        ),
        inner.map(lambda x: apply("exp", -x)),
        st.tuples(inner, inner).map(lambda pair: apply("sqrt", -pair[0] / -pair[1])),
    ),
    max_leaves=10,
)


@given(positive, positive, st.sets(st.sampled_from(LEAVES)))
@settings(max_examples=300)
def test_separation_keeps_the_value_and_leaves_no_lead_outside(left, right, free):
    def at(node):
        def leaf(n):
            dated = number(1 + LEAVES.index(n) / 7) if n.dated else n
            return number(1.1) if n.op == "steady" else dated

        return rewrite(node, leaf).value

    residual = apply("log", left) - right
    pairs = separate(residual, 0, {leaf for leaf in free if leaf.lead == 0})
    assert all(isinstance(known, Node) and known.lead <= 0 for known, _ in pairs)
    assert np.sum([at(known) * at(phi) for known, phi in pairs]) == approx(at(residual), abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_mangled_file_is_read_or_refused_and_never_crashes(read, seed):
    text = (ROOT / "examples" / "investment_floor.mod").read_text()
    text += "@#for (i, j) in [1:2]*[\"a\"]\nq@{j} = @{i}; set_param_value('rho', 0.9)\n@#endfor\n"
    text += "estimated_params; rho, 0.9, beta_pdf, 0.5, 0.1; end; stoch_simul(order=1);\n"
    tokens, rng = re.findall(r"\w+|\s+|.", text), random.Random(seed)
    junk = [*tokens, "@{", "/*", "...", "\\\\", "'", '"', "1e999", "é", "end;", "(-1)", "(+2)", "#"]
    refused = 0
    for _ in range(150):
        mangled = list(tokens)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(mangled))
            mangled[at : at + rng.randint(0, 2)] = rng.choices(junk, k=rng.randint(0, 2))
        with contextlib.suppress(pea.InputError):
            refused += 1
            read("".join(mangled))
            refused -= 1
    assert 30 < refused < 150
