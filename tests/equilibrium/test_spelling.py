import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from pytest import approx

import jaxpea as pea
from jaxpea.equilibrium import program
from jaxpea.equilibrium.identity import agree, fingerprint, identity_of, is_same_model
from jaxpea.equilibrium.names import Layout

KINKS = {
    "clip": (1, lambda x, y, p: jnp.clip(x, p)),
    "clip twice": (2, lambda x, y, p: jnp.clip(x, -1, y)),
    "clamp": (2, lambda x, y, p: jax.lax.clamp(-1.0, x, 1.0)),
    "abs": (1, lambda x, y, p: abs(x - y)),
    "relu": (1, lambda x, y, p: jax.nn.relu(x)),
    "leaky": (1, lambda x, y, p: jax.nn.leaky_relu(x)),
    "where": (1, lambda x, y, p: jnp.where(x > y, x, y)),
    "where, not": (1, lambda x, y, p: jnp.where(~(x <= y), y, x)),
    "rearranged": (1, lambda x, y, p: jnp.where(y - jnp.exp(x) > -p, jnp.exp(x), y + p)),
    "decimals": (1, lambda x, y, p: jnp.where(x < 3, 0.1 * x, 0.3)),
    "nested": (2, lambda x, y, p: jnp.where(x > 1, 1, jnp.where(x < -1, -1, x))),
    "floor on a cap": (2, lambda x, y, p: jnp.where(x > y, jnp.minimum(x, y + 1), y)),
    "tax": (1, lambda x, y, p: jnp.where(x > y, p * (x - y), 0)),
    "two rates": (1, lambda x, y, p: (x < 0) * (1 + p) * x + (x >= 0) * x),
    "ratio": (1, lambda x, y, p: jnp.where(x / p > 1, p, x)),
    "dummies": (1, lambda x, y, p: (x > y) * x + (1 - (x > y)) * y),
    "sign": (1, lambda x, y, p: x * jnp.sign(x)),
    "heaviside": (1, lambda x, y, p: y * x * jnp.heaviside(x, 0.5)),
    "square": (1, lambda x, y, p: jnp.where(x < 0, p * x**2, 0)),
    "jit": (1, lambda x, y, p: jax.jit(lambda z: jnp.maximum(z, np.full(z.shape, 0.5)))(x)),
}
JUMPS = {
    "step": lambda x, y, p: jnp.where(x > 0, x, 1),
    "nearly": lambda x, y, p: jnp.where(x > 0, x, 1e-12),
    "other limit": lambda x, y, p: jnp.where(x > p, x, y),
    "other function": lambda x, y, p: jnp.where(jnp.sin(x) > y, jnp.cos(x), y),
    "sign": lambda x, y, p: y * jnp.sign(x),
    "zero at a tie": lambda x, y, p: (x > y) * x + (x < y) * y,
    "limits out of order": lambda x, y, p: jnp.where(x > 0, 0, jnp.maximum(x, 1)),
    "guard": lambda x, y, p: jnp.where(x > 0, x * jnp.log(x), 0),
    "pole": lambda x, y, p: jnp.where(x > 0, x * x**-1, 0),
}


def traced(function, shape=()):
    """The program, after a check of its values on a grid that holds every tie."""
    groups = {"now": Layout(("x", "y"), (shape, ())), "p": Layout(("p",), ((),))}
    found = program.Program(lambda i: {"f": function(*i["now"].values(), i["p"]["p"])}, groups)
    x, y, p = (a.ravel() for a in np.meshgrid(np.arange(-4, 8) / 2, [-1, 0, 1.5], [-0.5, 1.0]))
    x = np.add.outer(x, np.arange(np.prod(shape)).reshape(shape))

    def both(x, y, p):
        return found({"now": {"x": x, "y": y}, "p": {"p": p}})["f"], function(x, y, p)

    np.testing.assert_allclose(*jax.jit(jax.vmap(both))(x, y, p), rtol=1e-14, atol=1e-15)
    return found


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_in_any_spelling_keeps_its_values_and_is_no_jump(name):
    count, function = KINKS[name]
    found = traced(function, (2,) if list(KINKS).index(name) % 2 else ())
    assert len(found.kinks) == count and not found.has_jump(["f"])


@pytest.mark.parametrize("name", JUMPS)
def test_sides_that_are_not_known_to_meet_stay_as_written(name):
    found = traced(JUMPS[name])
    assert found.has_jump(["f"]) and len(found.kinks) == (name == "limits out of order")


def test_smooth_functions_that_jax_builds_from_kinks_have_none():
    assert not traced(lambda x, y, p: norm.cdf(x) + jax.nn.softplus(y) + jnp.hypot(x, p)).kinks
    assert not traced(lambda x, y, p: x * abs(p) + jnp.where(p > 0, p, 0)).kinks
    assert len(traced(lambda x, y, p: logsumexp(x), (2,)).kinks) <= 1


def floor(x):
    return jnp.where(x**0.5 - 1 > 0, x**0.5, 1)


FORMS = {
    "equations": lambda: dict(
        equations=lambda p, now, lag, shock, E: [now.x - 0.5 * lag.x - shock.e, now.y - floor(E.x)],
        expectations=lambda p, now, lead: dict(x=1 + lead.x),
    ),
    "expectations": lambda: dict(
        equations=lambda p, now, lag, shock, E: [now.x - 0.5 * lag.x - shock.e, now.y - E.x],
        expectations=lambda p, now, lead: dict(x=floor(1 + lead.x)),
    ),
    "period": lambda: dict(
        state=lambda p, lag, shock: dict(x=0.5 * lag.x + shock.e),
        period=lambda p, x, E: dict(x=x.x, y=floor(E.x)),
        expectations=lambda p, now, lead: dict(x=1 + lead.x),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_model_keeps_the_identity_that_it_had_before_its_kink_was_seen(form, monkeypatch):
    def known():
        model = pea.Model(**FORMS[form](), steady_state=dict(x=0, y=1), shocks={"e": pea.Normal()})
        given = model._structure, jnp.ones(2), jnp.array([0.0, 1.0])
        return model._structure.kinked, identity_of(*given), fingerprint(*given)

    kinked, identity, probe = known()
    monkeypatch.setattr(program, "with_plain_kinks", lambda closed, _: closed)
    monkeypatch.setattr(program, "exact_digest", lambda closed: str(id(closed)))
    was_kinked, old_identity, old_probe = known()
    assert kinked and not was_kinked
    assert is_same_model(identity, old_identity, exact=True) and agree(probe, old_probe, exact=True)
    assert identity["values"] == approx(old_identity["values"])


def test_a_mod_file_has_kinks_in_each_spelling_and_the_slopes_of_dynare_at_a_tie(tmp_path):
    (tmp_path / "m.mod").write_text(
        """var x a b c d f; varexo e; model; x = 0.5*x(-1) + e; a = abs(x); b = x*sign(x);
        c = x*(x > 0); d = 2*x*(x >= 0) + 3*x*(x < 0); f = (x > 1) + (x <= 1)*x; end;
        shocks; var e; stderr 1; end;"""
    )
    model = pea.load(tmp_path / "m.mod")
    g = model._structure.g
    assert len(g.kinks) == 5 and not g.has_jump(g.outputs.names)
    assert pea.linearize(model).impact[1:, 0].tolist() == approx([0, 0, 0, 2, 1])
