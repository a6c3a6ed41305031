"""A sweep's statistics over its parameters."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxpea.errors import InputError, unknown
from jaxpea.plot.panels import Names, Panels, chosen
from jaxpea.plot.text import Renamed, Titles

_BOOKKEEPING = "converged", "retried", "iterations", "log10_mean_error", "log10_max_error"
_FAILED: dict[str, Any] = dict(color="crimson", marker="x", linestyle="", ms=4, label="not solved")


def sweep(
    table: Any,
    statistics: Names = None,
    *,
    against: str | tuple[str, str] | None = None,
    labels: Renamed = None,
    ax: Any = None,
) -> Any:
    """Columns of a sweep's table: heat maps over two parameters, or curves over one.

    Points that are not on a grid are drawn as dots, and those that failed as crosses. On a grid of
    more parameters, the mean over the others is drawn.

    Args:
        statistics: by default, those that the sweep was given, and its mean error.
        against: one parameter or two, by default the first two that vary.
    """
    if "converged" not in getattr(table, "columns", ()) or not len(table):
        raise InputError("This figure is of the table that pea.sweep returns, with at least a row.")
    titles, numeric = Titles(None, labels), list(table.select_dtypes("number"))
    before = [name for name in table.columns[: list(table).index("converged")] if name in numeric]
    varying = [name for name in before if table[name].nunique() > 1]
    axes = [against] if isinstance(against, str) else list(against or varying[:2] or before[:1])
    if not 1 <= len(set(axes)) == len(axes) <= 2:
        raise InputError(f"`against` must name one parameter or two, not {against!r}.")
    for name in axes:
        if name not in numeric:
            raise InputError(f"In `against`: {unknown('parameter', name, before)}")
    usual = [name for name in numeric if name not in (*before, *_BOOKKEEPING)]
    usual += [name for name in numeric if name == "log10_mean_error"]
    panels = chosen("statistic", statistics, dict.fromkeys(numeric, ()), usual)

    table = table.loc[np.isfinite(table[axes]).all(axis=1)]
    failed = table.loc[~table["converged"].astype(bool), axes].to_numpy().T
    spanned = list(dict.fromkeys([*axes, *varying]))
    cells = math.prod(int(table[name].nunique()) for name in spanned)
    gridded, figure = cells <= 2 * len(table), Panels(ax, len(panels), _size(panels, axes))
    for one, name in zip(figure.axes, panels, strict=True):
        values = table[name].where(table["converged"].astype(bool) & np.isfinite(table[name]))
        if gridded:
            values = values.groupby([table[axis] for axis in axes]).mean()
        if len(axes) == 1:
            x = values.index if gridded else table[axes[0]]
            one.plot(x, values, "o-" if gridded else "o", markersize=3 if len(x) <= 60 else 1.5)
            if failed.size:
                one.plot(
                    failed[0], 0 * failed[0] + 0.03, transform=one.get_xaxis_transform(), **_FAILED
                )
        else:
            _draw_map(one, table[axes], values, gridded)
            if failed.size:
                one.plot(*failed, **_FAILED)
    averaged = gridded and len(spanned) > len(axes)
    note = f"\nmean over {', '.join(map(titles, spanned[len(axes) :]))}" if averaged else ""
    names = [_title(titles, name) + note for name in panels]
    return figure.finish(statistics, names, *map(titles, axes))


def _size(panels: dict[str, list[str]], axes: list[str]) -> tuple[float, float] | None:
    """A colour bar needs room of its own."""
    return (3.5, 2.5) if len(axes) == 2 and len(panels) > 1 else None


def _title(titles: Titles, name: str) -> str:
    errors = {f"log10_{kind}_error": rf"$\log_{{10}}$ {kind} error" for kind in ("mean", "max")}
    return errors[name] if name in errors and name not in titles else titles(name)


def _draw_map(ax: Axes, points: Any, values: Any, gridded: bool) -> None:
    if gridded:
        grid = values.unstack(0)
        cells = np.ma.masked_invalid(grid.to_numpy(float))
        drawn = ax.pcolormesh(grid.columns, grid.index, cells, shading="nearest", rasterized=True)
    else:
        area = float(np.clip(6000 / len(values), 2, 30))
        drawn = ax.scatter(*points.to_numpy().T, c=values, s=area, linewidths=0, rasterized=True)
    bar = ax.figure.colorbar(drawn, ax=ax)
    bar.ax.tick_params(labelsize="small")
    bar.ax.ticklabel_format(useOffset=False, useMathText=True, scilimits=(-3, 5))
