"""Nonparametric learning of the unbiased no-updating rule (Wenzelburger 2006, eq. 5.9).

The book leaves the updating function M_t open. Here it is a stochastic Newton step. The forecast
error is regressed recursively on the newest forecast and on the basis, and the estimate is the
forecast at which the fitted error is zero. It comes to rest only where the errors are orthogonal to
the basis. Regressing the forecast on the outcome would be simpler, but noise in the law biases it.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.polynomials import Polynomial
from jaxpea.approximation.psi import Psi
from jaxpea.approximation.recursive_least_squares import RecursiveFit
from jaxpea.data.arguments import read_dict, read_positive, read_range
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.equilibrium.tracing import call_users
from jaxpea.errors import InputError, listing
from jaxpea.feedback.law import Law, checked_process
from jaxpea.feedback.rules import Observation, Rule
from jaxpea.feedback.sieve import Sieve, basis_of, scaled
from jaxpea.numerics.arrays import by_precision, select

Schedule = Callable[[Array], Any]


class _Memory(NamedTuple):
    fit: RecursiveFit
    variance: Float[Array, ""]
    coefficients: Float[Array, "terms regimes k"]
    origin: Float[Array, " k"]
    point: Float[Array, " d"]
    regime: Int[Array, ""]
    terms: Int[Array, ""]
    truncations: Int[Array, ""]
    censored: Bool[Array, ""]


class RobbinsMonro(Rule):
    """Learn the unbiased no-updating rule from outcomes alone, on a basis that grows.

    Args:
        states: `(low, high)` for each variable that the rule may read. It also reads the old
            forecasts, and the state of a Markov chain.
        forecasts: `(low, high)` for each forecast variable. The censor map keeps forecasts there.
        psi: the family whose span is the largest basis. Its smoothest functions come first.
        terms: from the period t to the number of terms in use. By default it grows like t^(1/3).
        gain: from t = 1, 2, ... to the step a_t, below 1. By default 3 / (t + 3).
        lipschitz: the censor map also holds the rule's slope to this (Example 5.1).
        limit: an estimate whose root mean square exceeds this is reset to the middle of
            `forecasts`, and the limit doubles (5.8). The unit is half the width of `forecasts`.
        dither: the standard deviation of noise on the newest forecast, in the same unit. It reveals
            the effect of forecasts, and fades like t^(-1/4).
    """

    _learns: ClassVar[bool] = True
    states: Values
    forecasts: Values
    psi: Psi | None
    terms: Schedule | None = eqx.field(static=True)
    gain: Schedule | None = eqx.field(static=True)
    lipschitz: Float[Array, ""] | None
    limit: Float[Array, ""]
    dither: Float[Array, ""]
    _sieve: Any

    def __init__(
        self,
        *,
        states: Mapping[str, Any],
        forecasts: Mapping[str, Any],
        psi: Psi | None = None,
        terms: Schedule | None = None,
        gain: Schedule | None = None,
        lipschitz: Any = None,
        limit: Any = 4.0,
        dither: Any = 0.2,
    ) -> None:
        if psi is not None and not isinstance(psi, Psi):
            raise InputError(f"`psi` must be an object like pea.Polynomial(5), not {psi!r}.")
        for role, schedule in dict(terms=terms, gain=gain).items():
            if schedule is not None and not callable(schedule):
                raise InputError(f"`{role}` must be a function of the period, not {schedule!r}.")
        if gain is not None:
            with jax.ensure_compile_time_eval():
                first = call_users("`gain`", gain, t=jnp.ones(()))
                if not 0 < first < 1:
                    raise InputError(f"`gain` is {first} at t = 1. It must lie between 0 and 1.")
        self.states, self.forecasts = (
            Values({n: read_range(f"`{role}['{n}']`", x) for n, x in read_dict(role, v).items()})
            for role, v in dict(states=states, forecasts=forecasts).items()
        )
        self.psi, self.terms, self.gain, self._sieve = psi, terms, gain, None
        self.lipschitz = None if lipschitz is None else read_positive("`lipschitz`", lipschitz)
        self.limit, self.dither = read_positive("`limit`", limit), read_positive("`dither`", dither)

    def _prepared(self, law: Law) -> Rule:
        form = law._form
        form.variables.check("variable", self.states)
        form.targets.check("forecast variable", self.forecasts)
        if missing := [name for name in form.targets.names if name not in self.forecasts]:
            raise InputError(f"`forecasts` needs a range (low, high) for {listing(missing)}.")
        states = form.variables.subset(self.states)
        bounds = _ends("forecasts", form.targets, self.forecasts)
        old = bounds[:, form.target_of[form.but_first]]
        ranges = jnp.hstack([_ends("states", states, self.states), old])
        if not (d := ranges.shape[1]):
            raise InputError("The rule has nothing to read. Name a variable in `states`.")
        degree = next((n for n in (9, 6, 5, 4, 3, 2) if Polynomial(n).terms(d) <= 45), 1)
        basis = basis_of(self.psi or Polynomial(degree), d)
        regimes, contracting = self._shape(law)
        zeros = jnp.zeros((basis.rotation.shape[1], regimes, form.targets.size))
        sieve = Sieve(
            basis,
            zeros,
            zeros[0, 0],
            ranges,
            bounds,
            self.lipschitz,
            states,
            form.forecasts,
            contracting,
        )
        return eqx.tree_at(lambda rule: rule._sieve, self, sieve, is_leaf=lambda x: x is None)

    def _shape(self, law: Law) -> tuple[int, int]:
        """The number of separate estimates, and the first argument that the censor flattens."""
        return checked_process(law).regimes, 0

    def _origin(self, seen: Observation) -> Float[Array, " k"]:
        return self._sieve.origin

    def _datum(self, memory: _Memory, seen: Observation) -> tuple[Array, Array, Array]:
        """What the last forecast reveals: a point, further regressors, and their target."""
        form, (low, high) = seen._form, self._sieve.bounds
        error = seen._state[form.forecast_variables] - seen._previous[form.first]
        newest = scaled(seen._previous[form.last], self._sieve.bounds)
        return memory.point, newest, 2 * error / (high - low)

    def init(self, law: Law, seen: Observation) -> _Memory:
        sieve, count = self._sieve, jnp.zeros((), jnp.int32)
        terms, regimes, k = sieve.coefficients.shape
        blank: Any = None
        memory = _Memory(
            fit=blank,
            variance=jnp.ones(()),
            coefficients=sieve.coefficients,
            origin=self._origin(seen),
            point=sieve.point(seen),
            regime=seen._regime,
            terms=count,
            truncations=count,
            censored=jnp.array(False),
        )
        size = len(self._datum(memory, seen)[1]) + terms * regimes
        return memory._replace(fit=RecursiveFit(jnp.zeros((size, k)), 1e-2 * jnp.eye(size)))

    def step(self, law: Law, memory: _Memory, seen: Observation) -> tuple[Values, _Memory]:
        memory = select(seen.period > 0, self._updated(memory, seen), memory)
        sieve = self._learned(law, memory)
        point = sieve.point(seen)
        value, censored = sieve.censored(point, seen._regime)
        dither = self.dither * seen.dither * (1 + seen.period / 100) ** -0.25
        forecasts = sieve.issued(seen, jnp.clip(value + dither, -1, 1))
        return forecasts, memory._replace(point=point, regime=seen._regime, censored=censored)

    def _updated(self, memory: _Memory, seen: Observation) -> _Memory:
        sieve, t = self._sieve, jnp.maximum(seen.period, 1.0)
        (most, regimes, k), d = memory.coefficients.shape, len(memory.point)
        gain = 3 / (t + 3) if self.gain is None else call_users("`gain`", self.gain, t=t)
        terms = (
            t ** (1 / 3) + 1 + d if self.terms is None else call_users("`terms`", self.terms, t=t)
        )
        terms = jnp.clip(terms, 1, most).astype(jnp.int32)

        point, leading, target = self._datum(memory, seen)
        regime = jax.nn.one_hot(sieve.regime(memory.regime), regimes)
        regressors = jnp.concatenate([leading, jnp.kron(sieve.basis(point), regime)])
        error, eye = target - regressors @ memory.fit.coefficients, jnp.eye(len(regressors))
        # An orbit visits a thin part of the box, which would leave the moments singular.
        ridge = gain * by_precision(1e-9, 1e-4) * eye
        fit = memory.fit._replace(moments=memory.fit.moments + ridge)
        fit = fit.updated(regressors, error, gain)
        residual = target - regressors @ fit.coefficients
        variance = memory.variance + gain * (jnp.mean(error * residual) - memory.variance)

        # Project on the terms in use (Example 5.2), and shrink those that the data say little of.
        order = np.concatenate([np.full(len(leading), -1), np.repeat(np.arange(most), regimes)])
        used, prior = order < terms, 30 * variance * gain * (order > d)
        moments = jnp.where(used & used[:, None], fit.moments + prior * eye, eye)
        projected = jnp.linalg.solve(moments, used[:, None] * (fit.moments @ fit.coefficients))
        slope, estimate = jnp.split(projected, [len(leading)])
        if len(leading):
            estimate = -jax.vmap(jnp.linalg.solve, (None, 0))(slope.T, estimate)

        kept = jnp.sum(estimate**2) / regimes <= (self.limit * 2.0**memory.truncations) ** 2
        # The first observations cannot tell the slope, and an estimate from them is no estimate.
        early = seen.period <= 2 * (len(leading) + (1 + d) * regimes)
        reset = fit._replace(coefficients=fit.coefficients * (order < 0)[:, None])
        return memory._replace(
            fit=select(kept | early, fit, reset),
            variance=variance,
            coefficients=jnp.where(kept & ~early, estimate, 0).reshape(most, regimes, k),
            terms=terms,
            truncations=memory.truncations + (~kept & ~early),
        )

    def report(self, law: Law, memory: _Memory) -> Values:
        names = "terms", "truncations", "censored"
        return Values({name: getattr(memory, name) for name in names})

    def _learned(self, law: Law, memory: _Memory) -> Sieve:
        return dataclasses.replace(
            self._sieve, coefficients=memory.coefficients, origin=memory.origin
        )

    def _doubt(self, report: Mapping[str, np.ndarray]) -> str | None:
        late = report["censored"][-max(1, len(report["censored"]) // 4) :]
        if late.mean() <= 0.1:
            return None
        return (
            f"The censor map still changes {late.mean():.0%} of the late forecasts, so they are "
            "biased. Simulate longer, widen the range of the forecasts, or raise `lipschitz`. "
            "The unbiased no-updating rule may also be explosive, or not exist."
        )


def _ends(role: str, layout: Layout, ranges: Mapping[str, Any]) -> Float[Array, "2 n"]:
    pairs = {n: read_range(f"`{role}['{n}']`", ranges[n], s) for n, s in layout.shape.items()}
    return jnp.stack([layout.join({n: pair[i] for n, pair in pairs.items()}) for i in (0, 1)])
