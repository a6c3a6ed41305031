"""The command `estimate`."""

import enum
import math
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxpea as pea
from jaxpea.cli import estimates, figures, observing, options, runtime, searching
from jaxpea.cli.destination import destination
from jaxpea.errors import InputError, SolveError, Status, notify
from jaxpea.reporting.display import assigned


class Method(enum.StrEnum):
    MOMENTS = "moments"
    LIKELIHOOD = "likelihood"
    BAYES = "bayes"


_FILTERING = "presample", "particles", "from_first_order"
# The options that only some methods take, by their names in Python.
_OWN = {
    Method.MOMENTS: ("moments", "quadrature", "chains", "weights", "lags", "refine"),
    Method.LIKELIHOOD: _FILTERING,
    Method.BAYES: (*_FILTERING, "priors", "chains", "draws", "warmup", "store"),
}
_FLAGS = {"moments": "--moment", "priors": "--prior", "refine": "--no-refine"}
_FLAGS |= {"from_first_order": "--from-first-order"}


def _count(text: str, least: int = 0) -> Any:
    return typer.Option(min=least, metavar="N", help=text)


@options.on_a_model
def estimate(
    chosen: options.Chosen,
    method: Annotated[
        Method | None,
        typer.Option(help="By default, as the file's `estimation` command says, or else moments."),
    ] = None,
    data: observing.Data = None,
    frees: searching.Frees = None,
    observables: observing.Observables = None,
    columns: observing.Columns = None,
    sheet: options.Sheet = None,
    transform: observing.Transform = None,
    errors: observing.Errors = None,
    moments: Annotated[
        list[str] | None,
        typer.Option("--moment", metavar="FORMULA", help="Such as std(y), in place of the usual."),
    ] = None,
    quadrature: Annotated[
        bool, typer.Option("--quadrature", help="Integrate the moments, and do not simulate.")
    ] = False,
    chains: Annotated[
        int | None, _count("Simulated samples, or the posterior's chains.", 1)
    ] = None,
    weights: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="identity, diagonal (the default) or optimal."),
    ] = None,
    lags: Annotated[int | None, _count("The lags of Newey-West.")] = None,
    refine: Annotated[
        bool, typer.Option(help="Report how far a richer solution moves the moments' estimates.")
    ] = True,
    presample: observing.Presample = None,
    particles: Annotated[int | None, _count("To check the filter with. 0 skips that.")] = None,
    priors: Annotated[
        list[str] | None,
        typer.Option(
            "--prior",
            metavar="NAME=SHAPE:MEAN:STD",
            help="Such as rho=beta:0.8:0.1. :LOW:HIGH may follow, as in rho=uniform:::0:1.",
        ),
    ] = None,
    draws: Annotated[
        int | None, _count("Of each chain. By default, until they converge. 0 gives the mode.")
    ] = None,
    warmup: Annotated[int | None, _count("The draws of each chain that tune the sampler.")] = None,
    store: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Keep the chains here, and resume. By default OUT/chains."
        ),
    ] = None,
    starts: searching.Starts = None,
    from_first_order: Annotated[
        bool, typer.Option("--from-first-order", help="Start from the mode at first order.")
    ] = False,
    max_steps: Annotated[int | None, _count("The most trials from a start.", 1)] = None,
    degree: options.Degree = None,
    time_limit: options.TimeLimit = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    kind: figures.Format = figures.Kind.PNG,
    as_json: options.AsJson = False,
) -> None:
    """Estimate parameters by moments, by maximum likelihood, or by sampling their posterior.

    Example: jaxpea estimate growth --data us.csv --column y=GDP --transform log,hp --free rho,sigma
    """
    with runtime.command(time_limit) as warned, destination(out, kind) as folder:
        model, values = chosen.open()
        if method is None and (moments or quadrature or weights or lags is not None or not refine):
            method = Method.MOMENTS
        if method is None:
            method, draws = _as_the_file_says(model, draws, has_priors=bool(priors))
        own = _own_options(
            method,
            from_first_order=from_first_order or None,
            moments=moments,
            quadrature=quadrature or None,
            chains=chains,
            weights=weights,
            lags=lags,
            refine=None if refine else False,
            presample=presample,
            particles=particles,
            priors=_priors(priors) or None,
            draws=draws,
            warmup=warmup,
            store=store or (out / "chains" if out and method is Method.BAYES else None),
        )
        own.pop("from_first_order", None)
        call: dict[str, Any] = dict(
            observing.reading(data, observables, columns, sheet, transform, errors) | own,
            free=searching.free(frees),
            starts=starts,
            psi=options.polynomial(degree),
            seed=seed,
            throw=False,
        )
        call |= {"max_steps": max_steps} if max_steps else {}
        output = estimates.Output(chosen.name, as_json, folder, warned)
        if method is Method.MOMENTS:
            estimates.claim_for_moments(output)
            with runtime.stage("Estimating"):
                result = pea.estimate(model, values, **call)
            estimates.of_moments(result, output)
        elif method is Method.LIKELIHOOD:
            estimates.claim_for_maximum(output)
            values |= _first_order_mode(model, values, call, method) if from_first_order else {}
            found = pea.estimation.maximum_likelihood(model, values, **call, progress=True)
            estimates.of_maximum(found, output)
        else:
            # A store holds the solution at the mode already.
            is_store = out is not None and own["store"].resolve() == out.resolve()
            output = output._replace(has_solution=not is_store)
            estimates.claim_for_posterior(output, has_draws=draws != 0)
            values |= _first_order_mode(model, values, call, method) if from_first_order else {}
            drawn = pea.estimation.posterior(model, values, **call, progress=True)
            estimates.of_posterior(drawn, output)


