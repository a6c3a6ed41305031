"""Bianchi (2011): debt is limited to a share of income, valued at the price of nontradables."""

import jax.numpy as jnp

import jaxpea as pea


def marginal_utility(p, ct):
    c = (p.omega * ct**-p.eta + 1 - p.omega) ** (-1 / p.eta)
    return p.omega * c**-p.sigma * (c / ct) ** (1 + p.eta)


def equations(p, now, lag, shock, E):
    income = jnp.exp(shock.z)
    return dict(
        budget=now.ct + now.b - income - (1 + p.r) * lag.b,
        price=now.p - (1 - p.omega) / p.omega * now.ct ** (1 + p.eta),
        euler=marginal_utility(p, now.ct) - E.marginal - now.mu,
        collateral=pea.complementary(now.b + p.kappa * (income + now.p), now.mu),
    )


model = pea.Model(
    equations,
    lambda p, now, lead: dict(marginal=p.beta * (1 + p.r) * marginal_utility(p, lead.ct)),
    parameters=dict(beta=0.91, r=0.04, sigma=2.0, omega=0.31, eta=1 / 0.83 - 1, kappa=0.32),
    steady_state=dict(ct=0.96, b=-1.0, p=2.1, mu=0.02),
    shocks=dict(z=pea.MarkovChain.rouwenhorst(5, 0.54, 0.059)),
)
