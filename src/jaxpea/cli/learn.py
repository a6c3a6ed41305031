"""The command `learn`."""

import enum
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

import jaxpea as pea
from jaxpea.cli import figures, options, runtime
from jaxpea.cli.destination import Destination, destination
from jaxpea.cli.output import print_json, print_table
from jaxpea.errors import InputError
from jaxpea.reporting.entries import by_entry

if TYPE_CHECKING:
    from jaxpea.learning import Learning


class RuleName(enum.StrEnum):
    LEAST_SQUARES = "least-squares"
    SGD = "sgd"
    ADAM = "adam"


def _count(meaning: str) -> Any:
    return typer.Option(min=1, metavar="N", help=meaning)


def _number(meaning: str) -> Any:
    return typer.Option(metavar="X", help=meaning)


@options.on_a_model
def learn(
    chosen: options.Chosen,
    periods: Annotated[int, _count("The length of each run.")] = 10_000,
    runs: Annotated[int, _count("The number of runs.")] = 16,
    degree: Annotated[int | None, _count("The degree of the forecasts. [default: 1]")] = None,
    linear: Annotated[
        bool, typer.Option("--linear", help="Learn the linearised model's solution instead.")
    ] = False,
    no_constants: Annotated[
        bool, typer.Option("--no-constants", help="With --linear: the steady state is known.")
    ] = False,
    known_laws: Annotated[
        bool, typer.Option("--known-laws", help="With --linear: the states' laws are known.")
    ] = False,
    rule: Annotated[RuleName, typer.Option(help="How beliefs change.")] = RuleName.LEAST_SQUARES,
    logs: Annotated[bool, typer.Option("--logs", help="Measure forecast errors in logs.")] = False,
    gain: Annotated[float | None, _number("A constant gain.")] = None,
    experience: Annotated[float | None, _number("A gain of 1/(X + t). [default: 100]")] = None,
    distance: Annotated[
        float | None, _number("Start this far from the fixed point. [default: 0.5]")
    ] = None,
    offset: Annotated[float | None, _number("Or start at 1 + X times the fixed point.")] = None,
    beliefs: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=[A,B,...]", help="Or start a forecast at these coefficients."),
    ] = None,
    projection: Annotated[
        bool, typer.Option("--projection", help="Draw stray beliefs towards the fixed point.")
    ] = False,
    tolerance: Annotated[float, _number("The step that meets the stopping rule.")] = 1e-5,
    within: Annotated[float, _number("The distance that counts as converged.")] = 0.1,
    thin: Annotated[int | None, _count("Record every N-th period.")] = None,
    time_limit: options.TimeLimit = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    kind: figures.Format = figures.Kind.PNG,
    as_json: options.AsJson = False,
) -> None:
    """Let agents learn their forecasts in real time, and test E-stability.

    Example: jaxpea learn growth --set delta=0.3 --periods 20000 --projection
    """
    with runtime.command(time_limit) as warned, destination(out, kind) as folder:
        if gain is not None and experience is not None:
            raise InputError("Give --gain for a constant gain, or --experience, not both.")
        schedule: Any = gain
        if experience is not None:
            schedule = pea.learning.DecreasingGain(experience=experience)
        psi = _psi(degree, linear, no_constants, known_laws)
        model, values = chosen.open()
        given = options.assignments("--beliefs", beliefs).items()
        coefficients = {key: options.number("--beliefs", key, text) for key, text in given}
        if folder:
            folder.claim(["runs.csv", "fixed_point.csv", "beliefs.csv", "paths.csv"], ["learning"])
        with runtime.stage("Learning"):
            try:
                result = pea.learn(
                    model,
                    values,
                    psi=psi,
                    rule=_rule(rule, logs),
                    gain=schedule,
                    periods=periods,
                    runs=runs,
                    thin=thin,
                    beliefs=coefficients or None,
                    offset=offset,
                    distance=distance,
                    projection=pea.learning.ProjectionFacility() if projection else None,
                    tolerance=tolerance,
                    within=within,
                    seed=seed,
                )
            except pea.SolveError as error:
                failure = dict(
                    converged=False, status=error.status.name.lower(), message=str(error)
                )
                # When time runs out, the runs so far are a result.
                has_runs = isinstance(error.result, pea.learning.Learning)
                report = _report(error.result) if has_runs else dict(e_stable=None)
                if as_json:
                    print_json(report | failure | {"warnings": warned})
                elif has_runs:
                    _print(chosen.name, error.result, report, projection)
                raise
            report = _report(result)
        if as_json:
            print_json(report | {"warnings": warned})
        else:
            _print(chosen.name, result, report, projection)
        if folder:
            with runtime.stage(f"Writing to {out}"):
                _write(folder, model, result, report)
            drawing = figures.drawing("learning", result, labels=model)
            folder.draw({"learning": drawing})


