"""The first-order solution, as users see it."""

import abc
import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.equilibrium import diagnosis
from jaxpea.equilibrium.economy import Economy, build_economy, resolve_parameters
from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.names import Values
from jaxpea.equilibrium.queries import impulse, read_point
from jaxpea.equilibrium.structure import is_internal
from jaxpea.errors import InputError, SolveError, Status, require_count, warn
from jaxpea.numerics.arrays import real, safe_sqrt
from jaxpea.reporting.display import Display, Frame, Shown, assigned, brief_status, status_of
from jaxpea.reporting.labels import Labels
from jaxpea.runtime import is_traced, tiered


class AtParameters(eqx.Module):
    """What the first-order and the global solution share."""

    @property
    @abc.abstractmethod
    def _economy(self) -> Economy: ...

    @property
    def parameters(self) -> Values:
        """The model's own parameters, derived ones included."""
        return self._own(self._economy.parameters)

    def _own(self, flat: Any) -> Values:
        layout = self._economy.structure.parameters
        own = [n for n in layout.names if not is_internal(n) and not n.startswith("stderr.")]
        values = layout.split(flat)
        return Values({name: values[name] for name in own})

    def _described(
        self, title: str, notes: list[str], labels: Labels, slopes: Mapping[str, np.ndarray]
    ) -> Display:
        """A row for each variable: its steady state, then its `slopes`."""
        economy = self._economy
        columns = {
            name: labels.declared(economy.structure.variables.split(flat))
            for name, flat in {"steady state": np.asarray(self._steady), **slopes}.items()
        }
        batch = np.shape(economy.status)
        if not batch and (values := self._own(np.asarray(economy.parameters))):
            notes = [*notes, f"Parameters: {assigned(values)}."]
        return Display(title, notes, Frame.by_name("variable", columns, batch, labels))

    @property
    def steady_state(self) -> Values:
        return self._economy.structure.variables.split(self._steady)

    @property
    def _steady(self) -> Any:
        """NaN where there is none, though a local solution has the guess in its place."""
        steady, fault = self._economy.steady, self._economy.fault
        library = jnp if is_traced((steady, fault)) else np
        return jax.device_put(library.where(library.asarray(fault)[..., None] < 0, steady, np.nan))

    @property
    def states(self) -> tuple[str, ...]:
        return self._economy.structure.states.names


class Linearization(Shown, AtParameters):
    """Δz_t = transition · Δs_{t-1} + impact · Δu_t, in deviations from the steady state.

    Rows follow the model's variables, and columns its states and its shocks.
    """

    _solved: Economy
    _labels: Labels = eqx.field(static=True, default=Labels())

    @property
    def _economy(self) -> Economy:
        return self._solved

    @property
    def status(self) -> Int[Array, ""]:
        return self._economy.status

    @property
    def determinate(self) -> Bool[Array, ""]:
        library = jnp if is_traced(self.status) else np
        return jax.device_put(library.asarray(self.status) == int(Status.CONVERGED))

    @property
    def message(self) -> str:
        return diagnosis.explain(self._economy)

    @property
    def roots(self) -> np.ndarray:
        """The moduli of the finite roots, in increasing order. Not available under `jit`."""
        return diagnosis.roots(self._economy)

    @property
    def transition(self) -> Float[Array, "n states"]:
        return jnp.where(self.determinate[..., None, None], self._economy.transition, jnp.nan)

    @property
    def impact(self) -> Float[Array, "n u"]:
        return jnp.where(self.determinate[..., None, None], self._economy.impact, jnp.nan)

    @property
    def std(self) -> Values:
        """Exact standard deviations, NaN where a variable has a unit root."""
        return _std(self._economy)

    def policy(self, states: Mapping[str, Any], shocks: Mapping[str, Any] | None = None) -> Values:
        """This period's variables from last period's states and this period's shocks."""
        economy = self._economy
        lag, shock = read_point(economy, states, shocks)
        now = linear_rule(economy, lag, shock)
        return economy.structure.variables.split(jnp.where(self.determinate, now, jnp.nan))

    def irf(self, shock: str, *, periods: int = 40, size: Any = 1.0) -> Values:
        """Level deviations after `size` standard deviations of a shock, in Cholesky order."""
        require_count("periods", periods)
        return linear_response(self._economy, size * impulse(self._economy, shock), periods)

    def _brief(self) -> str:
        return (
            f"Linearization({self._economy.structure.name!r}, status={brief_status(self.status)})"
        )

    def _display(self) -> Display:
        economy, structure = self._economy, self._economy.structure
        causes = [*(f"{name}(-1)" for name in structure.states.labels), *structure.shocks.labels]
        # Rounding shows a slope that is zero but for rounding error as zero.
        slopes = np.concatenate([economy.transition, economy.impact], axis=-1).round(14)
        found = np.asarray(self.status) == Status.CONVERGED
        slopes = np.moveaxis(np.where(found[..., None, None], slopes, np.nan), -1, 0)
        verdict = status_of(self.status).replace("converged", "determinate")
        title = f"First-order solution of {structure.name}: {verdict}"
        return self._described(title, [], self._labels, dict(zip(causes, slopes, strict=True)))


