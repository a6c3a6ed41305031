"""A model or its solution, at the values with which its file's own command filters the data."""

from collections.abc import Mapping
from typing import Any

from jaxpea.data.observation import Observation
from jaxpea.equilibrium.model import Model
from jaxpea.errors import listing, notify
from jaxpea.solver.solution import Solution
from jaxpea.solver.solve import solve


def for_the_files_data(solution: Solution, data: Any) -> Solution:
    """A file may change some values between its first solving command and its `estimation`.

    Its own data go with the later values, so the model is solved again. Other data go with the
    solution as it is.
    """
    later = solution._labels.observation.later if isinstance(solution, Solution) else None
    if later is None:
        return solution
    place, names = solution._labels.observation.command, listing(later.changed)
    if data is not None:
        notify(place, f"The file changes {names} before this command. The solution predates that.")
        return solution
    notify(place, f"Solved again, since the file changes {names} before this command.")
    economy = solution._economy
    values = economy.structure.parameters.view(economy.settings.values)
    chosen = {name: values[name] for name in later.chosen}
    return solve(later.model._as_estimated(), chosen, **solution._choices.options)


def for_smoothing(
    model: Model, changes: Mapping[str, Any]
) -> tuple[Model, dict[str, Any], Observation]:
    """A command that has a `mode_file`, or looks for no mode, is given its estimates.

    They are the values to solve at, but for the user's `changes` and the measurement errors, which
    go into the `Observation`.
    """
    model = model._as_estimated()
    command, file = model._estimation, model._observation
    if command is None or (command.searches and not command.mode_file):
        return model, dict(changes), file
    rows = getattr(model, "estimated_params", {})
    model, values, notes = model._before_search([x for x in rows if x not in changes], changes)
    if rows.keys() - changes.keys():
        source = "its `mode_file`" if command.mode_file else "its initial values"
        notify(command.place, " ".join([f"Took the command's estimates from {source}.", *notes]))
    own = model._structure.parameters.names
    errors = {x: values.pop(x) for x in rows if x in values and x not in own and x not in changes}
    return model, values, file.with_errors(errors)
