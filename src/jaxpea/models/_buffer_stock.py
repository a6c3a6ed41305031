"""Saving by an impatient household that cannot borrow."""

from typing import Any

import jax.numpy as jnp

from jaxpea.equilibrium.model import Model, complementary
from jaxpea.equilibrium.shocks import Normal
from jaxpea.models._defaults import defaults


def buffer_stock(**parameters: Any) -> Model:
    """Buffer-stock saving under a borrowing limit (Deaton 1991). Annual.

    Without risk the household would hold nothing, so the limit binds at the steady state.
    """
    return Model(
        equations,
        expectations,
        parameters=defaults(parameters, beta=0.95, R=1.02, gamma=2.0, rho=0.9, sigma=0.1),
        steady_state=dict(c=1.0, a=0.0, mu=0.03, z=0.0),
        shocks=dict(e=Normal()),
        name="buffer_stock",
        labels=dict(c="consumption", a="assets", mu="multiplier on the limit", z="log income"),
    )


def equations(p: Any, now: Any, lag: Any, shock: Any, E: Any) -> dict[str, Any]:
    return dict(
        budget=now.c + now.a - p.R * lag.a - jnp.exp(now.z),
        euler=now.c**-p.gamma - E.marginal - now.mu,
        limit=complementary(now.a, now.mu),
        income=now.z - p.rho * lag.z - p.sigma * shock.e,
    )


def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
    return dict(marginal=p.beta * p.R * lead.c**-p.gamma)
