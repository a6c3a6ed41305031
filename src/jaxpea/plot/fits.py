"""How closely a model fits its moments or its targets."""

from typing import Any

import numpy as np

from jaxpea.estimation.calibration import Calibration
from jaxpea.estimation.moments.result import Estimate
from jaxpea.plot import evaluation
from jaxpea.plot.panels import DARK, LIGHT, Names, Panels, chosen
from jaxpea.plot.text import Renamed, Titles, literal
from jaxpea.reporting.entries import by_entry

_NORMAL_95 = 1.96


def fit(
    result: Estimate | Calibration,
    moments: Names = None,
    *,
    labels: Renamed = None,
    ax: Any = None,
) -> Any:
    """The gap between the model and each moment or target, all in one panel.

    An estimate's gaps are in standard errors. A calibration's are in percent of the target, or
    times 100 where that is zero. Both values stand beside each gap.
    """
    evaluation.require(result, Estimate, Calibration, solved=False)
    if isinstance(result, Estimate):
        wanted, reached, source = result.data_moments, result.model_moments, "data"
        units, measure = by_entry(result.moment_errors), "standard errors"
    else:
        wanted, reached, source = result.targets, result.reached, "target"
        units = {name: (abs(x) or 1) / 100 for name, x in by_entry(wanted).items()}
        measure = "% of the target"
    shapes = {name: np.shape(x) for name, x in wanted.items()}
    groups = chosen("moment", list(shapes) if moments is None else moments, shapes, ())
    names = [entry for entries in groups.values() for entry in entries]
    aims, values = by_entry(wanted), by_entry(reached)
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.array([(values[name] - aims[name]) / units[name] for name in names])

    titles, rows = Titles(None, labels), np.arange(len(names))
    figure = Panels(ax, 1, (6.5, 0.9 + 0.32 * len(names)))
    (one,) = figure.axes
    if isinstance(result, Estimate):
        band = literal("95% interval")
        one.axvspan(-_NORMAL_95, _NORMAL_95, color=LIGHT, alpha=0.22, linewidth=0, label=band)
    one.axvline(0, color=DARK, linewidth=0.8)
    (dots,) = one.plot(gaps, rows, "o")
    one.hlines(rows, 0, gaps, color=dots.get_color())
    # A least width keeps rounding error from looking like a miss.
    width = 1.1 * np.max(np.abs(gaps[np.isfinite(gaps)]), initial=2.5)
    one.set(xlim=(-width, width), ylim=(len(names) - 0.5, -0.5))
    one.set_yticks(rows, [*map(titles, names)])
    pairs = [f"{source} {aims[name]:.4g}, model {values[name]:.4g}" for name in names]
    beside = one.secondary_yaxis("right")
    beside.set_yticks(rows, pairs, fontsize="small")
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    return figure.finish("", [""], x=literal(f"model less {source}, in {measure}"))
