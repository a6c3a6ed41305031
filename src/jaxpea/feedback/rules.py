"""The interface of a forecasting rule, and the simplest rules."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.data.arguments import read_positive
from jaxpea.equilibrium.names import Namespace, Values
from jaxpea.equilibrium.tracing import call_users
from jaxpea.errors import InputError, warn
from jaxpea.feedback.form import Form
from jaxpea.feedback.law import Law, Points, check_law
from jaxpea.feedback.views import Forecasts
from jaxpea.numerics.arrays import real
from jaxpea.runtime import compiled, is_traced


class Observation(eqx.Module):
    """What a rule may read in a period.

    `now.y` is a variable, `previous[j].y` a forecast of the period before, and `shock.e` this
    period's shock. `dither` holds a standard normal draw for each entry that is forecast.
    """

    period: Int[Array, ""]
    dither: Float[Array, " k"]
    _form: Form = eqx.field(static=True)
    _state: Float[Array, " n"]
    _previous: Float[Array, " f"]
    _shock: Float[Array, " u"]
    _regime: Int[Array, ""]

    @property
    def now(self) -> Namespace:
        return Namespace("variable", self._form.variables.view(self._state))

    @property
    def previous(self) -> Forecasts:
        return Forecasts.of(self._form.forecasts.view(self._previous))

    @property
    def shock(self) -> Namespace:
        return Namespace("shock", self._form.noise.layout.view(self._shock))


class Rule(eqx.Module):
    """A way to make forecasts. Subclass it to add your own: only `step` is required."""

    _learns: ClassVar[bool] = False
    _inverts: ClassVar[bool] = False

    def init(self, law: Law, seen: Observation) -> Any:
        """The memory before the first period: any pytree of arrays."""
        return None

    @abc.abstractmethod
    def step(self, law: Law, memory: Any, seen: Observation) -> tuple[Any, Any]:
        """This period's forecasts, as `{"y": [one ahead, two ahead, ...]}`, and the new memory."""

    def report(self, law: Law, memory: Any) -> Mapping[str, Any]:
        """What `Orbit.report` records after each step."""
        return {}

    def forecast(
        self,
        law: Law,
        states: Mapping[str, Any],
        previous: Mapping[str, Any] | None = None,
        shocks: Mapping[str, Any] | None = None,
    ) -> Values:
        """The first forecasts at these states, after the `previous` ones. Arrays broadcast."""
        check_law(law)
        points, batch = law._points(states, previous, shocks)
        flat = _forecasts(law, self._prepared(law), points)
        if not is_traced(flat) and (share := np.mean(~np.isfinite(flat).all(axis=1))):
            warn(f"The rule has no forecast at {100 * share:.3g}% of these states, which are NaN.")
        return law._form.forecasts.split(flat.reshape(*batch, -1))

    def _prepared(self, law: Law) -> "Rule":
        """The rule checked against a law, with whatever it works out once."""
        return self

    def _inspect(self, seen: Observation) -> Mapping[str, Array]:
        """More for `Orbit.report`, from a rule without memory."""
        return {}

    def _learned(self, law: Law, memory: Any) -> Any:
        return memory

    def _doubt(self, report: Mapping[str, np.ndarray]) -> str | None:
        """A warning about a finished orbit."""
        return None

    def _issue(self, law: Law, memory: Any, seen: Observation) -> tuple[Float[Array, " f"], Any]:
        result, layout = self.step(law, memory, seen), law._form.forecasts
        if not isinstance(result, tuple) or len(result) != 2:
            raise InputError(f"{type(self).__name__}.step must return (forecasts, memory).")
        forecasts, values = result[0], {}
        if not isinstance(forecasts, Mapping):
            raise InputError(
                "A rule must give its forecasts as a dict, such as {'y': [one ahead, two ahead]}."
            )
        layout.check("forecast variable", forecasts)
        for name, shape in layout.shape.items():
            if name not in forecasts:
                raise InputError(f"The rule gives no forecast of '{name}', which the law reads.")
            values[name] = jnp.asarray(forecasts[name], real())
            if values[name].shape not in (shape, shape[1:] if shape[0] == 1 else shape):
                raise InputError(
                    f"The rule's forecasts of '{name}' have shape {values[name].shape}. The law "
                    f"needs {shape}: one for each of its {shape[0]} leads."
                )
        return layout.join(values), result[1]


class Naive(Rule):
    """Every forecast is today's value."""

    def step(self, law: Law, memory: None, seen: Observation) -> tuple[Values, None]:
        return law._form.forecasts.split(law._form.naive(seen._state)), None


class Adaptive(Rule):
    """Every forecast is the last one-period forecast, moved by `gain` times its error."""

    gain: Float[Array, ""]

    def __init__(self, gain: Any = 0.5) -> None:
        self.gain = read_positive("`gain`", gain, zero=True)

    def step(self, law: Law, memory: None, seen: Observation) -> tuple[Values, None]:
        form = law._form
        old = seen._previous[form.first[form.target_of]]
        return form.forecasts.split(old + self.gain * (form.naive(seen._state) - old)), None


class _Function(Rule):
    function: Callable[..., Any] = eqx.field(static=True)

    def step(self, law: Law, memory: None, seen: Observation) -> tuple[Any, None]:
        p = Namespace("parameter", law.parameters)
        return call_users("A rule", self.function, p=p, now=seen.now, previous=seen.previous), None


def read_rule(law: Law, rule: Any) -> Rule:
    check_law(law)
    if isinstance(rule, type):
        raise InputError(f"`rule` is a class. Call it: {rule.__name__}().")
    if isinstance(rule, Rule):
        if not all(eqx.is_array_like(leaf) for leaf in jax.tree.leaves(rule)):
            raise InputError(
                f"A field of {type(rule).__name__} is not an array. Declare names and functions "
                "with equinox.field(static=True)."
            )
        return rule._prepared(law)
    if not callable(rule):
        raise InputError(
            f"`rule` must be a Rule or a function of (p, now, previous), not {rule!r}."
        )
    return _Function(rule)


def first_observation(
    law: Law, state: Array, previous: Array, shock: Array, regime: Array
) -> Observation:
    calm = jnp.zeros(law._form.targets.size)
    return Observation(jnp.zeros((), int), calm, law._form, state, previous, shock, regime)


@compiled()
def _forecasts(law: Law, rule: Rule, points: Points) -> Float[Array, "rows f"]:
    def at(point: Points) -> Array:
        seen = first_observation(law, *point)
        return rule._issue(law, rule.init(law, seen), seen)[0]

    return jax.vmap(at)(points)
