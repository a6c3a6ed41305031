"""One period's data, taken into each case of a filter.

The period is fitted by a linear function under the case's prior, and again under its posterior.
That is Kalman's update in a linear model, and it inverts the period where the data determine the
shocks.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.estimation.likelihood.filtering.cubature import Fit, fitted
from jaxpea.estimation.likelihood.filtering.gaussian import (
    NEVER,
    Flat,
    Gaussian,
    Surprises,
    observed,
    truncated,
)
from jaxpea.estimation.likelihood.filtering.plan import Plan
from jaxpea.estimation.likelihood.filtering.splitting import BLURS, Split
from jaxpea.estimation.likelihood.filtering.start import Start, wide_period
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.estimation.likelihood.filtering.unit_roots import Placements
from jaxpea.numerics.arrays import by_precision, select


def certainty() -> tuple[float, float]:
    """As shares of a series' spread: a standard deviation that is none, and a gap that is none."""
    return by_precision(1e-4, 1e-2), by_precision(1e-3, 3e-2)


class Data(NamedTuple):
    """One period's. The likelihood is multiplied by exp(tilt · what a smoother asks for).

    Attributes:
        loading: of the shocks on the draws, if it differs between the periods.
        is_wide: whether this is the first period of a wide start, if there is one.
        pending: the slopes of earlier tilts on what is flat. They act when that is placed.
    """

    targets: Float[Array, "*t m"]
    seen: Bool[Array, "*t m"]
    tilt: Float[Array, "*t asked"]
    flat: Placements | None
    loading: Float[Array, "*t u e"] | None
    is_wide: Bool[Array, "*t"] | None
    pending: Float[Array, " k"] | None = None


class Case(NamedTuple):
    """A Markov state, a branch and a normal distribution, after a period's data.

    Attributes:
        log_weight: of the case and the data, given the Markov state.
        diffuse: the part of `log_weight` from observations that only place a unit root.
        certain: the observations that the case predicts without error, as a rate at its bound.
        implied: those of them that follow from the period's other observations.
        missed: the observations that the case cannot produce.
        fit: of the observables.
        tilted: the slopes of the tilt on last period's state.
    """

    log_weight: Float[Array, "*cases"]
    diffuse: Float[Array, "*cases"]
    state: Gaussian
    certain: Bool[Array, "*cases m"]
    implied: Bool[Array, "*cases m"]
    missed: Bool[Array, "*cases m"]
    defined: Bool[Array, "*cases asked"]
    fit: Fit
    tilted: Float[Array, "*cases k"]

    @property
    def is_possible(self) -> Bool[Array, "*cases"]:
        return self.log_weight > NEVER / 2


class _Seen(NamedTuple):
    """`joint` is of the fit's rows given the data, and then of its argument unless it is final."""

    fit: Fit
    joint: Gaussian
    surprises: Surprises
    implied: Bool[Array, " m"]


