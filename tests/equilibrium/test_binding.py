import jax.numpy as jnp
import numpy as np
import pytest

import jaxpea as pea

SEARCH = """var theta q lam kappa x n; varexo e; model;
    kappa/q - lam = 0.9*(exp(x(+1)) - lam(+1)); q = 1/(1 + theta^2); n = 0.9*n(-1) + q*theta;
    kappa = exp(x); x = 0.5*x(-1) + e; {} end;"""
RATE = """var i lam y; varexo e; model; y = y(+1) - i + e; {} end;"""


def binds(model, **values):
    """Whether the only kink binds where these variables, or E, have these values, and others 1."""
    g = model._structure.g
    inputs = {group: {} for group, _ in g.input.values()}
    for group, name in g.input.values():
        inputs[group][name] = np.float64(values.get(name if group == "now" else group, 1))
    (found,) = g.binding(inputs).values()
    return bool(found)


def economy(constraint):
    """v is to be the larger of the exogenous kappa and E j = 0.5 x. It is kappa when x < 0.2."""
    return pea.Model(
        lambda p, now, lag, shock, E: [
            constraint(now, lag, E),
            now.kappa - 0.3 + now.x,
            now.x - 0.5 * lag.x - shock.e,
            now.c - now.v - now.kappa,
        ],
        lambda p, now, lead: dict(j=lead.x),
        steady_state=dict(v=0.3, kappa=0.3, x=0, c=0.6),
        shocks=dict(e=pea.Normal(std=0.3)),
    )


@pytest.mark.parametrize(
    "constraint",
    [
        lambda now, lag, E: now.v - jnp.maximum(E.j, now.kappa),
        lambda now, lag, E: now.v - jnp.maximum(now.kappa, E.j),
        lambda now, lag, E: now.v + jnp.minimum(-E.j, -now.kappa),
        lambda now, lag, E: now.v + jnp.minimum(-now.kappa, -E.j),
        lambda now, lag, E: jnp.minimum(now.v - E.j, now.v - now.kappa),
        lambda now, lag, E: jnp.minimum(now.v - now.kappa, now.v - E.j),
        lambda now, lag, E: pea.complementary(now.v - now.kappa, now.v - E.j),
    ],
)
def test_each_way_to_write_a_floor_binds_in_the_same_states(constraint):
    model = economy(constraint)
    for x in (-0.5, 0.19, 0.21, 1.0):
        assert binds(model, x=x, kappa=0.3 - x, E=x / 2, v=max(0.3 - x, x / 2)) == (x < 0.2)


def test_the_share_of_binding_periods_is_that_in_which_the_floor_holds():
    solution = pea.solve(economy(lambda now, lag, E: now.v - jnp.maximum(E.j, now.kappa)))
    # x is normal with variance 0.12, and so below 0.2 with this probability.
    assert solution.moments().binding["equation 1"] == pytest.approx(0.7181, abs=0.01)


@pytest.mark.parametrize(
    ("sides", "chosen"),
    [
        (lambda now, lag, E: (1.0, now.kappa), "kappa"),
        (lambda now, lag, E: (now.kappa, now.c), "c"),
        (lambda now, lag, E: (lag.x, now.c), "c"),
        (lambda now, lag, E: (now.c, E.j), "E"),
    ],
    ids=["constant", "exogenous", "lag", "endogenous"],
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_bound_is_the_side_that_is_less_of_a_choice(sides, chosen, order):
    model = economy(lambda now, lag, E: now.v - E.j - jnp.maximum(*sides(now, lag, E)[::order]))
    assert binds(model, **{chosen: 0})
    assert not binds(model, **{chosen: 2})


def test_between_equal_sides_the_first_is_the_bound():
    assert binds(economy(lambda now, lag, E: E.j - jnp.maximum(now.c, now.v)), c=2)
    assert not binds(economy(lambda now, lag, E: E.j - jnp.maximum(now.v, now.c)), c=2)


def test_complementary_overrules_the_structure_and_shares_no_compiled_code_with_minimum():
    stated, inferred = (
        economy(lambda now, lag, E, kink=kink: kink(now.v - E.j, now.v - now.kappa))
        for kink in (pea.complementary, jnp.minimum)
    )
    assert binds(stated, kappa=0)
    assert not binds(inferred, kappa=0)
    assert stated._structure != inferred._structure


def test_complementary_is_the_same_program_as_minimum_where_they_agree():
    stated, inferred = (
        economy(lambda now, lag, E, kink=kink: kink(now.v - now.kappa, now.v - E.j))
        for kink in (pea.complementary, jnp.minimum)
    )
    assert stated._structure == inferred._structure


@pytest.mark.parametrize(
    ("text", "bound", "free"),
    [
        (SEARCH.format("min(theta, lam) = 0;"), dict(theta=0), dict(lam=0)),
        (SEARCH.format("min(lam, theta) = 0;"), dict(theta=0), dict(lam=0)),
        (SEARCH.format("0 = max(-lam, -theta);"), dict(theta=0), dict(lam=0)),
        (SEARCH.format("min(lam, theta*n) = 0;"), dict(theta=0), dict(lam=0)),
        (SEARCH.format("[mcp='lam > 0'] theta = 0;"), dict(lam=0), dict(theta=0)),
        (RATE.format("i = 2*y + lam; min(i, lam) = 0;"), dict(i=0), dict(lam=0)),
        (RATE.format("lam = 2*y; min(i - lam, i) = 0;"), dict(i=0, lam=-1), dict(i=1, lam=1)),
    ],
    ids=["first", "second", "negated", "product", "mcp", "undecided", "rule"],
)
def test_a_complementarity_in_a_mod_file_binds_when_its_slack_is_zero(tmp_path, text, bound, free):
    (tmp_path / "m.mod").write_text(text)
    model = pea.load(tmp_path / "m.mod")
    assert binds(model, **bound)
    assert not binds(model, **free)
