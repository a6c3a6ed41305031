"""The likelihood of data under a solution."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.data.observation import Observation
from jaxpea.dynamics.draws import check_seed
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, listing, notify, require_count, warn
from jaxpea.estimation.likelihood.at_command import for_the_files_data
from jaxpea.estimation.likelihood.filtering.check import PARTICLES, checked
from jaxpea.estimation.likelihood.filtering.filter import filtered, likelihood_of, work_of
from jaxpea.estimation.likelihood.filtering.identities import require_no_identity
from jaxpea.estimation.likelihood.filtering.particles import RUNS, particle_estimate
from jaxpea.estimation.likelihood.filtering.start import burn_in
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.estimation.likelihood.history import History, read_history
from jaxpea.estimation.likelihood.measurement import (
    covariance_of,
    read_errors,
    require_enough_shocks,
)
from jaxpea.estimation.observables import Transform
from jaxpea.runtime import constant, is_staged, is_traced, tiered
from jaxpea.solver.solution import Solution


def log_likelihood(
    solution: Solution,
    data: Any = None,
    *,
    observables: Iterable[str] | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    transform: Transform = None,
    measurement_errors: Mapping[str, Any] | None = None,
    presample: int | None = None,
    particles: int | None = None,
    seed: Any = 0,
) -> Float[Array, ""]:
    """The log density of the data. It passes through `jit`, `vmap` and `grad`.

    It is NaN if the solve failed, and -inf if the model cannot produce the data.

    Args:
        data: as for `estimate`, with NaN for missing values. By default a .mod file's `datafile`.
        observables: with `columns`, `sheet` and `transform`, as for `estimate`.
        measurement_errors: standard deviations by observable, in its units after `transform`.
        presample: so many first periods are filtered, but not counted.
        particles: use a particle filter with so many, drawn from `seed`. It has no derivative.
            0 takes the default filter without testing it against particles, as under `jit`.
    """
    solution = for_the_files_data(solution, data)
    reading = dict(observables=observables, columns=columns, sheet=sheet, transform=transform)
    space = state_space(solution, data, measurement_errors, presample=presample, **reading)
    if solution._surely_converged and not is_staged(space):
        require_no_identity(space)
    if particles not in (None, 0):
        require_count("particles", particles, RUNS)
        seed = seed if is_traced(seed) else check_seed(seed)
        value = particle_estimate(space, seed, particles=particles).log_likelihood
        if not is_traced(value) and solution._surely_converged and np.isnan(value):
            warn("In some period no particle met the data. Use more, or add measurement errors.")
        return solution._or_nan(value)
    value = likelihood_of(space)
    if particles is None and not is_traced(value) and solution._surely_converged:
        check = checked(space, float(value), PARTICLES, check_seed(seed), is_brief=True)
        check.warn_of_gap()
        value = jax.device_put(np.asarray(check.value, value.dtype))
    value = solution._or_nan(value)
    if not is_traced(known := constant(value)) and np.isneginf(known):
        warn(why_impossible(constant(space)))
    return value


def state_space(
    solution: Solution, data: Any, errors: Mapping[str, Any] | None, **reading: Any
) -> StateSpace:
    if not isinstance(solution, Solution):
        raise InputError(f"Expected a solution, from pea.solve(model), not {solution!r}.")
    structure, file = solution._economy.structure, solution._labels.observation
    return read_evidence(structure, file, data, errors, **reading).under(solution)


class Evidence(NamedTuple):
    """The data and their measurement errors, which can be read before the model is solved."""

    history: History
    errors: Mapping[str, Any]

    def under(self, solution: Solution) -> StateSpace:
        noise = covariance_of(self.errors, self.history.names)
        return StateSpace(solution._law, self.history, noise)


def read_evidence(
    structure: Structure,
    file: Observation,
    data: Any,
    measurement_errors: Mapping[str, Any] | None,
    **reading: Any,
) -> Evidence:
    history = read_history(structure, file, data, **reading)
    errors = read_errors(file, history, measurement_errors)
    require_enough_shocks(structure, history, errors)
    tell_notes(history)
    return Evidence(history, errors)


def tell_notes(history: History) -> None:
    # Series that were not asked for are usual where the data are a simulation.
    if notes := [x for x in history.notes if not x.startswith("Did not use")]:
        notify(history.place, " ".join(notes))


@tiered(work=work_of)
def _first_impossible(space: StateSpace) -> tuple[Array, Array]:
    """The period, and the series that all its cases, or else any, miss."""
    result = filtered(space)
    at = jnp.argmax(jnp.isneginf(result.log_densities))
    missed = result.cases.missed[at]
    return at - burn_in(space), jnp.where(missed.all(axis=0).any(), missed.all(0), missed.any(0))


def why_impossible(space: StateSpace) -> str:
    history, (period, missed) = space.history, _first_impossible(space)
    if period < 0:
        return (
            "The filter cannot start: near the steady state, a period has no solution or an "
            "observable is undefined. Check the observables' formulas, and the size of the shocks."
        )
    where = f"{history.place}: the model cannot produce the data of period {history.dates[period]}"
    if not (names := listing(np.array(history.names)[np.asarray(missed)].tolist())):
        return (
            f"{where}: it has no solution at the states that they imply. Check the units of the "
            "data, or add measurement errors."
        )
    return (
        f"{where}. There {names} lies beyond a bound, or follows from the other data because too "
        "few shocks move it (stochastic singularity). Check its units and the shocks' sizes, set "
        "values beyond a bound to the bound, or give it a measurement error."
    )
