"""Read a model from a user's file."""

import contextlib
import importlib
import os
import sys
import types
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxpea.data.text import read_text
from jaxpea.equilibrium.model import Model
from jaxpea.errors import InputError, in_users_code


def load(path: str | os.PathLike[str], *, defines: Mapping[str, Any] | None = None) -> Model:
    """Read a Dynare .mod file, or run a Python file and take the `Model` that it names `model`.

    `defines` sets macro variables of a .mod file. A string is read as a macro expression.
    """
    file = Path(path)
    if file.suffix.lower() in (".mod", ".dyn"):
        from jaxpea.dynare.translation import read_model

        return read_model(file, defines or {})
    if file.suffix.lower() != ".py":
        raise InputError(f"{path}: a model file must end in .mod or .py.")
    if defines:
        raise InputError(f"{path}: macro variables (-D) apply only to .mod files.")
    try:
        code = compile(read_text(file), str(file), "exec")
    except SyntaxError as error:
        raise InputError(f"{file.name}:{error.lineno}:{error.offset}: {error.msg}") from None
    except ValueError as error:
        raise error if isinstance(error, InputError) else InputError(f"{path}: {error}") from None
    module = types.ModuleType(f"jaxpea_model_{uuid.uuid4().hex}")
    module.__file__ = str(file)
    # As when the file is run as a script: it may import its neighbours and define dataclasses.
    sys.modules[module.__name__] = module
    try:
        with _neighbours(file.resolve().parent):
            exec(code, vars(module))
    except (Exception, SystemExit) as error:
        raise in_users_code(error, str(file)) from None
    finally:
        del sys.modules[module.__name__]
    model = getattr(module, "model", None)
    if not isinstance(model, Model):
        raise InputError(f"{path}: the file must define `model = pea.Model(...)`.")
    return model


@contextlib.contextmanager
def _neighbours(folder: Path) -> Iterator[None]:
    """Import from the folder afresh, and forget it afterwards.

    Another model may have neighbours of the same names, and these may be edited between loads.
    """

    def home(name: str) -> Path | None:
        """The folder from which the top package of this module was imported."""
        top = sys.modules.get(name.partition(".")[0])
        places = [*getattr(top, "__path__", ()), getattr(top, "__file__", None)]
        return Path(places[0]).resolve().parent if places[0] else None

    before, writes = set(sys.modules), sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    # Bytecode would outlive an edit within the same second.
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    try:
        yield
    finally:
        for name in [name for name in set(sys.modules) - before if home(name) == folder]:
            del sys.modules[name]
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = writes
