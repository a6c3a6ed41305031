"""Whatever is given as data, or else a model's own `datafile`, as a table."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.data.observation import Observation
from jaxpea.data.table import Table, read_table
from jaxpea.errors import InputError, listing
from jaxpea.reporting.entries import entry_names
from jaxpea.runtime import is_traced

_EXTENSIONS = ".m", ".mat", ".csv", ".xls", ".xlsx"


def open_data(
    file: Observation,
    data: Any,
    sheet: str | None,
    names: list[str],
    headers: Mapping[str, str],
    labels: tuple[str, ...],
) -> tuple[Table, dict[int, Array]]:
    """Also returns the traced series by column. In the table, zeros stand for them."""
    if file.fault:
        raise InputError(file.fault)
    wanted = [*(names or labels), *headers.values()]
    data = _datafile(file) if data is None else data
    if isinstance(data, str | os.PathLike):
        return _from_file(file, Path(data), sheet, wanted), {}
    data = _as_columns(data, names or list(headers), headers)
    if not isinstance(data, Mapping):
        return read_table(data, wanted), {}
    data = _by_entry(data, wanted)
    traced = {i: x for i, x in enumerate(data.values()) if is_traced(x)}
    known = {name: np.zeros(x.shape) if is_traced(x) else x for name, x in data.items()}
    return read_table(known, wanted), traced


def _datafile(file: Observation) -> Path:
    if not file.datafile:
        raise InputError(
            "There are no data. Give them in `data` or with --data, or name a `datafile` in the "
            "`estimation` command of a .mod file."
        )
    found = _candidates(file)
    if not found:
        raise InputError(
            f"{file.command}: the datafile '{file.datafile}' is not in {file.folder}. Put it "
            "there, or give the data in `data` or with --data."
        )
    if len(found) > 1:
        raise InputError(
            f"{file.command}: the datafile could be {listing(x.name for x in found)}. Write its "
            "extension, in quotes."
        )
    return found[0]


def _candidates(file: Observation) -> list[Path]:
    """The extension may be left out, and a file from Windows may be spelt in another case."""
    if not file.datafile:
        return []
    path = Path(file.folder, file.datafile.replace("\\", "/"))
    has_extension = path.suffix.lower() in _EXTENSIONS
    spellings = [path.name] if has_extension else [path.name + x for x in _EXTENSIONS]
    try:
        files = sorted(x for x in path.parent.iterdir() if x.is_file())
    except OSError:
        return []
    return (
        [x for x in files if x.name in spellings]
        or [x for x in files if x.name.lower() in map(str.lower, spellings)]
        or [x for x in files if x.name == path.name]
    )


def _from_file(file: Observation, path: Path, sheet: str | None, wanted: list[str]) -> Table:
    if path.suffix.lower() in (".m", ".mat"):
        # The MATLAB interpreter takes long to import.
        from jaxpea.dynare.datafile import read_series

        # A script in `data/` often names its files as they are seen from the folder above.
        series = read_series(path, wanted, [Path(file.folder), path.absolute().parent.parent])
        return dataclasses.replace(read_table(series, wanted), source=str(path))
    # The sheet and the range describe the file's own workbook, and no other.
    if not any(path.resolve() == own.resolve() for own in _candidates(file)):
        return read_table(path, wanted, sheet)
    return read_table(path, wanted, sheet or file.xls_sheet or None, file.xls_range)


def _as_columns(data: Any, names: list[str], headers: Mapping[str, str]) -> Any:
    if not isinstance(data, np.ndarray | jnp.ndarray | list | tuple):
        return data
    if fields := getattr(getattr(data, "dtype", None), "names", None):
        return {name: data[name] for name in fields}  # pyright: ignore[reportArgumentType, reportCallIssue]
    array = jnp.asarray(data) if is_traced(data) else np.asanyarray(data, object)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[1] != len(names):
        raise InputError(
            f"An array of data needs a row for each period, and `observables` must name its "
            f"columns. It has shape {array.shape}, and the names are: {listing(names) or 'none'}."
        )
    return {headers.get(name, name): array[:, i] for i, name in enumerate(names)}


def _by_entry(data: Mapping[Any, Any], wanted: list[str]) -> dict[Any, Any]:
    """A simulation holds an array variable `k` whole, and its observables are `k[0]`, `k[1]`."""
    columns = {}
    for name, series in data.items():
        series = jnp.asarray(series) if is_traced(series) else series
        shape = getattr(series, "shape", ())[1:]
        if not shape or name in wanted or hasattr(series, "iloc"):
            columns[name] = series
            continue
        series = series if is_traced(series) else np.asarray(series)
        entries = series.reshape(len(series), -1).T
        columns |= dict(zip(entry_names(name, shape), entries, strict=True))
    return columns