def each(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, which a single row goes without: it would trace the period's loops again."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))


class Update(NamedTuple):
    """`moves` and `reach` are those of w: last period's state, and this period's draws.

    A linear model whose shocks keep their sizes has one `fixed` fit for all periods.
    """

    space: StateSpace
    plan: Plan
    moves: Float[Array, " k+e"]
    reach: Float[Array, " k+e"]
    spreads: Float[Array, " m"]
    split: Split | None
    is_smoothing: bool
    fixed: Fit | None = None
    wide: Gaussian | None = None

    @classmethod
    def of(cls, space: StateSpace, plan: Plan, start: Start, *, is_smoothing: bool) -> "Update":
        ones = jnp.ones(space.law.economy.shocks.innovations)
        moves, reach = jnp.append(start.moves, ones), jnp.append(start.reach, 2 * ones)
        split = Split.of(space, plan, moves)
        update = cls(space, plan, moves, reach, space.spreads(), split, is_smoothing)
        if space.history.start == "wide":
            update = update._replace(wide=wide_period(space))
        if space.is_linear and space.loadings() is None:
            update = update._replace(fixed=update._linear_fit(None))
        return update

    def __call__(self, data: Data, logs: Float[Array, " groups"], states: Gaussian) -> Case:
        """From a distribution of the state for each Markov state, branch and component."""
        plan, priors = self.plan, each(self._prior, states)
        regimes, sides = map(jnp.asarray, plan.labels(plan.components * plan.nodes))
        if self.space.is_linear:
            fit = self.fixed or self._linear_fit(data.loading)
            seen = each(functools.partial(self._seen, data, fit, is_final=True), priors)
        elif self.split is None:
            seen = self._iterated(data, priors, regimes, sides)
        else:
            odds, seen = self._integrated(self.split, data, priors, regimes, sides)
            logs, states = jax.tree.map(lambda x: jnp.repeat(x, plan.nodes, 0), (logs, states))
            logs += odds
        return each(functools.partial(self._case, data), logs, states, seen, sides)

    def _prior(self, state: Gaussian) -> Gaussian:
        draws = self.space.law.economy.shocks.innovations
        covariance = jax.scipy.linalg.block_diag(state.covariance, jnp.eye(draws))
        return Gaussian(jnp.pad(state.mean, (0, draws)), covariance)

    def _iterated(self, data: Data, priors: Gaussian, regimes: Any, sides: Any) -> _Seen:
        def refit(last: _Seen, _: None) -> tuple[_Seen, None]:
            around = last.joint.part(self._argument)
            refitted = functools.partial(self._refitted, data)
            return each(refitted, last.fit, around, priors, regimes, sides), None

        return jax.lax.scan(refit, self._unseen(data, priors), length=len(BLURS))[0]

    def _integrated(
        self, split: Split, data: Data, priors: Gaussian, regimes: Any, sides: Any
    ) -> tuple[Float[Array, " cases"], _Seen]:
        """Each pass also moves the nodes to where the last one found the directions likely."""
        shape = len(priors.mean), self.plan.nodes

        def grouped(tree: Any) -> Any:
            return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), tree)

        def refit(carry: tuple[Any, ...], blur: Array) -> tuple[Any, None]:
            likely, old, _, last = carry
            placing = each(functools.partial(split.placed, blur=blur), priors, likely)
            made = each(split.children, priors, placing)
            carried = each(split.carried, grouped(last.fit), old, placing)
            odds, children, fits = jax.tree.map(
                lambda x: jax.lax.collapse(x, 0, 2), (*made, carried)
            )
            around = each(functools.partial(self._expected, data), fits, children)
            refitted = functools.partial(self._refitted, data)
            seen = each(refitted, fits, around, children, regimes, sides)
            logs = odds + each(functools.partial(self._densities, data), seen)[0].sum(axis=1)
            logs = jnp.where(seen.fit.defined[:, : self._essential].all(axis=1), logs, NEVER)
            likely = each(split.likely, *grouped((logs, seen.joint.part(self._argument))))
            return (likely, placing, odds, seen), None

        children = jax.tree.map(lambda x: jnp.repeat(x, shape[1], axis=0), priors)
        likely = each(split.along, priors)
        placing = each(functools.partial(split.placed, blur=0.0), priors, likely)
        first = likely, placing, jnp.zeros(len(regimes)), self._unseen(data, children)
        return jax.lax.scan(refit, first, jnp.array(BLURS))[0][2:]

    @property
    def _essential(self) -> int:
        return int(sum(self.space.sizes[:3]))

    @property
    def _argument(self) -> slice:
        return slice(self._essential + self.is_smoothing, None)

    def _unseen(self, data: Data, priors: Gaussian) -> _Seen:
        """With blank fits, which have learnt nothing from the data."""
        m, rows = len(data.seen), self._argument.start
        none = jnp.zeros(m, bool)
        fit = Fit.blank(len(self.moves), self._essential + len(data.tilt))
        surprises = Surprises(jnp.zeros(m), none, jnp.zeros(m))

        def unseen(w: Gaussian) -> _Seen:
            return _Seen(fit, Gaussian(*(jnp.pad(x, (rows, 0)) for x in w)), surprises, none)

        return each(unseen, priors)

    def _refitted(
        self, data: Data, last: Fit, around: Gaussian, w: Gaussian, regime: Any, binds: Any
    ) -> _Seen:
        # The points stay within the states' reach, and apart where the data leave no doubt.
        outcome = functools.partial(self._outcome, data.loading, regime, binds)
        fit = fitted(outcome, around.within(self.reach), by_precision(1e-4, 1e-2) * self.moves**2)
        return self._seen(data, select(fit.defined[: self._essential].all(), fit, last), w)

    def _linear_fit(self, loading: Array | None) -> Fit:
        n, (regimes, sides) = len(self.moves), self.plan.labels(1)
        outcome = functools.partial(self._outcome, loading, regimes[0], sides[0])
        return fitted(outcome, Gaussian(jnp.zeros(n), jnp.zeros((n, n))), self.reach**2)

    def _outcome(self, loading: Any, regime: Any, binds: Any, w: Array) -> tuple[Array, Array]:
        fields = self.space.with_loading(loading).period(w, regime, binds)
        values = jnp.concatenate(fields if self.is_smoothing else fields[:3])
        return jnp.nan_to_num(values, posinf=0, neginf=0), jnp.isfinite(values)

    def _seen(self, data: Data, fit: Fit, w: Gaussian, *, is_final: bool = False) -> _Seen:
        rows = fit.with_rest_summed(self._essential, data.tilt) if self.is_smoothing else fit
        rows = rows if is_final else rows.then_argument()
        joint = rows.image(w)
        if self.wide is not None and data.is_wide is not None:
            joint = select(data.is_wide, self._as_rows(self.wide, data.tilt), joint)
        after, surprises = self._observed(data, rows, joint)
        varies = jnp.diag(joint.covariance)[: len(data.seen)] > self._least
        return _Seen(fit, after, surprises, surprises.certain & varies)

    def _as_rows(self, outcome: Gaussian, tilt: Float[Array, " asked"]) -> Gaussian:
        if not self.is_smoothing:
            return outcome.part(slice(self._essential))
        matrix = jax.scipy.linalg.block_diag(jnp.eye(self._essential), tilt[None])
        return Gaussian(matrix @ outcome.mean, matrix @ outcome.covariance @ matrix.T)

    def _expected(self, data: Data, fit: Fit, w: Gaussian) -> Gaussian:
        """The posterior of w under an earlier fit."""
        rows = fit.rows(m := len(data.seen)).then_argument()
        return self._observed(data._replace(pending=None), rows, rows.image(w))[0].part(
            slice(m, None)
        )

    @property
    def _least(self) -> Float[Array, " m"]:
        # A low volatility leaves a tiny variance, which is not certainty.
        share = certainty()[0] ** (2 if self.split is None else 3)
        return jnp.where(jnp.diag(self.space.noise) > 0, 0, share * self.spreads**2)

    def _observed(self, data: Data, rows: Fit, joint: Gaussian) -> tuple[Gaussian, Surprises]:
        m, flat = len(data.seen), None
        noise = jnp.pad(self.space.noise, (0, len(joint.mean) - m))
        if data.flat is not None:
            on_flat = rows.slopes[:, : len(self.space.entries)] @ data.flat.spans
            if data.pending is not None:
                on_flat = on_flat.at[self._essential].add(data.pending)
            flat = Flat(data.flat.places, data.flat.axes @ on_flat.T)
        joint, seen = Gaussian(joint.mean, joint.covariance + noise), data.seen & rows.defined[:m]
        return observed(joint, jnp.nan_to_num(data.targets), seen, self._least, flat)

    def _densities(self, data: Data, seen: _Seen) -> tuple[Float[Array, " m"], Bool[Array, " m"]]:
        """Of each observation, and whether the case misses it."""
        errors, certain, densities = seen.surprises
        missed = certain & (jnp.abs(errors) > certainty()[1] * self.spreads)
        missed |= jnp.isnan(data.targets)
        # The density of a level is that of its log, over the level.
        in_logs = self.space.in_logs & data.seen & ~certain & ~missed
        return jnp.where(missed, NEVER, densities - jnp.where(in_logs, data.targets, 0)), missed

    def _case(self, data: Data, log: Array, before: Gaussian, seen: _Seen, binds: Array) -> Case:
        m, held, k = map(int, self.space.sizes[:3])
        fit, joint = seen.fit, seen.joint.part(slice(self._argument.start))
        densities, missed = self._densities(data, seen)
        possible = fit.defined[: m + held + k].all() & ~missed.any()
        log += densities.sum()

        for i in range(len(binds)):
            scale = jnp.sum((fit.slopes[m + i] * self.moves) ** 2) + 1e-30
            least = certainty()[0] ** 2 * jax.lax.stop_gradient(scale)
            joint, log_chance, can_be = truncated(joint, m + i, 2.0 * binds[i] - 1, least)
            log, possible = log + log_chance, possible & can_be

        own = slice(m + held, m + held + k)
        state = joint.part(own)
        if self.is_smoothing:
            state = state._replace(mean=state.mean + joint.covariance[own, -1])
            log += joint.mean[-1]
        places = False if data.flat is None else data.flat.places & ~missed
        return Case(
            log_weight=jnp.where(possible, log, NEVER),
            diffuse=jnp.sum(jnp.where(places, densities, 0)),
            state=select(possible, state, before),
            certain=seen.surprises.certain,
            implied=seen.implied,
            missed=missed,
            defined=fit.defined[m + held + k :],
            fit=fit.rows(m),
            tilted=data.tilt @ fit.slopes[m + held + k :, :k],
        )
