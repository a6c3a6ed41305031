"""E-stability: whether the differential equation β' = G(β) - β returns to its fixed point."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxpea.approximation.psi import Psi
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.linearization import AtParameters, raise_failure
from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.names import Values
from jaxpea.errors import InputError, Status, require_count
from jaxpea.learning import building
from jaxpea.learning.environment import Coefficients, Environment
from jaxpea.learning.minimal_state import MinimalState
from jaxpea.learning.rules import Rule
from jaxpea.learning.scalars import real_number
from jaxpea.learning.starting import starting_coefficients
from jaxpea.numerics.arrays import by_precision, largest
from jaxpea.numerics.spectrum import eigenvalues
from jaxpea.runtime import compiled, is_traced

_MOST_SUBSTEPS = 1000


class MeanPath(NamedTuple):
    """Beliefs in notional time, which is the sum of the gains so far."""

    time: Float[Array, " steps"]
    beliefs: Values
    distance: Float[Array, " steps"]


class Stability(AtParameters):
    """The fixed point of learning, and whether it attracts. NaN if `status` is a failure."""

    _environment: Environment

    @property
    def _economy(self) -> Economy:
        return self._environment.economy

    @property
    def status(self) -> Int[Array, ""]:
        """How the search for the fixed point ended: a `pea.Status`, as an array."""
        return self._environment.status

    @property
    def terms(self) -> tuple[str, ...]:
        """The regressors, in the order of the coefficients. Not available under `jit`."""
        return self._environment.terms()

    @property
    def fixed_point(self) -> Values:
        """The coefficients of each forecast, with `terms` on the last axis."""
        return self._each(_fixed_point)

    @property
    def eigenvalues(self) -> Complex[Array, " learned"]:
        """Those of the Jacobian of G, or of the linear T-map, from the largest real part down."""
        return self._each(_eigenvalues)

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether every eigenvalue has a real part below one."""
        return self.eigenvalues[..., 0].real < 1 - by_precision(1e-7, 1e-4)

    @property
    def message(self) -> str:
        """The verdict, or why there is none. Not available under `jit`."""
        self._check_single()
        if int(self.status) != Status.CONVERGED:
            return building.explain(self._environment)
        top = float(self.eigenvalues[0].real)
        if not self.stable:
            return f"E-unstable: an eigenvalue has a real part of {top:.4g}, which is not below 1."
        verdict = f"E-stable: the largest real part of an eigenvalue is {top:.4g}, below 1."
        if top <= 0.5:
            return verdict
        return f"{verdict} Under a 1/t gain, the distance falls only like t^-{1 - top:.2g}."

    def path(
        self,
        horizon: Any = 10.0,
        *,
        steps: int = 100,
        beliefs: Any = None,
        offset: Any = None,
        distance: Any = None,
    ) -> MeanPath:
        """Solve β' = G(β) - β (Marcet and Marshall 1994, eq. 23) up to the time `horizon`.

        It starts as `pea.learn` does, and is NaN once the economy has no stationary distribution.
        """
        self._check_single()
        require_count("steps", steps)
        horizon = real_number("horizon", horizon, 0)
        start = starting_coefficients(self._environment, beliefs, offset, distance)
        return _path(self._environment, start, horizon, steps)

    def __repr__(self) -> str:
        plain = not is_traced(self) and np.ndim(self.status) == 0
        verdict = f", stable={bool(self.stable)}" if plain else ""
        return f"Stability({self._economy.structure.name!r}{verdict})"

    def _each(self, function: Any) -> Any:
        for _ in range(np.ndim(self.status)):
            function = jax.vmap(function)
        return function(self._environment)

    def _check_single(self) -> None:
        if np.ndim(self.status):
            raise InputError(
                "This is a batch of results. Take one with jax.tree.map(lambda x: x[0], batch)."
            )


def if_found(environment: Environment, values: Array) -> Array:
    return values * jnp.where(environment.status == Status.CONVERGED, 1, jnp.nan)


@compiled()
def _fixed_point(environment: Environment) -> Values:
    return environment.plain(if_found(environment, environment.fixed_point.coefficients))


@compiled()
def _eigenvalues(environment: Environment) -> Array:
    found = (environment.status == Status.CONVERGED) & jnp.isfinite(environment.jacobian).all()
    values = eigenvalues(jnp.where(found, environment.jacobian, 0))
    return jnp.where(found, values[jnp.argsort(-values.real)], jnp.nan)


@compiled("steps")
def _path(environment: Environment, start: Coefficients, horizon: Array, steps: int) -> MeanPath:
    # Runge-Kutta steps are accurate if they are shorter than the fastest time constant.
    speed = largest(jnp.abs(_eigenvalues(jax.lax.stop_gradient(environment)) - 1))
    substeps = jnp.clip(
        jnp.ceil(jax.lax.stop_gradient(2 * speed * horizon / steps)), 1, _MOST_SUBSTEPS
    )
    substeps = jnp.where(jnp.isfinite(speed), substeps, 1)
    length = horizon / steps / substeps

    def runge_kutta(_: Array, begun: Coefficients) -> Coefficients:
        def stage(slope: Coefficients, share: Array) -> tuple[Coefficients, Coefficients]:
            slope = environment.drift(begun + share * length * slope)
            return slope, slope

        slopes = jax.lax.scan(stage, jnp.zeros_like(begun), jnp.array([0, 0.5, 0.5, 1]))[1]
        return begun + length * jnp.tensordot(jnp.array([1, 2, 2, 1]) / 6, slopes, 1)

    def advance(begun: Coefficients, _: None) -> tuple[Coefficients, Coefficients]:
        end = jax.lax.fori_loop(0, substeps.astype(jnp.int32), runge_kutta, begun)
        return end, end

    later = jax.lax.scan(advance, start, length=steps)[1]
    path = if_found(environment, jnp.concatenate([start[None], later]))
    distance = jax.vmap(environment.size)(path - environment.fixed_point.coefficients)
    return MeanPath(jnp.linspace(0, horizon, steps + 1), environment.plain(path), distance)


def e_stability(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    *,
    psi: Psi | MinimalState | None = None,
    rule: Rule | None = None,
    throw: bool = True,
) -> Stability:
    """The beliefs at which learning comes to rest, and whether it returns to them.

    Args:
        psi: the agents' forecasting rule, by default `Polynomial(1)`. `MinimalState()` gives the
            T-map of the linearised model.
        rule: only its `logs` matters, which decides the error whose mean is zero at rest.
        throw: outside `jit` and `vmap`, raise `SolveError` if there is no fixed point to be found.
            With False, read `status` instead.
    """
    rule = building.checked_rule(rule)
    stability = Stability(building.environment_of(model, parameters, psi, rule, throw))
    if throw:
        raise_failure(stability)
    return stability
