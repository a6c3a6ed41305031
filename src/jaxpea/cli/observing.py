"""The options by which `estimate` and `smooth` read data."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpea.cli import options, searching

Data = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="CSV, TSV, xlsx, .mat or .m. By default, the model's datafile."
    ),
]
Observables = Annotated[
    list[str] | None,
    typer.Option("--observables", metavar="A,B", help="The variables to use, if not all."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="VARIABLE=HEADER", help="The column of a variable."),
]
Transform = Annotated[
    str | None, typer.Option(metavar="STEPS", help="For data and model: log, log,diff or log,hp.")
]
Errors = Annotated[
    list[str] | None,
    typer.Option("--measurement-error", metavar="VARIABLE=S", help="Its standard deviation."),
]
Presample = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Periods that only start the filter.")
]


def reading(
    data: Path | None,
    observables: list[str] | None,
    columns: list[str] | None,
    sheet: str | None,
    transform: str | None,
    errors: list[str] | None,
) -> dict[str, Any]:
    """As keywords of the functions of `pea.estimation`."""
    sizes = options.assignments(flag := "--measurement-error", errors)
    return dict(
        data=data,
        observables=searching.names(observables),
        columns=options.assignments("--column", columns),
        sheet=sheet,
        transform=transform,
        measurement_errors={name: options.number(flag, name, x) for name, x in sizes.items()},
    )