def _as_the_file_says(
    model: pea.Model, draws: int | None, *, has_priors: bool
) -> tuple[Method, int | None]:
    """With priors, `mh_replic=0` asks for the mode alone."""
    if (command := model._estimation) is None:
        return Method.MOMENTS, draws
    rows = getattr(model, "estimated_params", {}).values()
    if has_priors or any(row.prior for row in rows):
        method, draws = Method.BAYES, 0 if draws is None and not command.samples else draws
        result = "the posterior's mode" if draws == 0 else "the posterior"
    else:
        method, result = Method.LIKELIHOOD, "the maximum of the likelihood"
    text = f"As this command asks, finds {result}. --method chooses otherwise."
    if not model._structure.linear:
        text += " The model is solved globally, and with --first-order as Dynare does at order=1."
    if not command.searches:
        text += " It searches despite mode_compute=0: `jaxpea smooth` takes the values as given."
    notify(command.place, text)
    return method, draws


def _first_order_mode(
    model: pea.Model, values: dict[str, Any], call: dict[str, Any], method: Method
) -> dict[str, Any]:
    """The best point will do as a start, even if it is no peak."""
    call = call | dict(psi=None, particles=0, progress=True)
    if method is Method.BAYES:
        call |= dict(draws=0, store=None)
        found = pea.estimation.posterior(model.first_order(), values, **call).mode
    else:
        found = pea.estimation.maximum_likelihood(model.first_order(), values, **call)
    if not math.isfinite(found.log_likelihood):
        raise SolveError(f"At first order: {found.message}", Status(int(found.status)))
    start = {name: float(x) for name, x in found.parameters.items()}
    notify(model.name, f"Starts from the first order's mode: {assigned(start)}.")
    return start


def _own_options(method: Method, **offered: Any) -> dict[str, Any]:
    given = {name: value for name, value in offered.items() if value is not None}
    for name in given.keys() - {*_OWN[method]}:
        takers = " or ".join(other for other in Method if name in _OWN[other])
        raise InputError(f"{_FLAGS.get(name, f'--{name}')} is an option of --method {takers}.")
    return given


def _priors(texts: list[str] | None) -> dict[str, Any]:
    priors = {}
    for name, text in options.assignments("--prior", texts).items():
        shape, *fields = (part.strip() for part in text.split(":"))
        try:
            numbers = [float(x) if x else None for x in fields]
            mean, std, low, high = numbers + [None] * (4 - len(numbers))
        except ValueError:
            mean = std = low = high = math.nan
        if any(x != x for x in (mean, std, low, high)):
            raise InputError(f"--prior {name}={text}: write SHAPE:MEAN:STD, such as beta:0.8:0.1.")
        try:
            priors[name] = pea.estimation.Prior(shape, mean, std, low=low, high=high)
        except InputError as error:
            raise InputError(f"--prior {name}={text}: {error}") from None
    return priors
