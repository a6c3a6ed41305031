"""The compiled work of a sweep: a chunk of solves on every device."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float

from jaxpea.dynamics.accuracy import accuracy_of
from jaxpea.dynamics.ergodic import CHAINS, PERIODS, ergodic_sample
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.equilibrium.selection import Selection
from jaxpea.equilibrium.structure import Structure
from jaxpea.runtime import compiled
from jaxpea.solver.defaults import rule_of
from jaxpea.solver.measures import Measures
from jaxpea.solver.method import Choices
from jaxpea.solver.run import Task, attempted
from jaxpea.solver.solution import Solution
from jaxpea.solver.spot_check import finer_rule

OUTCOMES = "status", "iterations", "log10_mean_error", "log10_max_error"

# The errors of a row come from a small fresh sample, since the full one costs several solves.
_BURN_IN, _PERIODS, _CHAINS, _STATES = 32, 8, 64, 128


class Job(NamedTuple):
    """What all points of a sweep share, and a compiled program is specific to."""

    structure: Structure
    selection: Selection
    measures: Measures
    seed: int

    def task(self, settings: Settings, given: Choices, values: Any) -> Task:
        """The single solve of one point."""
        return Task(self.structure, self.selection.into(settings, values), given, seed=self.seed)


class Approach(NamedTuple):
    """The one attempt that each point of a batch gets, and the solution that it starts from."""

    choices: Choices
    start: Solution | None = None


class Lanes(NamedTuple):
    """`origins` start the homotopies of a retry. Lanes that only fill a chunk are not `active`."""

    values: Float[Array, "*lanes names"]
    origins: Float[Array, "*lanes names"] | None
    active: Bool[Array, "*lanes"]


def _solve(job: Job, settings: Settings, approach: Approach, lane: Lanes) -> Solution:
    origin = None if lane.origins is None else job.selection.into(settings, lane.origins)
    task = job.task(settings, approach.choices, lane.values)
    return attempted(task._replace(start=approach.start, origin=origin), approach.choices)


def measured_layout(job: Job, settings: Settings, choices: Choices) -> Layout:
    def measured(values: Array) -> Values:
        solution = _solve(job, settings, Approach(choices), Lanes(values, None, jnp.array(True)))
        return job.measures.on(solution, PERIODS, CHAINS, job.seed)

    if not any(map(callable, job.measures.sources)):
        return Layout.of(dict.fromkeys(job.measures.names, 0.0))
    return Layout.of(jax.eval_shape(measured, jnp.zeros(len(job.selection.names))))


def _blank_row(layout: Layout) -> Array:
    return jnp.full(len(OUTCOMES) + layout.size, jnp.nan, float)


def _row_of(job: Job, layout: Layout, solution: Solution) -> Float[Array, " columns"]:
    def measure(solution: Solution) -> Array:
        law = solution._law
        rule = finer_rule(job.structure, rule_of(job.structure, solution._choices))
        path = ergodic_sample(law, _PERIODS, _CHAINS, job.seed, _BURN_IN).path
        errors = accuracy_of(law, path, rule, count=_STATES, units=None)
        values = layout.join(job.measures.on(solution, PERIODS, CHAINS, job.seed))
        return jnp.concatenate([jnp.stack([errors.log10_mean, errors.log10_max]), values])

    measured = jax.lax.cond(solution.converged, measure, lambda _: _blank_row(layout)[2:], solution)
    return jnp.concatenate([jnp.stack([solution.status, solution.iterations]), measured])


row_of = compiled("job", "layout")(_row_of)


def _row(job: Job, layout: Layout, settings: Settings, approach: Approach, lane: Lanes) -> Array:
    def work() -> Array:
        return _row_of(job, layout, _solve(job, settings, approach, lane))

    return jax.lax.cond(lane.active, work, lambda: _blank_row(layout))


@compiled("job", "layout", "mesh", "together")
def solve_chunk(
    job: Job,
    layout: Layout,
    mesh: Mesh | None,
    together: bool,
    settings: Settings,
    approach: Approach,
    lanes: Lanes,
) -> Float[Array, "lanes columns"]:
    """A device takes its lanes `together`, by vmap, or one after another."""

    def on_device(settings: Settings, approach: Approach, lanes: Lanes) -> Any:
        row = functools.partial(_row, job, layout, settings, approach)
        return jax.vmap(row)(lanes) if together else jax.lax.map(row, lanes)

    if mesh is None:
        return on_device(settings, approach, lanes)
    whole, split = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    rows = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )(settings, approach, lanes)
    return jax.lax.with_sharding_constraint(rows, NamedSharding(mesh, whole))
