"""MSV predictors of a nonlinear law (Wenzelburger 2006, §4.3), by parameterized expectations."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.approximation.integration import Integration
from jaxpea.approximation.psi import Psi
from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.errors import InputError, SolveError, Status
from jaxpea.feedback.law import Law, check_law
from jaxpea.feedback.rules import Observation, Rule
from jaxpea.feedback.views import Forecasts, Lookup
from jaxpea.numerics.arrays import largest
from jaxpea.solver.iteration import Iteration
from jaxpea.solver.messages import FARTHEST
from jaxpea.solver.points import Points
from jaxpea.solver.solution import Solution
from jaxpea.solver.solve import solve


class MSVPredictor(Rule):
    """Forecasts that depend on the state alone. `solution` is the solver's result."""

    solution: Solution
    _forecasts: Layout = eqx.field(static=True)
    _arguments: Layout = eqx.field(static=True)

    def step(self, law: Law, memory: None, seen: Observation) -> tuple[Values, None]:
        solved = self.solution._law
        flat = solved.outputs.level(solved.forecast(self._point(seen), seen._regime))
        values = solved.structure.expectations.view(flat)
        names = ((name, shape[0]) for name, shape in self._forecasts.shape.items())
        return Values({n: [values[_ahead(n, j + 1)] for j in range(m)] for n, m in names}), None

    def _point(self, seen: Observation) -> Array:
        solved = self.solution._law
        state = solved.structure.arguments.join(seen._form.variables.view(seen._state))
        return solved.inputs.coordinate(state)

    def _inspect(self, seen: Observation) -> Mapping[str, Array]:
        return dict(reach=largest(self.solution._law.frame(self._point(seen))))

    def _prepared(self, law: Law) -> Rule:
        if (law._form.forecasts, _arguments(law)) != (self._forecasts, self._arguments):
            raise InputError("This predictor was solved for a law with other variables or leads.")
        return self

    def _doubt(self, report: Mapping[str, np.ndarray]) -> str | None:
        if (reach := report["reach"].max()) <= FARTHEST:
            return None
        return (
            f"The orbit goes {reach:.1f} times as far as the points on which the predictor was "
            "fitted. Check orbit.mean_errors(), or solve with a wider points=pea.Grid."
        )


def solve_msv(
    law: Law,
    *,
    psi: Psi | None = None,
    points: Points | None = None,
    integration: Integration | None = None,
    iteration: Iteration | None = None,
    seed: Any = 0,
    throw: bool = True,
) -> MSVPredictor:
    """The stable predictor whose perceived law is the actual one, (4.33) and (4.35).

    It is the ψ of a `pea.Model`, and the options are those of `pea.solve`. The solve starts from
    the steady state near the law's `start`, around which exactly one solution must be stable.
    """
    check_law(law)
    options: dict[str, Any] = dict(psi=psi, points=points, integration=integration, seed=seed)
    try:
        solution = solve(_model(law), iteration=iteration, throw=throw, **options)
    except SolveError as error:
        hint = {
            Status.INDETERMINATE: " With several stable solutions, NoUpdating() is stable too.",
            Status.NO_STEADY_STATE: " The guess is the law's `start`.",
        }.get(error.status, "")
        message = f"No MSV predictor was found. {error}{hint}"
        raise SolveError(message, error.status, error.result) from None
    return MSVPredictor(solution, law._form.forecasts, _arguments(law))


def _ahead(name: str, lead: int) -> str:
    return f"forecast[{lead}].{name}" if lead else name


def _arguments(law: Law) -> Layout:
    return law._form.variables.subset(law._form.states + law._form.targets.names)


def _model(law: Law) -> Model:
    """Each forecast is a variable: the expectation of next period's forecast of one lead less."""
    form, names, own = law._form, _arguments(law).names, tuple(law._parameters)
    leads = [(name, j) for name, count in law.leads.items() for j in range(1, count + 1)]

    def state(p: Any, lag: Any, shock: Any) -> dict[str, Array]:
        later = form.named(
            Lookup(own, p.__getitem__),
            Lookup(form.variables.names, lag.__getitem__),
            Forecasts(form.targets.names, lambda name, j: lag[_ahead(name, j)]),
            Lookup(form.noise.layout.names, shock.__getitem__),
        )
        return {name: later[name] for name in names}

    def period(p: Any, x: Any, E: Any) -> dict[str, Array]:
        return {name: x[name] for name in names} | {_ahead(*at): E[_ahead(*at)] for at in leads}

    def expectations(p: Any, now: Any, lead: Any) -> dict[str, Array]:
        return {_ahead(name, j): lead[_ahead(name, j - 1)] for name, j in leads}

    def guess(p: Any) -> dict[str, Array]:
        start = form.variables.view(jnp.asarray(p["law.start"]))
        return {n: start[n] for n in names} | {_ahead(n, j): start[n] for n, j in leads}

    return Model(
        state=state,
        period=period,
        expectations=expectations,
        steady_state=guess,
        parameters=law._parameters | {"law.start": law._start},
        shocks=dict(form.noise.shocks),
        name="law",
    )
