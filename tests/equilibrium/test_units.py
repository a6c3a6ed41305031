"""No result depends on the units. `S` multiplies the quantities, and `W` an equation or two."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxpea as pea

SCALES = st.floats(-4, 6).map(lambda power: 10.0**power)
CAPITAL = (0.36 / (1 / 0.99 - 0.975)) ** (1 / 0.64)


def floor_equations(p, now, lag, shock, E):
    least = 0.975 * 0.025 * p.steady_state.k
    return dict(
        euler=p.W * (now.c**-2 - now.mu - E.m),
        resources=now.c + now.k - p.S**0.64 * jnp.exp(now.z) * lag.k**0.36 - 0.975 * lag.k,
        productivity=now.z - 0.95 * lag.z - 0.01 * shock.e,
        floor=pea.complementary(now.k - 0.975 * lag.k - least, now.mu) / p.W,
    )


def floor_expectations(p, now, lead):
    gross = 0.36 * p.S**0.64 * jnp.exp(lead.z) * now.k**-0.64 + 0.975
    return dict(m=0.99 * (lead.c**-2 * gross - 0.975 * lead.mu))


FLOOR = pea.Model(
    floor_equations,
    floor_expectations,
    parameters=dict(S=1.0, W=1.0),
    steady_state=lambda p: dict(c=2 * p.S, k=30 * p.S, z=0.0, mu=0.0),
    shocks=dict(e=pea.Normal()),
)
SAVER = pea.Model(
    lambda p, now, lag, shock, E: dict(
        budget=p.W * now.c + p.W * now.a - p.W * (1.02 * lag.a + shock.income),
        euler=now.c**-2 - E.m - now.mu,
        limit=pea.complementary(now.a + 0.3 * p.S, p.W * now.mu),
    ),
    lambda p, now, lead: dict(m=p.beta * 1.02 * lead.c**-2),
    parameters=dict(S=1.0, W=1.0, beta=0.95),
    steady_state=lambda p: dict(c=p.S, a=0.0, mu=0.0),
    shocks=dict(income=pea.Normal(mean=lambda p: p.S, std=lambda p: 0.1 * p.S)),
)
GROWTH_FILE = """
var c k y i mu z; varexo e; parameters S W; S = @{S}; W = @{W};
model;
  W*c^(-2) - W*mu = W*0.99*(c(+1)^(-2)*(0.36*y(+1)/k + 0.975) - 0.975*mu(+1));
  c + i = y;
  k = 0.975*k(-1) + i;
  y = S^0.64*exp(z)*k(-1)^0.36;
  z = 0.95*z(-1) + 0.01*e;
  W*min(i - 0.926*S, mu) = 0;
end;
initval; k = 30*S; y = 3*S; i = 0.8*S; c = 2*S; end;
shocks; var e; stderr 1; end;
"""
SAVER_FILE = """
var c a; varexo e; parameters S W beta; S = @{S}; W = @{W}; beta = @{beta};
model;
  c + a = 1.02*a(-1) + S + e;
  [mcp = 'a > 0'] W*c^(-2) = W*beta*1.02*c(+1)^(-2);
