"""The stages of a sweep: the first attempt at every point, a homotopy, and the rest of the plan."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpea.batch.design import Design
from jaxpea.batch.devices import Workers, from_first_host, on_first_host, require_time
from jaxpea.batch.lanes import OUTCOMES, Approach, Job, row_of
from jaxpea.batch.store import RESULTS, SweepStore, name_of, predates_record
from jaxpea.equilibrium.economy import resolve_parameters
from jaxpea.equilibrium.linearization import compiled_economy
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.risk import risk_can_help
from jaxpea.errors import InputError, Status, warn
from jaxpea.reporting.progress import progress_bar
from jaxpea.runtime import deadline
from jaxpea.solver import following
from jaxpea.solver.method import Choices
from jaxpea.solver.plan import INACCURATE, can_do_without_first_order
from jaxpea.solver.run import Task, run
from jaxpea.solver.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_WAITING, _TRIED, _RETRIED, _PLANNED = range(4)
_STATUS, _ERROR = OUTCOMES.index("status"), OUTCOMES.index("log10_mean_error")
# Each batch of the last stage compiles anew, and visits all the points that are left.
_MOST_BATCHES = 8


class Stages:
    """Every host holds the same results and takes the same steps. The first one keeps the files."""

    def __init__(
        self,
        job: Job,
        layout: Layout,
        settings: Settings,
        given: Choices,
        design: Design,
        *,
        chunk: int | None,
        progress: bool | None,
    ) -> None:
        self._job, self._layout, self._settings, self._given = job, layout, settings, given
        self._design, self._chunk, self._progress = design, chunk, progress
        self._store: SweepStore | None = None
        self._led: list[str] = []
        self._stages = np.full(len(design.values), _WAITING, np.int32)
        self._results = np.full((len(self._stages), len(OUTCOMES) + layout.size), np.nan)
        self._central = self._task(_most_central(design.values))
        self._plan = self._central.plan()
        self._cold = self._workers(Approach(self._plan[0].choices))

    def resume(self, folder: Path, identity: dict[str, Any]) -> None:
        on_first_host(folder, lambda: self._open(SweepStore(folder, identity)))
        self._stages, self._results = from_first_host((self._stages, self._results))

    def check_users_code(self, folder: Path) -> None:
        """Code cannot be compared with what is stored, but what it gives at one point can."""
        if not len(rows := self._solved()[-1:]):
            return
        try:
            # In format 1, the first attempt was always the quick one.
            is_same = self._reproduces(self._first, rows) or (
                self._has_leader and self._reproduces(self._workers(Approach(self._given)), rows)
            )
        except deadline.TimeUp:
            # What is stored may be another function's, so none of it is reported.
            self._stages[:], self._results[:] = _WAITING, np.nan
            raise
        if not is_same:
            raise InputError(
                f"{folder}: its results differ from what your functions now give. Nothing was "
                "changed. Choose another folder."
            )

    def solve(self) -> None:
        if len(rows := np.flatnonzero(self._stages == _WAITING)):
            self._in_batch("Solving", _TRIED, self._first, rows)

    def retry_by_homotopy(self) -> None:
        if not len(rows := np.flatnonzero(self._due_a_homotopy())):
            return
        from scipy.spatial import KDTree

        values, solved = self._design.values, self._design.values[self._solved()]
        if not len(solved):
            defaults = resolve_parameters(self._job.structure, self._settings)
            solved = np.asarray(self._design.selection.out_of(defaults))[None]
        unit = _units(values)
        nearest = KDTree(solved / unit).query(values[rows] / unit)[1]
        self._in_batch("Retrying by homotopy", _RETRIED, self._cold, rows, solved[nearest])

    def retry_by_plan(self) -> None:
        """Give the later attempts to the points at which a single solve would make them."""
        if len(self._plan) == 1:
            return
        left = np.flatnonzero(from_first_host(self._unfinished()))
        with progress_bar(
            "Trying other methods", len(left), len(left) > 0 and self._progress
        ) as advance:
            while len(left):
                row, left = left[0], left[1:]
                leader, led = _in_time(self._task(row)), ""
                leads = following.leads(leader, self._plan[0].choices)
                is_new = (
                    len(self._led) < _MOST_BATCHES and name_of(leader._choices) not in self._led
                )
                if len(left) and from_first_host(np.bool_(leads and is_new)):
                    self._led.append(led := name_of(leader._choices))
                    done = self._following(leader, left)
                    advance(len(done))
                    left = np.setdiff1d(left, done)
                # The leader is stored last, so that on resuming it leads those that are left.
                self._record_alone(row, leader, led)
                advance(1)

    def table(self) -> "pd.DataFrame":
        table = self._frame(self._stages == _WAITING)
        if self._store:
            self._store.finish(list(table.columns), table.itertuples(index=False, name=None))
        _warn_of_errors(table)
        return table

    def table_so_far(self, *, retry: bool) -> "pd.DataFrame":
        """A failure that a later stage might mend says nothing of the model, and is not shown."""
        is_open = self._stages == _WAITING
        if retry:
            is_open |= self._due_a_homotopy() | (len(self._plan) > 1 and self._unsolved())
        table = self._frame(is_open)
        _warn_of_errors(table)
        return table

    def _open(self, store: SweepStore) -> None:
        self._store, self._led = store, store.read(self._stages, self._results)
        if predates_record(store.folder, RESULTS):
            table = self._frame(is_open := self._stages == _WAITING)
            rows = table.itertuples(index=False, name=None)
            store.recognise_results(list(table.columns), rows, ~is_open)
        store.claim_files()

    def _frame(self, is_open: np.ndarray) -> "pd.DataFrame":
        import pandas as pd

        design, (status, iterations, *numbers) = self._design, self._results.T
        status = np.where(is_open, Status.TIME_LIMIT, status)
        names = np.array([member.name.lower() for member in Status], object)
        return pd.DataFrame(
            design.labels
            | dict(zip(design.selection.names, design.values.T, strict=True))
            | {
                "converged": status == Status.CONVERGED,
                "status": names[status.astype(int)],
                "retried": self._stages >= _RETRIED,
                "iterations": np.nan_to_num(iterations).astype(int),
            }
            | dict(zip(OUTCOMES[2:] + self._layout.labels, numbers, strict=True))
        )

    @property
    def _has_leader(self) -> bool:
        return following.needs_leader(self._plan)

    @functools.cached_property
    def _first_leader(self) -> Solution | None:
        if not self._has_leader:
            return None
        leader = _in_time(self._central)
        return leader if from_first_host(np.bool_(leader._surely_converged)) else None

    @property
    def _first(self) -> Workers:
        leader = self._first_leader
        return self._cold if leader is None else self._workers(Approach(leader._choices, leader))

    def _workers(self, approach: Approach) -> Workers:
        return Workers(self._job, self._layout, self._settings, approach, self._chunk)

    def _task(self, row: int) -> Task:
        return self._job.task(self._settings, self._given, self._design.values[row])

    def _solved(self) -> np.ndarray:
        return np.flatnonzero(
            (self._stages == _TRIED) & (self._results[:, _STATUS] == Status.CONVERGED)
        )

    def _record(self, stage: int, rows: np.ndarray, results: np.ndarray, led: str = "") -> None:
        if self._store and len(rows):
            self._store.write(stage, rows, results, led)
        self._stages[rows], self._results[rows] = stage, results

    def _in_batch(
        self,
        description: str,
        stage: int,
        workers: Workers,
        rows: np.ndarray,
        origins: np.ndarray | None = None,
    ) -> None:
        with progress_bar(description, len(rows), self._progress) as advance:
            for done, results in workers.solve(rows, self._design.values, origins):
                self._record(stage, done, results)
                advance(len(done))

    def _reproduces(self, workers: Workers, rows: np.ndarray) -> bool:
        ((_, results),) = workers.solve(rows, self._design.values)
        stored, first = self._results[rows], len(OUTCOMES)
        return np.allclose(
            results[:, first:], stored[:, first:], 1e-4, 1e-10, equal_nan=True
        ) and np.allclose(10 ** results[:, _ERROR], 10 ** stored[:, _ERROR], 0.1, 1e-12)

    def _due_a_homotopy(self) -> np.ndarray:
        failed = (self._stages == _TRIED) & np.isin(
            self._results[:, _STATUS], following.OF_THE_METHOD
        )
        # A point that followed a leader has had a start already.
        return failed & (not self._has_leader)

    def _unsolved(self) -> np.ndarray:
        """The failures after which a single solve would make another attempt."""
        status, waiting = self._results[:, _STATUS], self._stages < _PLANNED
        unsolved = waiting & following.may_be_mended(status)
        # A single solve goes without the first order exactly where risk can help.
        if can_do_without_first_order(self._job.structure, self._plan):
            for row in np.flatnonzero(waiting & np.isin(status, following.NO_FIRST_ORDER)):
                unsolved[row] = self._risk_can_help(row)
        return unsolved

    def _unfinished(self) -> np.ndarray:
        status, error = self._results[:, _STATUS], self._results[:, _ERROR]
        waiting, converged = self._stages < _PLANNED, status == Status.CONVERGED
        inaccurate = waiting & (error > following.good_enough(self._plan))
        if inaccurate.any():
            inaccurate &= error > following.good_enough(self._plan, self._first_leader)
        unfinished = inaccurate | self._unsolved()
        if self._has_leader:
            for row in np.flatnonzero(waiting & converged & ~unfinished):
                unfinished[row] = not self._risk_can_help(row)
        return unfinished

    def _risk_can_help(self, row: Any) -> bool:
        return risk_can_help(compiled_economy(self._job.structure, self._task(row).settings))

    def _record_alone(self, row: Any, solution: Solution, led: str) -> None:
        results = np.asarray(row_of(self._job, self._layout, solution))
        # A homotopy can reach a point that the plan does not.
        reached = self._stages[row] == _RETRIED and self._results[row, _STATUS] == Status.CONVERGED
        if reached and not solution._surely_converged:
            results = self._results[row]
        self._record(_PLANNED, np.array([row]), from_first_host(results)[None], led)

    def _following(self, leader: Solution, rows: np.ndarray) -> np.ndarray:
        """Those of the rows that the leader's method solves well enough, and better than before."""
        rows = np.array([row for row in rows if self._risk_can_help(row)], int)
        limit, done = from_first_host(np.float64(following.good_enough(self._plan, leader))), []
        workers = self._workers(Approach(leader._choices, leader))
        for part, results in workers.solve(rows, self._design.values):
            good = results[:, _ERROR] <= np.fmin(limit, self._results[part, _ERROR])
            self._record(_PLANNED, part[good], results[good])
            done.extend(part[good])
        return np.array(done, int)


def _in_time(task: Task) -> Solution:
    """A solve that the time limit may have cut short is dropped."""
    require_time()
    solution = run(task)
    require_time()
    return solution


def _warn_of_errors(table: "pd.DataFrame") -> None:
    if poor := int(np.sum(table["log10_mean_error"] > INACCURATE)):
        warn(
            f"{poor} of {len(table)} points converged with a mean error above 1e{INACCURATE}. "
            "See the column log10_mean_error, and try a richer ψ."
        )


def _units(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values).all(axis=1)].std(axis=0) + 1e-100


def _most_central(values: np.ndarray) -> int:
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    if not len(rows):
        return 0
    gaps = (values[rows] - np.median(values[rows], axis=0)) / _units(values)
    return int(rows[np.argmin(np.sum(gaps**2, axis=1))])
