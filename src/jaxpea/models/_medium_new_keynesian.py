"""Habits, investment costs, and sticky prices and wages, with a zero lower bound."""

from typing import Any

import jax.numpy as jnp

from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.shocks import Normal
from jaxpea.models._defaults import defaults


def medium_new_keynesian(**parameters: Any) -> Model:
    """Capital, habits, and sticky prices and wages, with a zero lower bound.

    It follows Atkinson, Richter and Throckmorton (2020), without utilisation and with normal
    shocks. Rates are gross and quarterly, and quantities are detrended by productivity. `pi` is
    inflation over its target. `chi` puts steady hours at `hours`.
    """
    return Model(
        equations,
        expectations,
        parameters=defaults(
            parameters,
            alpha=0.35,
            beta=0.9949,
            delta=0.025,
            eta=1 / 3,
            growth=1.0034,
            habit=0.8,
            hours=1 / 3,
            kappa_p=100.0,
            kappa_w=100.0,
            nu=4.0,
            phi_pi=2.0,
            phi_y=0.5,
            pi_star=1.0053,
            premium=1.0058,
            rho_i=0.8,
            rho_s=0.8,
            sigma_i=0.002,
            sigma_s=0.005,
            sigma_z=0.005,
            theta_p=6.0,
            theta_w=6.0,
            chi=_disutility,
        ),
        steady_state=steady_state,
        shocks=dict(e_z=Normal(), e_s=Normal(), e_i=Normal()),
        name="medium_new_keynesian",
        labels=dict(
            c="consumption",
            x="investment",
            k="capital",
            w="real wage",
            rule="notional interest rate",
            s="risk premium",
            z="productivity growth",
            n="hours",
            pi="inflation over its target",
            q="price of capital",
            lam="inverse marginal utility",
            r="interest rate",
            y="output",
        ),
    )


def equations(p: Any, now: Any, lag: Any, shock: Any, E: Any) -> dict[str, Any]:
    made, cost, wg, xg = _firms(p, now, lag)
    output, discount = now.c + now.x, now.lam / made
    output_growth = now.z * output / (p.growth * (lag.c + lag.x))
    aim = _steady_rate(p) * now.pi**p.phi_pi * output_growth**p.phi_y
    lost = p.kappa_p / 2 * (now.pi - 1) ** 2 + p.kappa_w / 2 * (wg - 1) ** 2
    installed = 1 - p.nu / 2 * (xg - 1) ** 2
    price_gap = 1 - p.theta_p + p.theta_p * cost
    wage_gap = ((1 - p.theta_w) * now.w + p.theta_w * p.chi * now.n**p.eta * now.lam) * now.n / made
    return dict(
        productivity=now.z - p.growth - p.sigma_z * shock.e_z,
        premium=now.s - (1 - p.rho_s) * p.premium - p.rho_s * lag.s - p.sigma_s * shock.e_s,
        rule=now.rule - lag.rule**p.rho_i * aim ** (1 - p.rho_i) * jnp.exp(p.sigma_i * shock.e_i),
        lower_bound=now.r - jnp.maximum(1.0, now.rule),
        resources=output - made * (1 - lost),
        habit=now.lam - now.c + p.habit * lag.c / now.z,
        capital=now.k - (1 - p.delta) * lag.k / now.z - now.x * installed,
        bonds=1 - now.lam * now.s * now.r * E.bond,
        shares=now.q - now.lam * E.share,
        investment=1 - now.q * (installed - p.nu * (xg - 1) * xg) - now.lam * E.installation,
        prices=(now.pi - 1) * now.pi - price_gap / p.kappa_p - discount * E.prices,
        wages=(wg - 1) * wg - wage_gap / p.kappa_w - discount * E.wages,
        output=now.y - output,
    )


def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
    made, cost, wg, xg = _firms(p, lead, now)
    m = p.beta / lead.lam
    return dict(
        bond=m / (lead.z * p.pi_star * lead.pi),
        share=m * (p.alpha * cost * made / now.k + (1 - p.delta) * lead.q / lead.z),
        installation=m * p.nu * p.growth * lead.q * xg**2 * (xg - 1) / lead.z,
        prices=m * (lead.pi - 1) * lead.pi * made,
        wages=m * (wg - 1) * wg * made,
    )


def steady_state(p: Any) -> dict[str, Any]:
    cost, rent = 1 - 1 / p.theta_p, p.growth / p.beta - 1 + p.delta
    k = p.growth * p.hours * (p.alpha * cost / rent) ** (1 / (1 - p.alpha))
    y, x = (k / p.growth) ** p.alpha * p.hours ** (1 - p.alpha), k * (1 - (1 - p.delta) / p.growth)
    return dict(
        c=y - x,
        x=x,
        k=k,
        w=(1 - p.alpha) * cost * y / p.hours,
        rule=_steady_rate(p),
        s=p.premium,
        z=p.growth,
        n=p.hours,
        pi=1.0,
        q=1.0,
        lam=(y - x) * (1 - p.habit / p.growth),
        r=_steady_rate(p),
        y=y,
    )


def _firms(p: Any, now: Any, lag: Any) -> tuple[Any, Any, Any, Any]:
    """Production, marginal cost, and the growth of wages and of investment over their trends."""
    made = (lag.k / now.z) ** p.alpha * now.n ** (1 - p.alpha)
    cost = now.w * now.n / ((1 - p.alpha) * made)
    trend = now.z / p.growth
    return made, cost, now.pi * trend * now.w / lag.w, trend * now.x / lag.x


def _steady_rate(p: Any) -> Any:
    return p.growth * p.pi_star / (p.beta * p.premium)


def _disutility(p: Any) -> Any:
    rest = steady_state(p)
    return (1 - 1 / p.theta_w) * rest["w"] / (p.hours**p.eta * rest["lam"])
