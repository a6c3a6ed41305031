"""The series in a .mat file, or those that a .m script leaves behind."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import numpy as np

from jaxpea.dynare.formulas import Unknowable
from jaxpea.dynare.matlab.expressions import FAILURES
from jaxpea.dynare.matlab.folders import Folders
from jaxpea.dynare.matlab.library.data import read_saved
from jaxpea.dynare.matlab.machine import Machine
from jaxpea.dynare.matlab.statements import Leave
from jaxpea.dynare.matlab.values import Unknown, Value, numbers_of, texts_of
from jaxpea.dynare.source import Place
from jaxpea.errors import InputError, listing


def read_series(
    path: Path, wanted: Collection[str], folders: Iterable[Path]
) -> dict[str, np.ndarray]:
    """The vectors as long as the `wanted` ones. A script may also load files from `folders`."""
    values = variables_in(path, folders)
    if {"DATA__", "NAMES__"} <= values.keys():
        values = _of_dseries(path, values)
    spelt = {name.casefold(): name for name in values}
    found = [x if x in values else spelt[x.casefold()] for x in wanted if x.casefold() in spelt]
    vectors = {
        name: numbers_of(x).astype(float).ravel()
        for name, x in values.items()
        if isinstance(x, np.ndarray) and min(x.shape) == 1
    }
    for name in found:
        if isinstance(value := values[name], Unknown):
            raise _unreadable(value.reason)
    lengths = {name: len(vectors[name]) for name in found if name in vectors}
    # A script's counters and constants may bear the names of variables that are not observed.
    lengths = {name: x for name, x in lengths.items() if x > 1} or lengths
    if len(set(lengths.values())) > 1:
        sizes = listing(f"'{name}' {x}" for name, x in lengths.items())
        raise InputError(f"{path}: the series differ in length: {sizes}. Pad them with NaN.")
    length = max(lengths.values() or map(len, vectors.values()), default=0)
    if not length:
        raise InputError(
            f"{path}: it holds no series. Each of {listing(wanted)} must be a vector of that name."
        )
    return {name: x for name, x in vectors.items() if len(x) == length}


def variables_in(path: Path, folders: Iterable[Path]) -> Mapping[str, Value]:
    machine = Machine(Folders(path.parent, {}), Place(path.name, 1))
    machine.folders.add([folder.absolute() for folder in folders], at_end=True)
    try:
        with np.errstate(all="ignore"):
            if path.suffix.lower() == ".mat":
                saved = read_saved(machine, path)
                return saved if isinstance(saved, dict) else {}
            machine.script(machine.folders.code_at(path))
    except Leave as leave:
        raise leave.refusal() from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    except FAILURES as error:
        raise _unreadable(machine.failed(error).reason) from None
    scope = machine.memory.scopes[0]
    variables = {name: machine.memory.get(name) for name in [*scope.variables, *scope.shared]}
    if scope.anything and not any(isinstance(x, np.ndarray) for x in variables.values()):
        raise _unreadable(scope.anything.reason)
    return variables


def _unreadable(reason: str) -> InputError:
    cause = reason.partition(" The model may depend")[0]
    return InputError(f"{cause} The data depend on it: mend it, or save them as a .csv file.")


def _of_dseries(path: Path, values: Mapping[str, Value]) -> dict[str, Value]:
    """Dynare saves a `dseries` as one matrix and the names of its columns."""
    try:
        return dict(zip(texts_of(values["NAMES__"]), values["DATA__"].T[..., None], strict=True))
    except (Unknowable, AttributeError, ValueError):
        raise InputError(f"{path}: NAMES__ does not name the columns of DATA__.") from None
