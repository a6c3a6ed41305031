"""Folders, and data in .mat and text files."""

import functools
import os
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxpea.data.text import read_text
from jaxpea.dynare.formulas import Unknowable
from jaxpea.dynare.matlab.expressions import FAILURES
from jaxpea.dynare.matlab.machine import Machine
from jaxpea.dynare.matlab.registry import built_in
from jaxpea.dynare.matlab.values import (
    Array,
    Cell,
    Unknown,
    Value,
    each,
    scalar,
    solid,
    text_of,
)

_LARGEST_MAT = 2**28
_COMPRESSED, _HEADER = 15, 128
_WRITERS = "dlmwrite csvwrite xlswrite websave", "writematrix writetable urlwrite copyfile movefile"


@built_in("addpath")
def _addpath(m: Machine, *texts: str) -> None:
    names = [x for text in texts if not text.startswith("-") for x in text.split(os.pathsep)]
    m.budget.spend(100 * len(names))
    m.folders.add([*map(m.folders.named, names)], at_end="-end" in texts)


@built_in("genpath")
def _genpath(m: Machine, folder: str) -> str:
    m.budget.spend(100 * len(found := m.folders.below(folder)))
    return os.pathsep.join(found)


@built_in("cd chdir", takes_unknown=True)
def _cd(m: Machine, name: Value = ".") -> str:
    m.require_certain()
    before = m.folders.current
    if isinstance(name, Unknown):
        m.lose_everything(name)
    m.budget.spend(300)
    m.folders.enter(m.folders.named(text_of(name)))
    return str(before)


built_in("pwd")(lambda m: str(m.folders.current))
built_in("filesep")(lambda m: "/")
built_in("fullfile")(lambda m, *parts: "/".join(filter(None, map(text_of, parts))))
built_in("isfile")(lambda m, name: scalar(m.folders.find(name) is not None))


@built_in("fileparts")
def _fileparts(m: Machine, path: str) -> list[str]:
    folder, name = os.path.split(path.replace("\\", "/"))
    return [folder, *os.path.splitext(name)]


@built_in("mfilename")
def _mfilename(m: Machine, form: str = "") -> str:
    path = m.folders.find(m.budget.place.file) or m.folders.named(m.budget.place.file)
    return str(path.with_suffix("")) if form else path.stem


@built_in("save", takes_unknown=True)
def _save(m: Machine, *words: Value) -> None:
    m.require_certain()
    options = [x for x in map(text_of, words) if x.startswith("-")]
    file, *names = (x for x in map(text_of, words) if x not in options)
    path = m.folders.named(file if Path(file).suffix else f"{file}.mat")
    saved: Value = {x: m.memory.get(x) for x in names or m.memory.scopes[-1].variables}
    if "-struct" in options:
        saved = m.memory.get(names[0])
    if {"-append", "-ascii", "-regexp"} & set(options) or any(x is None for x in saved.values()):
        saved = m.failed(Unknowable("this form of `save` is not supported"))
    m.folders.saved[path] = saved


def _not_written(position: int, m: Machine, *arguments: Value) -> None:
    """The file that this argument names would have changed, so what it holds is not to be read."""
    path = m.folders.named(text_of(arguments[position]))
    m.folders.saved[path] = m.failed(Unknowable("no file is written or fetched"))


for _position, _names in enumerate(_WRITERS):
    built_in(_names, takes_unknown=True)(functools.partial(_not_written, _position))


@built_in("load", counts=True, takes_unknown=True)
def _load(m: Machine, *words: Value, wanted: int) -> Value:
    try:
        file, *names = (x for x in map(text_of, words) if not x.startswith("-"))
        contents = _contents(m, file, names)
    except FAILURES as error:
        if not wanted:
            m.memory.lose_variables(m.failed(error))
        raise
    if wanted:
        return contents
    if not isinstance(contents, dict):
        contents = {re.sub(r"\W", "_", Path(file.replace("\\", "/")).stem): contents}
    for name, value in contents.items():
        m.memory.set(name, value)
    return None


def _contents(m: Machine, file: str, names: list[str]) -> Value:
    path = m.folders.find(f"{file}.mat") or m.folders.find(file)
    if path is None:
        raise Unknowable(f"the file '{file[:200]}' was not found")
    contents = solid(m.folders.saved[path]) if path in m.folders.saved else read_saved(m, path)
    if not names or not isinstance(contents, dict):
        return contents
    pattern = re.compile("|".join(re.escape(x).replace(r"\*", r"\w*") for x in names))
    return {name: x for name, x in contents.items() if pattern.fullmatch(name)}


