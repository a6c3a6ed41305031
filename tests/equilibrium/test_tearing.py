import jax.numpy as jnp
import numpy as np
from economies import approx
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea
from jaxpea.equilibrium.inversion import Inversion
from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.program import Program

# Each keeps a positive number positive, so any chain of them is defined.
STEPS = [
    lambda x, y: x + y,
    lambda x, y: y + x,
    lambda x, y: x * y,
    lambda x, y: x / y,
    lambda x, y: y / x,
    lambda x, y: jnp.exp(-x),
    lambda x, y: jnp.log(1 + x),
    lambda x, y: y - (-x),
]


@given(st.lists(st.sampled_from(STEPS), max_size=4), st.floats(0.5, 2), st.floats(0.5, 2))
def test_a_formula_undoes_any_chain_of_operations(steps, x, y):
    def chain(x, y):
        for step in steps:
            x = step(x, y)
        return x

    program = Program(
        lambda i: {"g": chain(i["now"]["x"], i["now"]["y"]) - i["now"]["value"]},
        {"now": Layout.of(dict(x=0.0, y=0.0, value=0.0))},
    )
    formula = Inversion.of(program, "x", "g")
    assert formula({"now": dict(y=y, value=chain(x, y))}) == approx(x, rel=1e-9)


def test_the_constrained_growth_model_leaves_two_unknowns_of_six():
    tearing = pea.models.irreversible_growth()._structure.tearing
    assert [formula.variable for formula in tearing.head] == ["z", "y"]
    assert tearing.unknowns.names == ("c", "k")


def test_a_coefficient_that_may_be_zero_is_never_divided_by():
    model = pea.Model(
        lambda p, now, lag, shock, E: [
            p.a * now.x + now.y - shock.e - p.a * lag.x,
            now.x + p.a * now.y - 0.5 * E.x - 2 * shock.e,
        ],
        lambda p, now, lead: dict(x=lead.x),
        parameters=dict(a=0.0),
        steady_state=dict(x=0, y=0),
        shocks=dict(e=pea.Normal()),
    )
    now = pea.solve(model).policy({"x": 0.3}, {"e": 1.0})
    np.testing.assert_allclose([now["x"], now["y"]], [2, 1], atol=1e-9)
