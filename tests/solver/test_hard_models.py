"""Models that no polynomial solves, against solvers that share no code with jaxpea."""

import json

import jax.numpy as jnp
import numpy as np
from economies import ROOT, approx

import jaxpea as pea
from jaxpea.solver.method import Choices
from jaxpea.solver.run import Task

ANSWERS = json.loads((ROOT / "experiments" / "hard_models" / "answers.json").read_text())


def routes(model, **options):
    plan = Task(model._structure, model._settings(None), Choices(**options)).plan()
    return [attempt.choices.route.name for attempt in plan], plan


def test_the_plan_follows_the_model_and_an_option_replaces_only_its_own_choice():
    taken, plan = routes(pea.models.growth())
    assert taken == ["quick", "network", "quick", "local"]
    assert (plan[0].choices.psi, plan[2].choices.psi) == (None, pea.Polynomial(1))
    assert routes(pea.models.irreversible_growth())[0][:2] == ["quick", "local"]
    taken, plan = routes(pea.models.buffer_stock(), integration=pea.Sobol(32))
    assert taken == ["local", "network", "quick"]
    assert all(attempt.choices.integration == pea.Sobol(32) for attempt in plan)


def test_vacancies_stop_in_a_deep_slump():
    """The figures are from time iteration on a fine grid of productivity."""
    solution = pea.solve(pea.models.search())
    now = solution.policy({"n": np.array([0.9, 0.8, 0.5]), "x": np.array([-0.04, -0.06, -0.1])},
                          {"e": np.array([-1.0, 0, 0])})  # fmt: skip
    assert now["theta"][:2] == approx([0.12782, 0.015309], abs=5e-4)
    assert now["theta"][2] == 0 and now["lam"][2] > 0


def heaton_lucas():
    aggregate = np.array([
        [0.3932, 0.2245, 0.0793, 0.0453],
        [0.3044, 0.3470, 0.0425, 0.0484],
        [0.0484, 0.0425, 0.3470, 0.3044],
        [0.0453, 0.0793, 0.2245, 0.3932],
    ])  # fmt: skip
    economy = [[0.9904, 0.1402], [1.0470, 0.1437], [0.9904, 0.1561], [1.0470, 0.1599]]

    def equations(p, now, lag, shock, E):
        growth, dividend = shock.economy
        weights, sides = now.c**1.5, jnp.array([1, -1])
        wealth = lag.s * (now.ps + dividend) + lag.b / growth
        return dict(
            growth=now.g - growth,
            dividend=now.d - dividend,
            goods=now.c.sum() - 1 - dividend,
            budget=now.c[0] + now.ps * now.s + now.pb * now.b - shock.share - wealth,
            tree=pea.complementary(0.5 + sides * (now.s - 0.5), 1 - weights * E.tree / now.ps),
            bond=pea.complementary(0.05 + sides * now.b, 1 - weights * E.bond / now.pb),
        )

    def expectations(p, now, lead):
        discount = 0.95 * (lead.g * lead.c) ** -1.5
        return dict(tree=discount * lead.g * (lead.ps + lead.d), bond=discount)

    return pea.Model(
        equations,
        expectations,
        steady_state=dict(c=[0.575, 0.575], s=0.5, b=0.0, ps=2.4, pb=0.92, g=1.0187, d=0.15),
        shocks=dict(
            economy=pea.MarkovChain(economy, aggregate / aggregate.sum(axis=1, keepdims=True)),
            share=pea.MarkovChain([0.3772, 0.6228], [[0.7423, 0.2577], [0.2577, 0.7423]]),
        ),
    )


def test_a_portfolio_that_only_risk_determines():
    solution, answer = (
        pea.solve(heaton_lucas(), psi=pea.Piecewise([56, 5])),
        ANSWERS["heaton_lucas"],
    )
    for row in answer["policy"]:
        now = solution.policy(row["states"], row["shocks"])
        for name in ("ps", "pb", "s"):
            spread = answer["statistics"][f"std({name})"]["value"]
            assert now[name] == approx(row["values"][name], abs=0.01 * spread)


def test_a_local_psi_needs_no_state():
    """McCall's reservation wage, for offers that are uniform on (0, 1)."""
    model = pea.Model(
        lambda p, now, lag, shock, E: dict(value=now.v - jnp.maximum(shock.w / 0.1, 0.9 * E.v)),
        lambda p, now, lead: dict(v=lead.v),
        steady_state=dict(v=5.0),
        shocks=dict(w=pea.Uniform()),
    )
    refused = pea.solve(model, psi=pea.Piecewise()).policy({}, {"w": 0.0})["v"]
    assert 0.1 * refused == approx((1 - np.sqrt(1 - 0.9**2)) / 0.9, rel=1e-3)


def test_a_ramsey_plan_recovers_from_knots_without_a_solution():
    """With this seed, the box reaches spending so high that at first no period follows it."""
    solution = pea.solve(pea.models.optimal_taxation(), psi=pea.Piecewise([13, 13, 7]), seed=5)
    answer = ANSWERS["optimal_taxation"]
    for row in answer["policy"]:
        name, wanted = next(iter(row["values"].items()))
        spread = answer["statistics"][f"std({name})"]["value"]
        now = solution.policy(row["states"], row["shocks"])
        assert now[name] == approx(wanted, abs=0.05 * spread)
