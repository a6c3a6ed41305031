"""How the command `estimate` reports the result of each method."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxpea as pea
from jaxpea.cli import figures, searching, smooth
from jaxpea.cli.output import print_json, print_table, rows_of
from jaxpea.errors import SolveError, Status
from jaxpea.reporting.spreadsheets import write_csv


class Output(NamedTuple):
    """`name` is the model's, and `warned` holds the warnings so far."""

    name: str
    as_json: bool
    folder: Path | None
    kind: figures.Kind
    warned: list[str]


def of_moments(result: "pea.estimation.Estimate", output: Output) -> None:
    frames = {"estimates": result.table(), "moments": result.moment_table()}
    tables = {title: rows_of(x) for title, x in frames.items()}
    if output.as_json:
        keys = "standard_errors refinement j_statistic j_degrees j_p_value periods lags notes"
        more = {key: getattr(result, key) for key in keys.split()}
        more |= {"moments": frames["moments"].to_dict("index"), "warnings": output.warned}
        print_json(searching.summary(result) | more)
    elif result.converged:
        print(f"{output.name}: {result.message} {result.periods} periods, {result.lags} lags.")
        if result.j_degrees:
            print(
                f"J test: {result.j_statistic:.4g} on {result.j_degrees} degrees of freedom, "
                f"p = {result.j_p_value:.3g}."
            )
        for table in tables.values():
            print_table(*table)
    searching.finish(result)
    if output.folder:
        searching.write(output.folder, output.kind, result, tables)


def of_maximum(result: "pea.estimation.Maximum", output: Output) -> None:
    if output.as_json:
        print_json(_summary(result) | {"warnings": output.warned})
    elif result.converged:
        print(f"{output.name}: {result.message} {_fit(result)}")
        print_table(*rows_of(result.table()))
    searching.finish(result)
    if output.folder:
        _write(result, result.table(), output)


def of_posterior(result: "pea.estimation.Posterior", output: Output) -> None:
    mode, draws = result.mode, None if result._draws is None else result.draws
    if output.as_json:
        keys = "converged message parameters standard_errors r_hat ess divergences unsolved_share"
        keys += " log_marginal_density log_marginal_error log_marginal_laplace"
        summary = {key: getattr(result, key) for key in keys.split()}
        summary |= {"intervals": draws and result.interval(), "mode": _summary(mode)}
        print_json(summary | {"warnings": output.warned})
    elif draws or mode.converged:
        print(f"{output.name}: {result._verdict}\n{result._display().notes[0]}")
        print(f"At the mode: {_fit(mode)}")
        print_table(*rows_of(result.table()), digits=4)
    if not (draws or mode.converged):
        raise SolveError(mode.message, Status(int(mode.status)))
    if output.folder and draws:
        places = np.ndindex(next(iter(draws.values())).shape)
        rows = ([*place, *(x[place] for x in draws.values())] for place in places)
        write_csv(output.folder / "draws.csv", ["chain", "draw", *draws], rows)
        figures.write(
            output.folder, output.kind, {"posterior": figures.drawing("posterior", result)}
        )
    if output.folder:
        _write(mode, result.table(), output)


def _summary(result: "pea.estimation.Maximum") -> dict[str, Any]:
    keys = "standard_errors log_likelihood log_prior particle_log_likelihood"
    keys += " particle_standard_error periods notes"
    return searching.summary(result) | {key: getattr(result, key) for key in keys.split()}


def _fit(result: "pea.estimation.Maximum") -> str:
    return result._display().notes[0]


def _write(peak: "pea.estimation.Maximum", table: Any, output: Output) -> None:
    assert output.folder is not None
    assert peak.solution is not None
    write_csv(output.folder / "estimates.csv", *rows_of(table))
    peak.solution.save(output.folder / "solution.npz")
    smooth.write(output.folder, output.kind, peak.smooth(), smooth.HORIZON)
