"""The command `calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxpea as pea
from jaxpea.cli import options, runtime, searching
from jaxpea.cli.output import print_json, print_table
from jaxpea.errors import InputError
from jaxpea.tables.writing import write_csv


def calibrate(
    name: options.ModelName,
    targets: Annotated[
        list[str], typer.Option("--target", metavar="FORMULA=VALUE", help="Such as mean(k/y)=10.")
    ],
    frees: searching.Frees,
    starts: searching.Starts = None,
    max_steps: searching.MaxSteps = 100,
    sets: options.Sets = None,
    degree: options.Degree = None,
    shock_scale: options.ShockScale = None,
    stderrs: options.Stderrs = None,
    defines: options.Defines = None,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the solution and CSV tables here.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Move parameters until the solution hits targets.

    Example: jaxpea calibrate growth --target "mean(k/y)=10" --free beta=0.9:0.999
    """
    with runtime.command() as warned:
        model = options.open_model(name, defines)
        call: dict[str, Any] = dict(targets=_targets(targets), free=searching.free(frees))
        values = options.parameters(model, sets, stderrs, shock_scale)
        if out:
            out.mkdir(parents=True, exist_ok=True)
        with runtime.stage("Calibrating"):
            result = pea.calibrate(
                model,
                values,
                **call,
                starts=starts,
                max_steps=max_steps,
                seed=seed,
                throw=False,
                psi=pea.Polynomial(degree) if degree else None,
            )
        tables = {
            "parameters": (["parameter", "value"], list(result.parameters.items())),
            "targets": (["statistic", "target", "reached"], result._rows()),
        }
        if as_json:
            more = {"targets": result.targets, "reached": result.reached, "warnings": warned}
            print_json(searching.summary(result) | more)
        else:
            print(f"{name}: {result.message if result.converged else 'The closest fit found.'}")
            for table in tables.values():
                print_table(*table, digits=10)
        searching.finish(result)
        for title, table in tables.items() if out else ():
            write_csv(Path(str(out), f"{title}.csv"), *table)
        if out and result.solution is not None:
            result.solution.save(out / "solution.npz")


def _targets(texts: list[str]) -> dict[str, Any]:
    targets = {}
    for text in texts:
        formula, _, value = (part.strip() for part in text.rpartition("="))
        if not formula or not value or formula in targets:
            raise InputError(f"--target {text}: write each target once, like mean(k/y)=10.")
        targets[formula] = options.number("--target", formula, value)
    return targets
