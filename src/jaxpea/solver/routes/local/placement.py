"""Where the knots of a local ψ go: a box around the simulated states, dense where ψ errs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.coordinates import Frame
from jaxpea.approximation.integration import Integration
from jaxpea.approximation.piecewise import Piecewise
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.process import ShockProcess
from jaxpea.numerics.arrays import or_one
from jaxpea.solver.routes.local.collocation import AtKnots, by_cell, knots_of, parts_of

# Lengths are in half widths of the box.
_MARGIN = 0.2
_MOST_GROWTH = 2.0
_MOST_SHRINKING = 0.5
# A box stays if states leave it by less than the first, and it is too wide by less than the second.
_OVERLAP, _SLACK = 0.01, 0.4
# A drift is followed for at most the reciprocal of this many periods.
_LEAST_RETURN = 1e-3
# In the coordinates of ψ's arguments. An argument that never moves still needs distinct knots.
_LEAST_HALF_WIDTH = 1e-4
# The shares of the knots that are spread evenly, by the simulated states, and by their errors.
_SHARES = 0.25, 0.2, 0.55
# A knot's influence is summed over so many periods, and counts for this share in placing it.
_FORESIGHT, _INFLUENCE_SHARE = 100, 0.1
_GOLDEN = (1 + 5**0.5) / 2


class Box(NamedTuple):
    low: Float[Array, " d"]
    high: Float[Array, " d"]

    @classmethod
    def of(cls, frame: Frame) -> "Box":
        half = 1 / jnp.diag(frame.matrix)
        return cls(frame.centre - half, frame.centre + half)

    @classmethod
    def around(cls, points: Float[Array, "*points d"]) -> "Box":
        points = jax.lax.collapse(points, 0, points.ndim - 1)
        return cls(jnp.nanmin(points, axis=0), jnp.nanmax(points, axis=0))

    @property
    def half(self) -> Float[Array, " d"]:
        return jnp.maximum((self.high - self.low) / 2, _LEAST_HALF_WIDTH)

    @property
    def frame(self) -> Frame:
        return Frame((self.low + self.high) / 2, jnp.diag(1 / self.half))

    def scaled(self, factor: float) -> "Box":
        return Box(self.low - (factor - 1) * self.half, self.high + (factor - 1) * self.half)

    def joined(self, other: "Box") -> "Box":
        return Box(jnp.fmin(self.low, other.low), jnp.fmax(self.high, other.high))

    def within(self, other: "Box") -> "Box":
        return Box(*(jnp.clip(edge, other.low, other.high) for edge in self))


class Visits(NamedTuple):
    """Simulated states."""

    points: Float[Array, "t chains d"]
    regimes: Int[Array, "t chains"]


def shock_paths(
    process: ShockProcess,
    nodes: Float[Array, "nodes innovations"],
    draws: Float[Array, "c t draws"],
) -> tuple[Int[Array, "t chains"], Int[Array, "t chains"]]:
    """For each draw, the regime that it leads to and the node that is nearest to it."""
    regimes = jax.vmap(lambda draws: process.path(draws)[1], out_axes=1)(draws)

    def nearest(draws: Array) -> Array:
        gaps = draws[:, None, : process.innovations] - nodes
        return jnp.argmin(jnp.sum(gaps**2, axis=-1), axis=1).astype(jnp.int32)

    return regimes, jax.lax.map(nearest, draws.swapaxes(0, 1))


def simulate_table(
    law: LawOfMotion,
    onward: Float[Array, "#regimes terms regimes nodes d"],
    starts: Float[Array, "chains d"],
    regimes: Int[Array, "t chains"],
    nodes: Int[Array, "t chains"],
) -> Visits:
    """Simulate by interpolating between the points that follow the knots, which solves no period.

    Beyond the box a state moves as it does at the edge, and may go only so far.
    """
    psi, (todays, terms, count, width, d) = parts_of(law)[0], onward.shape
    table = jnp.moveaxis(law.frame(onward), 1, 3).reshape(todays * count * width, terms, d)
    table = jnp.nan_to_num(psi.filled(table))
    layers = (jnp.roll(regimes, 1, axis=0) % todays * count + regimes) * width + nodes
    farthest = jnp.full(d, 1 + _MOST_GROWTH)
    limits = Box.around(table).joined(Box(-farthest, farthest))

    def advance(x: Array, layer: Array) -> Array:
        x += psi.read(table, layer, psi.corners(x)).reshape(d) - jnp.clip(x, -1, 1)
        return jnp.clip(x, *limits)

    def period(x: Array, layers: Array) -> tuple[Array, Array]:
        return (x := jax.vmap(advance)(x, layers)), x

    path = jax.lax.scan(period, law.frame(starts), layers)[1]
    return Visits(law.frame.centre + path / jnp.diag(law.frame.matrix), regimes)


def within_reach(
    law: LawOfMotion, onward: Float[Array, "#regimes terms regimes nodes d"], visited: Box
) -> Box:
    """As far as periods lead from the box, and where chains went further, as far as they drift.

    One period takes a state only a little past an edge both where a constraint stops it and where
    it drifts. They differ in slope: from a knot further in, it ends at the same constraint.
    """
    axes = parts_of(law)[0].axes
    x = law.frame(onward).reshape(len(onward), *map(len, axes), *onward.shape[2:])

    def edge(i: int, sign: int, seen: Array) -> Array:
        ends = jnp.moveaxis(sign * x[..., i], 1 + i, 0)[::sign]
        knots, farthest = sign * axes[i][::sign], jnp.nanmax(ends)
        slope = jnp.nan_to_num(farthest - jnp.nanmax(ends[:-1])) / (knots[-1] - knots[-2])
        drift = 1 + (farthest - 1) / jnp.clip(1 - slope, _LEAST_RETURN, 1)
        return sign * jnp.where((farthest > 1) & (farthest < sign * seen[i]), drift, farthest)

    edges = (
        jnp.array([edge(i, sign, law.frame(side)) for i in range(len(axes))], float)
        for sign, side in zip((-1, 1), visited, strict=True)
    )
    return Box(*(law.frame.centre + x / jnp.diag(law.frame.matrix) for x in edges))


def next_box(box: Box, visited: Box, reachable: Box, required: Box) -> tuple[Box, Bool[Array, ""]]:
    """A box for the `visited` states, and whether the present one will do.

    An edge that no period crosses is a constraint, or as good as one, and needs no margin.
    """

    def edge(now: Array, visited: Array, reachable: Array, required: Array) -> tuple[Array, Array]:
        """The upper one."""
        closed = reachable <= now + _OVERLAP * box.half
        wanted = jnp.where(closed, jnp.minimum(visited + margin, reachable), visited + margin)
        needed = jnp.fmax(jnp.where(closed, jnp.minimum(visited, now), visited), required)
        wanted = jnp.fmax(wanted, required)
        fits = (needed <= now + _OVERLAP * box.half) & (
            (now <= wanted + _SLACK * box.half) | (box.half <= 2 * _LEAST_HALF_WIDTH)
        )
        return jnp.maximum(wanted, now - _MOST_SHRINKING * box.half), fits

    margin = _MARGIN * visited.half
    low, low_fits = edge(-box.low, -visited.low, -reachable.low, -required.low)
    high, high_fits = edge(box.high, visited.high, reachable.high, required.high)
    return Box(-low, high), (low_fits & high_fits).all()


def mass_of(law: LawOfMotion, visits: Visits) -> Float[Array, "regimes terms"]:
    """The share of the visits for which each knot is the nearest."""
    psi, x = parts_of(law)[0], law.frame(visits.points)
    index = visits.regimes
    for i, axis in enumerate(psi.axes):
        nearest = jnp.searchsorted((axis[1:] + axis[:-1]) / 2, x[..., i], method="scan_unrolled")
        index = index * len(axis) + nearest
    shape = law.coefficients.shape[:2]
    return jnp.zeros(shape[0] * shape[1]).at[index].add(1 / index.size).reshape(shape)


def with_influence(image: AtKnots, mass: Float[Array, "regimes terms"]) -> Array:
    """The mass, with a share for the knots that decide ψ where it is, through the slopes of G.

    A saver hardly ever reaches the limit, yet saves because of marginal utility there. An error at
    such a knot shifts the whole solution, and no Euler error on simulated states shows it.
    """
    if image.slopes is None:
        return mass
    law, bearing = image.law, jnp.abs(image.slopes.tomorrow).sum(axis=-1).max(axis=-1, initial=0)
    bearing /= jnp.maximum(1, bearing.sum(axis=(2, 3), keepdims=True))
    axes, x = parts_of(law)[0].axes, law.frame(jnp.nan_to_num(image.onward))
    places = [jnp.interp(x[..., i], a, jnp.arange(len(a), dtype=float)) for i, a in enumerate(axes)]

    def later(period: Array, sum_so_far: Array) -> Array:
        # A point goes to either end of its cell by turns. The nearest would halt a slow drift.
        index = jnp.broadcast_to(jnp.arange(law.structure.regimes)[:, None], bearing.shape)
        for i, (axis, place) in enumerate(zip(axes, places, strict=True)):
            knot = (place + period * _GOLDEN ** (1 / (i + 1)) % 1).astype(index.dtype)
            index = index * len(axis) + jnp.minimum(knot, len(axis) - 1)
        return mass.ravel().at[index].add(sum_so_far[..., None, None] * bearing).reshape(mass.shape)

    total = jax.lax.fori_loop(0, _FORESIGHT, later, mass)
    return (1 - _INFLUENCE_SHARE) * mass + _INFLUENCE_SHARE * total / total.sum()


def _axis(law: LawOfMotion, i: int, frame: Frame, count: int) -> Float[Array, " count"]:
    """Knots for one argument in a new frame, by the mass and the errors on the law's own."""
    knots = parts_of(law)[0].axes[i]
    mass, errors = by_cell(law, i)
    # A cell's error falls as the cube of its knots, so fourth roots make the sum least.
    measures = jnp.sqrt(mass * jnp.diff(knots)), errors**0.25

    old = law.frame.centre[i] + knots / law.frame.matrix[i, i]
    old, fine = (old - frame.centre[i]) * frame.matrix[i, i], jnp.linspace(-1, 1, 16 * count)
    # Nothing is known of a part of the box that is new, so the more of it, the more even the knots.
    known = (jnp.clip(old[-1], -1, 1) - jnp.clip(old[0], -1, 1)) / 2
    measure = _SHARES[0] * (fine + 1) / 2
    for share, cells in zip(_SHARES[1:], measures, strict=True):
        total = jnp.interp(fine, old, jnp.pad(jnp.cumsum(jnp.nan_to_num(cells)), (1, 0)))
        measure += known**3 * share * (total - total[0]) / or_one(total[-1] - total[0])
    return jnp.interp(jnp.linspace(0, 1, count) * measure[-1], measure, fine)


