"""A figure's panels: which there are, their axes, and the style that they share."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from jaxpea.errors import InputError, unknown
from jaxpea.plot.text import drawable
from jaxpea.reporting.entries import entry_names

Names = str | Iterable[str] | None

MOST_PANELS = 20
DARK, LIGHT = "0.2", "0.6"
_OURS = "jaxpea"
_MOST_IN_LEGEND = 6


def chosen(
    kind: str, wanted: Names, shapes: Mapping[str, tuple[int, ...]], default: Iterable[str]
) -> dict[str, list[str]]:
    """The entries that each panel draws: all of `k`, or `k[0]` alone."""
    known = {name: entry_names(name, shape) for name, shape in shapes.items()}
    known |= {entry: [entry] for entries in known.values() for entry in entries}
    if wanted is None:
        wanted = list(default)[:MOST_PANELS]
    names = (
        list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    )
    if not names:
        raise InputError(f"There is no {kind} to draw.")
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"Name each {kind} by a string, not by a {type(name).__name__}.")
        if name not in known:
            raise InputError(unknown(kind, name, known))
    return {name: known[name] for name in names}


class Panels:
    """The axes of one call. Only a figure that is made here is restyled."""

    def __init__(self, ax: Any, count: int, size: tuple[float, float] | None = None) -> None:
        self._columns = 2 if count == 4 else min(count, 3 if count <= 12 else 4)
        if ax is None:
            self.axes = self._new(count, size)
            return
        self.axes: list[Axes] = list(np.ravel(np.array(ax, object)))
        if not all(isinstance(one, Axes) for one in self.axes):
            raise InputError(f"`ax` must be Matplotlib axes, or a list of them, not {ax!r}.")
        if len(self.axes) < count:
            raise InputError(
                f"There are {count} panels to draw, and `ax` holds {len(self.axes)}. Name fewer, "
                "or pass axes for each."
            )
        del self.axes[count:]
        if self.axes[0].figure.get_gid() != _OURS:
            self._columns = 0

    def _new(self, count: int, size: tuple[float, float] | None) -> list[Axes]:
        rows = math.ceil(count / self._columns)
        width, height = size or ((4.6, 2.9) if count == 1 else (2.9, 2.1))
        layout = ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.07)
        figure = plt.figure(figsize=(width * self._columns, height * rows + 0.5), layout=layout)
        figure.set_gid(_OURS)
        axes = [figure.add_subplot(rows, self._columns, i + 1) for i in range(count)]
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize="small")
            ax.locator_params(nbins=5)
            ax.ticklabel_format(useOffset=False, useMathText=True, scilimits=(-3, 5))
            for axis in (ax.xaxis, ax.yaxis):
                axis.get_offset_text().set_fontsize("small")
        return axes

    def finish(self, wanted: Names, titles: Sequence[str], x: str = "", y: str = "") -> Any:
        """Add the text and the legend, and return one `Axes` for one name, or else an array."""
        for i, (ax, title) in enumerate(zip(self.axes, titles, strict=True)):
            ax.set_title(title, fontsize="medium")
            if x and (not self._columns or i >= len(self.axes) - self._columns):
                ax.set_xlabel(x)
            if y and (not self._columns or i % self._columns == 0):
                ax.set_ylabel(y)
        self._legend()
        return self.axes[0] if isinstance(wanted, str) else np.array(self.axes, object)

    def _legend(self) -> None:
        entries = {}
        for ax in self.axes:
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
                entries.setdefault(label, handle)
        if not entries:
            return
        figure, listed = self.axes[0].figure, (list(entries.values()), list(entries))
        if figure.get_gid() != _OURS:
            self.axes[0].legend(*listed, frameon=False, fontsize="small")
            return
        figure.legends.clear()
        # About thirteen letters of small type fill an inch.
        fitting = int(13 * figure.bbox.width / figure.dpi / (max(map(len, entries)) + 7))
        columns = math.ceil(len(entries) / math.ceil(len(entries) / max(fitting, 1)))
        figure.legend(
            *listed, loc="outside lower center", ncols=columns, frameon=False, fontsize="small"
        )


def draw_lines(
    ax: Axes,
    x: Any,
    lines: Mapping[str, Any],
    first_order: Mapping[str, Any] | None,
    label: str | None,
    **style: Any,
) -> list[Any]:
    """A line for each key, with its first-order twin dashed. Returns their colours.

    A lone line is called `label`, and several are told apart by their keys.
    """
    colours, count = [], len(lines)
    for i, (key, y) in enumerate(lines.items()):
        name = label or ("global solution" if first_order else None)
        if count > 1:
            listed = count <= _MOST_IN_LEGEND or i in (0, count - 1)
            # The same entry of any array has the same colour, and so one place in the legend.
            entry = re.sub(r"^[^[]*\[([\d,]+)\](?=,|$)", r"entry \1", key)
            name = ", ".join(filter(None, [label, entry])) if listed else None
        if count > _MOST_IN_LEGEND:
            style |= dict(color=plt.get_cmap("viridis")(0.9 * i / (count - 1)), linewidth=1)
        (line,) = ax.plot(x, y, label=legend_text(name), **style)
        colours.append(line.get_color())
        if first_order:
            colour = DARK if count == 1 and not label else colours[-1]
            twin = "first order" if colour == DARK else None
            ax.plot(x, first_order[key], "--", color=colour, linewidth=1, label=twin)
    if first_order and (count > 1 or label):
        ax.plot([], [], "--", color=DARK, linewidth=1, label="first order")
    return colours


def legend_text(label: object) -> str | None:
    # Matplotlib leaves out of the legend whatever starts with an underscore.
    return None if label is None else drawable(f" {label}" if str(label)[:1] == "_" else label)


def shade(ax: Axes, x: np.ndarray, where: np.ndarray, label: str, colour: Any = LIGHT) -> None:
    """Cover each run of `where`, to halfway between its ends and their neighbours."""
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    for low, high in edges[np.flatnonzero(np.diff(where, prepend=False, append=False))].reshape(
        -1, 2
    ):
        ax.axvspan(
            low, high, color=colour, alpha=0.22, linewidth=0, zorder=0, label=legend_text(label)
        )


def count_along(ax: Axes) -> None:
    """Tick the horizontal axis at whole numbers."""
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
