"""The unbiased no-updating rule (Wenzelburger 2006, eqs. 2.39 and 4.25)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxpea.approximation.integration import Integration
from jaxpea.equilibrium.names import Values
from jaxpea.feedback.inversion import first_root
from jaxpea.feedback.law import Law
from jaxpea.feedback.linear import LinearLaw
from jaxpea.feedback.linear_no_updating import LinearNoUpdating
from jaxpea.feedback.rules import Observation, Rule
from jaxpea.numerics.arrays import by_precision, largest, or_one


class NoUpdating(Rule):
    """Keep the old forecasts, and choose the newest so that the mean error is zero.

    Where several forecasts do so, Newton's method looks first near the last one. For a `LinearLaw`
    the rule is in closed form, and also covers a singular matrix on the last lead.
    """

    _inverts: ClassVar[bool] = True
    integration: Integration | None

    def __init__(self, *, integration: Integration | None = None) -> None:
        self.integration = integration

    def _prepared(self, law: Law) -> Rule:
        integration = law._form.noise.integration(self.integration)
        if isinstance(law, LinearLaw):
            return LinearNoUpdating.of(law)
        return NoUpdating(integration=integration)

    def step(self, law: Law, memory: None, seen: Observation) -> tuple[Values, None]:
        form, integration = law._form, law._form.noise.integration(self.integration)

        def error(newest: Array) -> Array:
            forecasts = form.carried(seen._previous, newest)
            return law._mean_error(seen._state, forecasts, seen._regime, integration)

        last, today = seen._previous[form.last], seen._state[form.forecast_variables]
        size = or_one(jnp.maximum(abs(last), abs(today)))
        wide = 1 + size + largest(seen._state)
        guesses = [last, today, law._start[form.forecast_variables], last + wide, last - wide]
        newest = first_root(error, jnp.stack(guesses), jnp.stack([size / 2, *[wide] * 4]))
        # Where the slope is singular but for rounding, Newton's method can stop far from any root.
        exact = abs(error(newest)) <= by_precision(1e-7, 1e-3) * (wide + largest(seen._previous))
        newest = newest * jnp.where(exact.all(), 1, jnp.nan)
        return form.forecasts.split(form.carried(seen._previous, newest)), None
