"""Solve a model at many points, and tabulate the outcomes."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from jaxpea.batch.design import on_draws, on_grid, on_sobol
from jaxpea.batch.lanes import OUTCOMES, Job, measured_layout
from jaxpea.batch.stages import Stages
from jaxpea.batch.store import identify
from jaxpea.dynamics.draws import check_seed
from jaxpea.equilibrium.linearization import check_model
from jaxpea.equilibrium.model import Model
from jaxpea.errors import InputError, require_count, warn
from jaxpea.runtime import deadline, is_traced
from jaxpea.solver.defaults import check_choices
from jaxpea.solver.measures import Measures, Wanted
from jaxpea.solver.method import Choices
from jaxpea.solver.storage import is_described
from jaxpea.solver.time_limit import within_time_limit

if TYPE_CHECKING:
    import pandas as pd


@within_time_limit
def sweep(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    *,
    grid: Mapping[str, Any] | None = None,
    sobol: Mapping[str, tuple[float, float]] | None = None,
    count: int | None = None,
    draws: Any = None,
    keep: Iterable[str] = (),
    sheet: str | None = None,
    statistics: Wanted = (),
    out: str | os.PathLike[str] | None = None,
    retry: bool = True,
    chunk: int | None = None,
    progress: bool | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """A row for each point: its parameters, its status, its errors and its statistics.

    Args:
        parameters: values that replace the model's defaults at every point.
        grid: values by parameter. Every combination is a point.
        sobol: (low, high) by parameter, to fill with `count` Sobol points, by default 256.
        draws: a pandas frame, a dict of columns, or a CSV, TSV or xlsx file (and its `sheet`), with
            a point in each row. Columns of text, and those named in `keep`, are carried along.
        statistics: formulas such as "std(log(c))" and JAX functions of a solution, in a list or in
            a dict that names them.
        out: a folder for each finished chunk and for results.csv. The same call resumes from it.
        retry: approach each failed point again by a homotopy from the nearest solved one, and give
            those that are still unsolved or inaccurate the later attempts of `solve`.
        chunk: the points that are solved and stored at a time.
        progress: by default, a bar is shown in a terminal or a notebook.
        time_limit: in seconds. After that no chunk begins, the points that are left have the status
            `time_limit`, and the table's `attrs["time_ran_out"]` is True.
        options: `psi`, `points`, `integration`, `regression` and `iteration`, as for `solve`.
    """
    check_model(model)
    if is_traced((parameters, grid, sobol, seed, options)):
        raise InputError("`sweep` runs outside jit, vmap and grad. There, use jax.vmap on `solve`.")
    structure, settings, choices = (
        model._structure,
        model._settings(parameters),
        Choices.named(options),
    )
    if sum(x is not None for x in (grid, sobol, draws)) != 1:
        raise InputError("A sweep needs one of `grid`, `sobol` and `draws`.")
    if (count is not None and sobol is None) or ((keep or sheet) and draws is None):
        raise InputError("`count` goes with `sobol`, and `keep` and `sheet` with `draws`.")
    if grid is not None:
        design = on_grid(structure.parameters, grid)
    elif sobol is not None:
        design = on_sobol(structure.parameters, sobol, 256 if count is None else count)
    else:
        design = on_draws(structure.parameters, draws, keep, sheet)
    for name in set(parameters or ()) & set(design.selection.names):
        raise InputError(f"The parameter '{name}' is both fixed and swept.")

    job = Job(structure, design.selection, Measures.of(structure, statistics), check_seed(seed))
    if chunk is not None:
        require_count("chunk", chunk)
    check_choices(choices)
    layout = measured_layout(job, settings, choices)
    header = [*design.labels, *design.selection.names, "converged", "retried", *OUTCOMES]
    header += layout.labels
    for name in {name for name in header if header.count(name) > 1}:
        raise InputError(f"The results would have two columns named '{name}'. Rename one.")
    shown = progress if jax.process_index() == 0 else False
    run = Stages(job, layout, settings, choices, design, chunk=chunk, progress=shown)
    if out is not None:
        texts = statistics if isinstance(statistics, Mapping) else {}
        stated = {
            name: list(layout.shape[name]) if callable(source) else texts.get(name, name)
            for name, source in zip(*job.measures, strict=True)
        }
        run.resume(Path(out), identify(job, settings, choices, design, stated))
    has_code = any(map(callable, job.measures.sources))
    try:
        if out is not None and (has_code or not all(map(is_described, options.values()))):
            run.check_users_code(Path(out))
        run.solve()
        if retry:
            run.retry_by_homotopy()
            run.retry_by_plan()
    except deadline.TimeUp:
        return _unfinished(run.table_so_far(retry=retry), out)
    return run.table()


def _unfinished(table: "pd.DataFrame", out: object) -> "pd.DataFrame":
    advice = "Give a longer `time_limit`, or a folder `out` from which to resume."
    if out is not None:
        advice = f"What is finished is kept in {out}: run the same sweep again to resume."
    solved = f"{table['converged'].sum()} of {len(table)} points solved"
    warn(f"Time ran out with {solved}. {advice}", UserWarning)
    table.attrs["time_ran_out"] = True
    return table
