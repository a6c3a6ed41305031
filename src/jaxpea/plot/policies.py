"""Policy functions."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpea.equilibrium import queries
from jaxpea.equilibrium.linearization import linear_rule
from jaxpea.errors import InputError, unknown
from jaxpea.plot import evaluation
from jaxpea.plot.panels import LIGHT, Names, Panels, chosen, draw_lines, shade
from jaxpea.plot.text import Renamed, Titles
from jaxpea.solver.messages import warn_of_trouble
from jaxpea.solver.solution import Solution

_POINTS, _MOST_TRIED = 200, 12
_TAIL = 0.001
_TRUSTED_REACH = 1.25


class _Line(NamedTuple):
    """One state of the Markov chain, along the horizontal axis."""

    x: np.ndarray
    periods: evaluation.Periods
    now: dict[str, np.ndarray]
    lag: np.ndarray
    shock: np.ndarray


def policy(
    solution: Solution,
    variables: Names = None,
    *,
    against: str | None = None,
    between: tuple[float, float] | None = None,
    states: Mapping[str, Any] | None = None,
    shocks: Mapping[str, Any] | None = None,
    first_order: bool = True,
    seed: Any = 0,
    label: str | None = None,
    labels: Renamed = None,
    ax: Any = None,
) -> Any:
    """This period's variables against one state or shock, shaded where a constraint binds.

    Args:
        against: by default, the first along which a constraint starts to bind, or else the first.
        between: the ends of the horizontal axis. By default, where the economy goes.
        states: where the other states stand, by default at the steady state.
        shocks: the other shocks, by default at their mean. Each state of a Markov chain that is
            left out gets its own line.
        first_order: add the first-order rule, dashed.
        label: names the line in the legend, to compare solutions on the same axes.
    """
    evaluation.require(solution, Solution)
    structure, titles = solution._economy.structure, Titles(solution, labels)
    shapes = structure.variables.shape
    panels = chosen("variable", variables, shapes, titles.labels.declared(shapes))
    cut = _Cut(solution, states, shocks, seed)
    if against is None:
        against = cut.most_telling()
    lines = cut.along(against, between)
    for line in lines.values():
        warn_of_trouble(solution._law, line.periods.trouble, "the policy figure")

    linear = evaluation.linearised(solution) if first_order else None
    rules = {
        regime: evaluation.curves(solution, linear_rule(linear, line.lag, line.shock))
        for regime, line in lines.items()
        if linear is not None
    }

    figure, x = Panels(ax, len(panels)), next(iter(lines.values())).x
    for one, entries in zip(figure.axes, panels.values(), strict=True):
        curves, twins = {}, {}
        for regime, line in lines.items():
            for entry in entries:
                key = ", ".join(filter(None, [entry if len(entries) > 1 else "", regime]))
                curves[key] = line.now[entry]
                if rules:
                    twins[key] = rules[regime][entry]
        style = dict(marker="o", linestyle="") if len(x) < _POINTS else {}
        colours = draw_lines(one, x, curves, twins, label, **style)
        for (regime, line), colour in zip(lines.items(), colours[:: len(entries)], strict=True):
            for name, binds in line.periods.binding.items():
                text = " if ".join(filter(None, [titles.binds(name), regime]))
                shade(one, x, binds, text, colour if regime or label else LIGHT)
        one.margins(x=0.03 if style else 0)
    when = ", last period" if against in structure.states.labels else ", this period"
    return figure.finish(variables, [*map(titles, panels)], x=titles(against) + when)


class _Cut:
    """Moves one state or shock, and holds the others. A point is the states, then the shocks."""

    def __init__(self, solution: Solution, states: Any, shocks: Any, seed: Any) -> None:
        economy, structure = solution._economy, solution._economy.structure
        self._solution, self._seed = solution, seed
        self._names = [*structure.states.labels, *structure.shocks.labels]
        self._point = np.concatenate(queries.read_point(economy, states, shocks), axis=-1)
        if self._point.ndim > 1:
            raise InputError("`states` and `shocks` hold one value each. `against` is what varies.")
        self._given = {*(states or ()), *(shocks or ())}
        self._chained = structure.states.size + structure.shocks.index(structure.chains)
        levels = np.asarray(economy.shocks.values)
        self._levels = np.pad(levels, ((0, 0), (structure.states.size, 0)))

    def most_telling(self) -> str:
        structure = self._solution._economy.structure
        names = [*structure.core_states.labels, *structure.shocks.labels, *structure.states.labels]
        if not names:
            raise InputError("This model has no state and no shock to draw its policy against.")
        names = [n for n in names if n.partition("[")[0] not in self._given] or names
        # A Markov shock tells more as a line for each of its states.
        continuous = (n for n in names if self._names.index(n) not in self._chained)
        moving = [n for n in continuous if np.ptp(self._spans[n])]
        for name in moving[:_MOST_TRIED] if structure.kinked else ():
            for line in self.along(name, None).values():
                if any(x.any() and not x.all() for x in line.periods.binding.values()):
                    return name
        return (moving or names)[0]

    def along(self, name: str, between: Any) -> dict[str, _Line]:
        if name not in self._names:
            raise InputError(f"In `against`: {unknown('state or shock', name, self._names)}")
        column = self._names.index(name)
        if column in self._chained:
            if between is not None:
                raise InputError(f"'{name}' is a Markov shock, so `between` does not apply.")
            return self._lines(column, np.unique(self._levels[:, column]))
        if between is not None:
            return self._lines(column, np.linspace(*_ends(between), _POINTS))
        low, high = self._spans[name]
        if low == high:
            low, high = low + 0.01 * (abs(low) or 1) * np.array([-1, 1])
        x = np.linspace(low, high, _POINTS)
        lines = self._lines(column, x)
        # States that move together leave the fitted region when one of them moves alone.
        trusted = x[np.any([line.periods.reach <= _TRUSTED_REACH for line in lines.values()], 0)]
        if 1 < len(trusted) < len(x):
            return self._lines(column, np.linspace(trusted[0], trusted[-1], _POINTS))
        return lines

    @functools.cached_property
    def _spans(self) -> dict[str, np.ndarray]:
        path = evaluation.stationary(self._solution, self._seed).path
        ends = np.quantile(np.hstack([path.lag, path.shock]), [_TAIL, 1 - _TAIL], axis=0)
        return dict(zip(self._names, ends.T, strict=True))

    def _lines(self, column: int, x: np.ndarray) -> dict[str, _Line]:
        economy, lines = self._solution._economy, {}
        free = [
            i
            for i in self._chained
            if i != column and self._names[i].partition("[")[0] not in self._given
        ]
        for values in dict.fromkeys(map(tuple, self._levels[:, free])):
            points = np.tile(self._point, (len(x), 1))
            points[:, free], points[:, column] = values, x
            lag, shock = np.split(points, [economy.structure.states.size], axis=1)
            regime = queries.read_regime(economy, shock)  # pyright: ignore[reportArgumentType]
            key = ", ".join(
                f"{self._names[i]} = {v:.4g}" for i, v in zip(free, values, strict=True)
            )
            periods = evaluation.periods_at(self._solution, lag, shock, regime)
            now = evaluation.curves(self._solution, periods.now)
            lines[key] = _Line(x, periods, now, lag, shock)
        return lines


def _ends(between: Any) -> tuple[float, float]:
    try:
        low, high = map(float, between)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"`between` must be (low, high), such as (30, 45), not {between!r}.")
    return low, high
