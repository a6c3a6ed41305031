import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import GENERAL, euler_errors

import jaxpea as pea
from jaxpea.solver.messages import explain

GROWTH = pea.models.growth()

pytestmark = pytest.mark.filterwarnings("ignore:This query leaves")


def test_a_hard_calibration_solves_unaided():
    solution = pea.solve(GROWTH, dict(gamma=20, sigma=0.1, rho=0.9))
    assert euler_errors(solution)[0] < -3


def test_shocks_too_large_for_the_default_method_are_met_by_the_second_attempt():
    solution = pea.solve(GROWTH, {"sigma": 0.4, "rho": 0.99})
    assert isinstance(solution.psi, pea.Network)
    assert euler_errors(solution)[0] < -3.5


def test_the_homotopy_from_full_depreciation_arrives(growth):
    solution = pea.solve(GROWTH, homotopy={"delta": 1.0})
    assert solution.iterations > growth.iterations + 5
    np.testing.assert_allclose(solution.simulate(100)["c"], growth.simulate(100)["c"], rtol=1e-9)


def test_a_start_at_the_solution_takes_one_step_and_a_start_nearby_finds_the_same(growth):
    assert pea.solve(GROWTH, start=growth).iterations == 1
    direct, warm = (pea.solve(GROWTH, {"delta": 0.05}, start=s) for s in (None, growth))
    np.testing.assert_allclose(warm.simulate(100)["c"], direct.simulate(100)["c"], rtol=1e-9)
    with pytest.raises(pea.InputError, match="another kind of model"):
        pea.solve(pea.models.burnside(), start=growth)


def test_refine_meets_its_error_or_says_that_it_did_not():
    rough = pea.solve(GROWTH, psi=pea.Polynomial(2))
    refined = pea.refine(rough, error=1e-8)
    assert refined.psi.degree == 3 and euler_errors(refined)[0] < -8
    with pytest.warns(pea.AccuracyWarning, match=r"not 1.0e-14, after 1 step"):
        assert pea.refine(rough, error=1e-14, max_steps=1).psi.degree == 3


def test_selection_adds_only_the_term_that_predicts():
    model = pea.Model(
        lambda p, now, lag, shock, E: [now.v - 1 - E.payoff, now.x - 0.5 * lag.x - shock.e],
        lambda p, now, lead: dict(payoff=0.01 * lead.x[0] ** 2 + lead.x[1]),
        steady_state=dict(v=0, x=np.zeros(2)),
        shocks=dict(e=pea.Normal(std=0.1, shape=2)),
    )
    refined = pea.refine(pea.solve(model, psi=pea.Polynomial(1)), error=1e-10, select=True)
    assert refined.psi.powers == ((0, 0), (1, 0), (0, 1), (2, 0))


def test_the_iteration_limit_has_its_status_and_nothing_comes_of_it():
    with pytest.raises(pea.SolveError, match=r"limit of 1 .*'marginal_value'.*max_steps") as caught:
        pea.solve(GROWTH, iteration=pea.Newton(max_steps=1))
    failed = caught.value.result
    assert failed.status == pea.Status.ITERATION_LIMIT and not failed.converged
    assert np.isnan(
        [failed.policy({})["c"], failed.moments().mean["z"], failed.accuracy().log10_max]
    ).all()


def test_a_period_without_a_root_names_its_equation(monkeypatch):
    # As in a heavy model, the first attempt ends early, and resumes when the second fails.
    monkeypatch.setattr("jaxpea.solver.plan._HEAVY_WORK", 0)
    model = pea.Model(
        lambda p, now, lag, shock, E: dict(
            value=now.v - now.x - 0.5 * E.v, root=now.x - jnp.sqrt(1 + shock.e)
        ),
        lambda p, now, lead: dict(v=lead.v),
        steady_state=dict(v=2, x=1),
        shocks=dict(e=pea.Normal()),
    )
    solution = pea.solve(model, throw=False)
    assert solution.status == pea.Status.PERIOD_UNSOLVED
    assert "equation 'root'" in solution.message and "It solves with shocks at" in solution.message


def test_a_price_with_no_finite_value_is_not_called_converged():
    # Risk takes the discount factor above 1, though the steady state exists.
    with pytest.raises(pea.SolveError, match=r"diverges|cannot be solved"):
        pea.solve(pea.models.burnside(gamma=11, sigma=0.1))
    # Here Burnside's series diverges too, but the Euler equation has a negative solution.
    with pytest.raises(pea.SolveError, match=r"is spurious.*'payoff'"):
        pea.solve(pea.models.burnside(gamma=6, rho=0.7))


