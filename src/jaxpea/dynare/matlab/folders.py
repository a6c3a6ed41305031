"""The files that MATLAB code can reach: the model's folder, and the paths that the code names."""

import contextlib
import os
from pathlib import Path

from jaxpea.data.text import read_text
from jaxpea.dynare.matlab.cleaning import lines_of
from jaxpea.dynare.matlab.syntax import Code, parse
from jaxpea.dynare.matlab.values import Value
from jaxpea.dynare.source import Place

_MOST_FOLDERS = 500


class Folders:
    """Nothing is written. What the code would save is kept in `saved`, for a later `load`."""

    def __init__(self, folder: Path, read: dict[Path, Code]) -> None:
        """`read` keeps the code, so that a second reading of the model sees the same."""
        self.current = folder.absolute()
        self.added: list[Path] = []
        self.saved: dict[Path, Value] = {}
        self._read = read
        self._codes: dict[str, Code | None] = {}

    def named(self, text: str) -> Path:
        return Path(os.path.normpath(self.current / text.replace("\\", "/")))

    def enter(self, folder: Path) -> None:
        self.current = folder
        self._codes.clear()

    def add(self, folders: list[Path], *, at_end: bool) -> None:
        ordered = self.added + folders if at_end else folders + self.added
        self.added = [x for x in dict.fromkeys(ordered) if os.path.isdir(x)][:_MOST_FOLDERS]
        self._codes.clear()

    def below(self, text: str) -> list[str]:
        """The folder and those within it, as `genpath` gives them."""
        found = []
        for folder, inner, _ in os.walk(self.named(text)):
            inner[:] = sorted(x for x in inner if x[0] not in ".@+" and x != "private")
            found.append(folder)
            if len(found) == _MOST_FOLDERS:
                break
        return found

    def find(self, name: str) -> Path | None:
        """Files from Windows may be spelt in another case."""
        paths = [self.named(str(x / name)) for x in (self.current, *self.added)]
        if saved := next((x for x in paths if x in self.saved), None):
            return saved
        files = (x for spelt in (paths, map(_in_any_case, paths)) for x in spelt)
        return next(filter(os.path.isfile, files), None)

    def code(self, name: str) -> Code | None:
        """A function or a script. As in MATLAB, the case of its name counts."""
        if name not in self._codes:
            paths = (self.named(str(x / f"{name}.m")) for x in (self.current, *self.added))
            path = next(filter(os.path.isfile, paths), None)
            self._codes[name] = path and self.code_at(path)
        return self._codes[name]

    def code_at(self, path: Path) -> Code:
        if path not in self._read:
            lines = list(lines_of(read_text(path)))
            self._read[path] = parse(lines, lambda row: Place(path.name, row + 1))
        return self._read[path]


def _in_any_case(path: Path) -> Path:
    with contextlib.suppress(OSError, ValueError):
        return next((x for x in path.parent.iterdir() if x.name.lower() == path.name.lower()), path)
    return path
