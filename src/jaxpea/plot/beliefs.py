"""Learning paths, as bands across the runs."""

import warnings
from typing import Any

import numpy as np

from jaxpea.errors import InputError
from jaxpea.learning.result import Learning
from jaxpea.plot import evaluation
from jaxpea.plot.panels import DARK, Names, Panels, chosen, count_along, legend_text
from jaxpea.plot.text import Renamed, Titles
from jaxpea.reporting.entries import by_entry


def learning(
    result: Learning,
    names: Names = None,
    *,
    band: float = 0.9,
    label: str | None = None,
    labels: Renamed = None,
    ax: Any = None,
) -> Any:
    """The median across the runs that are still in the domain, inside a band of quantiles.

    Args:
        names: "distance", variables, or coefficients as their panels are titled. By default, the
            distance and the coefficients, each with its fixed point.
        band: the share of the runs that the band holds.
        label: names the line in the legend, to compare results on the same axes.
    """
    evaluation.require(result, Learning)
    if not isinstance(band, int | float) or not 0 <= band <= 1:
        raise InputError(f"`band` must lie between 0 and 1, such as 0.9, not {band!r}.")
    titles, fixed = Titles(result, labels), result._by_coefficient(result.fixed_point, 0)
    learned = {"distance": np.asarray(result.distance)} | result._by_coefficient(result.beliefs, 2)
    paths = by_entry(result.variables, 2) | learned
    panels = chosen("path", names, dict.fromkeys(paths, ()), learned)

    figure, periods = Panels(ax, len(panels)), np.asarray(result.periods)
    for one, name in zip(figure.axes, panels, strict=True):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "All-NaN slice")
            low, median, high = np.nanquantile(
                paths[name], [0.5 - band / 2, 0.5, 0.5 + band / 2], 0
            )
        (line,) = one.plot(periods, median, linewidth=1.2, label=legend_text(label or "median run"))
        if band and len(paths[name]) > 1:
            text = None if label else legend_text(f"{100 * band:g}% of runs")
            one.fill_between(
                periods, low, high, color=line.get_color(), alpha=0.25, lw=0, label=text
            )
        if name in fixed:
            one.axhline(float(fixed[name]), color=DARK, ls="--", linewidth=1, label="fixed point")
        if name == "distance":
            one.set_ylim(bottom=0, auto=None)
        one.margins(x=0)
        count_along(one)
    named = {} if "distance" in titles else {"distance": "distance from the fixed point"}
    return figure.finish(names, [named.get(name) or titles(name) for name in panels], x="period")
