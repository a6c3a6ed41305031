"""A run on disk: what it is, in posterior.json, and its arrays in archives that are kept whole."""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxpea.errors import InputError, listing
from jaxpea.storage.files import atomically

FORMAT, VERSION = "jaxpea posterior", 1
_MANIFEST = "posterior.json"
# A longer value, such as a hash, would tell a reader nothing.
_LONGEST_SHOWN = 24


class Store:
    """Opening refuses a folder that holds anything else, and writes nothing to it."""

    def __init__(self, folder: str | os.PathLike[str], identity: Mapping[str, Any]) -> None:
        self.folder = Path(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise self.refusal("it is a file, not a folder")
        if (self.folder / _MANIFEST).exists():
            self.require_same(self._identity(), identity)
            return
        # Hidden files are the system's, or what a kill left of the manifest.
        if others := sorted(path.name for path in self.folder.glob("[!.]*")):
            raise self.refusal(f"it holds files of no known posterior ({listing(others, 3)})")
        text = json.dumps(dict(format=FORMAT, version=VERSION, identity=dict(identity)), indent=1)
        with self._writing():
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomically(self.folder / _MANIFEST) as file:
                file.write(text.encode())

    def keep(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Write NAME.npz. The sampler's own is called `chains`."""
        plain: dict[str, Any] = {key: np.asarray(array) for key, array in arrays.items()}
        if pickled := [key for key, array in plain.items() if array.dtype.hasobject]:
            raise TypeError(f"Only arrays of numbers or text are stored, not {listing(pickled)}.")
        with self._writing(), atomically(self.folder / f"{name}.npz") as file:
            np.savez(file, **plain)

    def kept(self, name: str) -> dict[str, np.ndarray] | None:
        try:
            with (self.folder / f"{name}.npz").open("rb") as file:
                try:
                    with np.lib.npyio.NpzFile(file) as archive:
                        return {key: np.asarray(archive[key]) for key in archive.files}
                except (zipfile.BadZipFile, EOFError, OSError, RuntimeError, ValueError):
                    raise self.damaged(name) from None
        except FileNotFoundError:
            return None

    def tidy(self) -> None:
        for left_by_a_kill in self.folder.glob(f".{'[0-9a-f]' * 32}.partial"):
            with contextlib.suppress(OSError):
                left_by_a_kill.unlink()

    def require_same(self, theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> None:
        if differences := list(_differences(theirs, json.loads(json.dumps(dict(ours))))):
            raise self.refusal(f"it holds another run, which differs in {listing(differences, 6)}")

    def refusal(self, cause: str) -> InputError:
        return InputError(f"{self.folder}: {cause}. Nothing was changed. Choose another folder.")

    def damaged(self, name: str) -> InputError:
        return InputError(
            f"{self.folder}: its {name}.npz is damaged. Nothing was changed. Restore that file "
            "from a copy, or choose another folder."
        )

    def _identity(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.folder / _MANIFEST).read_bytes())
        except ValueError:
            manifest = None
        if isinstance(manifest, dict) and manifest.get("format") == FORMAT:
            version, identity = manifest.get("version"), manifest.get("identity")
            if isinstance(version, int) and version > VERSION:
                raise self.refusal(
                    f"a newer jaxpea wrote it, in format {version}, and this one reads formats up "
                    f"to {VERSION}"
                )
            if version == VERSION and isinstance(identity, dict):
                return identity
        raise self.refusal(f"its {_MANIFEST} is damaged, or not jaxpea's")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = "Stored draws are kept: once the folder can be written, run it again"
            raise OSError(error.errno, f"{error.strerror}. {advice}", error.filename) from None


def _differences(theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> Iterator[str]:
    for key in {**ours, **theirs}:
        there, here = theirs.get(key), ours.get(key)
        if isinstance(there, dict) and isinstance(here, dict):
            yield from (f"{key}: {inner}" for inner in _differences(there, here))
            continue
        # As text, NaN equals itself.
        there, here = (json.dumps(value, sort_keys=True) for value in (there, here))
        if there != here:
            is_short = max(len(there), len(here)) <= _LONGEST_SHOWN
            yield f"{key} ({there} there, {here} here)" if is_short else key
