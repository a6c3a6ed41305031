"""Long work on disk: what it is, in a JSON manifest, and its arrays in archives kept whole."""

import abc
import contextlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from jaxpea.errors import InputError, listing
from jaxpea.storage.files import atomically, remove_partial_files
from jaxpea.storage.folder import Folder


class DamagedArchive(InputError):
    """An archive that is cut short, or whose checksums or entries are wrong."""


class Store(abc.ABC):
    """Opening refuses a folder that holds other work, and then writes nothing to it.

    Attributes:
        kind: names the manifest and the format.
        version: of the format. All earlier ones are read.
        archives: the files or folders that the manifest vouches for.
        files: what is written beside them, and replaced only while the record vouches for it.
    """

    kind: ClassVar[str]
    version: ClassVar[int]
    archives: ClassVar[tuple[str, ...]]
    files: ClassVar[tuple[str, ...]]

    def __init__(self, path: str | os.PathLike[str], description: Mapping[str, Any]) -> None:
        self.path, self.folder = Path(path), Folder(path)
        if self.path.exists() and not self.path.is_dir():
            raise self.refusal("it is a file, not a folder")
        manifest, form = f"{self.kind}.json", f"jaxpea {self.kind}"
        text = json.dumps(dict(format=form, version=self.version, **description), indent=1)
        if (self.path / manifest).exists():
            self.compare(self._read_manifest(manifest, form), json.loads(text))
            return
        unknown = [*self.archives, *(x for x in self.files if not self.folder.has_written(x))]
        if strays := [name for name in unknown if os.path.lexists(self.path / name)]:
            raise self.refusal(f"it holds files of no known {self.kind} ({listing(strays)})")
        self.claim_files()
        self.folder.claim([manifest], owner=self.kind)
        with self.writing(manifest) as partial, atomically(partial) as file:
            file.write(text.encode())

    @abc.abstractmethod
    def compare(self, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
        """Raise a refusal unless the two manifests describe the same work."""

    def claim_files(self) -> None:
        self.folder.claim(self.files, owner=self.kind)

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        with self._advising(), self.folder.writing(name) as partial:
            yield partial

    def keep(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Write NAME.npz."""
        plain: dict[str, Any] = {key: np.asarray(array) for key, array in arrays.items()}
        if pickled := [key for key, array in plain.items() if array.dtype.hasobject]:
            raise TypeError(f"Only arrays of numbers or text are stored, not {listing(pickled)}.")
        path = self.path / f"{name}.npz"
        with self._advising():
            path.parent.mkdir(exist_ok=True)
            with atomically(path) as file:
                np.savez(file, **plain)

    def kept(self, name: str) -> dict[str, np.ndarray] | None:
        try:
            file = (self.path / f"{name}.npz").open("rb")
        except FileNotFoundError:
            return None
        try:
            with file, np.lib.npyio.NpzFile(file) as archive:
                return {key: np.asarray(archive[key]) for key in archive.files}
        except (zipfile.BadZipFile, EOFError, OSError, RuntimeError, ValueError):
            raise self.damaged(name) from None

    def tidy(self) -> None:
        for folder in (self.path, *(self.path / name for name in self.archives)):
            remove_partial_files(folder)

    def refusal(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}. Nothing was changed. Choose another folder.")

    def damaged(self, name: str) -> DamagedArchive:
        return DamagedArchive(
            f"{self.path}: its {name}.npz is damaged. Nothing was changed. Restore that file "
            "from a copy, or choose another folder."
        )

    def _read_manifest(self, name: str, form: str) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / name).read_bytes())
        except ValueError:
            manifest = None
        if isinstance(manifest, dict) and manifest.get("format") == form:
            if (version := manifest.get("version")) in range(1, self.version + 1):
                return manifest
            if isinstance(version, int) and version > self.version:
                raise self.refusal(
                    f"a newer jaxpea wrote it, in format {version}, and this one reads formats up "
                    f"to {self.version}"
                )
        raise self.refusal(f"its {name} is damaged, or not jaxpea's")

    @contextlib.contextmanager
    def _advising(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = f"once the folder can be written, run the {self.kind} again"
            cause = f"{error.strerror}. Finished work is kept: {advice}"
            raise OSError(error.errno, cause, error.filename) from None
