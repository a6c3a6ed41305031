"""The command `calibrate`."""

from typing import Annotated, Any

import typer

import jaxpea as pea
from jaxpea.cli import figures, options, runtime, searching
from jaxpea.cli.destination import SOLUTION, destination
from jaxpea.cli.output import print_json, print_table
from jaxpea.errors import InputError


@options.on_a_model
def calibrate(
    chosen: options.Chosen,
    targets: Annotated[
        list[str], typer.Option("--target", metavar="FORMULA=VALUE", help="Such as mean(k/y)=10.")
    ],
    frees: searching.Frees,
    starts: searching.Starts = None,
    max_steps: searching.MaxSteps = 100,
    degree: options.Degree = None,
    time_limit: options.TimeLimit = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    kind: figures.Format = figures.Kind.PNG,
    as_json: options.AsJson = False,
) -> None:
    """Move parameters until the solution hits targets.

    Example: jaxpea calibrate growth --target "mean(k/y)=10" --free beta=0.9:0.999
    """
    with runtime.command(time_limit) as warned, destination(out, kind) as folder:
        model, values = chosen.open()
        call: dict[str, Any] = dict(targets=_targets(targets), free=searching.free(frees))
        if folder:
            folder.claim([SOLUTION, "parameters.csv", "targets.csv"], ["fit"])
        with runtime.stage("Calibrating"):
            result = pea.calibrate(
                model,
                values,
                **call,
                starts=starts,
                max_steps=max_steps,
                seed=seed,
                throw=False,
                psi=options.polynomial(degree),
            )
        tables = {
            "parameters": (["parameter", "value"], list(result.parameters.items())),
            "targets": (["statistic", "target", "reached"], result._rows()),
        }
        if as_json:
            more = {"targets": result.targets, "reached": result.reached, "warnings": warned}
            print_json(searching.summary(result) | more)
        else:
            print(
                f"{chosen.name}: {result.message if result.converged else 'The closest fit found.'}"
            )
            for table in tables.values():
                print_table(*table, digits=10)
        searching.finish(result)
        if folder:
            searching.write(folder, result, tables)


def _targets(texts: list[str]) -> dict[str, Any]:
    targets = {}
    for text in texts:
        formula, _, value = (part.strip() for part in text.rpartition("="))
        if not formula or not value or formula in targets:
            raise InputError(f"--target {text}: write each target once, like mean(k/y)=10.")
        targets[formula] = options.number("--target", formula, value)
    return targets
