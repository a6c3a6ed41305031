"""The method of moments for any model."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.data.observation import Observation
from jaxpea.dynamics.draws import check_seed
from jaxpea.dynamics.formula_text import read_statistic
from jaxpea.dynamics.formulas import Formula, find
from jaxpea.equilibrium.linearization import check_model
from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.names import Values
from jaxpea.errors import InputError, Status, listing, notify, require_count, unknown
from jaxpea.estimation.moments.averages import data_moments
from jaxpea.estimation.moments.gmm import Weights, fit_moments
from jaxpea.estimation.moments.problems import Conditioned, Conditions, Integrated, Simulated
from jaxpea.estimation.moments.result import Estimate, conclude
from jaxpea.estimation.observables import Observed, Transform, default_moments, observe
from jaxpea.estimation.optimise.free import Free, Starts, read_free
from jaxpea.estimation.optimise.least_squares import Fit
from jaxpea.estimation.optimise.searched import by_name
from jaxpea.estimation.optimise.solving import Solver, search_by_plan
from jaxpea.runtime import is_traced, tiered
from jaxpea.solver.defaults import complete, rule_of
from jaxpea.solver.method import Choices
from jaxpea.solver.spot_check import finer_rule
from jaxpea.solver.time_limit import within_time_limit


@within_time_limit
def estimate(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    *,
    data: Any = None,
    free: Free | None = None,
    observables: Iterable[str] | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    transform: Transform = None,
    moments: Iterable[str] | None = None,
    conditions: Conditions | None = None,
    measurement_errors: Mapping[str, float] | None = None,
    quadrature: bool = False,
    chains: int | None = None,
    weights: Weights = "diagonal",
    lags: int | None = None,
    starts: Starts = None,
    max_steps: int = 100,
    refine: bool = True,
    seed: int = 0,
    throw: bool = True,
    time_limit: float | None = None,
    **options: Any,
) -> Estimate:
    """Find the `free` parameters at which the model's moments are closest to the data's.

    Args:
        parameters: values that replace the model's defaults. The free ones start from theirs.
        data: a pandas frame, a dict of series, an array, or a CSV, TSV, xlsx (and `sheet`), .mat
            or .m file. By default, a .mod file's `datafile`.
        free: names, or (low, high) by name. By default, a .mod file's `estimated_params`.
        observables: by default a .mod file's `varobs`, or else each variable that has a column.
        columns: a header by variable, or by formula such as "100*diff(log(y))".
        transform: applied to the data and the model alike: "log", "log, diff", "log, hp", a formula
            in x such as "hp(log(x), 6.25)", or a dict of these by observable.
        moments: formulas in the transformed observables. By default their means, standard
            deviations, first autocorrelations and correlations.
        conditions: in place of `moments`, `(solution, data)` to series whose means should be zero.
        measurement_errors: standard deviations by variable. Each is the parameter `stderr.NAME`.
        quadrature: integrate over the stationary distribution instead of simulating it.
        chains: how many samples as long as the data to simulate.
        weights: "identity", "diagonal" or "optimal".
        lags: of the Newey-West covariance. By default they grow with the persistence.
        starts: a count of starting points, or arrays of them by parameter.
        max_steps: the most solves from each start.
        refine: solve once more with a richer ψ and rule, to report how far the estimates move.
        throw: outside `jit` and `vmap` a failed search raises `SolveError`. With False, read
            `status` instead.
        time_limit: in seconds. After that no trial begins, and the search fails with
            `Status.TIME_LIMIT` and its best values so far. Not available under `jit` and `vmap`.
        options: `psi`, `points`, `integration`, `regression` and `iteration`, as for `solve`.
    """
    check_model(model)
    require_count("max_steps", max_steps)
    if conditions is not None and (not callable(conditions) or moments or quadrature or chains):
        raise InputError(
            "`conditions` is a function of (solution, data). It replaces `moments`, `quadrature` "
            "and `chains`."
        )
    texts = [moments] if isinstance(moments, str) else list(dict.fromkeys(moments or ()))
    model = model._as_estimated()
    observed = observe(model, data, sheet, observables, columns, transform, texts)
    _check_options(file := model._observation, conditions is not None, quadrature)
    rows = getattr(model, "estimated_params", {})
    if free is None and not rows:
        raise InputError("Name the parameters to estimate, in `free` or with --free.")
    free = list(rows) if free is None else [free] if isinstance(free, str) else free
    free = free if isinstance(free, Mapping) else list(free)
    model, values, notes = model._before_search(free, parameters or {})
    if notes:
        notify(file.command, " ".join(notes))
        observed = observed._replace(notes=observed.notes + notes)
    errors = {} if conditions else _errors(model, observed, free, values, measurement_errors)
    settings = model._settings({name: x for name, x in values.items() if name not in errors})
    freedom = read_free(model, settings, free, starts, errors)
    solver = Solver(
        model._structure, freedom.selection, check_seed(seed), settings, Choices.named(options)
    )
    if conditions is None:
        problem = _matching(
            solver, observed, file, texts, errors, freedom.names, quadrature, chains
        )
    else:
        series = observed.transformed()
        if file.prefilter:
            series = Values({name: x - x.mean() for name, x in series.items()})
        problem = Conditioned(solver=solver, names=(), conditions=conditions, data=series)
        blank = problem
        terms = jax.eval_shape(lambda: blank.named_terms(blank.solve(freedom.starts[0], None)[0]))
        problem = dataclasses.replace(problem, names=tuple(terms))
    observed.require(len(problem.names) + 2)
    if len(problem.names) < len(freedom.names):
        raise InputError(
            f"{len(problem.names)} moments ({listing(problem.names)}) cannot determine "
            f"{len(freedom.names)} parameters. Add moments, or free fewer."
        )
    problem, fit, inference = search_by_plan(
        problem,
        freedom.starts,
        lambda problem, starts: fit_moments(problem, starts, freedom.box, weights, lags, max_steps),
    )
    refined = _refined_gaps(problem, fit) if refine else jnp.full(len(problem.names), jnp.nan)
    in_data = by_name(problem.names, getattr(problem, "moments", fit.best.gaps))
    if (solution := fit.best.details.solution) is not None:
        fit = eqx.tree_at(lambda x: x.best.details.solution, fit, solution._labelled(model._labels))
    return conclude(
        freedom.names, freedom.box, in_data, fit, inference, refined, observed.notes, throw
    )


def _check_options(file: Observation, has_conditions: bool, quadrature: bool) -> None:
    if file.trends and (has_conditions or quadrature):
        raise InputError(
            "The file's `observation_trends` need simulated moments. Leave out `conditions` and "
            "`quadrature`, or remove that block and detrend the data."
        )


def _errors(
    model: Model,
    observed: Observed,
    free: Iterable[str],
    values: Mapping[str, Any],
    given: Mapping[str, float] | None,
) -> dict[str, Any]:
    """The size of each measurement error, by the name of its parameter."""
    labels = model._structure.variables.labels
    sizes = getattr(model, "measurement_errors", {}) | dict(given or {})
    for name in sizes:
        if name not in labels:
            raise InputError(f"In `measurement_errors`: {unknown('variable', name, labels)}")
    errors = {}
    for label in labels:
        key = f"stderr.{label}"
        size = values.get(key, sizes.get(label))
        if key in model._structure.parameters.names or (key not in free and size is None):
            continue
        if key in free and not size and label in observed.data and not is_traced(observed.data):
            is_logged = model._observation.loglinear and not model._observation.logdata
            size = 0.3 * float(np.std((np.log if is_logged else np.asarray)(observed.data[label])))
        if size is None or not 0 <= size < np.inf:
            raise InputError(f"The measurement error '{key}' needs a size of zero or more.")
        errors[key] = size
    return errors


def _matching(
    solver: Solver,
    observed: Observed,
    file: Observation,
    texts: list[str],
    errors: dict[str, Any],
    free: tuple[str, ...],
    quadrature: bool,
    chains: int | None,
) -> Simulated | Integrated:
    moments = {text: read_statistic(text, observed.data, ()) for text in texts}
    moments = moments or default_moments(observed, with_means=not file.prefilter)
    for name, formula in moments.items():
        parts = [x for moment in find([formula], "mean", "cov", "autocov") for x in moment.parts]
        if find([formula], "steady_state") or not all(
            find([x], "variable") for x in [formula, *parts]
        ):
            raise InputError(f"'{name}' is not a moment of the data.")
        if file.prefilter and not _ignores_means(formula):
            raise InputError(
                f"'{name}' depends on the means of the data, which `prefilter` removes "
                f"({file.command}). Use centred moments such as std and corr, or remove the option."
            )
    in_data = tuple(formula.replaced(observed.in_data) for formula in moments.values())
    values, terms = data_moments(Values(observed.data), formulas=in_data)
    for i, name in enumerate(() if is_traced(terms) else moments):
        if not np.asarray(terms)[:, i].std() > 1e-12 * abs(values[i]):
            raise InputError(
                f"{observed.place}: '{name}' is undefined or does not vary. Is a series constant, "
                "or a copy of another?"
            )
    shared: dict[str, Any] = dict(
        solver=solver,
        names=tuple(moments),
        formulas=tuple(formula.replaced(observed.in_model) for formula in moments.values()),
        noisy=tuple(key.removeprefix("stderr.") for key in errors),
        free_errors=tuple(list(errors).index(name) for name in free if name in errors),
        errors=jnp.array(list(errors.values()), float),
        in_logs=file.loglinear,
        moments=values,
        terms=terms,
    )
    if quadrature:
        return Integrated(**shared)
    chains = int(np.clip(20_000 // len(terms), 10, 64)) if chains is None else chains
    require_count("chains", chains)
    return Simulated(**shared, chains=chains, trends=file.trends, first=observed.first)


def _ignores_means(formula: Formula, *, is_centred: bool = False) -> bool:
    """Whether a moment stays as it is when a constant is added to each series."""
    if formula.op == "variable":
        return is_centred
    is_difference = formula.op == "Sub" and formula.parts[1][:2] == ("lag", formula.parts[:1])
    varying = [part for part in formula.parts if find([part], "variable")]
    is_linear = (
        formula.op in ("Add", "Sub", "neg", "lag")
        or (formula.op in ("Mult", "Div") and varying == list(formula.parts[:1]))
        or (formula.op == "Mult" and len(varying) == 1)
    )
    centres = is_difference or formula.op in ("cov", "autocov", "hp") or (is_centred and is_linear)
    return all(_ignores_means(part, is_centred=centres) for part in formula.parts)


def _refined_gaps(problem: Simulated | Integrated | Conditioned, fit: Fit) -> Array:
    """NaN if there is no richer approximation to be had."""
    structure, choices = problem.solver.structure, problem.solver.choices
    nothing = jnp.full(len(problem.names), jnp.nan)
    if not is_traced(fit) and fit.status != Status.CONVERGED:
        return nothing
    route, rule = choices.taken_route, finer_rule(structure, rule_of(structure, choices))
    try:
        if (choices := route.enlarged(structure, choices)) is None:
            return nothing
        complete(structure, choices := choices._replace(integration=rule))
    except InputError:
        return nothing
    solver = dataclasses.replace(problem.solver, choices=choices, start=None)
    if route.finds_its_size:
        solver = solver.following(fit.best.details.solution, choices)
    return _gaps(dataclasses.replace(problem, solver=solver), fit.best.values)


@tiered()
def _gaps(problem: Simulated | Integrated | Conditioned, values: Array) -> Array:
    return problem(values, problem.solver.start)[0]
