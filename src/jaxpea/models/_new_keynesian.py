"""Sticky prices with a zero lower bound on the interest rate."""

from typing import Any

import jax.numpy as jnp

from jaxpea.equilibrium.model import Model, complementary
from jaxpea.equilibrium.shocks import Normal
from jaxpea.models._defaults import defaults


def new_keynesian(**parameters: Any) -> Model:
    """Rotemberg pricing and a Taylor rule with a zero lower bound. Rates are gross, quarterly."""
    return Model(
        equations,
        expectations,
        parameters=defaults(
            parameters,
            beta=0.995,
            epsilon=6.0,
            kappa=100.0,
            pi_star=1.005,
            phi_pi=2.0,
            phi_y=0.125,
            rho_d=0.8,
            rho_z=0.9,
            sigma_d=0.0025,
            sigma_z=0.0025,
        ),
        steady_state=lambda p: dict(c=1, y=1, pi=p.pi_star, r=p.pi_star / p.beta, d=0, z=0),
        shocks=dict(e_d=Normal(), e_z=Normal()),
        name="new_keynesian",
        labels=dict(
            c="consumption",
            y="output",
            pi="inflation",
            r="interest rate",
            d="patience",
            z="log productivity",
        ),
    )


def equations(p: Any, now: Any, lag: Any, shock: Any, E: Any) -> dict[str, Any]:
    discount, gap = p.beta * jnp.exp(now.d), now.pi / p.pi_star
    # Log utility and quadratic disutility of hours, scaled so that steady-state output is 1.
    marginal_cost = (p.epsilon - 1) / p.epsilon * now.c * now.y * jnp.exp(-2 * now.z)
    future = discount * now.c / now.y * E.adjustment
    rule = p.pi_star / p.beta * gap**p.phi_pi * now.y**p.phi_y
    return dict(
        euler=1 / now.c - discount * now.r * E.real_value,
        phillips=p.kappa * (gap - 1) * gap + p.epsilon - 1 - p.epsilon * marginal_cost - future,
        resources=now.c - (1 - p.kappa / 2 * (gap - 1) ** 2) * now.y,
        lower_bound=complementary(now.r - 1, now.r - rule),
        patience=now.d - p.rho_d * lag.d - p.sigma_d * shock.e_d,
        productivity=now.z - p.rho_z * lag.z - p.sigma_z * shock.e_z,
    )


def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
    gap = lead.pi / p.pi_star
    return dict(
        real_value=1 / (lead.c * lead.pi),
        adjustment=p.kappa * (gap - 1) * gap * lead.y / lead.c,
    )
