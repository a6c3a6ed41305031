"""The compiled work of a sweep: a chunk of solves on every device."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float

from jaxpea.compilation import compiled
from jaxpea.dynamics.accuracy import accuracy_of
from jaxpea.dynamics.ergodic import CHAINS, PERIODS, ergodic_sample
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.equilibrium.selection import Selection
from jaxpea.equilibrium.structure import Structure
from jaxpea.solver.defaults import finer_rule, rule_of
from jaxpea.solver.measures import Measures
from jaxpea.solver.method import Choices
from jaxpea.solver.run import Task, attempted
from jaxpea.solver.solution import Solution

OUTCOMES = "status", "iterations", "log10_mean_error", "log10_max_error"

# The errors of a row come from a small fresh sample, since the full one costs several solves.
_BURN_IN, _PERIODS, _CHAINS, _STATES = 32, 8, 64, 128


class Job(NamedTuple):
    """What all points of a sweep share, and a compiled program is specific to."""

    structure: Structure
    selection: Selection
    measures: Measures
    seed: int


class Lanes(NamedTuple):
    """`origins` start the homotopies of a retry. Lanes that only fill a chunk are not `active`."""

    values: Float[Array, "*lanes names"]
    origins: Float[Array, "*lanes names"] | None
    active: Bool[Array, "*lanes"]


def _solve(job: Job, settings: Settings, choices: Choices, lane: Lanes) -> Solution:
    origin = None if lane.origins is None else job.selection.into(settings, lane.origins)
    settings = job.selection.into(settings, lane.values)
    return attempted(Task(job.structure, settings, origin=origin, seed=job.seed), choices)


def measured_layout(job: Job, settings: Settings, choices: Choices) -> Layout:
    def measured(values: Array) -> Values:
        solution = _solve(job, settings, choices, Lanes(values, None, jnp.array(True)))
        return job.measures.on(solution, PERIODS, CHAINS, job.seed)

    if not any(map(callable, job.measures.sources)):
        return Layout.of(dict.fromkeys(job.measures.names, 0.0))
    return Layout.of(jax.eval_shape(measured, jnp.zeros(len(job.selection.names))))


def _row(job: Job, layout: Layout, settings: Settings, choices: Choices, lane: Lanes) -> Array:
    def measure(solution: Solution) -> Array:
        law, rule = solution._law, finer_rule(job.structure, rule_of(job.structure, choices))
        path = ergodic_sample(law, _PERIODS, _CHAINS, job.seed, _BURN_IN).path
        errors = accuracy_of(law, path, rule, count=_STATES, units=None)
        values = layout.join(job.measures.on(solution, PERIODS, CHAINS, job.seed))
        return jnp.concatenate([jnp.stack([errors.log10_mean, errors.log10_max]), values])

    def work() -> Array:
        solution = _solve(job, settings, choices, lane)
        measured = jax.lax.cond(solution.converged, measure, lambda _: nothing[2:], solution)
        return jnp.concatenate([jnp.stack([solution.status, solution.iterations]), measured])

    nothing = jnp.full(len(OUTCOMES) + layout.size, jnp.nan, float)
    return jax.lax.cond(lane.active, work, lambda: nothing)


@compiled("job", "layout", "mesh", "together")
def solve_chunk(
    job: Job,
    layout: Layout,
    mesh: Mesh | None,
    together: bool,
    settings: Settings,
    choices: Choices,
    lanes: Lanes,
) -> Float[Array, "lanes columns"]:
    """A device takes its lanes `together`, by vmap, or one after another."""

    def on_device(settings: Settings, choices: Choices, lanes: Lanes) -> Any:
        row = functools.partial(_row, job, layout, settings, choices)
        return jax.vmap(row)(lanes) if together else jax.lax.map(row, lanes)

    if mesh is None:
        return on_device(settings, choices, lanes)
    whole, split = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    rows = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )(settings, choices, lanes)
    return jax.lax.with_sharding_constraint(rows, NamedSharding(mesh, whole))
