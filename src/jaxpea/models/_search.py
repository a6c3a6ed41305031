"""Search and matching in the labour market, where firms may stop posting vacancies."""

from typing import Any

import jax.numpy as jnp

from jaxpea.equilibrium.model import Model, complementary
from jaxpea.equilibrium.shocks import Normal
from jaxpea.models._defaults import defaults

LABELS = dict(
    n="employment",
    u="unemployment",
    v="vacancies",
    theta="tightness",
    q="filling rate",
    w="wage",
    kappa="cost of a vacancy",
    lam="multiplier on vacancies",
    x="log productivity",
)


def search(**parameters: Any) -> Model:
    """Unemployment with search and matching (Petrosky-Nadeau and Zhang 2017). Weekly.

    The calibration is Hagedorn and Manovskii's (2008). `u` is unemployment at the start of the
    week, and `n` employment at its end.
    """
    return Model(
        equations,
        expectations,
        parameters=defaults(
            parameters,
            beta=0.99 ** (1 / 12),
            rho=0.9895,
            sigma=0.0034,
            eta=0.052,
            b=0.955,
            s=0.0081,
            iota=0.407,
            kappa_k=0.474,
            kappa_w=0.11,
            xi=0.449,
        ),
        steady_state=dict(
            n=0.945, u=0.055, v=0.035, theta=0.63, q=0.23, w=0.977, kappa=0.584, lam=0.0, x=0.0
        ),
        shocks=dict(e=Normal()),
        name="search",
        labels=LABELS,
    )


def equations(p: Any, now: Any, lag: Any, shock: Any, E: Any) -> dict[str, Any]:
    return dict(
        job_creation=now.kappa / now.q - now.lam - E.job,
        no_vacancies=complementary(now.theta, now.lam),
        filling_rate=now.q - (1 + now.theta**p.iota) ** (-1 / p.iota),
        wage=now.w - p.eta * (jnp.exp(now.x) + now.kappa * now.theta) - (1 - p.eta) * p.b,
        vacancy_cost=now.kappa - p.kappa_k * jnp.exp(now.x) - p.kappa_w * jnp.exp(p.xi * now.x),
        employment=now.n - (1 - p.s) * lag.n - now.q * now.v,
        unemployment=now.u - 1 + lag.n,
        vacancies=now.v - now.theta * now.u,
        productivity=now.x - p.rho * lag.x - p.sigma * shock.e,
    )


def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
    kept = (1 - p.s) * (lead.kappa / lead.q - lead.lam)
    return dict(job=p.beta * (jnp.exp(lead.x) - lead.w + kept))
