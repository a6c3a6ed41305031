"""The command `smooth`."""

from typing import Annotated

import numpy as np
import typer

import jaxpea as pea
from jaxpea.cli import figures, observing, options, runtime
from jaxpea.cli.destination import Destination, destination
from jaxpea.cli.output import print_json, print_table, rows_of
from jaxpea.reporting.entries import by_entry

HORIZON = 20
TABLES = "smoothed.csv", "decomposition.csv", "forecast.csv"
FIGURES = "smoothed", "shocks", "decomposition", "forecast"


@options.on_a_model
def smooth(
    chosen: options.Chosen,
    data: observing.Data = None,
    observables: observing.Observables = None,
    columns: observing.Columns = None,
    sheet: options.Sheet = None,
    transform: observing.Transform = None,
    errors: observing.Errors = None,
    presample: observing.Presample = None,
    horizon: Annotated[
        int, typer.Option(min=1, metavar="N", help="The periods of the forecast in --out.")
    ] = HORIZON,
    degree: options.Degree = None,
    time_limit: options.TimeLimit = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    kind: figures.Format = figures.Kind.PNG,
    as_json: options.AsJson = False,
) -> None:
    """Find the variables and shocks behind data. --out adds their causes, and a forecast.

    Example: jaxpea smooth growth --data us.csv --column y=GDP --transform log,diff
    """
    with runtime.command(time_limit) as warned, destination(out, kind) as folder:
        from jaxpea.estimation.likelihood.at_command import for_smoothing
        from jaxpea.estimation.likelihood.smoothing import smoothed
        from jaxpea.estimation.likelihood.value import read_evidence

        model, values, file = for_smoothing(*chosen.open())
        reading = observing.reading(data, observables, columns, sheet, transform, errors)
        evidence = read_evidence(model._structure, file, **reading, presample=presample)
        if folder:
            folder.claim(TABLES, FIGURES)
        solution = pea.solve(
            model, values, psi=options.polynomial(degree), seed=seed, progress=True
        )
        with runtime.stage("Smoothing"):
            result = smoothed(evidence.under(solution), solution)
        if as_json:
            keys = "log_likelihood", "dates", "variables", "shocks", "binding", "notes"
            print_json({key: getattr(result, key) for key in keys} | {"warnings": warned})
        else:
            _print(chosen.name, result)
        if folder:
            write(folder, result, horizon, seed)


def _print(name: str, result: "pea.estimation.Smoothed") -> None:
    dates = result.dates
    print(
        f"{name}: log likelihood {float(result.log_likelihood):.4f} in {len(dates)} periods, "
        f"{dates[0]} to {dates[-1]}. --json or --out gives each of them."
    )
    for constraint, chances in by_entry(result.binding, 1).items():
        print(f"{constraint}: expected to have bound in {chances.sum():.1f} periods.")
    paths = {x: path.to_numpy() for x, path in result.to_pandas().items()}
    rows = (
        [x, *(f(path) for f in (np.mean, np.std, np.min, np.max)), path[-1]]
        for x, path in paths.items()
    )
    print_table(["smoothed", "mean", "std", "least", "most", "last"], rows)


def write(
    folder: Destination, result: "pea.estimation.Smoothed", horizon: int, seed: int = 0
) -> None:
    with runtime.stage(f"Writing to {folder.path}"):
        folder.write_table("smoothed.csv", *rows_of(result.to_pandas()))
        parts = result.decomposition()
        folder.write_table("decomposition.csv", *rows_of(parts.to_pandas()))
        forecast = result.forecast(horizon, seed=seed)
        folder.write_table("forecast.csv", *rows_of(forecast.to_pandas()))
    drawings = {
        "smoothed": figures.drawing("smoothed", result),
        "shocks": figures.drawing("smoothed", result, names=[*result.shocks, *result.binding]),
        "decomposition": figures.drawing("decomposition", parts),
        "forecast": figures.drawing("forecast", forecast),
    }
    folder.draw(drawings)
