"""Models for the tests, and NumPy checks that share no code with the solver."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpea as pea

ROOT = Path(__file__).parent.parent
GENERAL = pea.load(ROOT / "examples" / "growth.py")


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array as the expected value."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def euler_errors(solution, periods=4000, nodes=15):
    """log10 mean and max of |1 - c_implied / c| for a growth model, from its policy alone."""
    p = {name: float(value) for name, value in solution.parameters.items()}
    now = {k: np.asarray(x) for k, x in solution.simulate(periods, seed=99, burn_in=300).items()}
    if "mu" in now:
        draws = np.linspace(-6, 6, 121)
        weights = np.exp(-(draws**2) / 2)
    else:
        draws, weights = np.polynomial.hermite_e.hermegauss(nodes)
    k, z = now["k"][:, None], now["z"][:, None]
    lead = solution.policy({"k": k, "z": z}, {"e": draws})
    gross = p["alpha"] * np.exp(lead["z"]) * k ** (p["alpha"] - 1) + 1 - p["delta"]
    value = np.asarray(lead["c"]) ** -p["gamma"] * gross - (1 - p["delta"]) * lead.get("mu", 0)
    marginal = p["beta"] * np.asarray(value) @ weights / weights.sum() + now.get("mu", 0)
    errors = np.abs(1 - marginal ** (-1 / p["gamma"]) / now["c"])
    return np.log10(errors.mean()), np.log10(errors.max())


def burnside_price(x, beta=0.95, gamma=2.5, rho=-0.139, xbar=0.0179, sigma=0.0348):
    """Burnside's (1998) series."""
    i, theta = np.arange(1, 2000), 1 - gamma
    b = theta * rho * (1 - rho**i) / (1 - rho)
    spread = i - 2 * rho * (1 - rho**i) / (1 - rho) + rho**2 * (1 - rho ** (2 * i)) / (1 - rho**2)
    a = theta * xbar * i + (theta * sigma / (1 - rho)) ** 2 / 2 * spread
    return np.sum(beta**i * np.exp(a + b * (x - xbar)))


def present_value(shocks, driver=lambda shock: shock.e, **more):
    """x = ρ x(-1) + driver and v = x + β E v', with a linear solution for any shock."""
    return pea.Model(
        lambda p, now, lag, shock, E: dict(
            value=now.v - now.x - p.beta * E.v, driver=now.x - p.rho * lag.x - driver(shock)
        ),
        lambda p, now, lead: dict(v=lead.v),
        parameters=dict(beta=0.9, rho=0.5),
        steady_state=dict(v=0, x=0),
        shocks=shocks,
        **more,
    )


def mean_of_exponential(shocks, driver=lambda shock: shock.e, **more):
    """v = E exp(driver'), a moment-generating function."""
    return pea.Model(
        lambda p, now, lag, shock, E: [now.v - E.mgf, now.x - driver(shock)],
        lambda p, now, lead: dict(mgf=jnp.exp(lead.x)),
        steady_state=dict(v=1, x=0),
        shocks=shocks,
        **more,
    )


def borrower():
    """An impatient household, whose borrowing limit binds at the steady state."""
    return pea.Model(
        lambda p, now, lag, shock, E: dict(
            limit=pea.complementary(now.a, now.c**-p.gamma - E.marginal),
            budget=now.c + now.a - p.r * lag.a - shock.y,
        ),
        lambda p, now, lead: dict(marginal=p.beta * p.r * lead.c**-p.gamma),
        parameters=dict(beta=0.95, r=1.02, gamma=2.0),
        steady_state=dict(c=0.8, a=0.3),
        shocks=dict(y=pea.Normal(mean=1.0, std=0.1)),
    )


def cohorts(n, guess=None):
    """Krueger and Kubler's overlapping generations, of which only the first works by default."""
    delta = 1 - 0.91 ** (60 / n)
    spread = np.array([0.08, 0.65 * min(delta, 1 - delta)])
    values = np.array([1, delta]) + spread * np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]])

    def equations(p, now, lag, shock, E):
        output = shock.s[0] * lag.a.sum() ** p.alpha
        R = p.alpha * output / lag.a.sum() + 1 - shock.s[1]
        income = (1 - p.alpha) * output * p.labour + R * jnp.append(0.0, lag.a)
        return dict(
            euler=now.c[:-1] ** -p.gamma - E.marginal,
            budget=now.c + jnp.append(now.a, 0.0) - income,
            interest=now.R - R,
        )

    guess = guess or 1 / n
    return pea.Model(
        equations,
        lambda p, now, lead: dict(marginal=p.beta * lead.R * lead.c[1:] ** -p.gamma),
        parameters=dict(alpha=0.3, beta=0.97 ** (60 / n), gamma=1.0, labour=np.eye(n)[0]),
        steady_state=dict(a=np.full(n - 1, guess), c=np.full(n, guess), R=1.2),
        shocks=dict(s=pea.MarkovChain(values, np.eye(4) / 2 + 1 / 8)),
    )


def saved_shares(n, beta):
    """Of each cohort's wealth but the last's, with log utility and no later income."""
    left = np.arange(n - 1, 0, -1)
    return beta * (1 - beta**left) / (1 - beta ** (left + 1))
