"""The command `check`."""

from typing import Annotated, Any

import numpy as np
import typer

import jaxpea as pea
from jaxpea.cli import options, runtime
from jaxpea.cli.output import declared, print_json, print_table
from jaxpea.equilibrium.linearization import raise_failure
from jaxpea.tables.entries import by_entry


def check(
    name: options.ModelName,
    sets: options.Sets = None,
    shock_scale: options.ShockScale = None,
    stderrs: options.Stderrs = None,
    defines: options.Defines = None,
    periods: Annotated[
        int, typer.Option(min=1, metavar="N", help="The length of the responses in --json.")
    ] = 40,
    as_json: options.AsJson = False,
) -> None:
    """Find the steady state, test determinacy, and solve to first order.

    Example: jaxpea check new_keynesian --set phi_pi=0.5
    """
    with runtime.command() as warned:
        model = options.open_model(name, defines)
        values = options.parameters(model, sets, stderrs, shock_scale)
        linear = pea.linearize(model, values, throw=False)
        status, structure = pea.Status(int(linear.status)), model._structure
        if status == pea.Status.INVALID_PARAMETERS:
            raise_failure(linear)
        steady, std = declared(model, linear.steady_state), declared(model, linear.std)
        if as_json:
            report: dict[str, Any] = {
                "determinate": linear.determinate,
                "status": "determinate" if linear.determinate else status.name.lower(),
                "message": linear.message,
                "steady_state": steady,
                "parameters": linear.parameters,
                "std": std,
                "roots": linear.roots,
                "irf": {
                    u: declared(model, linear.irf(u, periods=periods))
                    for u in structure.shocks.labels
                },
            }
            print_json(report | {"warnings": warned})
        elif status != pea.Status.NO_STEADY_STATE:
            if linear.determinate:
                print(f"{name}: determinate. {linear.message}")
            roots = (f"{root:.4g}" for root in linear.roots if root > 1e-8)
            print(f"Moduli of the nonzero roots: {', '.join(roots) or 'none'}")
            columns = by_entry(steady), by_entry(std)
            rows = ([label, *(column[label] for column in columns)] for label in columns[0])
            print_table(["variable", "steady state", "std"], rows)
            if linear.determinate:
                _print_rule(linear)
        raise_failure(linear)


def _print_rule(linear: Any) -> None:
    structure = linear._economy.structure
    causes = [f"{label}(-1)" for label in structure.states.labels] + list(structure.shocks.labels)
    slopes = np.round(np.hstack([linear.transition, linear.impact]), 10) + 0.0
    # Wide rules are printed in slices that fit a terminal.
    for start in range(0, len(causes), 5):
        part = slice(start, start + 5)
        rows = zip(structure.variables.labels, slopes[:, part], strict=True)
        print_table(["response of", *causes[part]], ([label, *row] for label, row in rows))
