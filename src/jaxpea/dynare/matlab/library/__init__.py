"""MATLAB's built-in functions. Importing a module enters its functions in the registry."""

from jaxpea.dynare.matlab.library import (
    arrays,
    containers,
    data,
    elementary,
    language,
    linear,
    priors,
    solvers,
    texts,
)

__all__ = [
    "arrays",
    "containers",
    "data",
    "elementary",
    "language",
    "linear",
    "priors",
    "solvers",
    "texts",
]
