"""The growth model with a floor on investment."""

from typing import Any

import jax.numpy as jnp

from jaxpea.equilibrium.model import Model, complementary
from jaxpea.equilibrium.shocks import MarkovChain, Normal
from jaxpea.models import _growth
from jaxpea.models._defaults import defaults


def irreversible_growth(*, markov: bool = False, **parameters: Any) -> Model:
    """Growth with a floor on investment (Marcet and Marshall 1994, Example 1.3).

    Investment is at least `floor` times its steady state, and `mu` is the multiplier. With
    `markov=True` the shock `e` is a chain on ±1, and z has the same variance and persistence.
    """

    def equations(p: Any, now: Any, lag: Any, shock: Any, E: Any) -> dict[str, Any]:
        if markov:
            z = p.sigma / jnp.sqrt(1 - p.rho**2) * shock.e
        else:
            z = p.rho * lag.z + p.sigma * shock.e
        return dict(
            euler=now.c**-p.gamma - now.mu - E.marginal_value,
            resources=now.c + now.i - now.y,
            capital=now.k - (1 - p.delta) * lag.k - now.i,
            output=now.y - jnp.exp(now.z) * lag.k**p.alpha,
            productivity=now.z - z,
            floor=complementary(now.i - p.floor * p.delta * _growth.steady_state(p)["k"], now.mu),
        )

    return Model(
        equations,
        expectations,
        parameters=defaults(parameters, **_growth.CALIBRATION, floor=0.975),
        steady_state=lambda p: _growth.steady_state(p) | dict(mu=0.0),
        shocks=dict(e=MarkovChain([-1.0, 1.0], transition) if markov else Normal()),
        name="irreversible_growth",
        labels=_growth.LABELS | dict(mu="multiplier on the floor"),
    )


def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
    gross_return = p.alpha * lead.y / now.k + 1 - p.delta
    return dict(marginal_value=p.beta * (lead.c**-p.gamma * gross_return - (1 - p.delta) * lead.mu))


def transition(p: Any) -> list[list[Any]]:
    stay = (1 + p.rho) / 2
    return [[stay, 1 - stay], [1 - stay, stay]]
