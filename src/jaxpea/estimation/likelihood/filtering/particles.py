"""A particle filter, which measures the default filter's error.

Each particle draws the part of the shocks and measurement errors that the data leave free, and
Newton's method finds the rest so that it meets the data. The default filter's fits say which part
is which. That proposal is the optimal one in a linear model, and it needs no measurement error.
Every particle is then checked against the period as the model has it.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.estimation.likelihood.filtering.cubature import Fit
from jaxpea.estimation.likelihood.filtering.filter import data_of, filtered, work_of
from jaxpea.estimation.likelihood.filtering.mixture import Belief
from jaxpea.estimation.likelihood.filtering.plan import plan_of
from jaxpea.estimation.likelihood.filtering.splitting import Split
from jaxpea.estimation.likelihood.filtering.start import Start, burn_in, start_of
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.estimation.likelihood.filtering.update import Case, Data, certainty
from jaxpea.numerics.arrays import largest
from jaxpea.numerics.matrices import cholesky, product, solve_once
from jaxpea.numerics.roots import with_jacobian
from jaxpea.runtime import compiled, constant, is_staged, tiered

RUNS = 10
_NEWTON_STEPS = 3
# The share of the particles that try the cases evenly, whatever the default filter thinks of them.
_EXPLORING = 0.1
# A particle meets the data if it misses by less than this share of a forecast's standard deviation.
_TOLERANCE = 1e-2


class ParticleEstimate(NamedTuple):
    """NaN if in some period no particle of any run could meet the data."""

    log_likelihood: Float[Array, ""]
    standard_error: Float[Array, ""]

    @classmethod
    def of(cls, runs: Any) -> "ParticleEstimate":
        """From the log likelihoods of independent runs. Their mean likelihood has no bias."""
        xp, runs = (jnp, runs) if is_staged(runs) else (np, np.array(runs))
        with np.errstate(invalid="ignore"):
            ratios = xp.exp(runs - runs.max())
        error = ratios.std(ddof=1) / ratios.mean() / len(runs) ** 0.5
        return cls(*jax.device_put((runs.max() + xp.log(ratios.mean()), error)))


class _Proposal(NamedTuple):
    """For a case. The rows of `basis` span the draws that the `active` observations determine, and
    `whitening` takes a forecast's error to coordinates on them. `stretch` is the log of its
    determinant."""

    active: Bool[Array, " m"]
    basis: Float[Array, "m e+m"]
    whitening: Float[Array, "m m"]
    stretch: Float[Array, ""]
    fit: Fit


class _Guide(NamedTuple):
    """What the default filter says of each period. Where it `leads`, its result is taken."""

    appeal: Float[Array, "t kinds"]
    proposals: _Proposal
    leads: Bool[Array, " t"]
    beliefs: Belief
    log_densities: Float[Array, " t"]


def particle_estimate(space: StateSpace, seed: Any, *, particles: int) -> ParticleEstimate:
    """From independent runs, among which the `particles` are shared."""
    space = constant(space)
    if not is_staged((space, seed)):
        return ParticleEstimate.of(list(particle_runs(space, seed, particles)))
    run = functools.partial(_run, space, *_guided(space), seed, count=max(1, particles // RUNS))
    return ParticleEstimate.of(jax.lax.map(run, jnp.arange(RUNS)))


def particle_runs(space: StateSpace, seed: Any, particles: int) -> Iterator[Float[Array, ""]]:
    """The log likelihood of each run, as it is asked for."""
    guided = _guided(space)
    for number in range(RUNS):
        yield _run(space, *guided, seed, number, count=max(1, particles // RUNS))


@tiered(work=work_of)
def _guided(space: StateSpace) -> tuple[Start, _Guide]:
    """A kind of particle is a Markov state and a branch. It follows its likeliest case."""
    start, plan, result = start_of(space), plan_of(space), filtered(space)
    data, draws = data_of(space, start), space.law.economy.shocks.innovations
    moves = jnp.append(start.moves, jnp.ones(draws))
    split = Split.of(space, plan_of(space.with_detail(level=0)), moves)

    def by_kind(data: Data, cases: Case) -> tuple[Array, _Proposal]:
        kinds = plan.regimes * len(plan.branches)
        cases = jax.tree.map(lambda x: x.reshape(kinds, len(x) // kinds, *x.shape[1:]), cases)
        rank = jnp.where(cases.is_possible, cases.certain.sum(axis=2), -1)
        logs = jnp.where(rank == rank.max(axis=1, keepdims=True), cases.log_weight, -jnp.inf)
        likeliest = jax.tree.map(lambda x: x[np.arange(kinds), logs.argmax(axis=1)], cases)
        likeliest = likeliest._replace(log_weight=jax.nn.logsumexp(logs, axis=1))
        proposals = jax.vmap(functools.partial(_proposal, space, split, data))(likeliest)
        return _appeal(likeliest), proposals

    # No cloud can stand for a flat prior, or meet exact data that no continuous shock moves.
    is_beyond = jnp.zeros_like(data.seen) if start.flat is None else start.flat.places
    if not draws:
        is_known = result.cases.certain & (result.beliefs.chances > 0.5 / plan.cases)[..., None]
        is_beyond |= data.seen & (jnp.diag(space.noise) == 0) & ~is_known.any(axis=1)
    is_beyond = is_beyond.any(axis=1) | (False if data.is_wide is None else data.is_wide)
    leads = jnp.cumsum(is_beyond[::-1])[::-1] > 0
    densities = result.log_densities - result.diffuse
    return start, _Guide(*jax.vmap(by_kind)(data, result.cases), leads, result.beliefs, densities)


@compiled("count", work=lambda space, count, **_: 5 * count * space.law.period_cost())
def _run(
    space: StateSpace, start: Start, guide: _Guide, seed: Any, number: Any, *, count: int
) -> Float[Array, ""]:
    data, regimes = data_of(space, start), space.structure.regimes

    def advance(cloud: Any, period: tuple[Data, _Guide, Array]) -> tuple[Any, Array]:
        data, guide, key = period
        moving, resampling, drawing = jax.random.split(key, 3)
        cloud, log_weights = _moved(space.with_loading(data.loading), data, guide, moving, *cloud)
        log_density = jax.nn.logsumexp(log_weights) - math.log(count)
        kept = _systematic(jax.nn.softmax(log_weights), resampling)
        cloud = jax.tree.map(lambda x: x[kept], cloud), log_density

        def led() -> tuple[Any, Array]:
            drawn = guide.beliefs.drawn(drawing, count, regimes, start.moves, start.reach)
            return drawn, guide.log_densities

        return jax.lax.cond(guide.leads, led, lambda: cloud)

    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), number), len(data.seen) + 1)
    terms = jax.lax.scan(
        advance, _first_cloud(space, start, keys[0], count), (data, guide, keys[1:])
    )
    total = terms[1][burn_in(space) + space.history.presample :].sum()
    return jnp.nan_to_num(total, nan=-jnp.inf, neginf=-jnp.inf)


def _first_cloud(space: StateSpace, start: Start, key: Array, count: int) -> tuple[Array, Array]:
    choosing, drawing = jax.random.split(key)
    means, covariances = start.states
    chosen = jax.random.randint(choosing, (count,), 0, len(means))
    steps = jax.random.normal(drawing, (count, means.shape[1])) @ cholesky(covariances[0]).T
    if start.regimes is not None:
        return means[chosen] + steps, start.regimes[chosen]
    chances = space.law.economy.shocks.stationary
    regimes = jax.random.choice(choosing, len(chances), (count,), p=chances)
    return means[chosen] + steps, regimes.astype(jnp.int32)


def _systematic(weights: Float[Array, " count"], key: Array) -> Int[Array, " count"]:
    marks = (jnp.arange(len(weights)) + jax.random.uniform(key)) / len(weights)
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), marks), len(weights) - 1)


def _moved(
    space: StateSpace, data: Data, guide: _Guide, key: Array, states: Array, regimes: Array
) -> tuple[tuple[Array, Array], Float[Array, " count"]]:
    """The particles after a period, and their log weights."""
    process, (its_regime, its_sides) = space.law.economy.shocks, plan_of(space).labels(1)
    choosing, drawing = jax.random.split(key)
    # Without data a particle needs no branch, and falls on the side that it finds.
    is_free = ~data.seen.any()
    prior = process.transition[regimes][:, its_regime]
    chances = prior * jnp.where(is_free, 1, guide.appeal)
    chances /= chances.sum(axis=1, keepdims=True)
    chosen = jax.random.categorical(choosing, jnp.log(chances))
    odds = jnp.take_along_axis(prior / chances, chosen[:, None], axis=1)[:, 0]

    kinds = guide.proposals, jnp.asarray(its_regime), jnp.asarray(its_sides)
    own = jax.tree.map(lambda x: x[chosen], kinds)
    draws = jax.random.normal(drawing, (len(states), process.innovations + len(data.seen)))
    after, log_weights = jax.vmap(functools.partial(_particle, space, data))(states, draws, *own)
    log_weights += jnp.where(is_free, 0, jnp.log(odds))
    is_alive = jnp.isfinite(log_weights)
    after = jnp.where(is_alive[:, None], after, states)
    return (after, own[1]), jnp.where(is_alive, log_weights, -jnp.inf)


def _appeal(cases: Case) -> Float[Array, " cases"]:
    """Only cases with as many certain observations as the likeliest share its kind of density."""
    rank = jnp.where(cases.missed.any(axis=1), -1, cases.certain.sum(axis=1))
    eligible = rank == jnp.max(jnp.where(cases.is_possible, rank, 0))
    likely = jax.nn.softmax(cases.log_weight, where=eligible)
    return (1 - _EXPLORING) * likely + _EXPLORING * eligible / eligible.sum()


def _proposal(space: StateSpace, split: Split | None, data: Data, case: Case) -> _Proposal:
    active, k = data.seen & ~case.certain, len(space.entries)
    on_draws = leaning = case.fit.slopes[:, k:]
    if split is not None:
        # A volatility cannot change a shock's sign, so only its effect on the mean is solved for.
        along = split.directions[:, k:]
        gram = along @ along.T + 1e-6 * jnp.diag(jnp.sum(along**2, axis=1) + 1e-20)
        direct = space.first_order().observables[:, k:] * (space.law.guide is None)
        leaning -= 0.99 * (on_draws - direct) @ along.T @ jnp.linalg.solve(gram, along)
    slopes, leaning = (
        jnp.where(active[:, None], jnp.hstack([x, cholesky(space.noise)]), 0)
        for x in (on_draws, leaning)
    )
    root = jnp.linalg.cholesky(leaning @ leaning.T + jnp.diag(~active))
    basis = jax.scipy.linalg.solve_triangular(root, leaning, lower=True)
    whitening = jnp.linalg.inv(slopes @ basis.T + jnp.diag(~active))
    return _Proposal(active, basis, whitening * active, jnp.linalg.slogdet(whitening)[1], case.fit)


def _particle(
    space: StateSpace,
    data: Data,
    state: Array,
    draws: Array,
    proposal: _Proposal,
    regime: Array,
    binds: Array,
) -> tuple[Float[Array, " k"], Float[Array, ""]]:
    active, basis, whitening, stretch, fit = proposal
    free, noise = draws - product(product(draws, basis), basis.T), cholesky(space.noise)

    def outcome(x: Array, binds: Array | None) -> tuple[Any, Array]:
        shocks, errors = jnp.split(free + product(x, basis.T), [len(draws) - len(x)])
        period = space.period(jnp.append(state, shocks), regime, binds)
        return period, period.observables + product(errors, noise) - data.targets

    # A local law has good guesses only for the side that is the true one.
    held = binds if space.law.guide is None else None

    def residual(x: Array) -> Array:
        return product(outcome(x, held)[1], whitening) + ~active * x

    def newton(x: Array, _: None) -> tuple[Array, Array]:
        gaps, jacobian = with_jacobian(residual, x)
        return x - solve_once(jacobian, gaps), jacobian

    calm = jnp.pad(state, (0, len(fit.centre) - len(state)))
    guess = product(data.targets - fit.value - product(calm - fit.centre, fit.slopes), whitening)
    has_shocks = len(draws) > len(active)
    x, jacobians = jax.lax.scan(newton, guess, length=_NEWTON_STEPS if has_shocks else 1)
    x = jnp.where(active, x, 0)

    period, gaps = outcome(x, None)
    is_met = largest(product(gaps, whitening)) < _TOLERANCE
    is_met &= (active | ~data.seen | (jnp.abs(gaps) <= certainty()[1] * space.spreads())).all()
    is_met &= ((period.pressures[: len(binds)] >= 0) == binds).all() | ~data.seen.any()
    densities = -(x**2 + np.log(2 * np.pi)) / 2 - jnp.where(space.in_logs, data.targets, 0)
    volume = jnp.where(active.any(), jnp.linalg.slogdet(jacobians[-1])[1] - stretch, 0)
    return period.state, jnp.where(is_met, jnp.sum(active * densities) - volume, -jnp.inf)
