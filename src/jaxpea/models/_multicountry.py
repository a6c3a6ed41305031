"""Many countries that pool their consumption, with the period in closed form."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.shocks import Normal
from jaxpea.errors import require_count
from jaxpea.models._defaults import defaults


def multicountry(countries: int = 2, **parameters: Any) -> Model:
    """Growth in many countries, with two states each (Judd, Maliar and Maliar 2011).

    Each country's shock is its own draw plus one that all share. `A` puts steady capital at 1.
    """
    require_count("countries", countries)
    return Model(
        state=state,
        period=period,
        expectations=expectations,
        parameters=defaults(
            parameters,
            alpha=0.36,
            beta=0.99,
            delta=0.025,
            gamma=1.0,
            rho=0.95,
            sigma=0.01,
            A=lambda p: (1 / p.beta - 1 + p.delta) / p.alpha,
        ),
        steady_state=lambda p: steady_state(p, countries),
        shocks=dict(e=Normal(cov=np.eye(countries) + 1)),
        name="multicountry",
        labels=dict(c="consumption", k="capital", z="log productivity"),
    )


def state(p: Any, lag: Any, shock: Any) -> dict[str, Any]:
    return dict(k=lag.k, z=p.rho * lag.z + p.sigma * shock.e)


def period(p: Any, x: Any, E: Any) -> dict[str, Any]:
    """The average Euler equation gives consumption, and each country's own its share of capital."""
    c = E.marginal_value ** (-1 / p.gamma)
    resources = p.A * jnp.exp(x.z + p.alpha * jnp.log(x.k)) + (1 - p.delta) * x.k
    return dict(c=c, k=(resources.mean() - c) * E.share / E.share.mean(), z=x.z)


def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
    log_k = jnp.log(now.k)
    gross_return = p.alpha * p.A * jnp.exp(lead.z + (p.alpha - 1) * log_k) + 1 - p.delta
    value = p.beta * lead.c**-p.gamma * gross_return
    # Against the geometric mean, a country's capital is nearly log-linear in its productivity.
    relative = jnp.exp(log_k - log_k.mean())
    return dict(marginal_value=value.mean(), share=relative * value * now.c**p.gamma)


def steady_state(p: Any, countries: int) -> dict[str, Any]:
    k = (p.alpha * p.A / (1 / p.beta - 1 + p.delta)) ** (1 / (1 - p.alpha))
    return dict(c=p.A * k**p.alpha - p.delta * k, k=jnp.full(countries, k), z=jnp.zeros(countries))
