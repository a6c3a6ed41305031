"""Compiled programs on disk, found again without tracing.

JAX's own cache knows a program by its lowered text, and making that text takes most of a short run.
Here a program is known by its function, its static arguments and the shapes of the others.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import types
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from jaxpea.files import atomically

# Code from anywhere else may change between runs, and keep its name.
_VERSIONED = "jaxpea", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg"


class Shelf:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._programs: dict[str, Callable[[], Any]] = {}
        self._compilers: list[ThreadPoolExecutor] = []
        self._submitted = 0

    def program(
        self, name: Any, lower: Callable[[], Any], *, quick: bool = True
    ) -> Callable[..., Any] | None:
        """The program that `name` identifies, built if it is new. None if `name` cannot do that."""
        known: dict[str, Any] = {}
        try:
            key = hashlib.sha256(_dumps((_installation(), name), known)).hexdigest()
        except (pickle.PicklingError, TypeError, AttributeError):
            return None
        # A program that knows no model, such as the draws, is quick, and its results may be kept.
        compilers, path = self._compilers if known else [], self._folder / key
        if key not in self._programs:
            staged = _read(path, known) or lower()
            self._programs[key] = functools.cache(functools.partial(_finished, staged, path))
            if compilers:
                compiler = compilers[quick and self._submitted > 0]
                self._programs[key] = compiler.submit(self._programs[key]).result
                self._submitted += 1
                return lambda **_: jax.tree.map(_zeros_like, staged.out_info)
        return self._programs[key]()

    @contextlib.contextmanager
    def rehearsal(self) -> Iterator[None]:
        """Within it, a model's new programs return zeros at once, and compile on other threads.

        So later programs are traced while the first is still compiling. The `quick` ones compile
        beside it, and the others on the core that is free once it runs.
        """
        self._compilers, self._submitted = [ThreadPoolExecutor(1), ThreadPoolExecutor(1)], 0
        try:
            yield
        finally:
            while self._compilers:
                self._compilers.pop().shutdown(wait=False)


def prune(folder: Path, most_bytes: int) -> None:
    """Delete the files that were used least recently, until the rest fit."""
    found = []
    for path in folder.rglob("*"):
        with contextlib.suppress(OSError):  # Another process may be pruning too.
            if path.is_file() and not path.is_symlink():
                found.append((path.stat(), path))
    for facts, path in sorted(found, key=lambda x: -max(x[0].st_mtime, x[0].st_atime)):
        most_bytes -= facts.st_size
        if most_bytes < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _zeros_like(array: Any) -> np.ndarray:
    return np.broadcast_to(np.zeros((), array.dtype), array.shape)


def _finished(staged: Any, path: Path) -> Callable[..., Any]:
    return _written(path, staged.compile()) if isinstance(staged, jax.stages.Lowered) else staged


class _Pickler(pickle.Pickler):
    """An object with a `digest` is written as that alone, and noted in `known`."""

    known: dict[str, Any]

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, type) or not isinstance(digest := getattr(value, "digest", 0), str):
            return None
        self.known[digest] = value
        return digest

    def reducer_override(self, value: Any) -> Any:
        code = isinstance(value, type | types.FunctionType)
        if code and value.__module__.partition(".")[0] not in _VERSIONED:
            raise pickle.PicklingError(value)
        return NotImplemented


def _dumps(value: Any, known: dict[str, Any]) -> bytes:
    pickler = _Pickler(buffer := io.BytesIO())
    # Without its memo, a pickle depends on values alone.
    pickler.known, pickler.fast = known, True
    pickler.dump(value)
    return buffer.getvalue()


def _read(path: Path, known: dict[str, Any]) -> Any:
    """None if the file is missing or damaged."""
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            unpickler = pickle.Unpickler(io.BytesIO(content[32:]))
            unpickler.persistent_load = known.__getitem__  # pyright: ignore[reportAttributeAccessIssue]
            code, *examples = unpickler.load()
            inputs, outputs = map(jax.tree.structure, examples)
            _load_lapack()
            with contextlib.suppress(OSError):
                path.touch()
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.local_devices()[:1]
            )
    return None


def _written(path: Path, program: Any) -> Callable[..., Any]:
    """A program that cannot be stored still runs."""
    with contextlib.suppress(Exception):
        code, *trees = serialize_executable.serialize(program)
        # Equinox's tree definitions do not survive pickling, but its modules do.
        content = _dumps((code, *(tree.unflatten([0] * tree.num_leaves) for tree in trees)), {})
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomically(path) as file:
            file.write(hashlib.sha256(content).digest() + content)
    return program


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a call of it, which a stored program skips."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(1))


@functools.cache
def _installation() -> str:
    """All else that a compiled program depends on: the code, the machine and the settings."""
    code = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        code.update(path.read_bytes())
    versions = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "equinox", "numpy")]
    simd = (np.show_config("dicts") or {}).get("SIMD Extensions")
    devices = [device.device_kind for device in jax.devices()]
    flags = os.environ.get("XLA_FLAGS"), sorted(jax.config.values.items())
    return repr((code.hexdigest(), versions, platform.uname(), simd, devices, flags))
