"""How a result shows itself: as text, as HTML and as a pandas frame.

A display reads only what its result already holds, with NumPy, so it compiles nothing.
"""

import collections
import html
import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpea.errors import InputError, Status, listing, visible
from jaxpea.reporting.entries import by_entry
from jaxpea.reporting.labels import Labels
from jaxpea.runtime import is_traced

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS, _ROWS_WHEN_CUT, _MOST_COLUMNS = 40, 10, 10

Axis = tuple[str | None, Sequence[Any]]


class Frame(NamedTuple):
    """A row for each combination of the `axes`, against which the `columns` broadcast."""

    axes: Sequence[Axis]
    columns: Mapping[str, Any]

    @classmethod
    def by_name(
        cls,
        kind: str,
        columns: Mapping[str, Mapping[str, Any]],
        batch: tuple[int, ...] = (),
        labels: Labels | None = None,
    ) -> "Frame":
        """A row for each entry of the first column, in each lane of the batch."""
        split = {title: by_entry(values, len(batch)) for title, values in columns.items()}
        names = list(next(iter(split.values())))
        cells = {
            title: np.moveaxis(
                np.array([x[name] for name in names]).reshape(len(names), *batch), 0, -1
            )
            for title, x in split.items()
        }
        long = [labels.of(name) for name in names] if labels else []
        return cls([*lanes(batch), (kind, names)], ({"label": long} if any(long) else {}) | cells)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(ticks) for _, ticks in self.axes)

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        names, ticks = [name for name, _ in self.axes], [ticks for _, ticks in self.axes]
        index = (
            pd.MultiIndex.from_product(ticks, names=names)
            if len(names) > 1
            else pd.Index(ticks[0], name=names[0])
        )
        cells = {k: np.broadcast_to(x, self.shape).flatten() for k, x in self.columns.items()}
        return pd.DataFrame(cells, index=index)

    def cells(self) -> tuple[list[list[str]], list[bool]]:
        """The header and the rows, cut to fit a screen, and which columns hold words."""
        count, titles = math.prod(self.shape), list(self.columns)[:_MOST_COLUMNS]
        columns = [np.broadcast_to(self.columns[title], self.shape) for title in titles]
        more = len(self.columns) - len(titles)

        def row(number: int) -> list[str]:
            place = np.unravel_index(number, self.shape)
            keys = [ticks[int(i)] for (_, ticks), i in zip(self.axes, place, strict=True)]
            return [*map(_cell, [*keys, *(x[place] for x in columns)]), *["..."] * bool(more)]

        header = [*(name or "" for name, _ in self.axes), *titles, *[f"{more} more"] * bool(more)]
        if count <= _MOST_ROWS:
            rows = [*map(row, range(count))]
        else:
            half = _ROWS_WHEN_CUT // 2
            rows = [*map(row, range(half)), ["..."] * len(header)]
            rows += map(row, range(count - half, count))
        words = [True] * len(self.axes) + [x.dtype.kind == "U" for x in columns]
        return [[*map(_cell, header)], *rows], words + [False] * bool(more)


def lanes(batch: tuple[int, ...]) -> list[Axis]:
    return [(f"lane {i}" if len(batch) > 1 else "lane", range(n)) for i, n in enumerate(batch)]


def status_of(status: Any) -> str:
    """`converged`, or for a batch `a batch of 8: 7 converged, 1 diverged`."""
    names = [Status(int(code)).name.lower().replace("_", " ") for code in np.ravel(status)]
    if not np.ndim(status):
        return names[0]
    counts = (f"{n} {name}" for name, n in collections.Counter(names).most_common())
    return f"a batch of {len(names)}: {listing(counts)}"


def assigned(values: Mapping[str, Any]) -> str:
    """`alpha = 0.36, beta = 0.99`."""
    return listing(f"{name} = {_cell(x[()])}" for name, x in by_entry(values).items())


class Display(NamedTuple):
    title: str
    notes: Sequence[str]
    frame: Frame

    def text(self) -> str:
        lines = [_cell(line) for line in (self.title, *self.notes) if line]
        rows, words = self.frame.cells()
        if len(rows) > 1:
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += [""] * bool(lines)
            for row in rows:
                parts = zip(row, widths, words, strict=True)
                padded = (x.ljust(n) if left else x.rjust(n) for x, n, left in parts)
                lines.append("  ".join(padded).rstrip())
        return "\n".join(lines)

    def html(self) -> str:
        (header, *rows), words = self.frame.cells()

        def line(tag: str, row: list[str]) -> str:
            cells = (
                f'<{tag} style="text-align:{"left" if left else "right"}">{html.escape(x)}</{tag}>'
                for x, left in zip(row, words, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        lines = [f"<strong>{html.escape(self.title)}</strong>"] * bool(self.title)
        lines += [html.escape(note) for note in self.notes if note]
        body = "".join(line("td", row) for row in rows)
        table = f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
        heading = f"<p>{'<br>'.join(lines)}</p>" if lines else ""
        # The classes keep MathJax from reading dollars in a user's text as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{table if rows else ""}</div>'


def _cell(value: Any) -> str:
    if isinstance(value, float | complex | np.inexact):
        return "-" if np.isnan(value) else f"{value + 0:.6g}"
    return visible(re.sub(r"[\t\n]", " ", str(value)))


class Shown:
    """Gives a result `print`, a notebook's display and `to_pandas`, all from its `_display`."""

    def _display(self) -> Display:
        raise NotImplementedError

    def to_pandas(self) -> "pd.DataFrame":
        """The table that this result prints, whole. `.to_latex(escape=True)` gives LaTeX."""
        if is_traced(self):
            raise InputError("A table cannot be made inside jit, vmap or grad. Return this first.")
        return self._display().frame.to_pandas()

    def _rendered(self, as_html: bool) -> str | None:
        if is_traced(self):
            return None
        try:
            return self._display().html() if as_html else self._display().text()
        except (TypeError, ValueError, LookupError, AttributeError):
            # jax.tree.map and jax.eval_shape put anything at all in a pytree's leaves.
            return None

    def _brief(self) -> str:
        """The `repr`. IPython would prefer a subclass's own `__repr__` to the table."""
        return self._rendered(False) or f"{type(self).__name__}(...)"

    def __repr__(self) -> str:
        return visible(self._brief(), keep="\n")

    def __str__(self) -> str:
        return self._rendered(False) or repr(self)

    def _repr_html_(self) -> str | None:
        return self._rendered(True)

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))


def brief_status(status: Any) -> str:
    """For a one-line `repr`: the name of one known status, or whatever stands in its place."""
    known = not is_traced(status) and hasattr(status, "item") and np.ndim(status) == 0
    return Status(int(status)).name if known and int(status) in list(Status) else str(status)
