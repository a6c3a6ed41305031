"""The growth model as Berardi and Duffy (2012) write it, with β outside the expectation."""

import jax.numpy as jnp

import jaxpea as pea


def period(p, x, E):
    c = (p.beta * E.phi) ** (-1 / p.gamma)
    return dict(c=c, k=jnp.exp(x.z) * x.k**p.alpha + (1 - p.delta) * x.k - c, z=x.z)


def expectations(p, now, lead):
    gross_return = p.alpha * jnp.exp(lead.z) * now.k ** (p.alpha - 1) + 1 - p.delta
    return dict(phi=lead.c**-p.gamma * gross_return)


def steady_state(p):
    k = (p.alpha / (1 / p.beta - 1 + p.delta)) ** (1 / (1 - p.alpha))
    return dict(c=k**p.alpha - p.delta * k, k=k, z=0.0)


# Their σ is gamma here, and z is the log of their z. Their "variance" of 0.1 is sigma.
model = pea.Model(
    state=lambda p, lag, shock: dict(k=lag.k, z=p.rho * lag.z + p.sigma * shock.e),
    period=period,
    expectations=expectations,
    parameters=dict(alpha=0.33, beta=0.98, delta=0.3, gamma=2.0, rho=0.95, sigma=0.1),
    steady_state=steady_state,
    shocks=dict(e=pea.Normal()),
    name="berardi_duffy",
)
