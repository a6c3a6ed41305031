"""The default filter, which holds the state's distribution as a sum of normal ones.

In each period, every component is followed in each Markov state, on each branch of the constraints
and at each node of the volatilities. These cases are weighed by the data, and then reduced to as
many components as before. With one case it is Kalman's filter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.dynamics.period import recomputed
from jaxpea.estimation.likelihood.filtering.gaussian import NEVER, Gaussian
from jaxpea.estimation.likelihood.filtering.mixture import Belief, reduced
from jaxpea.estimation.likelihood.filtering.plan import Plan, plan_of
from jaxpea.estimation.likelihood.filtering.start import Start, burn_in, start_of
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.estimation.likelihood.filtering.update import Case, Data, Update, certainty, each
from jaxpea.runtime import tiered

# A case whose log weight is lower before the data does not outrank others by meeting them exactly.
_UNTHINKABLE = -69.0


class Filtered(NamedTuple):
    """Each period of the burn-in and of the data. `log_densities` are -inf where no case fits."""

    log_densities: Float[Array, " t"]
    diffuse: Float[Array, " t"]
    beliefs: Belief
    cases: Case

    def log_likelihood(self, skipped: int) -> Float[Array, ""]:
        total = jnp.sum((self.log_densities - self.diffuse)[skipped:])
        # With one case, a series that the others imply has no density, wherever it stands.
        is_singular = self.cases.implied.any() & (self.cases.implied.shape[1] == 1)
        total = jnp.where(is_singular, jnp.nan, total)
        return jnp.where(jnp.isneginf(self.log_densities).any(), -jnp.inf, total)


class Prior(NamedTuple):
    """Last period's state, and its log weights jointly with this period's Markov state."""

    logs: Float[Array, "regimes components"]
    states: Gaussian


def work_of(space: StateSpace, **_: Any) -> float:
    """A filter's periods follow each other, so only one of them can keep several cores busy."""
    points = 2 * (len(space.entries) + space.structure.draws) + 1
    return plan_of(space).cases * points * space.law.period_cost()


@tiered(work=work_of)
def likelihood_of(space: StateSpace) -> Float[Array, ""]:
    return filtered(space).log_likelihood(burn_in(space) + space.history.presample)


def data_of(space: StateSpace, start: Start, tilts: Float[Array, "t asked"] | None = None) -> Data:
    """After a burn-in, in which nothing is seen."""
    (targets, seen), skipped, loadings = space.targets(), burn_in(space), space.loadings()
    tilts = jnp.zeros((len(seen), 0)) if tilts is None else tilts
    if loadings is not None:
        usual = jnp.broadcast_to(space.law.economy.shocks.loading, (skipped, *loadings.shape[1:]))
        loadings = jnp.concatenate([usual, loadings])
    is_wide = jnp.arange(len(seen)) == 0 if space.history.start == "wide" else None
    targets, seen, tilts = (jnp.pad(x, ((skipped, 0), (0, 0))) for x in (targets, seen, tilts))
    return Data(targets, seen, tilts, start.flat, loadings, is_wide)


def filtered(space: StateSpace, tilts: Float[Array, "t asked"] | None = None) -> Filtered:
    """`tilts` are for the fields of `Outcome` after the state, in their order."""
    start, plan = start_of(space), plan_of(space)
    update = Update.of(space, plan, start, is_smoothing=tilts is not None)
    regimes = plan.labels(plan.components * plan.nodes)[0]
    moving = _log(space.law.economy.shocks.transition)[regimes].T
    # With no shock but a chain, data without error leave a few points for the state to be at.
    are_points = None if space.structure.innovation_rows else (jnp.diag(space.noise) == 0).any()
    leeway = NEVER if are_points is None else jnp.mean(jnp.log(2 * certainty()[1] * update.spreads))

    def advance(carry: tuple[Prior, Any], data: Data) -> tuple[Any, Filtered]:
        prior, pending = carry
        chances = jax.nn.logsumexp(prior.logs, axis=1, keepdims=True)
        groups = _on_each_branch(plan, (prior.logs - chances, prior.states))
        cases = update(data._replace(pending=pending), *groups)
        thinkable = jnp.repeat(_on_each_branch(plan, prior.logs) > _UNTHINKABLE, plan.nodes)
        log_density, logs = _weighed(cases, chances[regimes, 0], thinkable, leeway)
        belief = Belief(jnp.exp(logs), cases.state)

        def reduce(logs: Array) -> Any:
            return reduced(logs, cases.state, plan.components, start.moves, are_points)

        after = Prior(*each(reduce, logs + moving))
        if pending is not None and data.flat is not None:
            pending += belief.chances @ cases.tilted @ data.flat.spans
        return (after, pending), Filtered(
            log_density, belief.chances @ cases.diffuse, belief, cases
        )

    first, data = first_prior(space, plan, start), data_of(space, start, tilts)
    pending = None if tilts is None or start.flat is None else jnp.zeros(len(space.entries))
    result = jax.lax.scan(recomputed(advance), (first, pending), data)[1]
    if not (roots := space.settled.roots):
        return result
    # One more unit root would leave another observation uncounted, and so raise the likelihood.
    densities = jnp.where(jnp.abs(start.roots - roots) < 1e-3, result.log_densities, -jnp.inf)
    return result._replace(log_densities=densities)


def first_prior(space: StateSpace, plan: Plan, start: Start) -> Prior:
    process, shape = space.law.economy.shocks, (plan.regimes, plan.components)
    if start.regimes is None:
        states = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape[1:]), start.states)
        shares = jnp.full(shape, -np.log(plan.components))
    else:
        # A Markov state that the simulation never approached gets the distribution of all.
        logs = jax.nn.log_softmax(jnp.log(process.transition + 1e-12)[start.regimes].T, axis=1)
        shares, states = each(lambda x: reduced(x, start.states, shape[1], start.moves), logs)
    return Prior(_log(process.stationary)[:, None] + shares, states)


def _log(chances: Array) -> Array:
    return jnp.where(chances > 0, jnp.log(jnp.where(chances > 0, chances, 1)), NEVER)


def _on_each_branch(plan: Plan, tree: Any) -> Any:
    """From a row for each Markov state, to one axis of Markov states, branches and components."""
    return jax.tree.map(
        lambda x: jax.lax.collapse(jnp.repeat(x, len(plan.branches), axis=0), 0, 2), tree
    )


def _weighed(
    cases: Case,
    chances: Float[Array, " cases"],
    thinkable: Bool[Array, " cases"],
    leeway: Array | float,
) -> tuple[Float[Array, ""], Float[Array, " cases"]]:
    """The log density of the period's data, and the log weight of each case given them.

    A value that has a probability outweighs any density. Where one of many points may meet the data
    by accident, a density counts over an interval of the log width `leeway`.
    """
    possible = cases.is_possible & (chances > NEVER / 2)
    rank = cases.certain.sum(axis=1)
    highest = jnp.max(jnp.where(possible & thinkable, rank, -1))
    logs = cases.log_weight + chances + leeway * jnp.maximum(highest - rank, 0)
    possible &= (logs > NEVER / 2) & ((rank <= highest) | (highest < 0))
    logs = jnp.where(possible, logs, NEVER)
    return jnp.where(possible.any(), jax.nn.logsumexp(logs), -jnp.inf), jax.nn.log_softmax(logs)
