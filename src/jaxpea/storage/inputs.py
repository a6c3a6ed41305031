"""The files that a command reads, which it must never replace.

A model in Python, or a MATLAB script, may read any file in any way, so no list of them could be
complete. Python's audit events report each file as it is opened.
"""

import contextlib
import contextvars
import dataclasses
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxpea.errors import InputError

# A device and an inode, which all the names and links of one file share.
_File = tuple[int, int]


@dataclasses.dataclass
class _Watch:
    read: set[_File] = dataclasses.field(default_factory=set)
    to_replace: dict[_File, Path] = dataclasses.field(default_factory=dict)


_watch = contextvars.ContextVar[_Watch | None]("watch", default=None)


@contextlib.contextmanager
def watched(*, is_on: bool = True) -> Iterator[None]:
    """Within it, each file that is opened counts as an input, or with `is_on=False` none does."""
    if is_on:
        _listen()
    token = _watch.set(_Watch() if is_on else None)
    try:
        yield
    finally:
        _watch.reset(token)


def exclude(path: Path) -> None:
    """Refuse a file that is to be replaced: now if it has been read, or else once it is opened."""
    if (watch := _watch.get()) and (file := _file_at(path)):
        if file in watch.read:
            raise _refusal(path)
        watch.to_replace[file] = path


@functools.cache
def _listen() -> None:
    sys.addaudithook(_note)


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (watch := _watch.get()) and (file := _file_at(arguments[0])):
        watch.read.add(file)
        # Its inode may pass to another file once it has been replaced.
        if (path := watch.to_replace.get(file)) and _file_at(path) == file:
            raise _refusal(path)


def _file_at(path: Any) -> _File | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _refusal(path: Path) -> InputError:
    return InputError(
        f"{path} is an input of this command, and its results would replace it. Choose another "
        "folder for them, or give the input another name."
    )
