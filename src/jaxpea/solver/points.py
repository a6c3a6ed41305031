"""Where ψ is fitted: on simulations, on short runs from given states, or on a grid."""

import abc
import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.coordinates import Frame
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.period import recomputed
from jaxpea.dynamics.simulation import states_from, step
from jaxpea.equilibrium.queries import read_states
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, require_count
from jaxpea.numerics.arrays import in_any_lane, largest, or_one, select, take
from jaxpea.runtime import lanewise

# In standard deviations.
_FARTHEST = 5


class Spread(NamedTuple):
    """How far the first-order solution ranges, at the full size of the shocks.

    `root` is that of the covariance of v = (Δs, Δu), `slope` that of ψ's arguments on v, and `std`
    their standard deviation, kept away from zero. `shape` shrinks noise, in standard deviations,
    along the directions that the economy would amplify.
    """

    root: Float[Array, "v v"]
    slope: Float[Array, "d v"]
    std: Float[Array, " d"]
    shape: Float[Array, "d d"]


class Stage(NamedTuple):
    """The shocks as a share of their size, and whether chains may be widened beyond that."""

    scale: Float[Array, ""]
    wide: Bool[Array, ""]


class Sample(NamedTuple):
    """Points, the draw that follows each, and how the simulation behind them fared."""

    points: Float[Array, "points d"]
    frame: Frame
    next_draws: Float[Array, "points draws"]
    unsolved: Float[Array, ""]
    fault: Int[Array, ""]


class Points(eqx.Module):
    @abc.abstractmethod
    def count(self, structure: Structure) -> int:
        """The number of points."""

    @abc.abstractmethod
    def draw_shapes(self, structure: Structure) -> tuple[tuple[int, ...], ...]:
        """The shapes of the standard normal draws that `sample` uses in every iteration."""

    @abc.abstractmethod
    def sample(self, law: LawOfMotion, spread: Spread, draws: list[Array], stage: Stage) -> Sample:
        """The points under a law whose shocks are already scaled to the stage."""

    def check(self, structure: Structure) -> None:
        """Refuse settings that do not suit the model."""

    def required(self, law: LawOfMotion) -> Float[Array, "points d"]:
        """Points that the box of a local ψ must cover. NaN leaves an argument free."""
        return jnp.full((1, law.structure.arguments.size), jnp.nan)


class _End(NamedTuple):
    lag: Float[Array, " states"]
    point: Float[Array, " d"]
    fault: Int[Array, ""]