def read_saved(m: Machine, path: Path) -> Value:
    m.budget.spend(path.stat().st_size / 1000 + 100)
    with path.open("rb") as file:
        start = file.read(_HEADER)
    if start.startswith(b"MATLAB 7.3"):
        raise Unknowable(f"{path.name} is in MATLAB's format 7.3. Save it with -v7")
    if start.startswith(b"MATLAB") or b"\0" in start[:4]:
        return _from_mat(m, path)
    text = read_text(path)
    if start.startswith(b"# Created by Octave"):
        return _from_octave(m, text)
    return _table(m, text.splitlines(), path.name)


def _table(m: Machine, lines: list[str], name: str, first: int = 1) -> Array:
    """A comma, a semicolon or blanks separate the numbers. `first` numbers the first line."""
    rows = []
    for count, line in enumerate(lines, first):
        if not (line := re.sub(r"%.*|^#\s.*", "", line).strip().rstrip(",;")):
            continue
        m.budget.spend(len(line) / 100)
        fields = line.split(";") if ";" in line else re.split(r"\s*,\s*|\s+", line)
        try:
            rows.append([float(x.strip().strip('"')) for x in fields])
        except ValueError:
            raise Unknowable(f"line {count} of {name} has a field that is not a number") from None
        if len(rows[-1]) != len(rows[0]):
            raise Unknowable(f"line {count} of {name} has another length than those before it")
    if not rows:
        raise Unknowable(f"{name} holds no numbers")
    return np.array(rows)


def _from_octave(m: Machine, text: str) -> dict[str, Value]:
    found = {}
    for part in re.split(r"(?m)^# name: ", text)[1:]:
        name, kind, *lines = part.splitlines()
        if kind.removeprefix("# type: ").removeprefix("global ") not in ("scalar", "matrix"):
            raise Unknowable(f"'{name}' is more than numbers, in Octave's format. Save it with -v7")
        found[name.strip()] = _table(m, lines, f"'{name}'")
    return found


def _from_mat(m: Machine, path: Path) -> dict[str, Value]:
    import scipy.io

    try:
        _check_size(path)
        contents = scipy.io.loadmat(path)
    except Unknowable:
        raise
    except Exception as error:  # SciPy has no one exception for a damaged file.
        raise Unknowable(f"{path.name} is damaged ({error})") from None
    return {name: _value(m, x) for name, x in contents.items() if not name.startswith("__")}


def _check_size(path: Path) -> None:
    """A small file can unpack to any size."""
    room = _LARGEST_MAT - path.stat().st_size
    data, at = path.read_bytes() if room > 0 else b"", _HEADER
    order = "little" if data[_HEADER - 2 : _HEADER] == b"IM" else "big"
    while room > 0 and data.startswith(b"MATLAB") and at + 8 <= len(data):
        kind, size = (int.from_bytes(data[i : i + 4], order) for i in (at, at + 4))
        if kind == _COMPRESSED:
            room -= len(zlib.decompressobj().decompress(data[at + 8 : at + 8 + size], room))
        at += 8 + size
    if room <= 0:
        raise Unknowable(f"{path.name} holds more than {_LARGEST_MAT // 2**20} MB")


def _value(m: Machine, x: Any) -> Value:
    m.budget.spend()
    if type(x) is np.ndarray and x.dtype.kind == "U":
        return Cell.column(map(str.rstrip, x.tolist()), "names") if x.size > 1 else "".join(x.flat)
    if type(x) is not np.ndarray or x.ndim != 2 or x.dtype.kind not in "biufOV":
        reason = Unknowable("an object, or a sparse, complex or three-dimensional array, is loaded")
        return Unknown(reason.at(m.budget.place))
    if fields := x.dtype.names:
        structs = Cell.column({k: _value(m, entry[k]) for k in fields} for entry in x.flat).items
        return structs.item() if x.size == 1 else Cell(structs.reshape(x.shape), "structs")
    if x.dtype == object:
        return Cell(each(lambda entry: _value(m, entry), x))
    m.budget.allow(x.size)
    m.budget.count(result := x.astype(float))
    return result


@built_in("csvread")
def _csvread(m: Machine, file: str, row: Value = None, column: Value = None) -> Array:
    if (path := m.folders.find(file)) is None or path in m.folders.saved:
        raise Unknowable(f"the file '{file[:200]}' was not found")
    top, left = (0 if x is None else m.numbers.whole(x) for x in (row, column))
    lines = read_text(path).splitlines()[top:]
    return _table(m, [line.split(",", left)[-1] for line in lines], path.name, top + 1)


built_in("dlmread readmatrix")(lambda m, file: _csvread(m, file))
