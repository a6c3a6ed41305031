"""The transition that a .mod file sets up with `initval`, `endval` or `histval`."""

from collections.abc import Mapping
from typing import Any

import jaxpea as pea
from jaxpea.cli.output import print_table

_PERIODS = 100
_PRINTED = 1, 2, 3, 5, 10, 20, 50
# In first-order standard deviations. The default points cover a start that is nearer.
_FAR = 3


def points_for(start: Mapping[str, Any] | None, linear: Any) -> pea.ShortRuns | None:
    if start is None or linear._economy.structure.linear:
        return None
    steady, std = linear.steady_state, linear.std
    is_near = all(
        abs(float(x) - float(steady[n])) <= _FAR * float(std[n]) for n, x in start.items()
    )
    return None if is_near else pea.ShortRuns(start)


def transition(
    model: pea.Model, solution: pea.Solution, start: Mapping[str, Any]
) -> dict[str, Any]:
    path = solution.transition(start, periods=model._request.periods or _PERIODS)
    return model._labels.declared(path)


def print_transition(model: pea.Model, path: Mapping[str, Any], steady: Mapping[str, Any]) -> None:
    columns = {name: path[name].tolist() for name in model._request.variables or path}
    last = len(next(iter(columns.values())))
    periods = [*(t for t in _PRINTED if t < last), last]
    rows = ([name, *(x[t - 1] for t in periods), steady[name]] for name, x in columns.items())
    print_table(["transition, in period", *map(str, periods), "steady state"], rows)
