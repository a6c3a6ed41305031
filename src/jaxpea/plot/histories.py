"""What lies behind the data: smoothed paths, their causes, and forecasts."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxpea.errors import InputError
from jaxpea.estimation.likelihood.smoothing import (
    INITIAL,
    INTERACTION,
    Decomposition,
    Forecast,
    Smoothed,
)
from jaxpea.plot import evaluation
from jaxpea.plot.panels import (
    DARK,
    LIGHT,
    Names,
    Panels,
    chosen,
    count_along,
    draw_lines,
    legend_text,
    shade,
)
from jaxpea.plot.text import Renamed, Titles, drawable, literal
from jaxpea.reporting.entries import by_entry

# Dates are wide, so few of them fit under a panel.
_TICKS = 4
# A cause is left out if it never passes this share of the largest.
_INVISIBLE = 1e-6


def smoothed(
    result: Smoothed, names: Names = None, *, labels: Renamed = None, ax: Any = None
) -> Any:
    """Variables, shocks, or the probabilities that constraints bound. By default, the variables.

    Periods in which a constraint probably bound are shaded.
    """
    evaluation.require(result, Smoothed)
    result._require_known()
    paths = {**result.binding, **result.shocks, **result.variables}
    shapes, titles = {name: np.shape(x)[1:] for name, x in paths.items()}, Titles(result, labels)
    panels = chosen(
        "name", names, shapes, titles.labels.declared({x: shapes[x] for x in result.variables})
    )
    lines, figure, x = by_entry(paths, 1), Panels(ax, len(panels)), np.arange(len(result.dates))
    for one, entries in zip(figure.axes, panels.values(), strict=True):
        draw_lines(one, x, {entry: lines[entry] for entry in entries}, None, None)
        for i, (name, chances) in enumerate(by_entry(result.binding, 1).items()):
            shade(one, x, chances > 0.5, titles.binds(name), f"C{i}" if i else LIGHT)
        _date_along(one, result.dates)
    is_chance = {*result.binding} - {*result.variables, *result.shocks}
    heads = [
        drawable(f"chance that {titles.binds(x)}") if x in is_chance else titles(x) for x in panels
    ]
    return figure.finish(names, heads, x="period")


def decomposition(
    result: Decomposition, variables: Names = None, *, labels: Renamed = None, ax: Any = None
) -> Any:
    """Each variable's distance from its steady state, over the stacked bars of its causes."""
    if not isinstance(result, Decomposition):
        raise InputError("This figure is of what `Smoothed.decomposition()` returns.")
    titles, shapes = Titles(result, labels), dict.fromkeys(result, ())
    panels = chosen("variable", variables, shapes, titles.labels.declared(shapes))
    figure, x = Panels(ax, len(panels), (4.2, 2.4)), np.arange(len(result.dates))
    edges = np.append(x, len(x)) - 0.5
    for one, name in zip(figure.axes, panels, strict=True):
        causes, ends = result[name], np.zeros((2, len(x)))
        largest = np.nanmax(np.abs(list(causes.values())), initial=0)
        colours = plt.get_cmap("tab10" if len(causes) <= 12 else "tab20")
        for i, (cause, part) in enumerate(causes.items()):
            if not np.nanmax(np.abs(part), initial=0) > _INVISIBLE * largest:
                continue
            colour = {INITIAL: "0.8", INTERACTION: LIGHT}.get(cause) or colours(i % colours.N)
            side = (part < 0).astype(int), x
            style: Any = dict(
                fill=True, color=colour, label=legend_text(titles.labels.of(cause) or cause)
            )
            one.stairs(ends[side] + part, edges, baseline=ends[side], linewidth=0, **style)
            ends[side] += part
        one.plot(x, sum(causes.values()), color=DARK, linewidth=1)
        one.use_sticky_edges = False
        _date_along(one, result.dates)
    return figure.finish(variables, [*map(titles, panels)], x="period")


def forecast(
    result: Forecast,
    variables: Names = None,
    *,
    past: int = 40,
    labels: Renamed = None,
    ax: Any = None,
) -> Any:
    """The median and its band, after the last `past` periods of the sample."""
    evaluation.require(result, Forecast)
    titles, shapes = Titles(result, labels), {n: np.shape(x)[1:] for n, x in result.mean.items()}
    panels = chosen("variable", variables, shapes, titles.labels.declared(shapes))
    before, median, low, high = (
        by_entry(x, 1) for x in (result._past, result.median, result.low, result.high)
    )
    figure, past = Panels(ax, len(panels)), max(0, min(past, len(result._dates)))
    for one, entries in zip(figure.axes, panels.values(), strict=True):
        for entry in entries:
            ahead = 1 + np.arange(len(median[entry]))
            one.plot(
                np.arange(1 - past, 1),
                before[entry][len(before[entry]) - past :],
                color=DARK,
                linewidth=1,
            )
            (line,) = one.plot(ahead, median[entry], label="median")
            band = literal(f"{result.level:.0%} band")
            one.fill_between(
                ahead,
                low[entry],
                high[entry],
                color=line.get_color(),
                alpha=0.2,
                linewidth=0,
                label=band,
            )
        one.margins(x=0)
        count_along(one)
    return figure.finish(
        variables, [*map(titles, panels)], x=drawable(f"periods after {result._dates[-1]}")
    )


def _date_along(ax: Axes, dates: Sequence[str]) -> None:
    places = range(0, len(dates), -(-len(dates) // _TICKS))
    ax.set_xticks(places, [drawable(dates[i]) for i in places])
    ax.margins(x=0)
