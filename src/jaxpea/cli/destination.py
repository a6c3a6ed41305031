"""Where `--out` puts a command's tables, solution and figures."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jaxpea as pea
from jaxpea.cli import figures, runtime
from jaxpea.errors import warn
from jaxpea.reporting.spreadsheets import write_csv
from jaxpea.storage import inputs
from jaxpea.storage.folder import Folder

SOLUTION = "solution.npz"


class Destination:
    """A command claims each of its files before it begins to work, and can write no other."""

    def __init__(self, path: Path, kind: figures.Kind) -> None:
        self.path, self.folder, self._kind = path, Folder(path), kind

    def claim(self, files: Iterable[str], drawn: Iterable[str]) -> None:
        """`drawn` are the names of figures, without an ending. Also makes the folder."""
        # Until `new` is made, `new/../results` seems to hold nothing.
        self.path.mkdir(parents=True, exist_ok=True)
        self.folder.claim([*files, *self.files_of(drawn)])
        if not os.access(self.path, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(self.path))

    def files_of(self, drawn: Iterable[str]) -> list[str]:
        return [] if self._kind == figures.Kind.NONE else [f"{x}.{self._kind}" for x in drawn]

    def write_table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        with self.folder.writing(name) as path:
            write_csv(path, header, rows)

    def write_solution(self, solution: pea.Solution) -> None:
        with self.folder.writing(SOLUTION) as path:
            solution.save(path)

    def draw(self, drawings: figures.Drawings) -> None:
        if self._kind == figures.Kind.NONE:
            return
        with runtime.stage("Drawing the figures"):
            for name, drawing in zip(self.files_of(drawings), drawings.values(), strict=True):
                try:
                    with self.folder.writing(name) as path:
                        figures.save(path, self._kind, drawing)
                except OSError:
                    raise
                except Exception as error:
                    # The results are already written, so no figure is worth the command's failure.
                    cause = str(error).strip().partition("\n")[0] or type(error).__name__
                    warn(f"{name} was not drawn. {cause}", UserWarning)


@contextlib.contextmanager
def destination(path: Path | None, kind: figures.Kind) -> Iterator[Destination | None]:
    """Enter it before the model is read, so that every input is seen."""
    # A folder that is not there yet holds no input, and watching slows Python a little.
    with inputs.watched(is_on=path is not None and path.resolve().is_dir()):
        yield None if path is None else Destination(path, kind)
