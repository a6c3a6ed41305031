"""The stationary distribution."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxpea.errors import require_count
from jaxpea.plot import evaluation
from jaxpea.plot.panels import Names, Panels, chosen, draw_lines
from jaxpea.plot.text import Renamed, Titles, literal
from jaxpea.solver.solution import Solution

_LEAST_MASS = 0.005


def distribution(
    solution: Solution,
    variables: Names = None,
    *,
    bins: int = 50,
    first_order: bool = True,
    seed: Any = 0,
    label: str | None = None,
    labels: Renamed = None,
    ax: Any = None,
) -> Any:
    """Ergodic densities, from the first sample behind `Solution.moments`.

    A value with a probability of its own, such as a bound, is a stem marked with that probability.

    Args:
        first_order: add the first-order solution's density under the same shocks, dashed.
        label: names the line in the legend, to compare solutions on the same axes.
    """
    evaluation.require(solution, Solution)
    require_count("bins", bins)
    economy, titles = solution._economy, Titles(solution, labels)
    shapes = economy.structure.variables.shape
    panels = chosen("variable", variables, shapes, titles.labels.declared(shapes))
    sample = evaluation.stationary(solution, seed)
    values = evaluation.columns(solution, sample.path.now)
    twin = evaluation.linear_sample(solution, seed) if first_order else None
    linear = {} if twin is None else evaluation.columns(solution, twin)
    units = evaluation.columns(solution, economy.unit)

    figure = Panels(ax, len(panels))
    for one, entries in zip(figure.axes, panels.values(), strict=True):
        parts = {entry: _Parts(values[entry], units[entry]) for entry in entries}
        twins = {entry: _Parts(linear[entry], units[entry]) for entry in entries if linear}
        spread = np.concatenate([part.spread for part in (*parts.values(), *twins.values())])
        edges = _edges(spread, bins)
        x = (edges[1:] + edges[:-1]) / 2
        densities, beside = (
            {entry: part.density(edges) for entry, part in group.items()}
            for group in (parts, twins)
        )
        colours = draw_lines(one, x, densities, beside, label, drawstyle="steps-mid")
        for (entry, part), colour in zip(parts.items(), colours, strict=True):
            if len(entries) == 1:
                one.fill_between(x, densities[entry], step="mid", color=colour, alpha=0.2, lw=0)
            _draw_masses(one, part.masses, colour, marked=len(entries) == 1)
        # The stems' marks need room above the densities.
        one.set_ymargin(0.35 if any(part.masses for part in parts.values()) else 0.05)
        one.autoscale(axis="y")
        one.set_ylim(bottom=0)
        if not len(spread):
            one.set_yticks([])
            one.set_xmargin(0.2)
    return figure.finish(variables, [*map(titles, panels)], y="density")


class _Parts:
    """A sample, split into the values that recur and the rest."""

    def __init__(self, values: np.ndarray, unit: np.ndarray) -> None:
        self._count, values = len(values), values[np.isfinite(values)]
        grain = np.finfo(values.dtype).eps ** 0.75 * float(unit)
        _, first, which, counts = np.unique(
            np.round(values / grain), return_index=True, return_inverse=True, return_counts=True
        )
        recurs = counts >= _LEAST_MASS * self._count
        self.masses = dict(zip(values[first[recurs]], counts[recurs] / self._count, strict=True))
        self.spread = values[~recurs[which]]

    def density(self, edges: np.ndarray) -> np.ndarray:
        if not len(self.spread):
            return np.full_like(edges[1:], np.nan)
        return np.histogram(self.spread, edges)[0] / self._count / np.diff(edges)


def _edges(values: np.ndarray, bins: int) -> np.ndarray:
    """With an empty bin at each end, so that a density starts and ends on the axis."""
    if not len(values):
        return np.zeros(0)
    edges = np.histogram_bin_edges(values.astype(float), bins)
    width, edges[-1] = edges[1] - edges[0], np.nextafter(edges[-1], np.inf)
    return np.concatenate([[edges[0] - width], edges, [edges[-1] + width]])


def _draw_masses(ax: Axes, masses: dict[float, float], colour: Any, marked: bool) -> None:
    for value, share in masses.items():
        height = 0.88 * share / max(masses.values())
        ax.axvline(value, 0, height, color=colour, linewidth=2, marker="o", markevery=[1], ms=4)
        if marked and len(masses) <= 7:
            ax.annotate(
                literal(f"{share:.0%}" if share >= 0.1 else f"{share:.1%}"),
                (value, height),
                (0, 4),
                xycoords=ax.get_xaxis_transform(),
                textcoords="offset points",
                ha="center",
                fontsize="small",
            )
