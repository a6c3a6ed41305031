"""How the command `estimate` reports the result of each method."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxpea as pea
from jaxpea.cli import figures, searching, smooth
from jaxpea.cli.destination import SOLUTION, Destination
from jaxpea.cli.output import print_json, print_table, rows_of
from jaxpea.errors import SolveError, Status


class Output(NamedTuple):
    """`name` is the model's, and `warned` holds the warnings so far."""

    name: str
    as_json: bool
    folder: Destination | None
    warned: list[str]
    has_solution: bool = True


def claim_for_moments(output: Output) -> None:
    if output.folder:
        output.folder.claim([SOLUTION, "estimates.csv", "moments.csv"], ["fit"])


def claim_for_maximum(output: Output, files: Sequence[str] = (), drawn: Sequence[str] = ()) -> None:
    if output.folder:
        files = [*[SOLUTION] * output.has_solution, "estimates.csv", *smooth.TABLES, *files]
        output.folder.claim(files, [*smooth.FIGURES, *drawn])


def claim_for_posterior(output: Output, *, has_draws: bool) -> None:
    claim_for_maximum(output, ["draws.csv"] * has_draws, ["posterior"] * has_draws)


def of_moments(result: "pea.estimation.Estimate", output: Output) -> None:
    frames = {"estimates": result.table(), "moments": result.moment_table()}
    tables = {title: rows_of(x) for title, x in frames.items()}
    if output.as_json:
        keys = "standard_errors refinement j_statistic j_degrees j_p_value periods lags notes"
        more = {key: getattr(result, key) for key in keys.split()}
        more |= {"moments": frames["moments"].to_dict("index"), "warnings": output.warned}
        print_json(searching.summary(result) | more)
    elif searching.is_worth_showing(result):
        print(f"{output.name}: {result.message} {result.periods} periods, {result.lags} lags.")
        if result.converged and result.j_degrees:
            print(
                f"J test: {result.j_statistic:.4g} on {result.j_degrees} degrees of freedom, "
                f"p = {result.j_p_value:.3g}."
            )
        for table in tables.values():
            print_table(*table)
    searching.finish(result)
    if output.folder:
        searching.write(output.folder, result, tables)


def of_maximum(result: "pea.estimation.Maximum", output: Output) -> None:
    if output.as_json:
        print_json(_summary(result) | {"warnings": output.warned})
    elif searching.is_worth_showing(result):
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
        summary |= {"status": result.status.name.lower()}
        summary |= {"intervals": draws and result.interval(), "mode": _summary(mode)}
        print_json(summary | {"warnings": output.warned})
    elif draws or mode.converged:
        print(f"{output.name}: {result._verdict}\n{result._display().notes[0]}")
        print(f"At the mode: {_fit(mode)}")
        print_table(*rows_of(result.table()), digits=4)
    if result.status == Status.TIME_LIMIT or not (draws or mode.converged):
        raise SolveError(result.message, result.status)
    if output.folder and draws:
        places = np.ndindex(next(iter(draws.values())).shape)
        rows = ([*place, *(x[place] for x in draws.values())] for place in places)
        output.folder.write_table("draws.csv", ["chain", "draw", *draws], rows)
        output.folder.draw({"posterior": figures.drawing("posterior", result)})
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
    output.folder.write_table("estimates.csv", *rows_of(table))
    if output.has_solution:
        output.folder.write_solution(peak.solution)
    smooth.write(output.folder, peak.smooth(), smooth.HORIZON)