def _chain(
    law: LawOfMotion,
    wanted: Bool[Array, " blocks"] | None,
    start: Float[Array, " states"],
    shocks: Float[Array, "blocks thin u"],
    regimes: Int[Array, "blocks thin"],
) -> tuple[Float[Array, "blocks d"], Int[Array, " blocks"]]:
    """The last point of each block of periods, and any fault in it. It runs the `wanted` ones."""

    @recomputed
    def advance(end: _End, exogenous: tuple[Array, Array]) -> tuple[_End, None]:
        period = step(law, end.lag, *exogenous, reports=False, rough=True)
        # A chain whose period cannot be solved starts again from the steady state.
        solved = period.fault < 0
        lag = take(jnp.where(solved, period.now, law.economy.steady), law.structure.state_index)
        return _End(
            lag, jnp.where(solved, period.point, 0), jnp.maximum(end.fault, period.fault)
        ), None

    def block(lag: Array, rows: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
        def run(end: _End) -> _End:
            return jax.lax.scan(advance, end, rows[:2])[0]

        end = _End(lag, jnp.zeros(law.structure.arguments.size), jnp.int32(-1))
        if wanted is None:
            end = run(end)
        else:
            end = select(rows[2], jax.lax.cond(in_any_lane(rows[2]), run, lambda x: x, end), end)
        return end.lag, end[1:]

    return jax.lax.scan(block, start, (shocks, regimes, wanted))[1]


class _Chains(Points):
    """Chains run in blocks of `thin` periods, and the last period of a block is kept."""

    chains: eqx.AbstractVar[int]
    periods: eqx.AbstractVar[int]
    thin: eqx.AbstractVar[int]
    jitter: eqx.AbstractVar[float]

    @abc.abstractmethod
    def _starts(self, law: LawOfMotion, deviations: Array, scale: Array) -> Array: ...

    def _blocks(self) -> tuple[int, int]:
        """The numbers of blocks dropped and kept."""
        return 0, -(-self.periods // self.thin)

    def _stretch(self) -> np.ndarray:
        return np.ones(self.chains)

    def _needs_burn_in(self, law: LawOfMotion, spread: Spread) -> Array | None:
        return None

    def count(self, structure: Structure) -> int:
        return self.chains * self._blocks()[1]

    def draw_shapes(self, structure: Structure) -> tuple[tuple[int, ...], ...]:
        return (
            (self.chains, structure.states.size + structure.shocks.size),
            (self.chains, sum(self._blocks()) * self.thin + 1, structure.draws),
            (self.count(structure), structure.arguments.size),
        )

    def sample(self, law: LawOfMotion, spread: Spread, draws: list[Array], stage: Stage) -> Sample:
        first, later, noise = draws
        process, (dropped, kept) = law.economy.shocks, self._blocks()
        scale, stretch = stage.scale, jnp.where(stage.wide, self._stretch(), 1.0)[:, None]
        starts = self._starts(law, scale * stretch * first @ spread.root.T, scale)
        widths = jnp.where(np.arange(process.draws) < process.innovations, stretch, 1)
        # Starting equally often in each regime shows ψ where a rare one leads.
        anywhere = jnp.full(process.regimes, 1 / process.regimes)
        regimes = jax.vmap(lambda draws: process.path(draws, anywhere)[1])(later)
        burns = self._needs_burn_in(law, spread)

        shocks = jax.vmap(jax.vmap(process.value))(widths[:, None] * later, regimes)
        in_blocks = (
            x[:, :-1].reshape(self.chains, dropped + kept, self.thin, *x.shape[2:])
            for x in (shocks, regimes)
        )
        wanted = None if burns is None else burns | (np.arange(dropped + kept) >= dropped)
        chain = functools.partial(lanewise, functools.partial(_chain, law, wanted))
        points, faults = jax.vmap(chain, out_axes=1)(starts, *in_blocks)
        points, faults = points[dropped:].reshape(noise.shape), faults[dropped:]
        # States are often collinear or constant. Off that manifold, ψ would be left undetermined.
        width = jnp.sqrt(points.var(axis=0) + (scale * spread.std / 4) ** 2)
        points += self.jitter * width * (noise @ spread.shape)
        following = later[:, (dropped + 1) * self.thin :: self.thin].swapaxes(0, 1)
        following = following.reshape(len(points), process.draws)
        unsolved = jnp.mean(faults >= 0, dtype=points.dtype)
        return Sample(points, law.psi._frame(points), following, unsolved, faults.max())


class Simulation(_Chains):
    """Points on the ergodic set: one long simulation, or a panel of `chains`.

    Args:
        periods: periods per chain after the burn-in.
        chains: each starts from a draw of the first-order distribution.
        burn_in: periods dropped from the start of each chain.
        thin: keep every so-many-th period.
        jitter: noise added to the points, as a share of their standard deviation.
        widen: the chains' shocks are scaled by factors from 1 up to this, to cover the tails.
    """

    periods: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    burn_in: int = eqx.field(static=True)
    thin: int = eqx.field(static=True)
    jitter: float = eqx.field(static=True)
    widen: float = eqx.field(static=True)

    def __init__(
        self,
        *,
        periods: int = 5000,
        chains: int = 1,
        burn_in: int = 500,
        thin: int = 1,
        jitter: float = 0.05,
        widen: float = 1.0,
    ) -> None:
        for name, count in dict(periods=periods, chains=chains, thin=thin).items():
            require_count(name, count)
        require_count("burn_in", burn_in, 0)
        if not (0 <= jitter < math.inf and 1 <= widen < math.inf):
            raise InputError("`jitter` must be at least 0 and `widen` at least 1.")
        self.periods, self.chains, self.burn_in = int(periods), int(chains), int(burn_in)
        self.thin, self.jitter, self.widen = int(thin), float(jitter), float(widen)

    def _blocks(self) -> tuple[int, int]:
        return -(-self.burn_in // self.thin), super()._blocks()[1]

    def _stretch(self) -> np.ndarray:
        return 1 + (self.widen - 1) * np.linspace(0, 1, self.chains) ** 2

    def _starts(self, law: LawOfMotion, deviations: Array, scale: Array) -> Array:
        return states_from(law, deviations)


class QuickSimulation(Simulation):
    """Skips the burn-in where the first-order distribution is already close to the true one."""

    def _needs_burn_in(self, law: LawOfMotion, spread: Spread) -> Array | None:
        if law.structure.kinked:
            return None
        economy = law.economy
        forecasts = economy.phi_lead @ economy.linear_motion()[2] @ spread.root
        curvature = jnp.linalg.norm(jax.lax.stop_gradient(forecasts), axis=1) / law.outputs.unit
        return jnp.maximum(largest(spread.std), largest(curvature)) > 0.15


class MixedSimulation(Simulation):
    """A third of the points take each argument from a different period, to fill the corners that a
    constraint leaves empty."""

    def sample(self, law: LawOfMotion, spread: Spread, draws: list[Array], stage: Stage) -> Sample:
        sample = super().sample(law, spread, draws, stage)
        rows = np.indices(sample.points.shape)[0]
        mixed = rows[::3]
        mixed[:] = np.random.default_rng(0).permuted(mixed, axis=0)
        points = jnp.take_along_axis(sample.points, rows, axis=0)
        return sample._replace(points=points, frame=law.psi._frame(points))


class TrimmedSimulation(Simulation):
    """Strays are drawn in, since a single one would stretch the frame."""

    def sample(self, law: LawOfMotion, spread: Spread, draws: list[Array], stage: Stage) -> Sample:
        sample = super().sample(law, spread, draws, stage)
        mean, white = sample.points.mean(axis=0), sample.frame(sample.points)
        far = largest((white - white.mean(axis=0)) / or_one(white.std(axis=0)), axis=1)
        points = mean + (sample.points - mean) / jnp.maximum(1, far / _FARTHEST)[:, None]
        return sample._replace(points=points, frame=law.psi._frame(points))


class Held(Points):
    """The points of the last round, at the full size of the shocks."""

    held: Sample

    def count(self, structure: Structure) -> int:
        return len(self.held.points)

    def draw_shapes(self, structure: Structure) -> tuple[tuple[int, ...], ...]:
        return ()

    def sample(self, law: LawOfMotion, spread: Spread, draws: list[Array], stage: Stage) -> Sample:
        return self.held._replace(unsolved=jnp.zeros(()), fault=jnp.int32(-1))


class ShortRuns(_Chains):
    """Repeated runs from given states, for transitions (Marcet and Marshall 1994, §2.2).

    Args:
        start: states by name, others at the steady state. Arrays give several starting points.
        periods: the length of each run.
        chains: the number of runs.
        jitter: noise added to the points, as a share of their standard deviation.
    """

    start: dict[str, Any]
    periods: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    jitter: float = eqx.field(static=True)
    thin: ClassVar[int] = 1  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(
        self,
        start: Mapping[str, Any],
        *,
        periods: int = 200,
        chains: int = 16,
        jitter: float = 0.05,
    ) -> None:
        require_count("periods", periods)
        require_count("chains", chains)
        self.start = {name: jnp.asarray(value, float) for name, value in start.items()}
        self.periods, self.chains, self.jitter = int(periods), int(chains), float(jitter)

    def check(self, structure: Structure) -> None:
        structure.states.check("state", self.start)

    def required(self, law: LawOfMotion) -> Float[Array, "points d"]:
        structure = law.structure
        given = jnp.atleast_2d(read_states(law.economy, self.start))

        def point(lag: Array) -> Array:
            if structure.state is not None:
                inputs = law.economy.inputs(lag=lag, shock=law.economy.shocks.mean)
                return structure.state.flat(inputs)
            states = structure.states.view(lag)
            return structure.arguments.join(
                {n: states.get(n, jnp.nan) for n in structure.arguments.names}
            )

        return law.inputs.coordinate(jax.vmap(point)(given.reshape(-1, given.shape[-1])))

    def _starts(self, law: LawOfMotion, deviations: Array, scale: Array) -> Array:
        chart = law.chart.take(law.structure.state_index)
        given = jnp.atleast_2d(read_states(law.economy, self.start))
        given = given.reshape(-1, given.shape[-1])
        if len(given) > self.chains:
            raise InputError(f"{len(given)} starting points need at least as many `chains`.")
        # The homotopy in shock size also brings the starting points in from afar.
        return chart.level(scale * chart.coordinate(given[np.arange(self.chains) % len(given)]))


class Grid(Points):
    """A tensor grid of Chebyshev nodes in the arguments of ψ (den Haan, §4.3.5).

    Args:
        bounds: (low, high) by argument. Positive arguments are spaced in logs.
        nodes: nodes per argument.
        width: an argument without bounds spans this many first-order standard deviations each way.
        even: space the nodes evenly instead.
    """

    bounds: dict[str, Any]
    nodes: int = eqx.field(static=True)
    width: float = eqx.field(static=True)
    even: bool = eqx.field(static=True)

    def __init__(
        self,
        bounds: Mapping[str, Any] | None = None,
        *,
        nodes: int = 10,
        width: float = 4.0,
        even: bool = False,
    ) -> None:
        require_count("nodes", nodes, 2)
        self.bounds = {name: jnp.asarray(pair, float) for name, pair in (bounds or {}).items()}
        for name, pair in self.bounds.items():
            if pair.shape[:1] != (2,):
                raise InputError(f"The bounds of '{name}' must be a pair (low, high).")
        self.nodes, self.width, self.even = int(nodes), float(width), bool(even)

    def check(self, structure: Structure) -> None:
        structure.arguments.check("argument of ψ", self.bounds)

    def required(self, law: LawOfMotion) -> Float[Array, "points d"]:
        layout = law.structure.arguments
        bounds = {name: self.bounds.get(name, (jnp.nan, jnp.nan)) for name in layout.names}
        ends = [layout.join({name: pair[side] for name, pair in bounds.items()}) for side in (0, 1)]
        return law.inputs.coordinate(jnp.stack(ends))

    def count(self, structure: Structure) -> int:
        return self.nodes**structure.arguments.size

    def draw_shapes(self, structure: Structure) -> tuple[tuple[int, ...], ...]:
        return ((self.count(structure), structure.draws),)

    def sample(self, law: LawOfMotion, spread: Spread, draws: list[Array], stage: Stage) -> Sample:
        layout, ends = law.structure.arguments, []
        for side, sign in enumerate((-1, 1)):
            default = layout.view(law.inputs.level(sign * self.width * spread.std))
            given = {name: pair[side] for name, pair in self.bounds.items()}
            ends.append(stage.scale * law.inputs.coordinate(layout.join({**default, **given})))
        centre, half = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
        line = np.polynomial.chebyshev.chebpts1(self.nodes)
        line = np.linspace(-1, 1, self.nodes) if self.even else line
        places = np.indices((self.nodes,) * layout.size).reshape(layout.size, len(draws[0])).T
        frame = Frame(centre, jnp.diag(1 / half))
        return Sample(centre + half * line[places], frame, draws[0], jnp.zeros(()), jnp.int32(-1))
