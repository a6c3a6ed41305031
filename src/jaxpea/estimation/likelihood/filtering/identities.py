"""Series without measurement errors, of which one follows from the others and from the past.

They have no joint density. A filter would pass over whichever of them it met last.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.equilibrium.branches import branches
from jaxpea.errors import InputError, listing
from jaxpea.estimation.likelihood.filtering.start import start_of
from jaxpea.estimation.likelihood.filtering.state_space import FirstOrder, StateSpace
from jaxpea.numerics.arrays import by_precision, or_one
from jaxpea.runtime import tiered

# Identities are sought within so many periods, in a nonlinear and in a linear model.
_PERIODS, _LINEAR_PERIODS = 4, 13


def require_no_identity(space: StateSpace) -> None:
    """A Markov chain can tell series apart that every other cause moves alike, so it is spared."""
    history = space.history
    exact = ~np.isnan(history.values) & (np.diag(space.noise) == 0)
    if exact.any(axis=0).sum() < 2 or space.structure.regimes > 1:
        return
    linear = jax.tree.map(np.asarray, _first_order(space))
    periods = min(
        len(space.entries) + 1, _LINEAR_PERIODS if space.is_linear else _PERIODS, len(exact)
    )
    weights = _identity(_stacked([linear] * periods), exact)
    if weights is not None and not space.is_linear:
        # The first order also ties series that only a constraint or a curvature tells apart.
        paths = jax.tree.map(np.asarray, _along_paths(space))
        by_branch = (
            _stacked([FirstOrder(*(x[i, t] for x in paths)) for t in range(periods)])
            for i in range(len(paths.state))
        )
        involved = (weights != 0).any(axis=0)
        solved = [x for x in by_branch if np.isfinite(x).all()]
        if not solved or any(_identity(x, exact & involved) is None for x in solved):
            return
    if weights is None:
        return
    names = sorted(np.array(history.names)[(weights != 0).any(axis=0)].tolist())
    raise InputError(
        f"{history.place}: the series {listing(names)} obey an identity in the model, "
        f"{_written(space, weights)}, so the data have no likelihood (stochastic singularity). "
        "Drop one of these series, or give one a measurement error, in `measurement_errors` or "
        "with --measurement-error NAME=SIZE."
    )


@tiered()
def _first_order(space: StateSpace) -> FirstOrder:
    """With each shock at the largest of its sizes in the data."""
    if (loadings := space.loadings()) is not None:
        widest = jnp.argmax(jnp.sum(loadings**2, axis=2), axis=0)
        space = space.with_loading(loadings[widest, np.arange(len(widest))])
    return space.first_order()


@tiered()
def _along_paths(space: StateSpace) -> FirstOrder:
    """The slopes on each branch, in some periods of a path that avoids the steady state."""
    start, draws = start_of(space), space.structure.draws
    generator = np.random.default_rng(0)

    def advance(binds: Array, state: Array, draw: Array) -> tuple[Array, FirstOrder]:
        def outcome(w: Array) -> tuple[FirstOrder, Array]:
            period = space.period(w, jnp.int32(0), binds)
            return FirstOrder(period.observables, period.state, period.variables), period.state

        slopes, after = jax.jacfwd(outcome, has_aux=True)(jnp.append(state, draw))
        return after, jax.tree.map(lambda x: x + 0 * after.sum(), slopes)

    first = (
        start.states.mean.mean(axis=0)
        + start.moves * generator.uniform(-1, 1, len(start.moves)) / 2
    )
    shocks = jnp.asarray(generator.uniform(-1, 1, (_PERIODS, draws)))

    def path(binds: Array) -> FirstOrder:
        return jax.lax.scan(lambda *x: advance(binds, *x), first, shocks)[1]

    return jax.vmap(path)(jnp.asarray(branches(space.structure)))


def _stacked(periods: list[FirstOrder]) -> Float[np.ndarray, "t m causes"]:
    """The slopes of these periods' observables on the first state, and on all their draws."""
    k, n = periods[0].state.shape
    causes = np.eye(k + len(periods) * (n - k))
    state, rows = causes[:k], []
    for period, draws in zip(periods, np.split(causes[k:], len(periods)), strict=True):
        w = np.vstack([state, draws])
        rows.append(period.observables @ w)
        state = period.state @ w
    return np.stack(rows)


def _identity(
    slopes: Float[np.ndarray, "t m causes"], exact: Bool[np.ndarray, "periods m"]
) -> Float[np.ndarray, "lags m"] | None:
    """The weights, from the earliest period, of a sum of several series that nothing moves."""
    tolerance, (periods, m, _) = by_precision(1e-9, 1e-4), slopes.shape
    sizes = np.linalg.norm(slopes, axis=2).ravel()
    rows = slopes.reshape(periods * m, -1) / np.asarray(or_one(sizes))[:, None]
    windows = np.lib.stride_tricks.sliding_window_view(exact, periods, axis=0)
    patterns = np.unique(windows.swapaxes(1, 2).reshape(len(windows), -1), axis=0)
    for seen in patterns[::-1]:
        if (seen <= patterns).all(axis=1).sum() > 1:
            continue  # Another stretch of the data has all these values, and more.
        used = np.flatnonzero(seen & (sizes > 0))
        triangle = np.asarray(np.linalg.qr(np.pad(rows[used].T, ((0, len(used)), (0, 0))), "r"))
        for last in np.flatnonzero(np.abs(np.diag(triangle)) < tolerance)[:1]:
            own = np.append(np.linalg.solve(triangle[:last, :last], triangle[:last, last]), -1)
            weights, places = np.zeros(periods * m), used[: last + 1]
            weights[places] = np.where(np.abs(own) > tolerance**0.5, own, 0) / sizes[places]
            weights = weights.reshape(periods, m)[: places[-1] // m + 1]
            if (weights != 0).any(axis=0).sum() > 1:
                return weights
    return None


def _written(space: StateSpace, weights: Float[np.ndarray, "lags m"]) -> str:
    """Solved for the current series whose weight has a sign of its own, if there is one."""
    names = [
        f"log({x})" if y else x for x, y in zip(space.history.names, space.in_logs, strict=True)
    ]
    terms = sorted(
        (lag, f"{name}(-{lag})" if lag else name, weight)
        for lag, row in enumerate(weights[::-1])
        for name, weight in zip(names, row, strict=True)
        if weight
    )
    left = min(terms, key=lambda x: (x[0], sum(x[2] * other[2] > 0 for other in terms)))
    right = " + ".join(f"{-x[2] / left[2]:.4g} {x[1]}" for x in terms if x is not left)
    right = f" {right}".replace("+ -", "- ").replace(" 1 ", " ")
    order = "" if space.is_linear else " and to first order"
    return f"{left[1]} ={right} (apart from a constant{order})"
