"""The default filter: an iterated cubature filter on each branch of the constraints.

A period is fitted by a linear function under the state's prior, and again under its posterior.
That is Kalman's filter in a linear model, and it inverts the period where the data determine the
shocks. Each Markov state and each combination of binding constraints is a case with a fit of its
own, weighted by the chance that its constraints are on those sides. The cases of a Markov state
are then merged.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.dynamics.period import recomputed
from jaxpea.equilibrium.branches import branches
from jaxpea.estimation.likelihood.filtering.cubature import Fit, fitted
from jaxpea.estimation.likelihood.filtering.gaussian import Gaussian, merged, observed, truncated
from jaxpea.estimation.likelihood.filtering.start import Start, burn_in, start_of
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.numerics.arrays import by_precision, or_one, select

_FITS = 3
# A log weight that counts as none, and leaves gradients finite.
_NEVER = -1e30
# A forecast's variance is that of a unit root if it is so many times what the states' reach allows.
_DIFFUSE = 30


def certainty() -> tuple[float, float]:
    """As shares of a series' spread: a standard deviation that is none, and a gap that is none."""
    return by_precision(1e-4, 1e-2), by_precision(1e-3, 3e-2)


class Belief(NamedTuple):
    """The chance of each Markov state, and the distribution of the state given it."""

    chances: Float[Array, " regimes"]
    states: Gaussian

    def drawn(self, key: Array, count: int, start: Start) -> tuple[Array, Int[Array, " count"]]:
        """States and Markov states. A unit root that no data have placed stays within reach."""
        lift = jnp.diag(by_precision(1e-8, 1e-3) * start.moves**2)
        bounded = jax.vmap(lambda x: x.within(start.reach).covariance + lift)(self.states)
        first, second = jax.random.split(key)
        regimes = jax.random.categorical(first, jnp.log(self.chances), shape=(count,))
        draws = jax.random.normal(second, (count, len(start.moves)))
        moves = jnp.einsum("pij,pj->pi", jnp.linalg.cholesky(bounded)[regimes], draws)
        return self.states.mean[regimes] + moves, regimes.astype(jnp.int32)


class Data(NamedTuple):
    """One period's. The likelihood is multiplied by exp(tilt · what a smoother asks for)."""

    targets: Float[Array, "*t m"]
    seen: Bool[Array, "*t m"]
    tilt: Float[Array, "*t asked"]


class Case(NamedTuple):
    """A Markov state and a branch, after a period's data.

    Attributes:
        diffuse: the part of `log_weight` from observations that only place a unit root.
        certain: the observations that the case predicts without error, as a rate at its bound.
        missed: the observations that the case cannot produce.
        fit: of the observables.
    """

    log_weight: Float[Array, "*cases"]
    diffuse: Float[Array, "*cases"]
    state: Gaussian
    certain: Bool[Array, "*cases m"]
    missed: Bool[Array, "*cases m"]
    defined: Bool[Array, "*cases asked"]
    fit: Fit

    @property
    def is_possible(self) -> Bool[Array, "*cases"]:
        return self.log_weight > _NEVER


class Filtered(NamedTuple):
    """Each period of the burn-in and of the data. `log_densities` are -inf where no case fits."""

    log_densities: Float[Array, " t"]
    diffuse: Float[Array, " t"]
    weights: Float[Array, "t cases"]
    beliefs: Belief
    cases: Case

    def log_likelihood(self, skipped: int) -> Float[Array, ""]:
        total = jnp.sum((self.log_densities - self.diffuse)[skipped:])
        return jnp.where(jnp.isneginf(self.log_densities).any(), -jnp.inf, total)


def cases_of(space: StateSpace) -> tuple[Int[np.ndarray, " c"], Bool[np.ndarray, "c held"]]:
    """The Markov state and the branch of each case."""
    sides, regimes = branches(space.structure), space.structure.regimes
    return np.repeat(np.arange(regimes, dtype=np.int32), len(sides)), np.tile(sides, (regimes, 1))


def work_of(space: StateSpace, **_: Any) -> float:
    """A filter's periods follow each other, so only one of them can keep several cores busy."""
    points = 2 * (len(space.entries) + space.structure.draws) + 1
    return len(cases_of(space)[0]) * points * space.law.period_cost()