def _psi(degree: int | None, linear: bool, no_constants: bool, known_laws: bool) -> Any:
    if linear and degree is not None:
        raise InputError("--degree does not apply with --linear.")
    if linear:
        return pea.learning.MinimalState(constants=not no_constants, known_laws=known_laws)
    if no_constants or known_laws:
        raise InputError("--no-constants and --known-laws apply only with --linear.")
    return pea.Polynomial(degree or 1)


def _rule(name: RuleName, logs: bool) -> Any:
    if name == RuleName.LEAST_SQUARES:
        return pea.learning.RecursiveLeastSquares(logs=logs)
    import optax

    return pea.learning.StochasticGradient(getattr(optax, name), logs=logs)


def _mean(values: Any) -> np.ndarray:
    """Over the runs that have a value."""
    values = np.asarray(values)
    present = np.isfinite(values)
    count = present.sum(axis=0)
    return np.where(count, np.where(present, values, 0).sum(axis=0) / np.maximum(count, 1), np.nan)


def _report(result: "Learning") -> dict[str, Any]:
    stability, outcome = result.stability, np.asarray(result.outcome)
    kinds = [kind for kind in pea.learning.Outcome if kind.name != "NO_FIXED_POINT"]
    columns = dict(
        outcome=[kinds[code].name.lower() for code in outcome],
        time=np.asarray(result.time).tolist(),
        distance=np.asarray(result.distance)[:, -1].tolist(),
        stopping_time=[
            int(t) if np.isfinite(t) else None for t in np.asarray(result.stopping_time)
        ],
        stopping_distance=np.asarray(result.stopping_distance).tolist(),
        projections=np.asarray(result.projections).tolist(),
    )
    eigenvalues = np.asarray(stability.eigenvalues)
    return dict(
        converged=bool((outcome == pea.learning.Outcome.CONVERGED).all()),
        status="done",
        message=stability.message,
        e_stable=bool(stability.stable),
        eigenvalues=dict(real=np.real(eigenvalues), imag=np.imag(eigenvalues)),
        parameters=stability.parameters,
        terms=result.terms,
        fixed_point=result.fixed_point,
        beliefs={key: _mean(np.asarray(path)[:, -1]) for key, path in result.beliefs.items()},
        outcomes={kind.name.lower(): int(np.sum(outcome == kind)) for kind in kinds},
        periods=result.periods,
        mean_distance=_mean(result.distance),
        runs=[dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
    )


def _print(name: str, result: "Learning", report: dict[str, Any], projection: bool) -> None:
    counts, runs = report["outcomes"], report["runs"]
    print(f"{name}: {report['message']}")
    print(
        f"After {int(result.periods[-1]):,} periods of {len(runs)} run{'s' * (len(runs) > 1)}: "
        f"{counts['converged']} converged, {counts['out_of_time']} ran out of time, and "
        f"{counts['left_domain']} left the domain."
    )
    if stopped := [run for run in runs if run["stopping_time"]]:
        print(
            f"{len(stopped)} met the stopping rule, on average in period "
            f"{_mean(result.stopping_time):,.0f} and at a distance of "
            f"{_mean(result.stopping_distance):.3g} from the fixed point."
        )
    if projection:
        print(f"The projection facility acted {_mean(result.projections):.3g} times a run.")
    elif counts["left_domain"]:
        print("To keep runs in the domain, add --projection, start closer or lower the gain.")
    periods, last = np.asarray(result.periods), len(result.periods) - 1
    shown = sorted({0, *(last // 10**n for n in range(4))})
    rows = ([f"{periods[i]:,}".rjust(9), report["mean_distance"][i]] for i in shown)
    print_table(["period", "mean distance"], rows)
    fixed, paths = (
        result._by_coefficient(result.fixed_point, 0),
        result._by_coefficient(result.beliefs, 2),
    )
    rows = ([key, fixed[key], *_mean(paths[key][:, [0, -1]])] for key in fixed)
    print_table(["coefficient", "fixed point", "start", "mean at the end"], rows)


def _write(
    folder: Destination, model: pea.Model, result: "Learning", report: dict[str, Any]
) -> None:
    runs = report["runs"]
    folder.write_table(
        "runs.csv", ["run", *runs[0]], ([i, *run.values()] for i, run in enumerate(runs))
    )
    fixed = result._by_coefficient(result.fixed_point, 0)
    folder.write_table("fixed_point.csv", ["coefficient", "value"], fixed.items())
    tables = dict(
        beliefs={"distance": np.asarray(result.distance)}
        | result._by_coefficient(result.beliefs, 2),
        paths=by_entry(model._labels.declared(result.variables), 2),
    )
    periods = np.asarray(result.periods).tolist()
    for table, columns in tables.items():
        values = np.stack(list(columns.values()), axis=-1)
        rows = (
            [run, period, *row]
            for run, path in enumerate(values)
            for period, row in zip(periods, path.tolist(), strict=True)
        )
        folder.write_table(f"{table}.csv", ["run", "period", *columns], rows)
