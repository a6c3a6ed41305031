"""Overlapping generations who cannot borrow, with risk in productivity and in depreciation."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpea.equilibrium.model import Model, complementary
from jaxpea.equilibrium.shocks import Normal
from jaxpea.errors import require_count
from jaxpea.models._defaults import defaults

_ADULT_YEARS = 60


def overlapping_generations(cohorts: int = 12, **parameters: Any) -> Model:
    """Overlapping generations who save in capital and cannot borrow.

    Sixty years of adult life are cut into `cohorts` periods, and `beta`, `delta`, `rho`, `sigma`
    and `sigma_d` are annual. `skill` is each cohort's share of the wage bill, relative to the mean.
    By default it is hump-shaped, and falls to `pension` for the last quarter of life.
    """
    require_count("cohorts", cohorts, least=2)
    years, age = _ADULT_YEARS / cohorts, np.linspace(0, 1, cohorts)

    def skill(p: Any) -> Any:
        earnings = jnp.where(age < 0.75, 1.4 - 0.9 * (2.2 * age - 1) ** 2, p.pension)
        return earnings / earnings.mean()

    def equations(p: Any, now: Any, lag: Any, shock: Any, E: Any) -> dict[str, Any]:
        capital = lag.a.sum() / cohorts
        output = jnp.exp(now.z) * capital**p.alpha
        kept = (1 - p.delta) ** years - p.sigma_d * years**0.5 * shock.d
        # The youngest have no savings yet, and the oldest leave none.
        income = (1 - p.alpha) * output * p.skill + now.r * jnp.append(0.0, lag.a)
        return dict(
            limit=complementary(now.a, 1 - E.marginal_value * now.c[:-1] ** p.gamma),
            budget=now.c + jnp.append(now.a, 0.0) - income,
            interest=now.r - p.alpha * output / capital - kept,
            productivity=now.z - p.rho**years * lag.z - p.sigma * years**0.5 * shock.e,
        )

    def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
        return dict(marginal_value=p.beta**years * lead.r * lead.c[1:] ** -p.gamma)

    # The guess is flat over ages, with capital at three years of output.
    capital = (3 / years) ** 1.5
    return Model(
        equations,
        expectations,
        parameters=defaults(
            parameters,
            alpha=0.33,
            beta=0.98,
            delta=0.07,
            gamma=2.0,
            pension=0.35,
            rho=0.93,
            sigma=0.02,
            sigma_d=0.02,
            skill=skill,
        ),
        steady_state=dict(
            a=np.full(cohorts - 1, capital),
            c=np.full(cohorts, 0.75 * capital**0.33),
            r=1.04**years,
            z=0.0,
        ),
        shocks=dict(e=Normal(), d=Normal()),
        name="overlapping_generations",
        labels=dict(a="savings", c="consumption", r="gross return", z="log productivity"),
    )
