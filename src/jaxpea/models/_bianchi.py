"""Financial crises in a small open economy, whose collateral falls in value when it is needed."""

from typing import Any

import jax.numpy as jnp

from jaxpea.equilibrium.model import Model, complementary
from jaxpea.equilibrium.shocks import MarkovChain, evaluate
from jaxpea.errors import InputError
from jaxpea.models._defaults import defaults

CALIBRATION = dict(beta=0.91, r=0.04, sigma=2.0, omega=0.31, eta=1 / 0.83 - 1, kappa=0.32)
LABELS = dict(
    ct="tradable consumption",
    b="bonds",
    p="price of nontradables",
    mu="multiplier on the limit",
    lam="marginal value of wealth",
    c="consumption",
    y="GDP in tradables",
    ca="current account",
)


def bianchi(
    *, planner: bool = False, incomes: MarkovChain | None = None, **parameters: Any
) -> Model:
    """Sudden stops: debt is limited to a share of income at market prices (Bianchi 2011). Annual.

    The `planner` knows that consumption moves the price of nontradables, and so the limit.
    Nontradable income is 1, and the log of tradable income `yt` is a five-state chain with the
    autocorrelation `rho` and the standard deviation `std`. `incomes` replaces both by the shock
    `incomes`: a chain whose values are pairs, of tradable and nontradable income.
    """
    if incomes is None:
        log = MarkovChain.rouwenhorst(5, lambda p: p.rho, lambda p: p.std)
        shocks = dict(yt=MarkovChain(lambda p: jnp.exp(evaluate(log.values, p)), log.transition))
        calibration = CALIBRATION | dict(rho=0.54, std=0.059)
    else:
        shocks, calibration = dict(incomes=incomes), CALIBRATION

    def equations(p: Any, now: Any, lag: Any, shock: Any, E: Any) -> dict[str, Any]:
        if incomes is not None and jnp.shape(shock.incomes) != (2,):
            raise InputError("Each value of `incomes` must be a pair: tradable, nontradable.")
        yt, yn = (shock.yt, 1.0) if incomes is None else shock.incomes
        c = (p.omega * now.ct**-p.eta + (1 - p.omega) * yn**-p.eta) ** (-1 / p.eta)
        marginal_utility = p.omega * c**-p.sigma * (c / now.ct) ** (1 + p.eta)
        # By so much a unit of tradable consumption loosens the limit, which the market ignores.
        relief = p.kappa * (1 + p.eta) * now.p * yn / now.ct if planner else 0.0
        return dict(
            budget=now.ct + now.b - yt - (1 + p.r) * lag.b,
            price=now.p - (1 - p.omega) / p.omega * (now.ct / yn) ** (1 + p.eta),
            wealth=jnp.log(now.lam) - jnp.log(marginal_utility + relief * now.mu),
            euler=now.mu + E.marginal / (1 - relief) - marginal_utility / (1 - relief),
            collateral=complementary(now.b + p.kappa * (yt + now.p * yn), now.mu),
            consumption=now.c - c,
            gdp=now.y - yt - now.p * yn,
            current_account=now.ca - now.b + lag.b,
        )

    return Model(
        equations,
        expectations,
        parameters=defaults(parameters, **calibration),
        steady_state=dict(ct=0.96, b=-1.0, p=2.1, mu=0.02, lam=0.33, c=0.99, y=3.1, ca=0.0),
        shocks=shocks,
        name="bianchi",
        labels=LABELS,
    )


def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
    return dict(marginal=p.beta * (1 + p.r) * lead.lam)
