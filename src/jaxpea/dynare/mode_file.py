"""The values in a `mode_file`, which an earlier run of Dynare has saved."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from jaxpea.dynare.datafile import variables_in
from jaxpea.dynare.formulas import Unknowable
from jaxpea.dynare.matlab.values import numbers_of, texts_of
from jaxpea.errors import InputError

_ADVICE = "Give a file that Dynare saved as NAME_mode.mat, or remove `mode_file`."


def read_mode(
    given: Path, place: str, keys: Collection[str], shocks: Collection[str]
) -> dict[str, float]:
    """By those of the `keys` of `estimated_params` that the file has."""
    path = given if given.suffix.lower() == ".mat" else given.with_name(f"{given.name}.mat")
    # A file from Windows may be spelt in another case.
    spellings = path.parent.glob("*") if not path.is_file() else [path]
    if not (found := [x for x in spellings if x.name.lower() == path.name.lower()]):
        raise InputError(
            f"{place}: the mode_file '{path.name}' is not in {path.parent}. Put it there, or "
            "remove `mode_file` to start from the initial values."
        )
    try:
        saved = variables_in(found[0], [])
    except InputError as error:
        cause = str(error).partition(" The data depend")[0]
        raise InputError(f"{place}: the mode_file cannot be read. {cause} {_ADVICE}") from None
    vector = saved.get("xparam1")
    if not isinstance(vector, np.ndarray) or min(vector.shape) != 1:
        raise InputError(f"{found[0]}: it holds no vector `xparam1`. {_ADVICE}")
    values = numbers_of(vector).astype(float).ravel().tolist()
    try:
        names = texts_of(saved["parameter_names"]) if "parameter_names" in saved else None
    except Unknowable:
        raise InputError(f"{found[0]}: `parameter_names` is no list of names. {_ADVICE}") from None
    own = _in_dynares_order(keys, shocks) if names is None else [_key(x, keys) for x in names]
    if len(own) != len(values):
        what = "`estimated_params`" if names is None else "`parameter_names`"
        raise InputError(
            f"{found[0]}: it has {len(values)} values, and {what} {len(own)}. {_ADVICE}"
        )
    mode = {key: x for key, x in zip(own, values, strict=True) if key in keys}
    if not mode or not np.isfinite([*mode.values()]).all():
        cause = "some of its values are not finite" if mode else "it names no estimated parameter"
        raise InputError(f"{found[0]}: {cause}. {_ADVICE}")
    return mode


def _key(name: str, keys: Collection[str]) -> str:
    """Dynare names a standard deviation after its shock or its variable."""
    if pair := re.fullmatch(r"corr (\w+), *(\w+)", name := name.strip()):
        spellings = f"corr.{pair[1]}.{pair[2]}", f"corr.{pair[2]}.{pair[1]}"
    else:
        spellings = name, f"stderr.{name}"
    return next((key for key in spellings if key in keys), "")


def _in_dynares_order(keys: Collection[str], shocks: Collection[str]) -> list[str]:
    """Old files have no names. Sizes come first, then correlations, and in each the shocks'."""

    def rank(key: str) -> tuple[int, bool]:
        kind, *names = key.split(".")
        return (["stderr", "corr"].index(kind), names[0] not in shocks) if names else (2, False)

    return sorted(keys, key=rank)
