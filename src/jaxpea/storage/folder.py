"""A folder of results, in which only what jaxpea itself wrote is ever replaced."""

import contextlib
import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxpea.errors import InputError, listing
from jaxpea.storage import inputs
from jaxpea.storage.files import replacing

RECORD = ".jaxpea-written"
_ANYONE = "results"


class Folder:
    """Its record has a line for each file that was written: a SHA-256, an owner and a name.

    A line is appended before its file is put in place, and none is removed. So the record holds
    wherever a command is killed, and when several write at once.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._record = self.path / RECORD
        self._claimed: dict[str, str] = {}

    def claim(self, names: Iterable[str], *, owner: str = _ANYONE) -> None:
        """Name the files that will be written, or be refused. It changes nothing on disk.

        Files that have an `owner` are replaced by no other.
        """
        claims = dict.fromkeys(names, owner)
        self._require_replaceable(claims)
        self._claimed |= claims

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """Yields the path at which to make a file that was claimed."""
        self.path.mkdir(parents=True, exist_ok=True)
        with replacing(self.path / name) as partial:
            yield partial
            # The work since the claim may have taken days.
            self._require_replaceable({name: self._claimed[name]})
            self._enter(_digest(partial), self._claimed[name], name)

    def adopt(self, name: str) -> None:
        """Enter a file that is known by other means to be as jaxpea wrote it."""
        self._enter(_digest(self.path / name), _ANYONE, name)

    def has_written(self, name: str) -> bool:
        return name in self._entries()

    def _require_replaceable(self, claims: dict[str, str]) -> None:
        if self._record.is_symlink():
            raise InputError(f"{self._record} is a link, and not jaxpea's record. Remove it.")
        entries = self._entries()
        present = [name for name in claims if os.path.lexists(self.path / name)]
        for name in present:
            inputs.exclude(self.path / name)
        causes = {x: _obstacle(self.path / x, entries.get(x, {}), claims[x]) for x in present}
        if kept := [name for name in present if causes[name]]:
            first, *others = kept
            more = f" The results would also replace {listing(others, 30)}." * bool(others)
            raise InputError(
                f"{self.path / first} {causes[first]}, so it is not replaced.{more} Choose another "
                f"folder, or move {'these files' if others else 'it'} away."
            )

    def _entries(self) -> dict[str, dict[str, str]]:
        """The owner, by name and digest."""
        entries: dict[str, dict[str, str]] = {}
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for line in self._record.read_text("utf-8", "replace").splitlines():
                if len(fields := line.split(" ", 2)) == 3:
                    digest, owner, name = fields
                    entries.setdefault(name, {})[digest] = owner
        return entries

    def _enter(self, digest: str, owner: str, name: str) -> None:
        if self._entries().get(name, {}).get(digest) != owner:
            # The line break comes first, since a full disk may have cut the last line short.
            with self._record.open("ab") as record:
                record.write(f"\n{digest} {owner} {name}".encode())


def _obstacle(path: Path, owners: dict[str, str], claimant: str) -> str:
    """Why what is at `path` must stay, if it must. `owners` are of its known contents."""
    if path.is_symlink() or not path.is_file():
        return "is a link" if path.is_symlink() else "is not a plain file"
    if not owners:
        return "is not on record as written by jaxpea"
    if (owner := owners.get(_digest(path))) is None:
        return "has been changed since jaxpea wrote it"
    return "" if owner in (_ANYONE, claimant) else f"belongs to a stored {owner}"


def _digest(path: Path) -> str:
    with inputs.watched(is_on=False), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
