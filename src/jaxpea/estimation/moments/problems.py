"""The model's side of the method of moments: simulated, by quadrature, or a user's conditions."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.approximation.integration import Monomial
from jaxpea.dynamics.draws import Use, normal_draws
from jaxpea.dynamics.ergodic import ergodic_sample
from jaxpea.dynamics.formulas import Formula, find
from jaxpea.dynamics.stationary import memory_of, stationary_histories
from jaxpea.dynamics.statistics import leaves_of
from jaxpea.equilibrium.names import Values
from jaxpea.errors import InputError, in_users_code
from jaxpea.estimation.moments.averages import time_average, weighted_moments
from jaxpea.estimation.moments.gmm import Evidence, MomentProblem
from jaxpea.estimation.optimise.solving import SolvingProblem
from jaxpea.solver.solution import Solution

Conditions = Callable[[Solution, Values], Any]


class _Matching(SolvingProblem, MomentProblem):
    """`formulas` are in the model's variables. `errors` are the sizes of the measurement errors of
    `noisy`, of which those at `free_errors` are the last of the free parameters. If the variables
    are observed `in_logs`, errors and trends are added to their logs."""

    names: tuple[str, ...] = eqx.field(static=True)
    formulas: tuple[Formula, ...] = eqx.field(static=True)
    noisy: tuple[str, ...] = eqx.field(static=True)
    free_errors: tuple[int, ...] = eqx.field(static=True)
    in_logs: bool = eqx.field(static=True)
    errors: Float[Array, " noisy"]
    moments: Float[Array, " q"]
    terms: Float[Array, "t q"]

    @abc.abstractmethod
    def _implied(self, solution: Solution, errors: Array) -> Float[Array, " q"]: ...

    def known_terms(self) -> Array:
        return self.terms

    def __call__(self, values: Array, memory: Any) -> tuple[Array, tuple[Any, Evidence]]:
        solution, memory = self.solve(values, memory)
        free = values[len(values) - len(self.free_errors) :]
        errors = self.errors.at[jnp.array(self.free_errors, int)].set(free)
        gaps = self.moments - self._implied(solution, errors)
        return jnp.where(solution.converged, gaps, jnp.nan), (
            memory,
            Evidence(solution, self.terms),
        )

    def _observed(self, now: Array, noise: Float[Array, "t chains noisy"]) -> Array:
        for i, name in enumerate(self.noisy):
            now = self._moved(now, name, noise[..., i])
        return now

    def _moved(self, now: Array, name: str, by: Array) -> Array:
        at = self.solver.structure.variables.labels.index(name)
        return (
            now.at[..., at].set(now[..., at] * jnp.exp(by))
            if self.in_logs
            else now.at[..., at].add(by)
        )


class Simulated(_Matching):
    """Each chain is as long as the data, so that both have the same filter and the same bias.

    `trends` gives slopes by variable, for periods that are numbered from `first`.
    """

    chains: int = eqx.field(static=True)
    trends: tuple[tuple[str, Callable[[Any], Any]], ...] = eqx.field(static=True)
    first: int = eqx.field(static=True)

    @property
    def noise(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return 1 / self.chains

    def _implied(self, solution: Solution, errors: Array) -> Array:
        law, periods, seed = solution._law, len(self.terms), self.solver.seed
        path = ergodic_sample(law, periods, self.chains, seed).path
        solved = path.fault < 0
        now = jnp.where(solved[..., None], path.now, law.economy.steady).swapaxes(0, 1)
        if self.noisy:
            (draws,) = normal_draws(seed, Use.MEASUREMENT, ((*now.shape[:2], len(errors)),))
            now = self._observed(now, errors * draws)
        for name, slope in self.trends:
            p = self.solver.structure.parameters.view(law.economy.parameters)
            now = self._moved(now, name, slope(p) * (self.first + jnp.arange(periods))[:, None])
        each = weighted_moments(self.formulas, leaves_of(law.economy, now), time_average)
        return jnp.where(solved.mean() >= 0.99, each.reshape(len(each), -1).mean(axis=1), jnp.nan)


class Integrated(_Matching):
    def __check_init__(self) -> None:
        if find(self.formulas, "hp"):
            raise InputError("The HP filter needs a whole sample. Use simulated moments with it.")

    def _implied(self, solution: Solution, errors: Array) -> Array:
        law, structure = solution._law, self.solver.structure
        read = {leaf.value.partition("[")[0] for leaf in find(self.formulas, "variable")}
        span = 1 + max(formula.span for formula in self.formulas)
        points = jax.lax.stop_gradient(solution._found.points)
        now, weights = stationary_histories(law, points, span + memory_of(structure, read))
        now = now[-span:]
        if self.noisy:
            draws, shares = Monomial(3).arrays((span * len(errors), 0))
            draws = jnp.tile(
                draws.reshape(len(draws), span, -1).swapaxes(0, 1), (1, len(weights), 1)
            )
            now = self._observed(jnp.repeat(now, len(shares), axis=1), errors * draws)
            weights = jnp.kron(weights, shares)
        leaf = leaves_of(law.economy, now)
        return weighted_moments(self.formulas, leaf, lambda series: series[-1] @ weights)


class Conditioned(SolvingProblem, MomentProblem):
    names: tuple[str, ...] = eqx.field(static=True)
    conditions: Conditions = eqx.field(static=True)
    data: Values

    def known_terms(self) -> None:
        return None

    def named_terms(self, solution: Solution) -> Values:
        try:
            terms = self.conditions(solution, self.data)
        except Exception as error:
            file = getattr(getattr(self.conditions, "__code__", None), "co_filename", None)
            raise InputError(f"In `conditions`: {in_users_code(error, file)}") from None
        if isinstance(terms, jax.Array):
            terms = list(terms.reshape(*terms.shape[:1], -1).T)
        if isinstance(terms, list | tuple):
            terms = {f"condition {i}": term for i, term in enumerate(terms, 1)}
        shapes = {jnp.shape(term) for term in terms.values()} if isinstance(terms, dict) else ()
        if len(shapes) != 1 or len(min(shapes)) != 1:
            raise InputError(
                "`conditions` must return a dict or a list of series of one length, or an array "
                "with a row for each period."
            )
        return Values(terms)

    def __call__(self, values: Array, memory: Any) -> tuple[Array, tuple[Any, Evidence]]:
        solution, memory = self.solve(values, memory)
        terms = jnp.stack(list(self.named_terms(solution).values()), axis=1)
        gaps = jnp.where(solution.converged, terms.mean(axis=0), jnp.nan)
        return gaps, (memory, Evidence(solution, terms))