end;
initval; c = S; a = 0.5*S; end;
shocks; var e; stderr 0.1*S; end;
"""


def linearized(folder, text, **defines):
    (folder / "m.mod").write_text(text)
    return pea.linearize(pea.load(folder / "m.mod", defines=defines))


def stable_root_of_growth():
    """Of the usual quadratic, with a risk aversion of 2."""
    consumption = CAPITAL**0.36 - 0.025 * CAPITAL
    curvature = 0.99 * consumption / 2 * 0.36 * 0.64 * CAPITAL**-1.64
    return np.roots([1, -(1 + 1 / 0.99 + curvature), 1 / 0.99]).min()


def assert_is_slack_growth(linear, scale):
    steady = linear.steady_state
    assert steady["k"] == pytest.approx(CAPITAL * scale, rel=1e-9)
    assert abs(steady["mu"]) * scale**2 < 1e-12
    capital = linear.policy(dict(k=1.01 * steady["k"], z=0.0), dict(e=0.0))["k"]
    assert (capital / steady["k"] - 1) / 0.01 == pytest.approx(stable_root_of_growth(), rel=1e-7)


@settings(max_examples=12)
@given(SCALES, SCALES)
@example(1e6, 1e-4)
@example(1e-4, 1e6)
def test_a_slack_floor_has_the_first_order_of_growth_in_any_units(scale, weight):
    assert_is_slack_growth(pea.linearize(FLOOR, dict(S=scale, W=weight)), scale)


@settings(max_examples=12)
@given(SCALES, SCALES)
@example(1e6, 1e-4)
@example(1e-4, 1e6)
def test_a_limit_binds_at_the_steady_state_in_any_units(scale, weight):
    linear = pea.linearize(SAVER, dict(S=scale, W=weight))
    steady = linear.steady_state
    assert steady["a"] / scale == pytest.approx(-0.3, rel=1e-9)
    assert steady["mu"] * scale**2 == pytest.approx((1 - 0.95 * 1.02) / 0.994**2, rel=1e-9)
    spent = linear.policy(dict(a=steady["a"]), dict(income=1.1 * scale))["c"]
    assert spent / scale == pytest.approx(1.094, rel=1e-9)


def test_a_floor_binds_as_often_in_thousands(irreversible):
    usual = irreversible.moments(periods=750)
    solution = pea.solve(FLOOR, dict(S=1000.0))
    moments = solution.moments(periods=750)
    np.testing.assert_allclose(moments.binding["floor"], *usual.binding.values(), atol=0.005)
    np.testing.assert_allclose(moments.mean["k"] / 1000, usual.mean["k"], rtol=1e-3)
    np.testing.assert_allclose(moments.std["k"] / 1000, usual.std["k"], rtol=0.01)


@pytest.mark.parametrize(("scale", "weight"), [(1e6, 1e-4), (1e-4, 1e6)])
def test_files_with_constraints_have_their_steady_state_in_any_units(tmp_path, scale, weight):
    assert_is_slack_growth(linearized(tmp_path, GROWTH_FILE, S=scale, W=weight), scale)
    steady = linearized(tmp_path, SAVER_FILE, S=scale, W=weight, beta=0.95).steady_state
    assert [steady["c"] / scale, steady["a"] / scale] == pytest.approx([1, 0], abs=1e-12)


@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_a_patient_saver_has_no_steady_state_at_the_limit(scale):
    with pytest.raises(pea.SolveError, match="'limit' binds, but its multiplier is negative"):
        pea.linearize(SAVER, dict(S=scale, beta=0.99))


def test_a_patient_saver_in_a_file_has_none_either(tmp_path):
    with pytest.raises(pea.SolveError, match="binds, but its multiplier is negative"):
        linearized(tmp_path, SAVER_FILE, S=1e6, W=1, beta=0.99)


def test_two_limits_on_one_variable_bind_in_the_tails_of_its_target(tmp_path):
    (tmp_path / "m.mod").write_text(
        """
        var x; varexo e; parameters S; S = 1e6;
        model; [mcp = '-S < x < S'] (x + x^3/S^2)/S^3 = 2*e/S^2; end;
        shocks; var e; stderr 1; end;
        """
    )
    solution = pea.solve(pea.load(tmp_path / "m.mod"))
    chosen = solution.policy({}, dict(e=np.array([-3.0, 0.3125, 1.5])))["x"]
    np.testing.assert_allclose(chosen, [-1e6, 0.5e6, 1e6])
    shares = list(solution.moments(periods=750).binding.values())
    np.testing.assert_allclose(shares, [scipy.stats.norm.cdf(-1)] * 2, atol=0.01)
