"""Models whose state is far from normal, given the data."""

import jax.numpy as jnp
import numpy as np

import jaxpea as pea

bianchi = pea.models.bianchi


def volatility(count=None):
    """Returns with a stochastic volatility, and their discounted sum. With `count`, a vector."""

    def equations(p, now, lag, shock, E):
        return [
            now.h - p.rho * lag.h - p.sh * shock.u,
            now.y - p.scale * jnp.exp(now.h) * shock.e,
            now.price - 0.9 * E.price - now.y,
        ]

    zero = np.zeros(count or ())
    return pea.Model(
        equations,
        lambda p, now, lead: dict(price=lead.price),
        parameters=dict(rho=0.95, sh=0.25, scale=0.01),
        steady_state=dict(h=zero, y=zero, price=zero),
        shocks=dict(e=pea.Normal(std=zero + 1), u=pea.Normal(std=zero + 1)),
    )


def two_agents():
    """They trade one bond, and each has a borrowing limit (Telmer 1993)."""

    def equations(p, now, lag, shock, E):
        return [
            now.c1 + now.q * now.b - shock.y - lag.b,
            now.c1 + now.c2 - 1,
            now.q * now.c1**-1.5 - E.first - now.mu1,
            now.q * now.c2**-1.5 - E.second - now.mu2,
            pea.complementary(0.4 + now.b, now.mu1),
            pea.complementary(0.4 - now.b, now.mu2),
        ]

    return pea.Model(
        equations,
        lambda p, now, lead: dict(first=p.beta * lead.c1**-1.5, second=p.beta * lead.c2**-1.5),
        parameters=dict(beta=0.95),
        steady_state=dict(c1=0.5, c2=0.5, b=0.0, q=0.95, mu1=0.0, mu2=0.0),
        shocks=dict(y=pea.MarkovChain([0.3772, 0.6228], [[0.7423, 0.2577], [0.2577, 0.7423]])),
    )


def switching():
    """Sticky prices, under a Taylor rule whose coefficient is a chain (Davig and Leeper 2007)."""

    def equations(p, now, lag, shock, E):
        return [
            1 / now.c - now.r * jnp.exp(now.d) * E.bond,
            60 * (now.pi - 1) * now.pi - 6 * (now.c * now.y - 1) - now.c / now.y * E.price,
            now.c - (1 - 30 * (now.pi - 1) ** 2) * now.y,
            now.r - now.pi**shock.phi / 0.99,
            now.d - p.rho * lag.d - 0.001 * shock.e,
        ]

    def expectations(p, now, lead):
        price = 0.99 * 60 * (lead.pi - 1) * lead.pi * lead.y / lead.c
        return dict(bond=0.99 / (lead.c * lead.pi), price=price)

    return pea.Model(
        equations,
        expectations,
        parameters=dict(rho=0.7),
        steady_state=dict(c=1.0, y=1.0, pi=1.0, r=1.01, d=0.0),
        shocks=dict(e=pea.Normal(), phi=pea.MarkovChain([2.19, 0.89], [[0.95, 0.05], [0.2, 0.8]])),
    )
