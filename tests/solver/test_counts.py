"""What decides the speed, and can be counted."""

import jax
import pytest
from economies import GENERAL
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


@pytest.mark.parametrize(("model", "most"), [(pea.models.growth(), 4000), (GENERAL, 5800)])
def test_the_program_of_a_solve_stays_small(model, most, monkeypatch):
    # A transformation adds the verdict's simulation. Outside one, that is a program of its own.
    assert program_size(model) < 1.25 * most
    monkeypatch.setattr("jaxpea.solver.run.judged", lambda found, *_: found)
    assert program_size(model) < most


def test_the_program_does_not_grow_with_the_countries():
    ten, hundred = (program_size(pea.models.multicountry(n)) for n in (10, 100))
    assert hundred < 1.1 * ten


def test_the_default_solves_take_few_iterations(growth, irreversible):
    assert (growth.iterations, irreversible.iterations) == (3, 2)
