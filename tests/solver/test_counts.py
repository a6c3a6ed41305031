"""What decides the speed, and can be counted."""

import jax
import pytest
from economies import GENERAL, approx, present_value
from jax.extend.core import ClosedJaxpr, Jaxpr

import jaxpea as pea


def operations(jaxpr):
    inner = (
        getattr(x, "jaxpr", x)
        for step in jaxpr.eqns
        for x in jax.tree.leaves(step.params)
        if isinstance(x, ClosedJaxpr | Jaxpr)
    )
    return len(jaxpr.eqns) + sum(map(operations, inner))


def program_size(model):
    return operations(jax.make_jaxpr(lambda: pea.solve(model).coefficients)().jaxpr)


@pytest.mark.parametrize(
    ("model", "search", "whole"), [(pea.models.growth(), 4500, 5700), (GENERAL, 5800, 8400)]
)
def test_the_program_of_a_solve_stays_small(model, search, whole):
    # The spot check and the verdict's simulation each hold one more copy of a period.
    jaxpr = jax.make_jaxpr(lambda: pea.solve(model).coefficients)().jaxpr
    (stages,) = (x.params["jaxpr"] for x in jaxpr.eqns if x.params.get("name") == "search_from")
    searching = [x for x in stages.eqns if x.params.get("name") != "spot_check"]
    assert operations(stages.jaxpr.replace(eqns=searching)) < search
    assert operations(jaxpr) < whole


def test_the_program_does_not_grow_with_the_countries():
    ten, hundred = (program_size(pea.models.multicountry(n)) for n in (10, 100))
    assert hundred < 1.1 * ten


def test_the_default_solves_take_few_iterations(growth, irreversible):
    assert (growth.iterations, irreversible.iterations) == (3, 2)


def sectors(count):
    """A .mod file of so many growth models, each of which feels its neighbour's output."""
    names = " ".join(f"c{i} k{i} z{i} y{i}" for i in range(count))
    equations = "".join(
        f"""1/c{i} = 0.99/c{i}(+1) * (0.36*y{i}(+1)/k{i} + 0.975);
        y{i} = exp(z{i}) * k{i}(-1)^0.36;
        c{i} + k{i} = y{i} + 0.975*k{i}(-1);
        z{i} = 0.9*z{i}(-1) + 0.01*(y{(i + 1) % count}(-1) - 3.7) + e;"""
        for i in range(count)
    )
    guesses = "".join(f"c{i} = 2.7; k{i} = 38; y{i} = 3.7;" for i in range(count))
    return f"""var {names}; varexo e; model; {equations} end;
        initval; {guesses} end; shocks; var e; stderr 0.01; end;"""


@pytest.mark.parametrize(("count", "most"), [(1, 13_000), (15, 26_000)])
def test_the_lowered_program_of_a_solve_follows_the_size_of_the_model(count, most, tmp_path):
    (tmp_path / "sectors.mod").write_text(sectors(count))
    model = pea.load(tmp_path / "sectors.mod")
    program = jax.jit(lambda: pea.solve(model, psi=pea.Polynomial(1)).coefficients).lower()
    assert program.as_text().count("stablehlo.") < most


def test_a_linear_model_needs_no_iteration_and_has_its_closed_form():
    solution = pea.solve(present_value(dict(e=pea.Normal())))
    assert solution.iterations == 0 and "linear" in solution.message
    assert solution.policy({"x": 2.0}, {"e": 1.0})["v"] == approx(2 / (1 - 0.9 * 0.5))
    assert solution.accuracy().log10_max < -13
