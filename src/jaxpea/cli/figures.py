"""The figures that `--out` writes, after the tables. Only `write` imports Matplotlib."""

import enum
import functools
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import jaxpea as pea
from jaxpea.cli import runtime
from jaxpea.errors import warn
from jaxpea.reporting.request import Request
from jaxpea.storage.files import atomically

_MOST_SHOCKS, _DOTS_PER_INCH = 20, 200


class Kind(enum.StrEnum):
    PNG = "png"
    PDF = "pdf"
    SVG = "svg"
    NONE = "none"


Format = Annotated[Kind, typer.Option("--figures", help="The format of the figures in --out.")]
Drawings = Mapping[str, Callable[[], Any]]


def write(folder: Path, kind: Kind, drawings: Drawings) -> None:
    """`drawings` holds, by file name, a function that draws and returns the axes."""
    if kind == Kind.NONE:
        return
    with runtime.stage("Drawing the figures"):
        for name, draw in drawings.items():
            path = folder / f"{name}.{kind}"
            try:
                _save(path, draw)
            except OSError:
                raise
            except Exception as error:
                # The results are already written, so no figure is worth the command's failure.
                cause = str(error).strip().partition("\n")[0] or type(error).__name__
                warn(f"{path.name} was not drawn. {cause}", UserWarning)


def _save(path: Path, draw: Callable[[], Any]) -> None:
    import matplotlib

    # A command opens no window, whatever backend the user has chosen.
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    before = set(plt.get_fignums())
    try:
        draw()
        with atomically(path) as file:
            plt.gcf().savefig(file, format=path.suffix[1:], dpi=_DOTS_PER_INCH)
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def drawing(figure: str, result: Any, **options: Any) -> Callable[[], Any]:
    """A call of `pea.plot`, put off so that it is imported only if the figure is drawn."""
    return lambda: getattr(pea.plot, figure)(result, **options)


def of_responses(result: Any, request: Request, **options: Any) -> Drawings:
    drawings = {}
    options |= dict(variables=list(request.variables) or None, percent=request.loglinear)
    for shock in (request.shocks or result._economy.structure.shocks.labels)[:_MOST_SHOCKS]:
        name = "irf_" + re.sub(r"\W+", "_", shock).strip("_")[:100]
        # Some file systems do not tell `e` from `E`.
        while name.lower() in map(str.lower, drawings):
            name += "_"
        drawings[name] = drawing("irf", result, shock=shock, **options)
    return drawings


def of_solution(model: pea.Model, solution: pea.Solution, transition: Any, seed: int) -> Drawings:
    structure, seeded = solution._economy.structure, functools.partial(drawing, seed=seed)
    request, shown = model._request, dict(variables=list(model._request.variables) or None)
    drawings = {
        "simulation": seeded("simulation", solution, periods=request.periods or None, **shown),
        "distribution": seeded("distribution", solution, **shown),
    }
    if transition is not None:
        # Its first period is 1, as in the table.
        paths = {name: np.append(np.nan, path) for name, path in transition.items()}
        drawings["transition"] = drawing("simulation", paths, labels=model, **shown)
    if structure.states.size or structure.shocks.size:
        drawings["policy"] = seeded("policy", solution)
    if structure.expectations.size:
        drawings["accuracy"] = seeded("accuracy", solution)
        drawings["convergence"] = drawing("convergence", solution)
    responses = of_responses(solution, request, periods=request.irf, seed=seed)
    return drawings | dict(responses if request.irf else {})
