"""Random fixed points by pull-back (Wenzelburger 2006, §4.4)."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxpea.data.arguments import read_dict, read_range
from jaxpea.dynamics.draws import Use, normal_draws
from jaxpea.equilibrium.first_order import accumulated_covariance
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.equilibrium.process import ShockProcess
from jaxpea.errors import InputError, require_count
from jaxpea.feedback.law import Law, checked_process
from jaxpea.feedback.orbit import OrbitStatus, explain, raise_failure
from jaxpea.feedback.rules import Observation, Rule, first_observation, read_rule
from jaxpea.feedback.simulation import fault
from jaxpea.numerics.arrays import by_precision, largest, or_one, select
from jaxpea.numerics.matrices import cholesky
from jaxpea.runtime import compiled

_STARTS, _DEPTHS, _SAMPLES = 16, 12, 128


class RandomFixedPoint(eqx.Module):
    """Where orbits arrive in period 0 when they start ever earlier on one path of the noise.

    Attributes:
        state: the limit, which is NaN unless `converged`.
        forecasts: those made in the period before it.
        shocks: the path that leads to it, whose last row is period 0.
        distances: for each of `depths`, how far from the limit an orbit that starts so many periods
            earlier can end, over all starts and entries.
        log_lipschitz: E log of the steepest slope of the time-one map, over the starts and the
            states visited: (ii') of Theorem 4.3. The norm is one that suits the mean slope.
        lyapunov_exponent: the growth rate of a small displacement. No norm gives a
            `log_lipschitz` below it.
    """

    state: Values
    forecasts: Values
    shocks: Values
    depths: Int[Array, " depths"]
    distances: Float[Array, " depths"]
    converged: Bool[Array, ""]
    log_lipschitz: Float[Array, ""]
    lyapunov_exponent: Float[Array, ""]
    status: Int[Array, ""]
    _failed_at: Int[Array, ""]
    _last: Float[Array, " n"]
    _variables: Layout = eqx.field(static=True)

    @property
    def contracts(self) -> Bool[Array, ""]:
        """Whether the average-contraction condition holds. It is sufficient, not necessary."""
        return self.log_lipschitz < 0

    def __repr__(self) -> str:
        return f"RandomFixedPoint(converged={self.converged}, log_lipschitz={self.log_lipschitz})"

    @property
    def message(self) -> str:
        if int(self.status) != OrbitStatus.COMPLETE:
            return explain(self.status, self._failed_at, self._variables, self._last)
        if self.converged:
            return "The orbits from all starts have merged."
        advice = (
            "Raise `periods`, or narrow `region`, which may hold several fixed points."
            if self.lyapunov_exponent < 0
            else "The economy does not forget its start under this rule."
        )
        return (
            f"The orbits have not merged: they end {float(self.distances[-1]):.3g} apart, and the "
            f"Lyapunov exponent is {float(self.lyapunov_exponent):.3g}. {advice}"
        )


def random_fixed_point(
    law: Law,
    rule: Rule | Callable[..., Any],
    *,
    region: Mapping[str, Any] | None = None,
    periods: int = 500,
    seed: Any = 0,
    throw: bool = True,
) -> RandomFixedPoint:
    """Pull orbits back by up to `periods`, and check the average contraction of Theorem 4.3.

    Args:
        region: `(low, high)` for some variables. Starts are spread over it, for the variables and
            for their forecasts. By default there is one start, the law's.
        seed: of the noise, which is drawn backward, so that more `periods` extend the same past.
        throw: outside `jit` and `vmap`, raise `SolveError` if an orbit fails. Orbits that merely
            do not merge are a result: read `converged` and `message`.
    """
    rule = read_rule(law, rule)
    if rule._learns:
        raise InputError(
            "A learning rule changes over time, so it has no random fixed point. Use the rule that "
            "it ends with, from orbit.learned."
        )
    require_count("periods", periods, 16)
    checked_process(law)
    form, ranges = law._form, read_dict("region", region)
    form.variables.check("variable", ranges)
    ends = {
        n: read_range(f"`region['{n}']`", x, form.variables.shape[n]) for n, x in ranges.items()
    }
    low, high = (law._read({n: pair[i] for n, pair in ends.items()}, None) for i in (0, 1))
    shape = periods + 1, form.noise.draws + form.targets.size
    result = _pull_back(law, rule, low, high, *normal_draws(seed, Use.ERGODIC, (shape,)))
    if throw:
        raise_failure(result)
    return result


def _past(process: ShockProcess, draws: Array) -> tuple[Array, Array]:
    """A stationary path that ends in period 0, drawn by the chain that runs backward in time."""
    flows = process.transition.T * process.stationary
    backward = flows / or_one(flows.sum(axis=1, keepdims=True))
    shocks, regimes = eqx.tree_at(lambda s: s.transition, process, backward).path(draws)
    return shocks[::-1], regimes[::-1]


@compiled()
def _pull_back(
    law: Law, rule: Rule, low: tuple[Array, Array], high: tuple[Array, Array], draws: Array
) -> RandomFixedPoint:
    form, periods = law._form, len(draws) - 1
    shocks, regimes = _past(law._process, draws[:, : form.noise.draws])
    dates = jnp.arange(periods)
    exogenous = dates, draws[:0:-1, form.noise.draws :], shocks[:-1], regimes[:-1], shocks[1:]

    def begun(share: Array) -> tuple[Array, Array, Any]:
        parts = jnp.split(share, [form.variables.size])
        state, previous = (a + s * (b - a) for a, b, s in zip(low, high, parts, strict=True))
        seen = first_observation(law, state, previous, shocks[0], regimes[0])
        return state, previous, rule.init(law, seen)

    shares = np.random.default_rng(0).random((_STARTS, form.variables.size + form.forecasts.size))
    shares[:2] = [[0], [1]]
    begins = jax.vmap(begun)(jnp.asarray(shares))
    if not all(eqx.is_inexact_array(x) for x in jax.tree.leaves(begins)):
        raise InputError("A random fixed point needs a rule whose memory holds only real numbers.")
    unravel = ravel_pytree(jax.tree.map(lambda x: x[0], begins))[1]
    starts = jax.vmap(lambda begin: ravel_pytree(begin)[0])(begins)

    def advance(point: Array, exogenous: tuple[Array, ...]) -> Array:
        (state, previous, memory), (date, dither, shock, regime, later) = unravel(point), exogenous
        seen = Observation(date, dither, form, state, previous, shock, regime)
        forecasts, memory = rule._issue(law, memory, seen)
        return ravel_pytree((law._next(state, forecasts, later), forecasts, memory))[0]

    depths = np.unique(np.geomspace(1, periods, _DEPTHS).round().astype(np.int32))
    # Neighbouring depths tell a cycle, which two far apart may not.
    depths = np.union1d(depths, [periods - 1, periods * 3 // 4]).astype(np.int32)
    lanes = jnp.tile(starts, (len(depths), 1))

    def period(points: Array, exogenous: tuple[Array, ...]) -> tuple[Array, Array]:
        running = np.repeat(periods - depths, _STARTS) <= exogenous[0]
        moved = jax.vmap(advance, (0, None))(points, exogenous)
        return jnp.where(running[:, None], moved, points), points[-_STARTS:]

    ends, deepest = jax.lax.scan(period, lanes, exogenous)
    n, f = form.variables.size, form.forecasts.size
    gaps = (ends - ends[-1]).reshape(len(depths), _STARTS, -1)[..., : n + f]
    size = or_one(largest(deepest[periods // 2 :, :, : n + f], (0, 1)))
    merged = largest(gaps[depths >= periods * 3 // 4] / size) < by_precision(1e-9, 1e-4)

    path = jnp.concatenate([deepest, ends[None, -_STARTS:]])
    # The forecasts made at a state are part of the next point.
    faults = jax.vmap(jax.vmap(fault, (None, None, 0, 0)), (None, None, 0, 0))(
        law, rule, path[:-1, :, :n], path[1:, :, n : n + f]
    ).ravel()
    when, lane = jnp.divmod(jnp.argmax(faults > 0), _STARTS)
    status = faults[when * _STARTS + lane]
    last = select(jnp.isfinite(path[when, lane]).all(), path[when, lane], path[when - 1, lane])
    converged = merged & (status == 0)
    limit = ends[-1] * jnp.where(converged, 1, jnp.nan)
    rates = _contraction(advance, *jax.lax.stop_gradient((deepest, exogenous)))
    return RandomFixedPoint(
        form.variables.split(limit[:n]),
        form.forecasts.split(limit[n : n + f]),
        form.noise.layout.split(shocks[1:]),
        jnp.asarray(depths),
        largest(gaps, (1, 2)),
        converged,
        *(jnp.where(status == 0, rate, jnp.nan) for rate in rates),
        status=status,
        _failed_at=when - periods,
        _last=last[:n],
        _variables=form.variables,
    )


def _contraction(
    advance: Callable[..., Array], path: Float[Array, "t starts v"], exogenous: tuple[Array, ...]
) -> tuple[Array, Array]:
    periods, _, size = path.shape
    sampled = np.linspace(0, periods - 1, min(periods, _SAMPLES)).astype(int)
    region = jnp.concatenate([path[0], path[1], path[sampled[1::4], 0]])
    # One batch holds the orbit's own slopes and those over the region, and is compiled once.
    points = jnp.concatenate([path[:, -1], jnp.tile(region, (len(sampled), 1))])
    dates = np.concatenate([np.arange(periods), np.repeat(sampled, len(region))])
    slopes = jax.vmap(jax.jacfwd(advance))(points, jax.tree.map(lambda x: x[dates], exogenous))
    unit = or_one(jnp.abs(region).max(axis=0))
    slopes = jax.lax.stop_gradient(slopes * unit / unit[:, None])
    own, others = slopes[:periods], slopes[periods:].reshape(len(sampled), -1, size, size)

    def stretch(direction: Array, slope: Array) -> tuple[Array, Array]:
        length = jnp.linalg.norm(slope @ direction)
        return slope @ direction / or_one(length), jnp.log(length)

    growth = jax.lax.scan(stretch, jnp.sqrt(jnp.arange(1.0, size + 1)), own)[1]
    typical = own[periods // 4 :].mean(axis=0)
    scale = or_one(jnp.linalg.norm(typical))
    radius = jnp.maximum(_radius(typical / scale) * scale, 0.05)

    def log_lipschitz(margin: Array) -> Array:
        weight = accumulated_covariance(typical.T / (radius * margin), jnp.eye(size), 10)
        root = cholesky(weight).T
        seen = root @ others @ jnp.linalg.inv(root)
        return jnp.log(jnp.linalg.norm(seen, 2, (2, 3)).max(axis=1)).mean()

    # Any norm will do. A close fit to the mean slope is best when slopes vary little around it.
    rates = jax.lax.map(log_lipschitz, jnp.array([1.01, 1.2, 2.0, 10.0]))
    return jnp.nanmin(rates), growth[periods // 4 :].mean()


def _radius(matrix: Array) -> Array:
    """The spectral radius, by repeated squaring."""

    def square(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power = carry[0] @ carry[0]
        norm = jnp.linalg.norm(power)
        return power / or_one(norm), carry[1] + jnp.log(norm) / 2.0 ** (i + 1)

    return jnp.exp(jax.lax.fori_loop(0, 12, square, (matrix, jnp.zeros(())))[1])
