"""How good a solution is, and how the solver got there."""

from typing import Any

import numpy as np

from jaxpea.errors import InputError, unknown
from jaxpea.plot import evaluation
from jaxpea.plot.panels import DARK, Names, Panels, chosen, count_along, legend_text
from jaxpea.plot.text import Renamed, Titles
from jaxpea.reporting.entries import by_entry
from jaxpea.solver.solution import Solution


def accuracy(
    solution: Solution,
    equations: Names = None,
    *,
    against: str | None = None,
    units: str | None = None,
    seed: Any = 0,
    label: str | None = None,
    labels: Renamed = None,
    ax: Any = None,
) -> Any:
    """The Euler errors of `Solution.accuracy`, whose options these are, state by state.

    Args:
        against: a state, by default the first.
        label: names the points in the legend, to compare solutions on the same axes.
    """
    evaluation.require(solution, Solution)
    titles, names = Titles(solution, labels), solution._economy.structure.states.labels
    if against is not None and against not in names:
        raise InputError(f"In `against`: {unknown('state', against, names)}")
    against = against or next(iter(names), None)
    report = solution.accuracy(units=units, seed=seed)
    shapes = {name: np.shape(x)[1:] for name, x in report.errors.items()}
    panels = chosen("equation with an expectation", equations, shapes, shapes)
    errors = by_entry(report.errors, 1)

    figure = Panels(ax, len(panels))
    for one, entries in zip(figure.axes, panels.values(), strict=True):
        y = np.stack([errors[entry] for entry in entries])
        x = by_entry(report.states, 1)[against] if against else np.arange(y.shape[1])
        # An error of exactly zero stands at the level of rounding.
        y = np.maximum(y, np.finfo(y.dtype).eps / 10)
        style: dict[str, Any] = dict(markersize=2, markeredgewidth=0, alpha=0.4, rasterized=True)
        (dots,) = one.plot(np.tile(x, len(y)), np.log10(y).ravel(), "o", **style)
        one.plot(
            [],
            [],
            "o",
            color=dots.get_color(),
            ms=4,
            label=legend_text(label or "error at a state"),
        )
        colour, name = (dots.get_color(), None) if label else (DARK, "mean error")
        one.axhline(np.log10(y.mean()), color=colour, linewidth=1, label=name)
    x_text = f"{titles(against)}, last period" if against else "simulated period"
    return figure.finish(equations, [*map(titles, panels)], x_text, r"$\log_{10}$ Euler error")


def convergence(solution: Solution, *, label: str | None = None, ax: Any = None) -> Any:
    """The root mean square change in ψ at each iteration, also of a solve that failed.

    Args:
        label: names the line in the legend, to compare solutions on the same axes.
    """
    evaluation.require(solution, Solution, solved=False)
    history = np.asarray(solution._found.history)
    if not len(history):
        raise InputError("This solution was stored without its iterations. Solve the model again.")
    if not len(done := np.flatnonzero(np.isfinite(history))):
        raise InputError(f"The solve finished no iteration. {solution.message}")
    changes = np.maximum(history[: done[-1] + 1], np.finfo(history.dtype).eps / 10)
    figure = Panels(ax, 1)
    (one,), marker = figure.axes, "o" if len(changes) <= 30 else ""
    one.semilogy(
        np.arange(len(changes)) + 1, changes, marker=marker, ms=4, label=legend_text(label)
    )
    count_along(one)
    return figure.finish("", [""], "iteration", r"root mean square change in $\psi$")
