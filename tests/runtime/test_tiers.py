"""Programs start in NumPy, are compiled when that pays, and pass through every transformation."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import approx, burnside_price

import jaxpea as pea
from jaxpea.runtime.compilation import Compiled
from jaxpea.runtime.tiers import staged, tiered


@pytest.fixture
def compiled(monkeypatch):
    """The names of the programs that go to XLA."""
    names, call = [], Compiled._on_values

    def noting(program, *arguments):
        names.append(program.__name__)
        return call(program, *arguments)

    monkeypatch.setattr(Compiled, "_on_values", noting)
    return names


def cosines():
    @tiered("steps")
    def iterated(x, *, steps):
        return jax.lax.scan(lambda x, _: (jnp.cos(x), None), x, length=steps)[0]

    return iterated


DOTTIE = 0.7390851332151607


def test_a_short_run_is_compiled_only_after_many_calls_and_a_long_one_at_once(compiled):
    program = cosines()
    assert program(1.0, steps=1000) == approx(DOTTIE) and not compiled
    assert all(program(1.0, steps=1000) == approx(DOTTIE) for _ in range(100)) and compiled
    compiled.clear()
    assert program(1.0, steps=10**6) == approx(DOTTIE) and compiled == ["iterated"]


def test_stages_become_one_program_only_once_they_have_paid_for_it(compiled):
    stage = cosines()

    @staged(work=lambda x: 1)
    def twice(x):
        return stage(stage(x, steps=100), steps=100)

    assert all(twice(1.0) == approx(DOTTIE) for _ in range(10)) and not compiled
    assert all(twice(1.0) == approx(DOTTIE) for _ in range(200))
    assert compiled[-1] == "twice"


def test_the_first_ten_solves_compile_nothing(compiled):
    model = pea.models.burnside()
    prices = [pea.solve(model, {"gamma": g}).policy({})["v"] for g in np.linspace(2, 2.5, 10)]
    assert set(compiled) <= {"_block"} and prices[-1] == approx(burnside_price(0.0179), rel=1e-9)


def test_derivatives_of_every_kind_need_no_compiler(compiled):
    def plain(x, y):
        return {"a": jnp.sin(x) @ x * y, "count": (x > 0).sum(), "still": jnp.sqrt(0 * y)}

    def through(function):
        return lambda x: function(x, 2.0)["a"] + function(x, 2.0)["still"]

    x, ours, theirs = np.array([0.3, -1.0]), through(tiered()(plain)), through(plain)
    for transformation in (jax.grad, jax.jacfwd, jax.jacrev, jax.hessian):
        np.testing.assert_allclose(transformation(ours)(x), transformation(theirs)(x), rtol=1e-12)
    assert not compiled
    pullback = jax.jit(jax.vjp(ours, x)[1])
    np.testing.assert_allclose(pullback(1.0)[0], jax.grad(theirs)(x), rtol=1e-12)


def test_a_first_solve_and_its_results_compile_only_the_draws(compiled, tmp_path):
    text = (Path(__file__).parents[2] / "examples" / "growth.mod").read_text()
    (tmp_path / "unseen.mod").write_text(text)
    solution = pea.solve(pea.load(tmp_path / "unseen.mod"))
    solution.moments(), solution.accuracy(), solution.irf("e"), solution.simulate(50)
    assert set(compiled) <= {"_block"}


def test_a_new_horizon_does_not_trace_the_period_again(growth, monkeypatch):
    path, response = growth.simulate(1100), growth.irf("e", periods=3)
    monkeypatch.setattr("jaxpea.dynamics.simulation.solve_period", None)
    np.testing.assert_allclose(growth.simulate(7)["k"], path["k"][:7], rtol=1e-12)
    assert growth.irf("e", periods=70)["k"][0] == approx(float(response["k"][0]))
