"""Approximate maximum likelihood learning of a linear law (Wenzelburger 2006, §§3.3-3.4)."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.recursive_least_squares import RecursiveFit
from jaxpea.data.arguments import read_array, read_dict, read_matrices, read_positive
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.errors import InputError
from jaxpea.feedback.law import Law
from jaxpea.feedback.linear import LinearLaw, read_guess
from jaxpea.feedback.linear_predictor import companion, completed, polished, smallest_roots
from jaxpea.feedback.rules import Observation, Rule
from jaxpea.feedback.state_space import Sizes, StateSpace, augmented
from jaxpea.numerics.arrays import or_one, safe_sqrt, select

_ESTIMATED = "lags", "forecasts", "inputs", "moving_average", "constant"


class _Memory(NamedTuple):
    fit: RecursiveFit
    inputs: RecursiveFit
    state: Float[Array, " size"]
    variance: Float[Array, " d"]
    predictor: Float[Array, "m d size"]
    excitation: Float[Array, ""]
    uncertainty: Float[Array, ""]
    censored: Bool[Array, ""]
    switched: Bool[Array, ""]


class AML(Rule):
    """Estimate a `LinearLaw` by (3.41), while issuing censored and dithered forecasts (3.44).

    The agency knows the numbers of lags and leads. It sees y and w, and never the noise.

    Args:
        bound: the largest length of the newest forecast, before dither.
        dither: the standard deviation of the noise that is added to it.
        start: the first estimates, by the names of `LinearLaw`'s arguments. By default zero.
        prior: P_0 is this times the identity. The smaller, the longer `start` is believed.
        precision: once the `uncertainty` of the estimates is below this, drop the dither and
            switch to an MSV predictor of the estimated law. By default, never.
        select: a predictor, or a guess at its `lags`, to say which one. By default it is the one
            with the smallest roots, and the agency waits until that is real and stable.
    """

    _learns: ClassVar[bool] = True
    bound: Float[Array, ""]
    dither: Float[Array, ""]
    start: Values
    prior: Float[Array, ""]
    precision: Float[Array, ""] | None
    select: Any

    def __init__(
        self,
        *,
        bound: Any = 10.0,
        dither: Any = 0.5,
        start: Mapping[str, Any] | None = None,
        prior: Any = 100.0,
        precision: Any = None,
        select: Any = None,
    ) -> None:
        if select is not None and precision is None:
            raise InputError("`select` needs `precision`, which says when to switch.")
        self.bound = read_positive("`bound`", bound)
        self.dither = read_positive("`dither`", dither, zero=True)
        given = read_dict("start", start).items()
        self.start = Values({name: read_array(f"`start['{name}']`", x) for name, x in given})
        self.prior = read_positive("`prior`", prior)
        self.precision = None if precision is None else read_positive("`precision`", precision)
        self.select = select

    def _prepared(self, law: Law) -> Rule:
        if not isinstance(law, LinearLaw):
            raise InputError("AML estimates a LinearLaw. For another law, use RobbinsMonro.")
        layout = Layout.of(law._parameters).subset(_ESTIMATED)
        layout.check("coefficient in `start`:", self.start)
        start = Values()
        for name, shape in layout.shape.items():
            value = self.start.get(name, 0.0)
            value = value if name == "constant" else read_matrices(name, value)
            start[name] = read_array(f"`start['{name}']`", value, shape)
        ready = start, read_guess(law, "select", self.select)
        return eqx.tree_at(lambda r: (r.start, r.select), self, ready, is_leaf=lambda x: x is None)

    def init(self, law: Law, seen: Observation) -> _Memory:
        sizes = Sizes.of(law._parameters)
        theta = jnp.hstack([sizes.join(self.start)[:, _unread(sizes) :], *self.start["forecasts"]])
        terms, w = theta.shape[1], sizes.observed
        return _Memory(
            fit=RecursiveFit(theta.T, jnp.eye(terms) / self.prior),
            inputs=RecursiveFit(jnp.zeros((w + 1, w)), jnp.eye(w + 1) / self.prior),
            state=jnp.zeros(sizes.size),
            variance=jnp.zeros(sizes.d),
            predictor=jnp.zeros((law.leads["y"], sizes.d, sizes.size)),
            excitation=jnp.zeros(()),
            uncertainty=jnp.zeros(()),
            censored=jnp.array(False),
            switched=jnp.array(False),
        )

    def step(self, law: Law, memory: _Memory, seen: Observation) -> tuple[Values, _Memory]:
        sizes = Sizes.of(law._parameters)
        memory = _observed(sizes, memory, seen)
        system = StateSpace.of(_estimates(law, memory))

        old = seen._previous[sizes.d :].reshape(-1, sizes.d)
        error = system.direct @ memory.state + jnp.einsum("jab,jb->a", system.slopes[:-1], old)
        wanted = -jnp.linalg.pinv(system.slopes[-1]) @ error
        length = safe_sqrt(wanted @ wanted)
        newest = wanted * self.bound / jnp.maximum(length, self.bound) + self.dither * seen.dither
        forecasts = jnp.vstack([old, newest])
        if self.precision is not None:
            memory = self._selected(system, memory, seen)
            forecasts = jnp.where(memory.switched, memory.predictor @ memory.state, forecasts)
        return Values(y=forecasts), memory._replace(
            censored=(length > self.bound) & ~memory.switched
        )

    def _selected(self, system: StateSpace, memory: _Memory, seen: Observation) -> _Memory:
        """After the switch, the predictor follows the estimates as they go on improving."""
        sizes = system.sizes

        def first_guess() -> Array:
            if self.select is not None:
                return self.select
            return smallest_roots(jax.lax.stop_gradient(system))

        def solved() -> _Memory:
            last = memory.predictor[0, :, : sizes.lagged]
            guess = jax.lax.cond(memory.switched, lambda: last, first_guess)
            maps = completed(system, polished(system, guess))._maps
            found = jnp.isfinite(maps).all()
            if self.select is None:
                found &= abs(jnp.linalg.matrix_power(companion(sizes, maps[0]), 2**14)).max() < 1
            return select(found, memory._replace(predictor=maps, switched=found), memory)

        # Residuals are near zero until there are many more observations than coefficients.
        enough = seen.period > 10 * len(memory.fit.moments)
        assert self.precision is not None
        precise = enough & (memory.uncertainty < self.precision)
        return jax.lax.cond(memory.switched | precise, solved, lambda: memory)

    def report(self, law: Law, memory: _Memory) -> Values:
        names = "excitation", "uncertainty", "censored", "switched"
        estimates = _estimates(law, memory)
        return Values(
            {name: estimates[name] for name in _ESTIMATED if name in estimates}
            | {name: getattr(memory, name) for name in names}
        )

    def _learned(self, law: Law, memory: _Memory) -> Law:
        return law.with_parameters(_estimates(law, memory))

    def _doubt(self, report: Mapping[str, np.ndarray]) -> str | None:
        if self.precision is None or report["switched"][-1]:
            return None
        uncertainty = float(report["uncertainty"][-1])
        return (
            f"The agency never switched to an MSV predictor. Its uncertainty ended at "
            f"{uncertainty:.3g}. If that is above `precision`, simulate longer or with more "
            "`dither`. Otherwise see orbit.learned.msv_predictors() for what there is to select."
        )


def _unread(sizes: Sizes) -> int:
    """A law without lags does not read y, which is then no regressor."""
    return 0 if sizes.lags else sizes.d


def _observed(sizes: Sizes, memory: _Memory, seen: Observation) -> _Memory:
    """(3.41), the a-posteriori error (3.40) in place of ε, and the excitation measure (3.43)."""
    d, count, started = sizes.d, seen.period + 1.0, seen.period > 0
    gain, y = started / count, seen._state[:d]
    regressors = jnp.concatenate([memory.state[_unread(sizes) :], seen._previous])
    fit = memory.fit.updated(regressors, y - regressors @ memory.fit.coefficients, gain)
    residual = jnp.where(started, y - regressors @ fit.coefficients, 0)
    noise = slice(sizes.blocks["moving_average"][0], -1)
    residuals = jnp.concatenate([residual, memory.state[noise]])[: d * sizes.moving_average]
    state = augmented(seen._state).at[noise].set(residuals)

    inputs = memory.inputs
    if sizes.inputs:
        w = slice(sizes.blocks["inputs"][0], sizes.blocks["inputs"][0] + sizes.observed)
        before = augmented(memory.state[w])
        inputs = inputs.updated(before, state[w] - before @ inputs.coefficients, gain)

    variance = memory.variance + 2 / (count + 1) * (residual**2 - memory.variance)
    spectrum = count * jnp.linalg.eigvalsh(jax.lax.stop_gradient(fit.moments))
    excitation = jnp.maximum(spectrum[0], 0) / jnp.log(jnp.e + spectrum[-1])
    uncertainty = jnp.sqrt(jax.lax.stop_gradient(variance).max() / or_one(excitation))
    return memory._replace(
        fit=fit,
        inputs=inputs,
        state=state,
        variance=variance,
        excitation=excitation,
        uncertainty=jnp.where(excitation > 0, uncertainty, jnp.inf),
    )


def _estimates(law: Law, memory: _Memory) -> Values:
    sizes = Sizes.of(law._parameters)
    theta = jnp.pad(memory.fit.coefficients.T, ((0, 0), (_unread(sizes), 0)))
    estimates = sizes.split(theta[:, : sizes.size]) | dict(
        forecasts=theta[:, sizes.size :].reshape(sizes.d, -1, sizes.d).swapaxes(0, 1),
        input_persistence=memory.inputs.coefficients[:-1].T,
        input_constant=memory.inputs.coefficients[-1],
    )
    return Values({name: x for name, x in estimates.items() if name in law._parameters})
