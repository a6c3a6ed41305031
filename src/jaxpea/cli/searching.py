"""What the commands `calibrate` and `estimate` share."""

import re
from typing import Annotated, Any

import typer

from jaxpea.cli import figures
from jaxpea.cli.destination import Destination
from jaxpea.cli.options import interval
from jaxpea.errors import SolveError, Status

Frees = Annotated[
    list[str] | None,
    typer.Option("--free", metavar="A,B=LOW:HIGH", help="Parameters to move, with any bounds."),
]
Starts = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Search from this many starting points.")
]
MaxSteps = Annotated[int, typer.Option(min=1, metavar="N", help="The most solves from a start.")]


def names(texts: list[str] | None) -> list[str]:
    """Split at commas, but not those in an index such as a[0,1]."""
    parts = (part.strip() for text in texts or () for part in re.split(r",(?![\d, ]*\])", text))
    return [part for part in parts if part]


def free(texts: list[str] | None) -> dict[str, Any] | None:
    parts = [[x.strip() for x in part.partition("=")] for part in names(texts)]
    bounds = {name: interval("--free", name, text) if sign else None for name, sign, text in parts}
    return bounds or None


def summary(result: Any) -> dict[str, Any]:
    return {
        "converged": result.converged,
        "status": Status(int(result.status)).name.lower(),
        "message": result.message,
        "solves": result.solves,
        "parameters": result.parameters,
        "unidentified": result.unidentified,
        "at_bounds": result.at_bounds,
    }


def is_worth_showing(result: Any) -> bool:
    """A search that ran out of time shows its best values so far."""
    return bool(result.converged or result.status == Status.TIME_LIMIT)


def finish(result: Any) -> None:
    if not result.converged:
        raise SolveError(result.message, Status(int(result.status)))


def write(folder: Destination, result: Any, tables: dict[str, Any]) -> None:
    for title, table in tables.items():
        folder.write_table(f"{title}.csv", *table)
    if result.solution is not None:
        folder.write_solution(result.solution)
    folder.draw({"fit": figures.drawing("fit", result)})