def test_a_fit_that_its_own_simulation_leaves_far_behind_is_not_converged():
    def solved(width):
        points = pea.Grid({"k": (38 - width, 38 + width), "z": (-0.3, 0.3)})
        return pea.solve(GROWTH, {"sigma": 0.02}, psi=pea.Polynomial(1), points=points, throw=False)

    narrow = solved(0.1)
    assert narrow.status == pea.Status.RUNS_AWAY and "widen" in narrow.message
    with pytest.warns(pea.AccuracyWarning, match="inaccurate"):
        assert solved(20.0).converged


def test_shocks_in_percent_get_the_remedy():
    with pytest.raises(pea.SolveError, match=r"--shock-scale 0.01"):
        pea.solve(GROWTH, {"sigma": 1.0})
    scaled = pea.solve(GROWTH, {"sigma": 1.0, "shock_scale": 0.01})
    assert scaled.moments().std["z"] == pytest.approx(0.01 / np.sqrt(1 - 0.95**2))


def test_a_converged_but_inaccurate_solution_warns():
    with pytest.warns(pea.AccuracyWarning, match="converged but is inaccurate"):
        pea.solve(GROWTH, dict(sigma=0.1, gamma=5), psi=pea.Polynomial(1))


def test_a_degree_beyond_memory_is_refused_with_its_size():
    with pytest.raises(pea.InputError, match=r"GB.*501,501 terms in 2 arguments"):
        pea.solve(GENERAL, psi=pea.Polynomial(1000))


def test_an_option_of_the_wrong_kind_is_refused():
    with pytest.raises(pea.InputError, match=r"like pea.Polynomial\(3\)"):
        pea.solve(GENERAL, psi="chebyshev")


def test_nan_is_never_converged():
    gammas = jnp.array([2.0, jnp.nan])
    status = jax.vmap(lambda g: pea.solve(GROWTH, {"gamma": g}).status)(gammas)
    assert status.tolist() == [pea.Status.CONVERGED, pea.Status.INVALID_PARAMETERS]


def test_a_failed_solve_under_grad_raises_or_has_a_nan_derivative():
    def steady(rho, throw):
        return pea.solve(GROWTH, {"rho": rho}, throw=throw).policy({})["c"]

    with pytest.raises(pea.SolveError, match="No stable solution"):
        jax.grad(steady)(1.1, True)
    assert np.isnan(jax.grad(steady)(1.1, False))


@pytest.mark.parametrize(
    ("rate", "advice"), [(0.8, "lets the search go on"), (1, "unlikely to help")]
)
def test_more_time_is_advised_only_while_the_changes_fall(growth, rate, advice):
    outcome = growth._found.outcome._replace(status=pea.Status.TIME_LIMIT, iterations=30)
    found = growth._found._replace(outcome=outcome, history=rate ** np.arange(30))
    assert advice in explain(found, growth._choices.taken_route)


@pytest.mark.parametrize(("misfit", "doubt"), [(1e-6, "model is in"), (0.2, "solver is in")])
def test_an_unsolved_period_is_laid_to_the_model_only_under_a_psi_that_fits(growth, misfit, doubt):
    failure = dict(status=pea.Status.PERIOD_UNSOLVED, fault=0, reached=0.0, misfit=misfit)
    found = growth._found._replace(outcome=growth._found.outcome._replace(**failure))
    assert doubt in explain(found, growth._choices.taken_route)


def test_a_close_fit_whose_simulation_has_no_roots_is_a_failure():
    """The grid lies where the root exists, and the economy often leaves it."""
    model = pea.Model(
        lambda p, now, lag, shock, E: dict(
            value=now.v - now.z - 0.5 * E.v,
            root=now.x**2 - 1 - now.z,
            process=now.z - 0.95 * lag.z - 0.25 * shock.e,
        ),
        lambda p, now, lead: dict(v=lead.v + 1e-6 * lead.x),
        steady_state=dict(v=0.0, x=1.0, z=0.0),
        shocks=dict(e=pea.Normal()),
    )
    options = dict(psi=pea.Polynomial(2), points=pea.Grid(dict(z=(-0.1, 0.1))))
    solution = pea.solve(model, **options, throw=False)
    assert solution.status == pea.Status.PERIOD_UNSOLVED and "'root'" in solution.message
