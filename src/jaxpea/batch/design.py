"""The points of a sweep: a grid, Sobol points, or the rows of a table."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpea.data.table import read_table
from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.selection import Selection, selectable
from jaxpea.errors import InputError, listing, require_count, unknown

MOST_POINTS = 10_000_000


class Design(NamedTuple):
    """`labels` are columns that are carried into the results as they stand."""

    selection: Selection
    values: Float[np.ndarray, "points names"]
    labels: dict[str, list[Any]]


def on_grid(layout: Layout, grid: Mapping[str, Any]) -> Design:
    """Every combination, with the last parameter moving fastest."""
    axes = _arrays("grid", grid)
    check_count(math.prod(map(len, axes)))
    values = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return Design(Selection.of(layout, grid), values, {})


def on_sobol(layout: Layout, ranges: Mapping[str, Any], count: int) -> Design:
    from scipy.stats import qmc

    require_count("count", count)
    check_count(count)
    pairs = _arrays("sobol", ranges)
    for name, pair in zip(ranges, pairs, strict=True):
        if len(pair) != 2 or not -math.inf < pair[0] < pair[1] < math.inf:
            raise InputError(f"The range of '{name}' must be (low, high), not {pair.tolist()}.")
    low, high = np.transpose(pairs)
    # Unscrambled points are the same in every SciPy, which a stored sweep relies on.
    power = (int(count) - 1).bit_length()
    unit = qmc.Sobol(len(pairs), scramble=False).random_base2(power)[:count] + 0.5 / 2**power
    return Design(Selection.of(layout, ranges), low + (high - low) * unit, {})


def on_draws(layout: Layout, draws: Any, keep: Iterable[str], sheet: str | None) -> Design:
    known = selectable(layout)
    table = read_table(draws, known, sheet)
    kept = set()
    for name in [keep] if isinstance(keep, str) else keep:
        if (column := table.find(name)) is None:
            raise InputError(f"{table.source}: {unknown('column', name, table.header)}")
        kept.add(column)
    names, values, labels = [], [], {}
    for i, title in enumerate(table.header):
        alike = [title] if title in known else [n for n in known if n.lower() == title.lower()]
        if len(alike) == 1 and i not in kept:
            names.append(alike[0])
            values.append(table.numbers(i))
        elif title and i not in kept and table.is_numeric(i):
            raise InputError(
                f"{table.source}: {unknown('parameter', title, known)} To carry the column along, "
                "name it in `keep` or --keep."
            )
        elif any(cell != "" for cell in table.columns[i]):
            if title in labels:
                raise InputError(f"{table.source}: two columns are named '{title}'. Rename one.")
            labels[title or f"column {i + 1}"] = table.columns[i]
    if not names or not table.rows:
        raise InputError(
            f"{table.source}: it needs rows, and a column named for a parameter: {listing(known)}."
        )
    check_count(len(table.rows))
    return Design(Selection.of(layout, names), np.stack(values, axis=1), labels)


def _arrays(role: str, given: Mapping[str, Any]) -> list[np.ndarray]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"`{role}` must be a dict from parameters to numbers, not {given!r}.")
    arrays = []
    for name, values in given.items():
        try:
            array = np.atleast_1d(np.asarray(values, float))
        except (TypeError, ValueError):
            array = np.zeros(0)
        if array.ndim != 1 or not array.size:
            raise InputError(f"`{role}` needs a list of numbers for '{name}', not {values!r}.")
        arrays.append(array)
    return arrays


def check_count(points: int) -> None:
    if points > MOST_POINTS:
        raise InputError(f"This sweep has {points:,} points, and the limit is {MOST_POINTS:,}.")