def moved(law: LawOfMotion, box: Box, family: Piecewise, rule: Integration) -> LawOfMotion:
    """The same ψ and guide, on as many knots in this box as the family has, at the rule's nodes."""
    (psi, guide), frame, structure = parts_of(law), box.frame, law.structure
    counts = family.counts(structure.arguments.size)
    placed = family.on([_axis(law, i, frame, count) for i, count in enumerate(counts)])
    new = law.replace(psi=jax.lax.optimization_barrier(placed), frame=frame)
    knots, regimes = knots_of(new), jnp.arange(structure.regimes)
    inside = law.frame(knots)
    surprises = surprises_at(law.economy.shocks, rule, structure.draws_by_kind)
    nodes = jax.vmap(guide.nearest_node)(surprises)

    def everywhere(function: Callable[..., Array], *arguments: Array) -> Array:
        for i in reversed(range(len(arguments))):
            function = jax.vmap(function, [0 if j == i else None for j in range(len(arguments))])
        return function(*arguments)

    def mass(regime: Array, x: Array) -> Array:
        return psi.read(guide.mass[..., None], regime, psi.corners(x))

    masses = everywhere(mass, regimes, inside)[..., 0]
    guide = guide._replace(
        roots=everywhere(lambda r, j, x: guide.root(psi, x, r, j), regimes, nodes, inside),
        surprises=surprises,
        mass=masses / or_one(masses.sum()),
    )
    values = everywhere(lambda regime, knot: law.forecast(knot, regime), regimes, knots)
    return new.replace(coefficients=values, guide=guide)


def surprises_at(
    process: ShockProcess, rule: Integration, kinds: tuple[int, int]
) -> Float[Array, "nodes u"]:
    first = jnp.int32(0)
    values = jax.vmap(process.value, (0, None))(rule.arrays(kinds)[0], first)
    return values - process.values[first]
