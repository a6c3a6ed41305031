"""All that a file says about its estimation, as it stands at the command that reads the data."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxpea.data.observation import Observation
from jaxpea.dynare import notice, sequel
from jaxpea.dynare.command import Command
from jaxpea.dynare.estimation_options import ESTIMATING
from jaxpea.dynare.final_values import FinalValues
from jaxpea.dynare.mode_file import read_mode
from jaxpea.dynare.observation import read_observation
from jaxpea.dynare.script import Script
from jaxpea.dynare.workspace import Overrides
from jaxpea.errors import InputError, listing


class Estimated(NamedTuple):
    """A row of `estimated_params`. An empty field is None."""

    initial: float | None
    low: float | None
    high: float | None
    prior: str | None
    prior_parameters: tuple[float | None, ...]


class Estimating:
    """`changed` names the values that differ by then from those of the `first` solving command.

    Where the command is one that estimates, the file's assignments `run_once`.
    """

    def __init__(self, first: Script, overrides: Overrides, parameters: Collection[str]) -> None:
        try:
            script = sequel.run_on(first, overrides)
            self.observation, notes = read_observation(script, parameters)
        except InputError as error:
            script, notes = first, [f"Cannot be estimated: {error}"]
            self.observation = Observation(tuple(first.file.declared.varobs), fault=str(error))
        default, command, rows = FinalValues.default, Command.of(script), script.estimated
        self.changed = tuple(sequel.changed(first, script))
        self.notes = notes + notice.on_the_estimation(script, self.changed)
        self.command = command.estimation() if command else None
        self.run_once = script.command in ESTIMATING
        self.errors = {name: default(x) for name, x in script.shocks.measurement_errors.items()}
        self.rows = {
            name: Estimated(
                default(row.initial),
                default(row.bounds[0]),
                default(row.bounds[1]),
                row.prior,
                tuple(map(default, row.prior_parameters)),
            )
            for name, row in rows.items()
        }
        takes_means = self.run_once and not script.uses_calibration
        starts = {n: default(row.start if takes_means else row.initial) for n, row in rows.items()}
        self._initial = {name: x for name, x in starts.items() if x is not None}
        self._faults = {name: row.fault for name, row in rows.items()}
        self._faults |= _overwritten(script) if self.run_once else {}
        self._shocks = script.file.declared.names("shock")

    def starts(self, free: Collection[str], changes: Mapping[str, Any]) -> dict[str, Any]:
        """Of those `free` parameters for which the file or the user's `changes` give one."""
        for fault in filter(None, map(self._faults.get, free)):
            raise InputError(fault)
        initial, command = dict(self._initial), self.command
        if command and command.mode_file and self.rows.keys() & ({*free} - {*changes}):
            mode = read_mode(Path(command.mode_file), command.place, self.rows, self._shocks)
            missing = [x for x in self.rows if x in free and x not in mode and x not in changes]
            if missing and not command.searches:
                raise InputError(
                    f"{command.place}: the mode_file has no value of {listing(missing)}, and "
                    "mode_compute=0 takes it for the mode. Remove one of the two options."
                )
            initial |= mode
        return {name: x for name, x in initial.items() if name in free} | dict(changes)


def _overwritten(script: Script) -> dict[str, str]:
    """Dynare's likelihood does not depend on an estimate that the steady state's code replaces."""
    assigned = script.steady_states.closed_form.assigned
    return {
        name: f"{x.value.place}: the steady state's code assigns '{name}', which would replace "
        "each of its estimates. Remove this assignment, or its row of `estimated_params`."
        for name, x in script.workspace.parameters().items()
        if name in script.estimated and x in assigned
    }
