"""A simulated orbit, and everything that users ask of it."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.integration import Integration
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.errors import InputError, SolveError, Status, listing
from jaxpea.feedback.form import Form
from jaxpea.feedback.law import Law, Points, mean_errors
from jaxpea.feedback.orthogonality import ForecastTest, orthogonality
from jaxpea.runtime import compiled, is_traced


class OrbitStatus(enum.IntEnum):
    """How a simulation ended."""

    COMPLETE = 0
    INVALID_PARAMETERS = 1
    NO_INVERSE = 2
    NO_FORECAST = 3
    LEFT_DOMAIN = 4
    DIVERGED = 5


_CAUSES = {
    OrbitStatus.INVALID_PARAMETERS: "the shocks are not a distribution. Check their sizes, "
    "correlations and transition probabilities.",
    OrbitStatus.NO_INVERSE: "the mean error function has no inverse, so no forecast was found that "
    "makes the mean error zero. The last lead may have too little effect on the law, the law may "
    "be undefined after a large shock, or the orbit may have run away. Try other starting "
    "`forecasts`, or an MSV predictor. For a singular linear law, use LinearLaw.",
    OrbitStatus.NO_FORECAST: "the rule's forecast is not a number. Check that the rule is defined "
    "at this state.",
    OrbitStatus.LEFT_DOMAIN: "the orbit leaves the law's domain. Try another `start`, other "
    "starting `forecasts`, smaller shocks, or a rule that keeps the economy stable.",
    OrbitStatus.DIVERGED: "the orbit has exploded. The economy is unstable under this rule: try a "
    "stable MSV predictor, or censor the forecasts.",
}
_NEAREST = {OrbitStatus.NO_INVERSE: Status.SINGULAR, OrbitStatus.DIVERGED: Status.DIVERGED}


class Orbit(eqx.Module):
    """The result of `simulate`: `orbit["y"]` is a variable's path. It is a pytree.

    Row 0 is the period after the start. After a failure, the rows are NaN.

    Attributes:
        status: an `OrbitStatus`, as an array.
        failed_at: the period of the failure, where the start is period 0, or -1.
        report: what the rule records in each period, such as its estimates.
        learned: what a learning rule ends with. For a rule of your own, its last memory.
    """

    status: Int[Array, ""]
    failed_at: Int[Array, ""]
    report: Values
    learned: Any
    _law: Law
    _path: Points
    _last: Float[Array, " n"]
    _regimes: int = eqx.field(static=True)

    def __getitem__(self, name: str) -> Array:
        return self.states[name]

    @property
    def states(self) -> Values:
        return self._law._form.variables.split(self._path.state[..., 1:, :])

    @property
    def forecasts(self) -> Values:
        """`forecasts["y"][t, j]` is made in row t, for row t + j + 1."""
        return self._law._form.forecasts.split(self._path.forecasts[..., 1:, :])

    @property
    def shocks(self) -> Values:
        return self._law._form.noise.layout.split(self._path.shock[..., 1:, :])

    @property
    def errors(self) -> Values:
        """Each row's value, less the forecast of it that was made one period before."""
        return _errors(self._law._form, self._path)

    @property
    def complete(self) -> Bool[Array, ""]:
        return self.status == OrbitStatus.COMPLETE

    @property
    def message(self) -> str:
        """How the simulation ended and, if it failed, what to try. Not available under `jit`."""
        self._check_single()
        return explain(self.status, self.failed_at, self._law._form.variables, self._last)

    def mean_errors(self, *, integration: Integration | None = None) -> Values:
        """The conditional mean of each of `errors`, by default on other nodes than a rule's."""
        self._check_single()
        form = self._law._form
        rule = form.noise.integration(integration, finer=True)
        return form.targets.split(mean_errors(self._law, self._path, rule)[:-1])

    def unbiasedness(self) -> ForecastTest:
        """Test that states and forecasts cannot predict the next forecast error (2.28)."""
        return self._test(revisions=False)

    def consistency(self) -> ForecastTest:
        """Test that states and forecasts cannot predict the next revision of a forecast (2.21)."""
        return self._test(revisions=True)

    def __repr__(self) -> str:
        plain = not is_traced(self.status) and np.ndim(self.status) == 0
        status = OrbitStatus(int(self.status)).name if plain else self.status
        periods = self._path.state.shape[-2] - 1
        return f"Orbit(variables={self._law.variables}, periods={periods}, status={status})"

    def _test(self, *, revisions: bool) -> ForecastTest:
        self._check_single()
        return _test(self._law._form, self._path, self._regimes, revisions)

    def _check_single(self) -> None:
        if np.ndim(self.status):
            raise InputError(
                "This is a batch of orbits. Use jax.vmap(lambda o: o.unbiasedness())(batch), "
                "or take one with jax.tree.map(lambda x: x[0], batch)."
            )


def _outcomes(form: Form, path: Points) -> tuple[Array, Array]:
    return path.state[..., 1:, form.forecast_variables], path.forecasts[..., :-1, form.first]


@compiled("form")
def _errors(form: Form, path: Points) -> Values:
    return form.targets.split(jnp.subtract(*_outcomes(form, path)))


@compiled("form", "regimes", "revisions")
def _test(form: Form, path: Points, regimes: int, revisions: bool) -> ForecastTest:
    outcomes, forecasts = _outcomes(form, path)
    if revisions:
        outcomes, forecasts = path.forecasts[1:, form.but_last], path.forecasts[:-1, form.but_first]
    known = jnp.hstack([path.state, path.forecasts, jax.nn.one_hot(path.regime, regimes)])[:-1]
    if len(known) < (needed := 3 * outcomes.shape[1] * known.shape[1]):
        raise InputError(f"This test needs an orbit of {needed} periods or more.")
    return orthogonality(outcomes, forecasts, known)


def explain(status: Array, period: Array, variables: Layout, state: Array) -> str:
    if int(status) == OrbitStatus.COMPLETE:
        return "The orbit is complete."
    pairs = zip(variables.labels, np.asarray(state), strict=True)
    where = listing((f"{label} = {value:.4g}" for label, value in pairs), 6)
    return (
        f"In period {int(period)} {_CAUSES[OrbitStatus(int(status))]} "
        f"The last finite state is {where}."
    )


def raise_failure(result: Any) -> None:
    """Raise for a failed result, unless a transformation hides its status."""
    if is_traced(result.status) or int(result.status) == OrbitStatus.COMPLETE:
        return
    status, message = OrbitStatus(int(result.status)), jax.lax.stop_gradient(result).message
    if status == OrbitStatus.INVALID_PARAMETERS:
        raise InputError(message)
    raise SolveError(message, _NEAREST.get(status, Status.PERIOD_UNSOLVED), result)
