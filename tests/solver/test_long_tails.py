import jax.numpy as jnp
import numpy as np
import pytest

import jaxpea as pea

BETA, R, RHO, SIGMA = 0.95, 1.02, 0.7, 0.1


def endogenous_grid():
    """Consumption by assets and log income, by Carroll's (2006) method."""
    a, z = 12 * np.linspace(0, 1, 300) ** 2, np.linspace(-0.8, 0.8, 81)
    chain = np.exp(-(((z - RHO * z[:, None]) / SIGMA) ** 2) / 2)
    chain /= chain.sum(axis=1, keepdims=True)
    c = cash = R * a[:, None] + np.exp(z)
    for _ in range(300):
        free = (BETA * R * c**-2 @ chain.T) ** -0.5
        c = cash - np.stack(
            [np.interp(x, y + a, a) for x, y in zip(cash.T, free.T, strict=True)], 1
        )
    return a, z, c


def deaton():
    """Deaton (1991). The limit binds at the steady state, and a plain polynomial runs away."""
    return pea.Model(
        lambda p, now, lag, shock, E: dict(
            euler=pea.complementary(now.a, now.c**-2 - E.marginal),
            budget=now.c + now.a - R * lag.a - jnp.exp(now.z),
            income=now.z - RHO * lag.z - SIGMA * shock.e,
        ),
        lambda p, now, lead: dict(marginal=BETA * R * lead.c**-2),
        steady_state=dict(c=1.0, a=0.0, z=0.0),
        shocks=dict(e=pea.Normal()),
    )


def mean_gap(solution):
    a, z, c = endogenous_grid()
    ours = solution.policy({"a": a[:60, None], "z": z[30:51] / RHO})["c"]
    return np.abs(ours / c[:60, 30:51] - 1).mean()


def test_savings_under_persistent_income_are_found_unaided():
    assert mean_gap(pea.solve(deaton())) < 0.0005


def test_the_cautious_attempt_finds_those_savings_roughly(tmp_path):
    with pytest.warns(pea.AccuracyWarning, match="inaccurate"):
        solution = pea.solve(model := deaton(), psi=pea.BoundedPolynomial(6))
    solution.save(tmp_path / "deaton.npz")
    assert pea.load_solution(tmp_path / "deaton.npz", model).psi == pea.BoundedPolynomial(6)
    assert mean_gap(solution) < 0.003


def test_a_long_simulation_in_segments_is_the_one_period_after_another(growth, monkeypatch):
    in_segments = growth.simulate(41_234)["k"]
    monkeypatch.setattr("jaxpea.dynamics.paths._in_segments", lambda *_: None)
    np.testing.assert_allclose(in_segments, growth.simulate(41_234)["k"], rtol=1e-9)
