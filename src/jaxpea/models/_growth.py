"""The stochastic growth model, with its period in closed form."""

from typing import Any

import jax.numpy as jnp

from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.shocks import Normal
from jaxpea.models._defaults import defaults

CALIBRATION = dict(alpha=0.36, beta=0.99, delta=0.025, gamma=2.0, rho=0.95, sigma=0.01)
LABELS = dict(c="consumption", k="capital", z="log productivity", y="output", i="investment")


def growth(**parameters: Any) -> Model:
    """The stochastic growth model (Marcet and Marshall 1994, Example 1.2)."""
    return Model(
        state=state,
        period=period,
        expectations=expectations,
        parameters=defaults(parameters, **CALIBRATION),
        steady_state=steady_state,
        shocks=dict(e=Normal()),
        name="growth",
        labels=LABELS,
    )


def state(p: Any, lag: Any, shock: Any) -> dict[str, Any]:
    return dict(k=lag.k, z=p.rho * lag.z + p.sigma * shock.e)


def period(p: Any, x: Any, E: Any) -> dict[str, Any]:
    c = E.marginal_value ** (-1 / p.gamma)
    y = jnp.exp(x.z) * x.k**p.alpha
    return dict(c=c, k=y - c + (1 - p.delta) * x.k, z=x.z, y=y, i=y - c)


def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
    gross_return = p.alpha * lead.y / now.k + 1 - p.delta
    return dict(marginal_value=p.beta * lead.c**-p.gamma * gross_return)


def steady_state(p: Any) -> dict[str, Any]:
    k = (p.alpha / (1 / p.beta - 1 + p.delta)) ** (1 / (1 - p.alpha))
    y, i = k**p.alpha, p.delta * k
    return dict(c=y - i, k=k, z=0.0, y=y, i=i)
