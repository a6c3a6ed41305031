"""Read a model from a user's file."""

import os
import sys
import types
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxpea.equilibrium.model import Model
from jaxpea.errors import InputError, in_users_code
from jaxpea.files import read_text


def load(path: str | os.PathLike[str], *, defines: Mapping[str, Any] | None = None) -> Model:
    """Read a Dynare .mod file, or run a Python file and take the `Model` that it names `model`.

    `defines` sets macro variables of a .mod file. A string is read as a macro expression.
    """
    file = Path(path)
    if file.suffix.lower() in (".mod", ".dyn"):
        from jaxpea.dynare.translation import DynareModel

        return DynareModel(file, defines or {})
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
    folder = str(file.resolve().parent)
    sys.path.insert(0, folder)
    sys.modules[module.__name__] = module
    try:
        exec(code, vars(module))
    except (Exception, SystemExit) as error:
        raise in_users_code(error, str(file)) from None
    finally:
        sys.path.remove(folder)
        del sys.modules[module.__name__]
    model = getattr(module, "model", None)
    if not isinstance(model, Model):
        raise InputError(f"{path}: the file must define `model = pea.Model(...)`.")
    return model
