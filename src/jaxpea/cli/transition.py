"""The transition that a .mod file sets up with `initval`, `endval` or `histval`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

import jaxpea as pea
from jaxpea.cli.output import print_table
from jaxpea.dynamics.paths import paths_from
from jaxpea.errors import warn
from jaxpea.solver.plan import INACCURATE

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
    """The path, and its largest Euler error, which those of the long run say nothing about."""
    periods = model._request.periods or _PERIODS
    levels = solution.transition(start, periods=periods)
    calm: Any = np.tile(solution._economy.shocks.mean, (periods, 1)), np.zeros(periods, np.int32)
    path = paths_from(solution._law, solution._start(start), *calm)
    chains = jax.tree.map(lambda x: np.asarray(x)[None], path)
    if (error := float(solution._accuracy_on(chains, None, None).log10_max)) > INACCURATE:
        warn(f"The transition is inaccurate, with log10 errors up to {error:.1f}. Raise --degree.")
    return {"transition": model._labels.declared(levels), "transition_log10_max_error": error}


def print_transition(model: pea.Model, summary: Mapping[str, Any]) -> None:
    path, steady = summary["transition"], summary["steady_state"]
    columns = {name: path[name].tolist() for name in model._request.variables or path}
    last = len(next(iter(columns.values())))
    periods = [*(t for t in _PRINTED if t < last), last]
    rows = ([name, *(x[t - 1] for t in periods), steady[name]] for name, x in columns.items())
    print_table(["transition, in period", *map(str, periods), "steady state"], rows)
    print(f"Its largest Euler error (log10): {summary['transition_log10_max_error']:.1f}")
