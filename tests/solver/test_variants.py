import jax.numpy as jnp
import numpy as np
import pytest
from economies import GENERAL, euler_errors

import jaxpea as pea
from jaxpea.solver import pea_map

GROWTH = pea.models.growth()
MARCET = dict(
    psi=pea.Polynomial(1),
    points=pea.Simulation(periods=5000, burn_in=500, jitter=0),
    integration=pea.RealisedDraw(),
    regression=pea.LeastSquares(),
    iteration=pea.Damped(0.5, tolerance=1e-8),
)
DEN_HAAN = dict(
    psi=pea.Chebyshev(4),
    points=pea.Grid({"k": (30.4, 45.6), "z": (-0.1, 0.1)}),
    integration=pea.GaussHermite(5),
    regression=pea.LeastSquares(logs=True),
    iteration=pea.Damped(1.0),
)

pytestmark = pytest.mark.filterwarnings("ignore:This query leaves")


class Cubes(pea.Psi):
    def features(self, x):
        return jnp.concatenate([jnp.ones(1), x, jnp.outer(x, x)[np.triu_indices(len(x))], x**3])


@pytest.mark.parametrize(
    ("model", "options", "mean"),
    [
        (GROWTH, MARCET, -3.8),
        (GROWTH, DEN_HAAN, -8),
        (GROWTH, dict(psi=pea.Network()), -5),
        (GROWTH, dict(psi=pea.Spline(5), integration=pea.Monomial(5)), -8),
        (GROWTH, dict(psi=Cubes(), integration=pea.Sobol(16), iteration=pea.Anderson()), -6),
        (GENERAL, dict(psi=pea.Polynomial(2), integration=pea.RealisedDraw()), -4),
        (GENERAL, dict(points=pea.Grid(even=True), regression=pea.LeastSquares()), -8),
    ],
    ids=["Marcet", "den Haan", "network", "spline", "own psi", "panel", "general grid"],
)
def test_each_variant_agrees_with_the_default_within_its_own_error(growth, model, options, mean):
    solution = pea.solve(model, **options)
    error = euler_errors(solution)[0]
    assert error < mean
    path = growth.simulate(1000)
    states = {"k": path["k"], "z": path["z"]}
    gap = np.abs(solution.policy(states)["c"] / growth.policy(states)["c"] - 1).mean()
    # An Euler error that persists moves consumption by up to 1 / (1 - β) times as much.
    assert gap < 100 * 10**error


@pytest.mark.parametrize("weights", [None, lambda p, x: (x.k / 38) ** 20])
def test_marcets_fixed_point_solves_the_normal_equations_of_its_own_simulation(weights):
    from jaxpea.dynamics.draws import Use, normal_draws
    from jaxpea.solver.defaults import complete

    options = MARCET | dict(regression=pea.LeastSquares(weights=weights), iteration=pea.Newton())
    solution = pea.solve(GROWTH, **options)
    structure = GROWTH._structure
    method = complete(structure, solution._choices)
    shapes = method.route.draw_shapes(structure, method)
    shocks = normal_draws(0, Use.SOLVE, shapes)[2][0, :, 0]
    path = {
        k: np.asarray(x) for k, x in solution.simulate(len(shocks), shocks={"e": shocks}).items()
    }
    lag_k, k, z, c = path["k"][499:-2], path["k"][500:-1], path["z"][500:-1], path["c"][500:-1]
    phi = 0.99 * path["c"][501:] ** -2 * (0.36 * path["y"][501:] / k + 0.975)
    score = (phi - c**-2) * c**-2 * ((lag_k / 38) ** 20 if weights else 1)
    regressors = np.stack([np.ones_like(z), np.log(lag_k / 38), z])
    assert np.abs(regressors @ score).max() < 1e-6 * np.abs(score).sum()


def test_short_runs_are_accurate_on_a_transition_from_far_away():
    def error(solution):
        now = solution.transition({"k": 5.0}, periods=30)
        x, w = np.polynomial.hermite_e.hermegauss(7)
        lead = solution.policy({"k": now["k"][:, None], "z": 0.0}, {"e": x})
        value = 0.99 * lead["c"] ** -2 * (0.36 * lead["y"] / now["k"][:, None] + 0.975)
        return np.abs((value @ w / w.sum()) ** -0.5 / now["c"] - 1).max()

    assert error(pea.solve(GROWTH, psi=pea.Polynomial(6), points=pea.ShortRuns({"k": 5.0}))) < 1e-7


def test_gmres_finds_the_fixed_point_of_the_dense_step(growth, monkeypatch):
    monkeypatch.setattr(pea_map, "_LARGEST_DENSE", 0)
    solution = pea.solve(GROWTH, iteration=pea.Newton(max_steps=5))
    np.testing.assert_allclose(solution.coefficients, growth.coefficients, atol=1e-9)
