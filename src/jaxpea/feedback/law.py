"""An economic law (Wenzelburger 2006, eq. 2.8), and its mean error function."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.approximation.integration import Integration
from jaxpea.data.arguments import read_array, read_dict
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.equilibrium.process import ShockProcess
from jaxpea.equilibrium.queries import gather
from jaxpea.equilibrium.shocks import MarkovChain, Shock
from jaxpea.errors import InputError
from jaxpea.feedback.form import Form
from jaxpea.feedback.noise import Noise
from jaxpea.numerics.arrays import map_in_chunks
from jaxpea.runtime import compiled, is_traced


class Points(NamedTuple):
    """States, forecasts and this period's shocks, one row each."""

    state: Float[Array, "rows n"]
    forecasts: Float[Array, "rows f"]
    shock: Float[Array, "rows u"]
    regime: Int[Array, " rows"]


class Law(eqx.Module):
    """x_{t+1} = G(ξ_{t+1}, x_t, forecasts made at t), whatever rule makes the forecasts.

    Args:
        motion: G, from `(p, now, forecast, shock)` to a dict of next period's variables.
            `forecast[j].y` is today's forecast of y, j periods ahead. What `motion` reads decides
            which variables are forecast, and how far.
        start: names the variables, and gives the state that orbits start from by default.
        parameters: their values, read as `p.name`.
        shocks: a `Normal`, `Uniform` or `MarkovChain` for each name.
        domain: `(p, now)` to the conditions that a state must meet.
    """

    _form: Form = eqx.field(static=True)
    _parameters: Values
    _start: Float[Array, " n"]

    def __init__(
        self,
        motion: Callable[..., Any],
        *,
        start: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        shocks: Mapping[str, Shock] | None = None,
        domain: Callable[..., Any] | None = None,
    ) -> None:
        given = read_dict("parameters", parameters).items()
        self._parameters = Values({n: read_array(f"Parameter '{n}'", v) for n, v in given})
        state = {n: read_array(f"`start['{n}']`", v) for n, v in read_dict("start", start).items()}
        if not state:
            raise InputError("`start` names the law's variables, so it cannot be empty.")
        noise = Noise.of(read_dict("shocks", shocks), self._parameters)
        self._form = Form.traced(motion, domain, noise, Layout.of(state), self._parameters)
        library: Any = jnp if is_traced(state) else np
        self._start = library.concatenate([library.ravel(value) for value in state.values()])

    @property
    def variables(self) -> tuple[str, ...]:
        return self._form.variables.names

    @property
    def leads(self) -> dict[str, int]:
        """How far ahead each forecast variable is forecast."""
        return {name: shape[0] for name, shape in self._form.forecasts.shape.items()}

    @property
    def parameters(self) -> Values:
        return Values(self._parameters)

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        """The same law at other values, which may be traced. Nothing is compiled again."""
        layout, changes = Layout.of(self._parameters), read_dict("changes", changes)
        layout.check("parameter", changes)
        new = {n: read_array(f"Parameter '{n}'", v, layout.shape[n]) for n, v in changes.items()}
        return eqx.tree_at(lambda law: law._parameters, self, Values(self._parameters | new))

    def mean_error(
        self,
        states: Mapping[str, Any],
        forecasts: Mapping[str, Any],
        shocks: Mapping[str, Any] | None = None,
        *,
        integration: Integration | None = None,
    ) -> Values:
        """E_t y_{t+1} less its forecast (2.27), at any states and forecasts. Arrays broadcast.

        `forecasts["y"]` lists the leads in order. `shocks` gives today's value of a Markov chain.
        """
        points, batch = self._points(states, forecasts, shocks)
        rule = self._form.noise.integration(integration, finer=True)
        return self._form.targets.split(mean_errors(self, points, rule).reshape(*batch, -1))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(variables={self.variables}, leads={self.leads})"

    @property
    def _process(self) -> ShockProcess:
        return self._form.noise.process(self._parameters)

    def _next(self, state: Array, forecasts: Array, shock: Array) -> Float[Array, " n"]:
        return self._form.next(self._parameters, state, forecasts, shock)

    def _mean_error(
        self, state: Array, forecasts: Array, regime: Array, integration: Integration
    ) -> Float[Array, " k"]:
        form = self._form
        shocks, weights = form.noise.outcomes(self._process, regime, integration)
        later = jax.vmap(self._next, (None, None, 0))(state, forecasts, shocks)
        errors = later[:, form.forecast_variables] - forecasts[form.first]
        # The law need not be defined in a state that the chain cannot move to.
        return weights @ jnp.where(weights[:, None] == 0, 0, errors)

    def _read(self, states: Any, forecasts: Any) -> tuple[Array, Array]:
        """Variables left out stand at `start`, and forecasts at their variable's value."""
        form = self._form
        state = gather("variable", form.variables, states, self._start)
        return state, gather("forecast", form.forecasts, forecasts, form.naive(state))

    def _points(self, states: Any, forecasts: Any, shocks: Any) -> tuple[Points, tuple[int, ...]]:
        noise, process = self._form.noise, checked_process(self)
        for name in noise.named(MarkovChain):
            if name not in read_dict("shocks", shocks):
                raise InputError(
                    f"Expectations depend on today's value of the Markov chain '{name}'. "
                    f"Give it as shocks={{'{name}': ...}}."
                )
        parts = *self._read(states, forecasts), gather("shock", noise.layout, shocks, process.mean)
        try:
            batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        except ValueError:
            shapes = [part.shape[:-1] for part in parts]
            raise InputError(f"The values given do not broadcast together: {shapes}.") from None
        library: Any = jnp if is_traced(parts) else np
        state, ahead, shock = (
            library.broadcast_to(x, (*batch, x.shape[-1])).reshape(math.prod(batch), x.shape[-1])
            for x in parts
        )
        return Points(state, ahead, shock, noise.regime_of(process, shock)), batch


def check_law(law: object) -> None:
    if not isinstance(law, Law):
        raise InputError(f"Expected a pea.feedback.Law, not {law!r}.")
    if np.ndim(law._start) > 1:
        raise InputError("This is a batch of laws. Use jax.vmap.")


def checked_process(law: Law) -> ShockProcess:
    return law._form.noise.checked_process(law._parameters)


@compiled()
def mean_errors(law: Law, points: Points, integration: Integration) -> Float[Array, "rows k"]:
    return map_in_chunks(
        lambda at: law._mean_error(at.state, at.forecasts, at.regime, integration),
        max(1, 2**20 // integration.count(*law._form.noise.kinds)),
        points,
    )
