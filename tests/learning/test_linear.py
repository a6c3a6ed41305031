"""Least-squares learning in the linearised growth model, against the paper's own equations."""

import numpy as np
import pytest
from economies import GENERAL, approx

import jaxpea as pea
from jaxpea.learning import MinimalState, e_stability
from jaxpea.learning.minimal_state import regressions_of

ALPHA, BETA, DELTA, GAMMA, RHO = 0.33, 0.98, 0.3, 2.0, 0.95
RENT = 1 - BETA * (1 - DELTA)
ON_K, ON_Z, ON_C = 1 / BETA, RENT / (ALPHA * BETA), DELTA - RENT / (ALPHA * BETA)


def actual(beliefs, k, z, known):
    """Consumption and the next capital stock (eqs. 14 and 15), which solve two linear equations."""

    def residuals(c, next_k):
        seen = [1, next_k, RHO * z] if known else [1, *(beliefs[1:] @ [1, k, z])]
        expected_return = RENT * (seen[2] + (ALPHA - 1) * next_k)
        euler = c - beliefs[0] @ seen + expected_return / GAMMA
        return np.array([euler, next_k - ON_K * k - ON_Z * z - ON_C * c])

    origin = residuals(0, 0)
    return -np.linalg.solve(
        np.array([residuals(1, 0) - origin, residuals(0, 1) - origin]).T, origin
    )


def t_map(beliefs):
    constant = actual(beliefs, 0, 0, False)
    slopes = [actual(beliefs, *unit, False) - constant for unit in np.eye(2)]
    return np.vstack([np.array([constant, *slopes]).T, [0, 0, RHO]])


def table(named):
    return np.stack([np.asarray(named[name]) for name in ("c", "k(+1)", "z(+1)")], axis=-2)


def test_the_baseline_has_the_published_solution_and_is_e_stable(paper):
    found = e_stability(paper, psi=MinimalState())
    assert found.terms == ("1", "log(k)", "z")
    assert found.fixed_point["c"].tolist() == approx([0, 0.364334, 0.840302], abs=5e-7)
    beliefs = table(found.fixed_point)
    np.testing.assert_allclose(t_map(beliefs), beliefs, atol=1e-10)
    units = np.delete(np.eye(9), 7, axis=0).reshape(8, 3, 3)
    slopes = [np.delete(t_map(beliefs + 1e-7 * unit) - beliefs, 7) / 1e-7 for unit in units]
    expected = np.sort(np.linalg.eigvals(slopes).real)[::-1]
    assert np.real(found.eigenvalues)[:3].tolist() == approx(expected[:3], abs=1e-5)
    assert found.stable and len(found.eigenvalues) == 8


@pytest.mark.parametrize("constants, known", [(True, False), (False, False), (True, True)])
def test_beliefs_follow_the_papers_recursion(paper, constants, known):
    psi = MinimalState(constants=constants, known_laws=known)
    result = pea.learn(paper, psi=psi, offset=0.1, moments=0.5, runs=1, periods=200, thin=1)
    names = ["c"] if known else ["c", "k(+1)", "z(+1)"]
    assert list(result.beliefs) == names
    used = np.array([[constants, 1, 1], [constants, 1, 1], [constants, 0, 1]], bool)
    beliefs, moments = np.zeros((3, 3)), [0.5 * np.eye(row.sum()) for row in used]
    for i, name in enumerate(names):
        beliefs[i, 1 - constants :] = 1.1 * np.asarray(result.fixed_point[name])
    k = z = 0.0
    last, consumption = None, []
    for t, shock in enumerate(np.asarray(result.shocks["e"])[0, 1:]):
        z = RHO * z + 0.1 * shock
        (c, next_k), x = actual(beliefs, k, z, known), np.array([1, k, z])
        for i, (target, w) in enumerate([(c, x), (k, last), (z, last)][: len(names) * (t > 0)]):
            error, w = target - beliefs[i] @ w, w[used[i]]
            moments[i] += (np.outer(w, w) - moments[i]) / (100 + t)
            beliefs[i, used[i]] += np.linalg.solve(moments[i], w) * error / (100 + t)
        k, last = next_k, x
        consumption.append(c)
    for i, name in enumerate(names):
        assert np.asarray(result.beliefs[name])[0, -1] == approx(
            beliefs[i, 1 - constants :], abs=1e-7
        )
    steady = float(result.stability.steady_state["c"])
    assert np.asarray(result.variables["c"])[0, 1:] / steady - 1 == approx(consumption, abs=1e-7)


def test_a_general_form_has_the_same_regressions_as_the_closed_form():
    found = regressions_of(GENERAL._structure, False)
    assert found.regressors.names == ("k(-1)", "z")
    assert found.learned.names == ("c", "k", "z(+1)")
    # Output is forecast too, but it follows from the states.
    assert regressions_of(pea.models.growth()._structure, True).learned.names == ("c",)
