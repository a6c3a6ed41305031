"""The Ramsey plan of a government that can issue only safe debt."""

from typing import Any

import jax.numpy as jnp

from jaxpea.equilibrium.model import Model, complementary
from jaxpea.equilibrium.shocks import Normal
from jaxpea.models._defaults import defaults

LABELS = dict(
    c="consumption",
    n="hours",
    b="debt",
    lam="multiplier on the budget",
    upper="multiplier on the debt limit",
    lower="multiplier on the asset limit",
    tax="tax rate",
    z="log spending",
)


def optimal_taxation(**parameters: Any) -> Model:
    """Optimal taxes with safe debt only (Aiyagari, Marcet, Sargent and Seppälä 2002). Annual.

    Utility is c^(1-sigma)/(1-sigma) - n^(1+chi)/(1+chi), and output is n. Debt lies between
    -limit and limit. Without risk, every level of debt is a steady state.
    """
    return Model(
        equations,
        expectations,
        parameters=defaults(
            parameters, beta=0.95, sigma=2.0, chi=2.0, g=0.2, rho=0.8, std=0.07, limit=0.5
        ),
        steady_state=dict(c=0.85, n=1.05, b=0.0, lam=0.056, upper=0.0, lower=0.0, tax=0.19, z=0.0),
        shocks=dict(e=Normal()),
        name="optimal_taxation",
        labels=LABELS,
    )


def equations(p: Any, now: Any, lag: Any, shock: Any, E: Any) -> dict[str, Any]:
    uc, un = now.c**-p.sigma, now.n**p.chi
    ucc, on_surplus = -p.sigma * uc / now.c, (1 - p.sigma) * uc - (1 + p.chi) * un
    return dict(
        resources=now.n - now.c - p.g * jnp.exp(now.z),
        budget=lag.b * uc - uc * now.c + un * now.n - now.b * E.marginal,
        consumption=uc - un + now.lam * on_surplus - (now.lam - lag.lam) * lag.b * ucc,
        debt=now.lam * E.marginal - E.weighted - now.upper + now.lower,
        debt_limit=complementary(p.limit - now.b, now.upper),
        asset_limit=complementary(p.limit + now.b, now.lower),
        tax=now.tax - 1 + un / uc,
        spending=now.z - p.rho * lag.z - p.std * shock.e,
    )


def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
    marginal = p.beta * lead.c**-p.sigma
    return dict(marginal=marginal, weighted=lead.lam * marginal)
