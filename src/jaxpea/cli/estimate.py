"""The command `estimate`."""

import enum
import math
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxpea as pea
from jaxpea.cli import estimates, figures, observing, options, runtime, searching
from jaxpea.cli.destination import destination
from jaxpea.errors import InputError


class Method(enum.StrEnum):
    MOMENTS = "moments"
    LIKELIHOOD = "likelihood"
    BAYES = "bayes"


_FILTERING = "presample", "particles"
# The options that only some methods take, by their names in Python.
_OWN = {
    Method.MOMENTS: ("moments", "quadrature", "chains", "weights", "lags", "refine"),
    Method.LIKELIHOOD: _FILTERING,
    Method.BAYES: (*_FILTERING, "priors", "chains", "draws", "warmup", "store"),
}
_FLAGS = {"moments": "--moment", "priors": "--prior", "refine": "--no-refine"}


def _count(text: str, least: int = 0) -> Any:
    return typer.Option(min=least, metavar="N", help=text)


@options.on_a_model
def estimate(
    chosen: options.Chosen,
    method: Annotated[Method, typer.Option(help="What to fit by.")] = Method.MOMENTS,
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
        own = _own_options(
            method,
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
        model, values = chosen.open()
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
            found = pea.estimation.maximum_likelihood(model, values, **call, progress=True)
            estimates.of_maximum(found, output)
        else:
            # A store holds the solution at the mode already.
            is_store = out is not None and own["store"].resolve() == out.resolve()
            output = output._replace(has_solution=not is_store)
            estimates.claim_for_posterior(output, has_draws=draws != 0)
            drawn = pea.estimation.posterior(model, values, **call, progress=True)
            estimates.of_posterior(drawn, output)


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