def data_of(space: StateSpace, tilts: Float[Array, "t asked"] | None = None) -> Data:
    """After a burn-in, in which nothing is seen."""
    targets, seen = space.targets()
    data = Data(targets, seen, jnp.zeros((len(seen), 0)) if tilts is None else tilts)
    return jax.tree.map(lambda x: jnp.pad(x, ((burn_in(space), 0), (0, 0))), data)


def first_belief(space: StateSpace, start: Start) -> Belief:
    chances = space.law.economy.shocks.stationary
    return Belief(chances, jax.tree.map(lambda x: jnp.stack([x] * len(chances)), start.state))


def filtered(space: StateSpace, tilts: Float[Array, "t asked"] | None = None) -> Filtered:
    """`tilts` are for the fields of `Outcome` after the state, in their order."""
    start, data = start_of(space), data_of(space, tilts)
    regimes, sides = cases_of(space)
    rule = _Rule(space, start, space.spreads(), is_smoothing=tilts is not None)
    if space.is_linear:
        blank = rule.prior(start.state)
        rule = rule._replace(fixed=rule.fit(blank, regimes[0], sides[0]))

    def advance(belief: Belief, data: Data) -> tuple[Belief, Filtered]:
        chances, states = _mixed(belief, space.law.economy.shocks.transition)
        priors = jax.tree.map(lambda x: jnp.repeat(x, len(sides) // len(chances), axis=0), states)
        cases = _each(functools.partial(rule.case, data), priors, regimes, sides)
        log_density, weights, after = _weighed(cases, chances)
        return after, Filtered(log_density, weights @ cases.diffuse, weights, after, cases)

    return jax.lax.scan(recomputed(advance), first_belief(space, start), data)[1]


def _each(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, which a single row goes without: it would trace the period's loops again."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))


def _mixed(belief: Belief, transition: Float[Array, "regimes regimes"]) -> Belief:
    """Last period's state, given this period's Markov state."""
    joint = transition.T * belief.chances
    chances = joint.sum(axis=1)
    sources = jnp.where(chances[:, None] > 0, joint / or_one(chances)[:, None], belief.chances)
    return Belief(chances, _each(lambda weights: merged(weights, belief.states), sources))


def _weighed(cases: Case, chances: Array) -> tuple[Array, Float[Array, " cases"], Belief]:
    """The log density of the period's data, and then each case's weight and the new belief."""
    regimes = len(chances)
    prior = jnp.repeat(chances, len(cases.log_weight) // regimes)
    possible = cases.is_possible & (prior > 1e-30)
    # A value that has a probability outweighs any density.
    rank = jnp.where(possible, cases.certain.sum(axis=1), -1)
    possible &= rank == rank.max()
    logs = jnp.where(possible, cases.log_weight + jnp.log(jnp.where(possible, prior, 1)), _NEVER)
    weights, within = jax.nn.softmax(logs), jax.nn.softmax(logs.reshape(regimes, -1), axis=1)
    parts = jax.tree.map(lambda x: x.reshape(*within.shape, *x.shape[1:]), cases.state)
    after = Belief(weights.reshape(regimes, -1).sum(axis=1), _each(merged, within, parts))
    return jnp.where(possible.any(), jax.nn.logsumexp(logs), -jnp.inf), weights, after


class _Rule(NamedTuple):
    """The update of one case. A linear model has one `fixed` fit for all periods."""

    space: StateSpace
    start: Start
    spreads: Float[Array, " m"]
    is_smoothing: bool
    fixed: Fit | None = None

    def case(self, data: Data, state: Gaussian, regime: Array, binds: Array) -> Case:
        m, held, k = map(int, self.space.sizes[:3])
        w = self.prior(state)
        fit = self.fixed or self.iterated(w, data, regime, binds)
        joint, surprises = self.observe(fit, w, data)
        gap = certainty()[1] * self.spreads
        missed = surprises.certain & (jnp.abs(surprises.errors) > gap)
        missed |= jnp.isnan(data.targets)
        possible = fit.defined[: m + held + k].all() & ~missed.any()

        # The density of a level is that of its log, over the level.
        in_logs = self.space.in_logs & data.seen & ~surprises.certain & ~missed
        densities = surprises.log_densities - jnp.where(in_logs, data.targets, 0)
        usual = (jnp.abs(fit.slopes[:m]) @ self.reach) ** 2 + jnp.sum(fit.bends[:m] ** 2, axis=1)
        is_diffuse = surprises.variances > _DIFFUSE * (usual + jnp.diag(self.space.noise))
        log_weight = densities.sum()

        for i in range(held):
            scale = jnp.sum((fit.slopes[m + i] * self.moves) ** 2) + 1e-30
            least = certainty()[0] ** 2 * jax.lax.stop_gradient(scale)
            joint, log_chance, can_be = truncated(joint, m + i, 2.0 * binds[i] - 1, least)
            log_weight, possible = log_weight + log_chance, possible & can_be

        own, asked = slice(m + held, m + held + k), slice(m + held + k, None)
        mean = joint.mean[own] + joint.covariance[own, asked] @ data.tilt
        return Case(
            log_weight=jnp.where(possible, log_weight + joint.mean[asked] @ data.tilt, _NEVER),
            diffuse=jnp.sum(jnp.where(is_diffuse, densities, 0)),
            state=select(possible, Gaussian(mean, joint.part(own).covariance), state),
            certain=surprises.certain,
            missed=missed,
            defined=fit.defined[asked],
            fit=fit.rows(m),
        )

    def prior(self, state: Gaussian) -> Gaussian:
        """Of last period's state and this period's draws."""
        draws = self.space.law.economy.shocks.innovations
        covariance = jax.scipy.linalg.block_diag(state.covariance, jnp.eye(draws))
        return Gaussian(jnp.pad(state.mean, (0, draws)), covariance)

    @property
    def moves(self) -> Float[Array, " k+e"]:
        return jnp.append(self.start.moves, jnp.ones(self.space.law.economy.shocks.innovations))

    @property
    def reach(self) -> Float[Array, " k+e"]:
        return jnp.append(self.start.reach, 2 * jnp.ones(self.space.law.economy.shocks.innovations))

    def observe(self, fit: Fit, w: Gaussian, data: Data) -> tuple[Gaussian, Any]:
        joint, noise = fit.image(w), self.space.noise
        joint = joint._replace(
            covariance=joint.covariance + jnp.pad(noise, (0, len(fit.value) - len(noise)))
        )
        least = jnp.where(jnp.diag(noise) > 0, 0, (certainty()[0] * self.spreads) ** 2)
        return observed(joint, jnp.nan_to_num(data.targets), data.seen, least)

    def iterated(self, w: Gaussian, data: Data, regime: Array, binds: Array) -> Fit:
        """A blank fit learns nothing from the data, so the first is made under the prior."""
        m, essential = len(data.seen), int(sum(self.space.sizes[:3]))

        def refit(fit: Fit, _: None) -> tuple[Fit, None]:
            nothing = data._replace(seen=data.seen & fit.defined[:m])
            posterior = self.observe(fit.rows(m).then_argument(), w, nothing)[0].part(
                slice(m, None)
            )
            new = self.fit(posterior, regime, binds)
            return select(new.defined[:essential].all(), new, fit), None

        blank = Fit.blank(len(w.mean), essential + len(data.tilt))
        return jax.lax.scan(refit, blank, length=_FITS)[0]

    def fit(self, w: Gaussian, regime: Any, binds: Any) -> Fit:
        def outcome(point: Array) -> tuple[Array, Array]:
            fields = self.space.period(point, regime, binds)
            values = jnp.concatenate(fields if self.is_smoothing else fields[:3])
            return jnp.nan_to_num(values, posinf=0, neginf=0), jnp.isfinite(values)

        # The points stay within the states' reach, and apart where the data leave no doubt.
        lift = jnp.diag(by_precision(1e-4, 1e-2) * self.moves**2)
        root = jnp.linalg.cholesky(w.within(self.reach).covariance + lift)
        return fitted(outcome, w.mean, jnp.diag(self.reach) if self.space.is_linear else root)
