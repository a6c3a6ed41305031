"""The command `sweep`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

import jaxpea as pea
from jaxpea.cli import cluster, figures, options, runtime
from jaxpea.cli.destination import Destination, destination
from jaxpea.cli.output import print_json, print_table
from jaxpea.errors import InputError, SolveError, warn

_ROWS, _COLUMNS = 20, 8


@options.on_a_model
def sweep(
    chosen: options.Chosen,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Write results.csv and a figure here, or resume.")
    ],
    grids: Annotated[
        list[str] | None,
        typer.Option("--grid", metavar="NAME=LOW:HIGH:COUNT", help="An axis, or NAME=A,B,C."),
    ] = None,
    sobols: Annotated[
        list[str] | None,
        typer.Option("--sobol", metavar="NAME=LOW:HIGH", help="A range to fill with Sobol points."),
    ] = None,
    count: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The number of Sobol points.")
    ] = None,
    draws: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV, TSV or xlsx table of points.")
    ] = None,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Carry along a column of --draws.")
    ] = None,
    sheet: options.Sheet = None,
    statistics: Annotated[
        list[str] | None,
        typer.Option(
            "--statistic", metavar="FORMULA", help="By default, each variable's mean and std."
        ),
    ] = None,
    degree: options.Degree = None,
    time_limit: options.TimeLimit = None,
    seed: options.Seed = 0,
    retry: Annotated[bool, typer.Option(help="Try failed points again, by other methods.")] = True,
    chunk: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The points stored at a time.")
    ] = None,
    coordinator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Join other hosts at process 0, or write `slurm`."),
    ] = None,
    processes: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many processes join.")
    ] = None,
    process: Annotated[
        int | None, typer.Option(min=0, metavar="I", help="This one's number, from 0.")
    ] = None,
    bind: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where process 0 listens, if not at --coordinator."),
    ] = None,
    kind: figures.Format = figures.Kind.PNG,
    as_json: options.AsJson = False,
) -> None:
    """Solve a model at many parameter values. Run it again to resume.

    Example: jaxpea sweep growth --grid gamma=1:5:9 --statistic "std(log(c))" --out runs
    """
    with runtime.command(time_limit) as warned, destination(out, kind) as folder:
        from jaxpea.batch.devices import on_first_host

        assert folder is not None
        cluster.join(coordinator, processes, process, bind)
        model, values = chosen.open()
        on_first_host(out, lambda: _claim_figure(folder))
        variables = model._structure.variables
        shown = variables.subset(model._labels.declared(variables.shape)).labels
        table: Any = pea.sweep(
            model,
            values,
            **_points(grids, sobols, draws, count, keep, sheet),
            statistics=statistics or [f"{kind}({x})" for x in shown for kind in ("mean", "std")],
            out=out,
            retry=retry,
            chunk=chunk,
            progress=True,
            seed=seed,
            psi=options.polynomial(degree),
        )
        is_finished = not table.attrs.get("time_ran_out")
        if jax.process_index() == 0:
            _report(
                table, out / "results.csv" if is_finished else None, warned if as_json else None
            )
            if is_finished and table["converged"].any():
                _draw(folder, figures.drawing("sweep", table, labels=model))
        if not is_finished:
            raise SolveError(
                "The sweep is unfinished. Run the same command again to resume.",
                pea.Status.TIME_LIMIT,
            )
        if not table["converged"].any():
            first = table["status"][0]
            raise SolveError(
                f"No point was solved, and the first has the status {first}. To see why, run "
                "`jaxpea solve` with its values.",
                pea.Status[first.upper()],
            )


def _unrecorded_figures(folder: Destination) -> list[str]:
    """Nobody knows who drew these, and they must not keep a sweep from resuming."""
    from jaxpea.batch.store import predates_record

    return [x for x in folder.files_of(["sweep"]) if predates_record(folder.folder, x)]


def _claim_figure(folder: Destination) -> None:
    if kept := _unrecorded_figures(folder):
        warn(
            f"{folder.path / kept[0]} is not on record as written by jaxpea, so it is left as it "
            "is. Remove it to have it drawn anew.",
            UserWarning,
        )
    else:
        folder.folder.claim(folder.files_of(["sweep"]))


def _draw(folder: Destination, drawing: Callable[[], Any]) -> None:
    if not _unrecorded_figures(folder):
        folder.draw({"sweep": drawing})


def _points(
    grids: list[str] | None,
    sobols: list[str] | None,
    draws: Path | None,
    count: int | None,
    keep: list[str] | None,
    sheet: str | None,
) -> dict[str, Any]:
    if bool(grids) + bool(sobols) + bool(draws) != 1:
        raise InputError("Give one of --grid, --sobol and --draws.")
    if (count and not sobols) or ((keep or sheet) and not draws):
        raise InputError("--count goes with --sobol, and --keep and --sheet with --draws.")
    flag, texts = ("--grid", grids) if grids else ("--sobol", sobols)
    pairs = options.assignments(flag, texts)
    if len(pairs) < len(texts or ()):
        raise InputError(f"{flag} names a parameter twice.")
    if grids:
        return {"grid": {name: _axis(name, text) for name, text in pairs.items()}}
    if sobols:
        ranges = {name: options.interval(flag, name, text) for name, text in pairs.items()}
        return {"sobol": ranges, "count": count}
    return {"draws": draws, "keep": keep or (), "sheet": sheet}


def _axis(name: str, text: str) -> Any:
    from jaxpea.batch.design import check_count

    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        low, high, points = text.split(":")
        ends, count = (float(low), float(high)), int(points)
    except ValueError:
        ends, count = (0.0, 0.0), 0
    if count < 1 or not np.isfinite(ends).all():
        raise InputError(
            f"--grid {name}={text}: write LOW:HIGH:COUNT, such as 1:5:9, or a list such as 1,2,5."
        )
    check_count(count)
    # Fifteen digits make 0.3 of 0.30000000000000004.
    return [float(f"{x:.15g}") for x in np.linspace(ends[0], ends[-1], count)]


def _report(table: Any, path: Path | None, warned: list[str] | None) -> None:
    counts = table["status"].value_counts().to_dict()
    if warned is not None:
        solved = counts.get("converged", 0)
        report = {
            "points": len(table),
            "solved": solved,
            "statuses": counts,
            "results": path and str(path),
        }
        print_json(report | {"warnings": warned})
        return
    outcomes = ", ".join(f"{n} {status.replace('_', ' ')}" for status, n in counts.items())
    print(f"{len(table)} points: {outcomes}.{f' The whole table is in {path}.' if path else ''}")
    part = table.drop(columns=["converged", "retried", "iterations"]).iloc[:_ROWS, :_COLUMNS]
    cells = part.map(lambda x: x if isinstance(x, float | int) else str(x))
    print_table(list(part.columns), cells.itertuples(index=False, name=None))
