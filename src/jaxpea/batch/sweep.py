"""Solve a model at many points, and tabulate the outcomes."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxpea.arrays import is_traced
from jaxpea.batch.design import Design, on_draws, on_grid, on_sobol
from jaxpea.batch.devices import Workers, from_first_host
from jaxpea.batch.lanes import OUTCOMES, Job
from jaxpea.batch.store import Store, identify
from jaxpea.dynamics.draws import check_seed
from jaxpea.equilibrium.economy import resolve_parameters
from jaxpea.equilibrium.linearization import check_model
from jaxpea.equilibrium.model import Model
from jaxpea.errors import InputError, Status, warn
from jaxpea.progress import progress_bar
from jaxpea.solver.measures import Measures, Wanted
from jaxpea.solver.method import Choices
from jaxpea.solver.plan import INACCURATE
from jaxpea.solver.storage import is_described

if TYPE_CHECKING:
    import pandas as pd

_WAITING, _TRIED, _RETRIED = range(3)
# The other failures are facts about the model, which no start can change.
_WORTH_A_RETRY = Status.PERIOD_UNSOLVED, Status.DIVERGED, Status.ITERATION_LIMIT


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
        retry: approach each failed point again, by a homotopy from the nearest solved one.
        chunk: the points that are solved and stored at a time.
        progress: by default, a bar is shown in a terminal or a notebook.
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
    workers = Workers(job, settings, choices, chunk)
    header = [*design.labels, *design.selection.names, "converged", "retried", *OUTCOMES]
    header += workers.layout.labels
    for name in {name for name in header if header.count(name) > 1}:
        raise InputError(f"The results would have two columns named '{name}'. Rename one.")
    run = _Run(workers, design, progress if jax.process_index() == 0 else False)
    if out is not None:
        texts = statistics if isinstance(statistics, Mapping) else {}
        stated = {
            name: list(workers.layout.shape[name]) if callable(source) else texts.get(name, name)
            for name, source in zip(*job.measures, strict=True)
        }
        run.resume(Path(out), identify(job, settings, choices, design, stated))
        if any(map(callable, job.measures.sources)) or not all(map(is_described, options.values())):
            run.check_users_code(Path(out))
    run.solve("Solving", _TRIED, np.flatnonzero(run.stages == _WAITING))
    if retry:
        run.retry(np.asarray(design.selection.out_of(resolve_parameters(structure, settings))))
    return run.table()


class _Run:
    """Every host holds the same results and takes the same steps. The first one keeps the files."""

    def __init__(self, workers: Workers, design: Design, progress: bool | None) -> None:
        self._workers, self._design, self._progress = workers, design, progress
        self._store: Store | None = None
        self.stages = np.full(len(design.values), _WAITING, np.int32)
        self._results = np.full((len(self.stages), len(OUTCOMES) + workers.layout.size), np.nan)

    def resume(self, folder: Path, identity: dict[str, Any]) -> None:
        refusal = None
        if jax.process_index() == 0:
            try:
                self._store = Store(folder, identity)
                self._store.read(self.stages, self._results)
            except (InputError, OSError) as error:
                refusal = error
        refused, self.stages, self._results = from_first_host(
            (np.int32(refusal is not None), self.stages, self._results)
        )
        if refused:
            raise refusal or InputError(f"{folder}: the first process refused it, and says why.")

    def check_users_code(self, folder: Path) -> None:
        """Code cannot be compared with what is stored, but what it gives at one point can."""
        for rows, results in self._workers.solve(self._solved()[-1:], self._design.values):
            stored, first = self._results[rows], len(OUTCOMES)
            if not (
                np.allclose(results[:, first:], stored[:, first:], 1e-4, 1e-10, equal_nan=True)
                and np.allclose(10 ** results[:, 2], 10 ** stored[:, 2], 0.1, 1e-12)
            ):
                raise InputError(
                    f"{folder}: its results differ from what your functions now give. Nothing was "
                    "changed. Choose another folder."
                )

    def _solved(self) -> np.ndarray:
        return np.flatnonzero((self.stages == _TRIED) & (self._results[:, 0] == Status.CONVERGED))

    def solve(
        self, description: str, stage: int, rows: np.ndarray, origins: np.ndarray | None = None
    ) -> None:
        with progress_bar(description, len(rows), self._progress) as advance:
            for done, results in self._workers.solve(rows, self._design.values, origins):
                if self._store:
                    self._store.write(stage, done, results)
                self.stages[done], self._results[done] = stage, results
                advance(len(done))

    def retry(self, default: np.ndarray) -> None:
        failed = (self.stages == _TRIED) & np.isin(self._results[:, 0], _WORTH_A_RETRY)
        if not len(rows := np.flatnonzero(failed)):
            return
        from scipy.spatial import KDTree

        values = self._design.values
        solved = values[self._solved()] if len(self._solved()) else default[None]
        unit = values[np.isfinite(values).all(axis=1)].std(axis=0) + 1e-100
        nearest = KDTree(solved / unit).query(values[rows] / unit)[1]
        self.solve("Retrying by homotopy", _RETRIED, rows, solved[nearest])

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        design, (status, iterations, *numbers) = self._design, self._results.T
        names = np.array([member.name.lower() for member in Status], object)
        table = pd.DataFrame(
            design.labels
            | dict(zip(design.selection.names, design.values.T, strict=True))
            | {
                "converged": status == Status.CONVERGED,
                "status": names[status.astype(int)],
                "retried": self.stages == _RETRIED,
                "iterations": iterations.astype(int),
            }
            | dict(zip(OUTCOMES[2:] + self._workers.layout.labels, numbers, strict=True))
        )
        if self._store:
            self._store.finish(list(table.columns), table.itertuples(index=False, name=None))
        if poor := int(np.sum(numbers[0] > INACCURATE)):
            warn(
                f"{poor} of {len(table)} points converged with a mean error above 1e{INACCURATE}. "
                "See the column log10_mean_error, and try a higher degree."
            )
        return table
