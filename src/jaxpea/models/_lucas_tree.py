"""The price of a tree whose owner also earns a wage."""

from typing import Any

import jax.numpy as jnp

from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.shocks import Normal
from jaxpea.models._defaults import defaults


def lucas_tree(**parameters: Any) -> Model:
    """Asset pricing with labour income (Marcet and Marshall 1994, Example 1.1)."""
    return Model(
        equations,
        expectations,
        parameters=defaults(
            parameters,
            beta=0.95,
            gamma=2.0,
            wage=2.0,
            rho_d=0.9,
            rho_w=0.9,
            sigma_d=0.05,
            sigma_w=0.02,
        ),
        steady_state=lambda p: dict(p=p.beta / (1 - p.beta), c=1 + p.wage, d=1.0, w=p.wage),
        shocks=dict(e_d=Normal(), e_w=Normal()),
        name="lucas_tree",
        labels=dict(p="price", c="consumption", d="dividend", w="labour income"),
    )


def equations(p: Any, now: Any, lag: Any, shock: Any, E: Any) -> dict[str, Any]:
    return dict(
        euler=now.c**-p.gamma * now.p - E.payoff,
        resources=now.c - now.d - now.w,
        dividend=jnp.log(now.d) - p.rho_d * jnp.log(lag.d) - p.sigma_d * shock.e_d,
        wage=jnp.log(now.w / p.wage) - p.rho_w * jnp.log(lag.w / p.wage) - p.sigma_w * shock.e_w,
    )


def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
    return dict(payoff=p.beta * lead.c**-p.gamma * (lead.p + lead.d))
