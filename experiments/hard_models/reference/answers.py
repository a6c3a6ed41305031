"""Writes a model's entry in ../answers.json, from its solutions on a fine and a coarse grid.

Run a model's file in this directory to renew its entry. `grid_error` is the gap between the two
solutions, and `monte_carlo_error` is a standard error. The first variable of a policy row is the
one that is scored, and so is "binding(name)", the model's first constraint, but not "binding name".
"""

import json
import math
from collections.abc import Callable
from pathlib import Path

import long_run
import numpy as np
from long_run import Solution, Variables

ANSWERS = Path(__file__).parents[1] / "answers.json"
ROWS = 10  # spread over the whole ergodic set
BINDING_ROWS = 6  # more, shared among the constraints


def record(
    model: str,
    method: str,
    *,
    fine: Solution,
    coarse: Solution,
    spread_over: str,
    shocks_of: Callable[[dict[str, float], int], dict],
) -> None:
    """The policy rows are simulated states, at even quantiles of the state `spread_over`.

    `shocks_of(states, shock)` names a state of the fine chain as the model's file does. The coarse
    chain is the same, or else an evenly spaced subset of it.
    """
    fine_run, coarse_run = long_run.simulate(fine), long_run.simulate(coarse)
    statistics = {
        name: estimate._asdict()
        | dict(grid_error=abs(estimate.value - coarse_run.statistics[name].value))
        for name, estimate in fine_run.statistics.items()
    }

    states = coarse_run.states
    shock = coarse_run.shock * (len(fine.transition) - 1) // (len(coarse.transition) - 1)
    now, coarse_now = fine.policy(states, shock), coarse.policy(states, coarse_run.shock)
    gaps = {name: abs(x - coarse_now[name]) for name, x in now.items() if x.dtype != bool}
    rows = []
    for i in choose_rows(states[spread_over], now):
        point = {name: x[i] for name, x in states.items()}
        rows.append(
            dict(
                states=point,
                shocks=shocks_of(point, shock[i]),
                values={name: now[name][i] for name in gaps},
                grid_error={name: gap[i] for name, gap in gaps.items()},
            )
        )

    answers = json.loads(ANSWERS.read_text()) if ANSWERS.exists() else {}
    answers[model] = dict(
        files=[f"{model}.py"],
        reference=f"reference/{model}.py",
        method=f"{method}; {long_run.PATHS * long_run.PERIODS:,} simulated periods",
        statistics=statistics,
        policy=rows,
    )
    ANSWERS.write_text(json.dumps(answers, indent=1, allow_nan=False) + "\n")
    print_gaps(gaps, statistics)


def choose_rows(state: np.ndarray, now: Variables) -> list[int]:
    order = np.argsort(state, kind="stable")
    constraints = [binds for name, binds in now.items() if name.startswith("binding")]
    rows = evenly(order, ROWS)
    for binds in constraints:
        rows += evenly(order[binds[order]], math.ceil(BINDING_ROWS / len(constraints)))
    return rows


def evenly(indices: np.ndarray, count: int) -> list[int]:
    return [part[len(part) // 2] for part in np.array_split(indices, count)]


def print_gaps(gaps: Variables, statistics: dict[str, dict]) -> None:
    print("The gap between the two policies at simulated states, in standard deviations:")
    for name, gap in gaps.items():
        scaled = gap / statistics[f"std({name})"]["value"]
        print(f"{name:>5}  mean {scaled.mean():.4%}  largest {scaled.max():.4%}")
