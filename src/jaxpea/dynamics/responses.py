"""Policies, paths and impulse responses: the law of motion at states that a user chooses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.arrays import is_traced, largest
from jaxpea.compilation import compiled
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.segments import in_segments
from jaxpea.dynamics.simulation import Path, simulate, step
from jaxpea.equilibrium.names import Values


class Trouble(NamedTuple):
    """`reach` is the farthest point in the frame of ψ, where the fitted points end at 1."""

    reach: Float[Array, ""]
    unsolved: Float[Array, ""]
    fault: Int[Array, ""]
    undefined: Bool[Array, " n"]


@compiled()
def trouble_in(law: LawOfMotion, path: Path) -> Trouble:
    solved = path.fault < 0
    reach = largest(jnp.where(solved[..., None], law.frame(path.point), 0))
    # After a period fails, every later one fails too, for a reason that says nothing.
    first = jnp.append(path.fault.ravel(), -1)[jnp.argmin(jnp.append(solved.ravel(), False))]
    undefined = (solved[..., None] & jnp.isnan(path.now)).any(axis=tuple(range(solved.ndim)))
    return jax.lax.stop_gradient(Trouble(reach, jnp.mean(~solved, dtype=float), first, undefined))


@compiled()
def policy_at(law: LawOfMotion, lag: Array, shock: Array, regime: Array) -> tuple[Values, Trouble]:
    lag, shock = (x.reshape(regime.size, x.shape[-1]) for x in (lag, shock))
    path = jax.vmap(step, (None, 0, 0, 0))(law, lag, shock, regime.ravel())
    now = path.now.reshape(*regime.shape, path.now.shape[-1])
    return law.structure.variables.split(now), trouble_in(law, path)


@compiled()
def shock_path(law: LawOfMotion, draws: Float[Array, "t draws"]) -> tuple[Array, Array]:
    return law.economy.shocks.path(draws)


def path_from(
    law: LawOfMotion, start: Array, shocks: Array, regimes: Array, *, burn_in: int
) -> tuple[Values, Trouble]:
    problem = law, start, shocks, regimes
    if start.ndim == 1 and not is_traced((problem, jax.device_put(0))):
        path = in_segments(*problem)
        if path is not None:
            return _reported(law, path, burn_in=burn_in)
    return _in_turn(*problem, burn_in=burn_in)


@compiled("burn_in")
def _in_turn(
    law: LawOfMotion, start: Array, shocks: Array, regimes: Array, *, burn_in: int
) -> tuple[Values, Trouble]:
    def run(start: Array) -> Path:
        return simulate(law, start, shocks, regimes)

    for _ in start.shape[:-1]:
        run = jax.vmap(run)
    return _reported(law, run(start), burn_in=burn_in)


@compiled("burn_in")
def _reported(law: LawOfMotion, path: Path, *, burn_in: int) -> tuple[Values, Trouble]:
    return law.structure.variables.split(path.now[..., burn_in:, :]), trouble_in(law, path)


@compiled()
def response_to(
    law: LawOfMotion,
    start: Float[Array, " states"],
    impulse: Float[Array, " u"],
    first_regimes: Float[Array, "2 regimes"],
    draws: Float[Array, "pairs t draws"],
) -> tuple[Values, Trouble]:
    """The mean path after an impulse, less the mean path without, under the same later shocks.

    `first_regimes` holds the distribution of the first regime with the impulse, and without.
    """
    process = law.economy.shocks
    draws = jnp.concatenate([draws, -draws]).at[:, 0, : process.innovations].set(0)
    if process.regimes > 1:
        # Strata give each first regime its due share of the runs.
        strata = jax.scipy.special.ndtri((jnp.arange(len(draws)) + 0.5) / len(draws))
        draws = draws.at[:, 0, -1].set(strata)

    def run(impulse: Array, first: Array, draws: Array) -> Path:
        shocks, regimes = process.path(draws, first)
        return simulate(law, start, shocks.at[0].add(impulse), regimes)

    runs = jax.vmap(jax.vmap(run, (None, None, 0)), (0, 0, None))
    paths = runs(jnp.stack([impulse, 0 * impulse]), first_regimes, draws)
    response = (paths.now[0] - paths.now[1]).mean(axis=0)
    return law.structure.variables.split(response), trouble_in(law, paths)
