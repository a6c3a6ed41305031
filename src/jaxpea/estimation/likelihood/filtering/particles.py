"""A particle filter, which measures the default filter's error.

Each particle draws the part of the shocks and measurement errors that the data leave free, and
Newton's method finds the rest so that it meets the data. The default filter's fits say which part
is which. That proposal is the optimal one in a linear model, and it needs no measurement error.
Every particle is then checked against the period as the model has it.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.estimation.likelihood.filtering.cubature import Fit
from jaxpea.estimation.likelihood.filtering.filter import (
    Case,
    Data,
    Filtered,
    cases_of,
    certainty,
    data_of,
    filtered,
    first_belief,
)
from jaxpea.estimation.likelihood.filtering.start import burn_in, start_of
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.numerics.arrays import largest, select
from jaxpea.numerics.matrices import cholesky, product, solve_once
from jaxpea.numerics.roots import with_jacobian
from jaxpea.runtime import compiled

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


class _Proposal(NamedTuple):
    """For a case. The rows of `basis` span the draws that the `active` observations determine, and
    `whitening` takes a forecast's error to coordinates on them."""

    active: Bool[Array, " m"]
    basis: Float[Array, "m e+m"]
    whitening: Float[Array, "m m"]
    fit: Fit


@compiled("particles", work=lambda **_: math.inf)
def particle_estimate(space: StateSpace, seed: Any, *, particles: int) -> ParticleEstimate:
    """The mean likelihood of independent runs, among which the `particles` are shared."""
    space = jax.lax.stop_gradient(space)
    run = functools.partial(_run, space, filtered(space), max(1, particles // RUNS))
    runs = jax.lax.map(run, jax.random.split(jax.random.key(seed), RUNS))
    mean = jax.nn.logsumexp(runs) - math.log(RUNS)
    error = jnp.std(jnp.exp(runs - mean), ddof=1) / RUNS**0.5
    return ParticleEstimate(jnp.where(jnp.isfinite(mean), mean, jnp.nan), error)


def _run(space: StateSpace, guide: Filtered, count: int, key: Array) -> Float[Array, ""]:
    start, data = start_of(space), data_of(space)
    # No cloud can stand for a flat prior, so the default filter leads until unit roots are placed.
    is_led = jnp.cumsum((guide.diffuse != 0)[::-1])[::-1] > 0

    def advance(cloud: Any, period: tuple[Data, Filtered, Array, Array]) -> tuple[Any, Array]:
        data, guide, is_led, key = period
        moving, resampling, drawing = jax.random.split(key, 3)
        cloud, log_weights = _moved(space, data, guide.cases, moving, *cloud)
        log_density = jax.nn.logsumexp(log_weights) - math.log(count)
        kept = _systematic(jax.nn.softmax(log_weights), resampling)
        cloud = jax.tree.map(lambda x: x[kept], cloud)
        led = guide.beliefs.drawn(drawing, count, start), guide.log_densities - guide.diffuse
        return select(is_led, led, (cloud, log_density))

    keys = jax.random.split(key, len(is_led) + 1)
    cloud = first_belief(space, start).drawn(keys[0], count, start)
    terms = jax.lax.scan(advance, cloud, (data, guide, is_led, keys[1:]))[1]
    return jnp.nan_to_num(
        terms[burn_in(space) + space.history.presample :].sum(), nan=-jnp.inf, neginf=-jnp.inf
    )


def _systematic(weights: Float[Array, " count"], key: Array) -> Int[Array, " count"]:
    marks = (jnp.arange(len(weights)) + jax.random.uniform(key)) / len(weights)
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), marks), len(weights) - 1)


def _moved(
    space: StateSpace, data: Data, cases: Case, key: Array, states: Array, regimes: Array
) -> tuple[tuple[Array, Array], Float[Array, " count"]]:
    """The particles after a period, and their log weights."""
    process, (its_regime, its_sides) = space.law.economy.shocks, cases_of(space)
    choosing, drawing = jax.random.split(key)
    # Without data a particle needs no branch, and falls on the side that it finds.
    is_free = ~data.seen.any()
    prior = process.transition[regimes][:, its_regime]
    chances = prior * jnp.where(is_free, 1, _appeal(cases))
    chances /= chances.sum(axis=1, keepdims=True)
    chosen = jax.random.categorical(choosing, jnp.log(chances))
    odds = jnp.take_along_axis(prior / chances, chosen[:, None], axis=1)[:, 0]

    proposals = jax.vmap(functools.partial(_proposal, space, data))(cases)
    own = jax.tree.map(lambda x: x[chosen], (proposals, *map(jnp.asarray, (its_regime, its_sides))))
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


def _proposal(space: StateSpace, data: Data, case: Case) -> _Proposal:
    active = data.seen & ~case.certain
    slopes = jnp.hstack([case.fit.slopes[:, len(space.entries) :], cholesky(space.noise)])
    slopes = jnp.where(active[:, None], slopes, 0)
    root = jnp.linalg.cholesky(slopes @ slopes.T + jnp.diag(~active))
    whitening = jax.scipy.linalg.solve_triangular(root, jnp.diag(active * 1.0), lower=True)
    return _Proposal(active, whitening @ slopes, whitening, case.fit)


def _particle(
    space: StateSpace,
    data: Data,
    state: Array,
    draws: Array,
    proposal: _Proposal,
    regime: Array,
    binds: Array,
) -> tuple[Float[Array, " k"], Float[Array, ""]]:
    active, basis, whitening, fit = proposal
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
    is_met &= ((period.pressures >= 0) == binds).all() | ~data.seen.any()
    densities = -(x**2 + np.log(2 * np.pi)) / 2 - jnp.where(space.in_logs, data.targets, 0)
    densities += jnp.log(jnp.where(active, jnp.diag(whitening), 1))
    volume = jnp.where(active.any(), jnp.linalg.slogdet(jacobians[-1])[1], 0)
    return period.state, jnp.where(is_met, jnp.sum(active * densities) - volume, -jnp.inf)
