"""The stochastic growth model in general form. Run `jaxpea solve examples/growth.py`."""

import jax.numpy as jnp

import jaxpea as pea


def equations(p, now, lag, shock, E):
    output = jnp.exp(now.z) * lag.k**p.alpha
    return [
        now.c**-p.gamma - E.marginal_value,
        now.c + now.k - output - (1 - p.delta) * lag.k,
        now.z - p.rho * lag.z - p.sigma * shock.e,
    ]


def expectations(p, now, lead):
    gross_return = p.alpha * jnp.exp(lead.z) * now.k ** (p.alpha - 1) + 1 - p.delta
    return {"marginal_value": p.beta * lead.c**-p.gamma * gross_return}


model = pea.Model(
    equations,
    expectations,
    parameters=dict(alpha=0.36, beta=0.99, delta=0.025, gamma=2.0, rho=0.95, sigma=0.01),
    steady_state=dict(c=2.0, k=30.0, z=0.0),
    shocks=dict(e=pea.Normal()),
)
