"""The price-dividend ratio when dividend growth is a Gaussian autoregression."""

from typing import Any

import jax.numpy as jnp

from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.shocks import Normal
from jaxpea.models._defaults import defaults


def burnside(**parameters: Any) -> Model:
    """Asset pricing with an exact solution (Burnside 1998). His θ is 1 - gamma."""
    return Model(
        equations,
        expectations,
        parameters=defaults(
            parameters, beta=0.95, gamma=2.5, rho=-0.139, xbar=0.0179, sigma=0.0348
        ),
        steady_state=steady_state,
        shocks=dict(e=Normal()),
        name="burnside",
        labels=dict(v="price-dividend ratio", x="dividend growth"),
    )


def equations(p: Any, now: Any, lag: Any, shock: Any, E: Any) -> dict[str, Any]:
    return dict(
        price=now.v - E.payoff,
        growth=now.x - p.xbar - p.rho * (lag.x - p.xbar) - p.sigma * shock.e,
    )


def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
    return dict(payoff=p.beta * jnp.exp((1 - p.gamma) * lead.x) * (1 + lead.v))


def steady_state(p: Any) -> dict[str, Any]:
    discount = p.beta * jnp.exp((1 - p.gamma) * p.xbar)
    return dict(v=discount / (1 - discount), x=p.xbar)
