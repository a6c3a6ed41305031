"""The command `estimate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxpea as pea
from jaxpea.cli import figures, options, runtime, searching
from jaxpea.cli.output import print_json, print_table


@options.on_a_model
def estimate(
    chosen: options.Chosen,
    data: Annotated[Path, typer.Option(metavar="FILE", help="A CSV, TSV or xlsx file.")],
    frees: searching.Frees = None,
    observables: Annotated[
        list[str] | None,
        typer.Option("--observables", metavar="A,B", help="The variables to use, if not all."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option("--column", metavar="VARIABLE=HEADER", help="The column of a variable."),
    ] = None,
    sheet: options.Sheet = None,
    transform: Annotated[
        str | None,
        typer.Option(metavar="STEPS", help="For data and model: log, log,diff or log,hp."),
    ] = None,
    moments: Annotated[
        list[str] | None,
        typer.Option("--moment", metavar="FORMULA", help="Such as std(y), in place of the usual."),
    ] = None,
    quadrature: Annotated[
        bool, typer.Option("--quadrature", help="Integrate the moments, and do not simulate.")
    ] = False,
    chains: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The number of simulated samples.")
    ] = None,
    weights: Annotated[
        str, typer.Option(metavar="KIND", help="identity, diagonal or optimal.")
    ] = "diagonal",
    lags: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="The lags of Newey-West.")
    ] = None,
    refine: Annotated[
        bool, typer.Option(help="Report how far a richer solution moves the estimates.")
    ] = True,
    starts: searching.Starts = None,
    max_steps: searching.MaxSteps = 100,
    degree: options.Degree = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    kind: figures.Format = figures.Kind.PNG,
    as_json: options.AsJson = False,
) -> None:
    """Estimate parameters by the method of moments.

    Example: jaxpea estimate growth --data us.csv --column y=GDP --transform log,hp --free rho,sigma
    """
    with runtime.command() as warned:
        model, values = chosen.open()
        call: dict[str, Any] = dict(
            free=searching.free(frees),
            observables=searching.names(observables),
            columns=options.assignments("--column", columns),
            weights=weights,
            psi=options.polynomial(degree),
        )
        if out:
            out.mkdir(parents=True, exist_ok=True)
        with runtime.stage("Estimating"):
            result = pea.estimate(
                model,
                values,
                **call,
                data=data,
                sheet=sheet,
                transform=transform,
                moments=moments,
                quadrature=quadrature,
                chains=chains,
                lags=lags,
                refine=refine,
                starts=starts,
                max_steps=max_steps,
                seed=seed,
                throw=False,
            )
        frames = {"estimates": result.table(), "moments": result.moment_table()}
        tables = {
            title: ([str(x.index.name), *x.columns], list(x.itertuples(name=None)))
            for title, x in frames.items()
        }
        if as_json:
            keys = "standard_errors refinement j_statistic j_degrees j_p_value periods lags notes"
            more = {key: getattr(result, key) for key in keys.split()}
            more |= {"moments": frames["moments"].to_dict("index"), "warnings": warned}
            print_json(searching.summary(result) | more)
        elif result.converged:
            print(f"{chosen.name}: {result.message} {result.periods} periods, {result.lags} lags.")
            if result.j_degrees:
                print(
                    f"J test: {result.j_statistic:.4g} on {result.j_degrees} degrees of freedom, "
                    f"p = {result.j_p_value:.3g}."
                )
            for table in tables.values():
                print_table(*table)
        searching.finish(result)
        if out:
            searching.write(out, kind, result, tables)
