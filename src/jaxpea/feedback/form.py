"""What is fixed about a law: its functions, and the places of its variables and forecasts."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.equilibrium.names import Layout, Namespace
from jaxpea.equilibrium.tracing import call_users
from jaxpea.errors import InputError
from jaxpea.feedback.noise import Noise
from jaxpea.feedback.views import Forecasts, Lookup
from jaxpea.numerics.arrays import real


@dataclasses.dataclass(frozen=True)
class Form:
    """Each forecast variable has its own number of leads, along the first axis of its entry.

    `states` are the variables that the law reads. The index arrays point into the flat forecasts,
    except `forecast_variables`, which points into the flat state.
    """

    motion: Callable[..., Any]
    domain: Callable[..., Any] | None
    noise: Noise
    variables: Layout
    forecasts: Layout
    states: tuple[str, ...]

    @classmethod
    def traced(
        cls,
        motion: Callable[..., Any],
        domain: Callable[..., Any] | None,
        noise: Noise,
        variables: Layout,
        parameters: Mapping[str, Any],
    ) -> "Form":
        leads: dict[str, int] = {}
        read: set[str] = set()

        def run(p: Mapping[str, Array], state: Array, shock: Array) -> None:
            values = variables.view(state)

            def now(name: str) -> Array:
                read.add(name)
                return values[name]

            def forecast(name: str, lead: int) -> Array:
                leads[name] = max(lead, leads.get(name, 0))
                return values[name]

            names = variables.names
            seen = Lookup(names, now), Forecasts(names, forecast), noise.layout.view(shock)
            _next(motion, variables, p, *seen)
            _inside(domain, p, values)

        flat = (jax.ShapeDtypeStruct((part.size,), real()) for part in (variables, noise.layout))
        jax.eval_shape(run, dict(parameters), *flat)
        if not leads:
            raise InputError(
                "`motion` reads no forecast, so there is no feedback. Read one as forecast[1].y."
            )
        names = tuple(name for name in variables.names if name in leads)
        forecasts = Layout(names, tuple((leads[n], *variables.shape[n]) for n in names))
        return cls(motion, domain, noise, variables, forecasts, variables.subset(read).names)

    @functools.cached_property
    def targets(self) -> Layout:
        """The variables that are forecast: the y of x = (x̄, y)."""
        return self.variables.subset(self.forecasts.names)

    @functools.cached_property
    def forecast_variables(self) -> np.ndarray:
        return self.variables.index(self.targets.names)

    @functools.cached_property
    def first(self) -> np.ndarray:
        return self._leads(slice(0, 1))

    @functools.cached_property
    def last(self) -> np.ndarray:
        return self._leads(slice(-1, None))

    @functools.cached_property
    def but_first(self) -> np.ndarray:
        return self._leads(slice(1, None))

    @functools.cached_property
    def but_last(self) -> np.ndarray:
        return self._leads(slice(0, -1))

    @functools.cached_property
    def target_of(self) -> np.ndarray:
        """For each forecast, the entry of y that it is a forecast of."""
        spans = (
            np.tile(self.targets.index([n]), shape[0]) for n, shape in self.forecasts.shape.items()
        )
        return np.concatenate(list(spans))

    def _leads(self, leads: slice) -> np.ndarray:
        blocks = (
            self.forecasts.index([name]).reshape(shape[0], -1)[leads].ravel()
            for name, shape in self.forecasts.shape.items()
        )
        return np.concatenate(list(blocks))

    def naive(self, state: Float[Array, "*batch n"]) -> Float[Array, "*batch f"]:
        return state[..., self.forecast_variables[self.target_of]]

    def carried(self, previous: Float[Array, " f"], newest: Float[Array, " k"]) -> Array:
        """The forecasts of a no-updating rule (2.24): the old ones, and one more."""
        order = np.argsort(np.concatenate([self.but_last, self.last]))
        return jnp.concatenate([previous[self.but_first], newest])[order]

    def named(
        self,
        p: Mapping[str, Array],
        now: Mapping[str, Array],
        forecasts: Forecasts,
        shock: Mapping[str, Array],
    ) -> dict[str, Array]:
        return _next(self.motion, self.variables, p, now, forecasts, shock)

    def next(
        self, p: Mapping[str, Array], state: Array, forecasts: Array, shock: Array
    ) -> Float[Array, " n"]:
        """x' = G(ξ', x, forecasts)."""
        ahead = Forecasts.of(self.forecasts.view(forecasts))
        now, shocks = self.variables.view(state), self.noise.layout.view(shock)
        return self.variables.join(self.named(p, now, ahead, shocks))

    def inside(self, p: Mapping[str, Array], state: Array) -> Bool[Array, ""]:
        return _inside(self.domain, p, self.variables.view(state))


def _next(
    motion: Callable[..., Any],
    variables: Layout,
    p: Mapping[str, Array],
    now: Mapping[str, Array],
    forecast: Forecasts,
    shock: Mapping[str, Array],
) -> dict[str, Array]:
    result = call_users(
        "`motion`",
        motion,
        p=Namespace("parameter", p),
        now=Namespace("variable", now),
        forecast=forecast,
        shock=Namespace("shock", shock),
    )
    if not isinstance(result, Mapping):
        raise InputError("`motion` must return a dict with next period's value of each variable.")
    variables.check("variable returned by `motion`:", result)
    values = {}
    for name, shape in variables.shape.items():
        try:
            values[name] = jnp.asarray(result[name], real())
        except (KeyError, TypeError, ValueError):
            raise InputError(f"`motion` must return a number or an array for '{name}'.") from None
        if values[name].shape != shape:
            raise InputError(
                f"`motion` returns '{name}' with shape {values[name].shape}, and `start` gives it "
                f"shape {shape}."
            )
    return values


def _inside(
    domain: Callable[..., Any] | None, p: Mapping[str, Array], now: Mapping[str, Array]
) -> Bool[Array, ""]:
    if domain is None:
        return jnp.array(True)
    result = call_users(
        "`domain`", domain, p=Namespace("parameter", p), now=Namespace("variable", now)
    )
    conditions = [jnp.ravel(jnp.asarray(x)) for x in jax.tree.leaves(result)]
    if not conditions or any(x.dtype != bool for x in conditions):
        raise InputError("`domain` must return a comparison, such as now.k > 0, or a list of them.")
    return jnp.concatenate(conditions).all()
