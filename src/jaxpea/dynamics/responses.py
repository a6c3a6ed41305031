"""Policies, paths and impulse responses: the law of motion at states that a user chooses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.paths import paths_from
from jaxpea.dynamics.simulation import Path, step
from jaxpea.equilibrium.names import Values
from jaxpea.equilibrium.process import ShockProcess
from jaxpea.numerics.arrays import largest
from jaxpea.runtime import tiered


class Trouble(NamedTuple):
    """`reach` is the farthest point in the frame of ψ, where the fitted points end at 1."""

    reach: Float[Array, ""]
    unsolved: Float[Array, ""]
    fault: Int[Array, ""]
    undefined: Bool[Array, " n"]


@tiered()
def trouble_in(law: LawOfMotion, path: Path) -> Trouble:
    solved = path.fault < 0
    reach = largest(jnp.where(solved[..., None], law.frame(path.point), 0))
    # After a period fails, every later one fails too, for a reason that says nothing.
    first = jnp.append(path.fault.ravel(), -1)[jnp.argmin(jnp.append(solved.ravel(), False))]
    undefined = (solved[..., None] & jnp.isnan(path.now)).any(axis=tuple(range(solved.ndim)))
    return jax.lax.stop_gradient(Trouble(reach, jnp.mean(~solved, dtype=float), first, undefined))


@tiered()
def policy_at(law: LawOfMotion, lag: Array, shock: Array, regime: Array) -> tuple[Values, Trouble]:
    lag, shock = (x.reshape(regime.size, x.shape[-1]) for x in (lag, shock))
    path = jax.vmap(step, (None, 0, 0, 0))(law, lag, shock, regime.ravel())
    now = path.now.reshape(*regime.shape, path.now.shape[-1])
    return law.structure.variables.split(now), trouble_in(law, path)


@tiered()
def shock_path(law: LawOfMotion, draws: Float[Array, "t draws"]) -> tuple[Array, Array]:
    return law.economy.shocks.path(draws)


def path_from(
    law: LawOfMotion, start: Array, shocks: Array, regimes: Array, *, burn_in: int
) -> tuple[Values, Trouble]:
    return _reported(law, paths_from(law, start, shocks, regimes), burn_in=burn_in)


@tiered("burn_in")
def _reported(law: LawOfMotion, path: Path, *, burn_in: int) -> tuple[Values, Trouble]:
    return law.structure.variables.split(path.now[..., burn_in:, :]), trouble_in(law, path)


class Experiment(NamedTuple):
    """`first_regimes` holds the distribution of the first regime with the impulse, and without."""

    start: Float[Array, " states"]
    impulse: Float[Array, " u"]
    first_regimes: Float[Array, "2 regimes"]


def paired_paths(
    law: LawOfMotion, experiment: Experiment, draws: Float[Array, "pairs t draws"]
) -> Path:
    """Runs with the impulse and without, under the draws and then under their mirror images."""
    start, impulse, first_regimes = experiment
    shocks, regimes = _paired_shocks(law.economy.shocks, impulse, first_regimes, draws)
    return paths_from(law, start, shocks, regimes)


@tiered()
def _paired_shocks(
    process: ShockProcess, impulse: Array, first_regimes: Array, draws: Array
) -> tuple[Float[Array, "2 runs t u"], Int[Array, "2 runs t"]]:
    draws = jnp.concatenate([draws, -draws]).at[:, 0, : process.innovations].set(0)
    if process.regimes > 1:
        # Strata give each first regime its due share of the runs.
        strata = jax.scipy.special.ndtri((jnp.arange(len(draws)) + 0.5) / len(draws))
        draws = draws.at[:, 0, -1].set(strata)

    def run(impulse: Array, first: Array, draws: Array) -> tuple[Array, Array]:
        shocks, regimes = process.path(draws, first)
        return shocks.at[0].add(impulse), regimes

    runs = jax.vmap(jax.vmap(run, (None, None, 0)), (0, 0, None))
    return runs(jnp.stack([impulse, 0 * impulse]), first_regimes, draws)


@tiered()
def mean_difference(law: LawOfMotion, paths: Path) -> tuple[Values, Trouble]:
    response = (paths.now[0] - paths.now[1]).mean(axis=0)
    return law.structure.variables.split(response), trouble_in(law, paths)