def linear_rule(economy: Economy, lag: Any, shock: Any) -> Any:
    """The variables from flat states and shocks. In NumPy where it can be, to compile nothing."""
    parts = economy.steady, economy.transition, economy.impact, economy.shocks.mean
    steady, transition, impact, mean = (
        parts if is_traced((parts, lag, shock)) else map(np.asarray, parts)
    )
    change = (lag - steady[economy.structure.state_index]) @ transition.T
    return steady + change + (shock - mean) @ impact.T


@tiered()
def _std(economy: Economy) -> Values:
    (covariance, unit_root), response = economy.linear_covariance(), economy.linear_motion()[2]
    std = safe_sqrt(jnp.sum(response @ covariance * response, axis=1))
    return economy.structure.variables.split(
        jnp.where(unit_root | (economy.status != Status.CONVERGED), jnp.nan, std)
    )


@tiered("periods")
def linear_response(economy: Economy, shock: Array, periods: int) -> Values:
    structure = economy.structure
    motion, _, response = economy.linear_motion()
    first = jnp.pad(shock, (structure.states.size, 0))
    path = jax.lax.scan(lambda v, _: (motion @ v, response @ v), first, length=periods)[1]
    return structure.variables.split(jnp.where(economy.status == Status.CONVERGED, path, jnp.nan))


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "JAX is in float32, which limits errors to about 1e-6. For full accuracy, start with "
        'jax.config.update("jax_enable_x64", True)',
        UserWarning,
    )


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        hint = " Call the function, or read a file with pea.load."
        raise InputError(f"Expected a pea.Model, not {model!r}.{hint}")
    if real() != np.float64:
        _warn_of_float32()


def raise_failure(result: Any) -> None:
    """Raise for a failed solution or linearisation, unless a transformation hides its status."""
    if is_traced(result.status) or (status := Status(int(result.status))) == Status.CONVERGED:
        return
    # Under `grad` alone the status is known, but the values that explain it are traced.
    message = jax.lax.stop_gradient(result).message
    if status == Status.INVALID_PARAMETERS:
        raise InputError(message)
    raise SolveError(message, status, result)


compiled_economy = tiered("structure", "first_order")(build_economy)
compiled_parameters = tiered("structure")(resolve_parameters)


def linearize(
    model: Model, parameters: Mapping[str, Any] | None = None, *, throw: bool = True
) -> Linearization:
    """The steady state and the first-order solution around it.

    Outside `jit` and `vmap`, a model that is not determinate raises `SolveError`. With
    `throw=False`, read `status` instead.
    """
    check_model(model)
    model = model._valid_at(parameters)
    economy = compiled_economy(model._structure, model._settings(parameters))
    linear = Linearization(economy, model._labels)
    if throw:
        raise_failure(linear)
    return linear
