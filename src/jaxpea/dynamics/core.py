"""The variables of a period that are determined together, and their derivative."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.dynamics.guesses import first_guess
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.conditions import (
    paired,
    past_a_pole,
    residuals,
    side_sizes,
    side_units,
    side_values,
)
from jaxpea.equilibrium.inversion import Inversion
from jaxpea.equilibrium.program import Inputs
from jaxpea.numerics.arrays import by_precision, largest, moving_parts, select, take
from jaxpea.numerics.complementarity import Conditions, complementary_newton
from jaxpea.numerics.roots import (
    Root,
    bracketed_newton,
    broyden,
    follow_root,
    newton,
    newton_step,
    with_jacobian,
)
from jaxpea.runtime import full_precision, lanewise

# A logged unknown that has vanished has no slope left on which to come back, so no guess is lower.
_LOWEST_GUESS = -12
# The integrals of a derivative have more periods than this, and a simulation or a filter has fewer.
_FEWEST_FOR_A_KERNEL = 512


class Given(NamedTuple):
    """What a period takes as given. `shift` is added to ψ, to differentiate with respect to it."""

    lag: Float[Array, " states"]
    shock: Float[Array, " u"]
    regime: Int[Array, ""]
    shift: Float[Array, " m"] | float = 0.0


class Core(NamedTuple):
    """`root` holds the coordinates of Newton's unknowns. Beyond the core, `now` is steady."""

    root: Float[Array, " unknowns"]
    now: Float[Array, " n"]
    point: Float[Array, " d"]


class _Sheet:
    """A period being worked out. ψ is evaluated once, when an equation first reads it."""

    def __init__(self, law: LawOfMotion, given: Given, values: Mapping[str, Array]) -> None:
        self.law, self.given, self.values = law, given, dict(values)

    def follow(self, formulas: Sequence[Inversion]) -> "_Sheet":
        for formula in formulas:
            self.values[formula.variable] = formula(self._inputs([formula.equation]))
        return self

    def at(self, root: Float[Array, " unknowns"]) -> "_Sheet":
        """A new sheet, complete at these unknowns."""
        tearing, variables = self.law.structure.tearing, self.law.structure.variables
        levels = self.law.chart.take(variables.index(tearing.unknowns.names)).level(root)
        values = {**self.values, **tearing.unknowns.view(levels)}
        return _Sheet(self.law, self.given, values).follow(tearing.body)

    def residual(self) -> Float[Array, " unknowns"]:
        names = self.law.structure.tearing.residuals.names
        if self.law.guide is not None:
            sides = side_values(self.law.structure.g, self._inputs(names), names)
            return _conditions(self.law).residual(sides)
        values = residuals(self.law.structure.g, self._inputs(names), names)
        return self.law.structure.tearing.residuals.join(values)

    def balanced(self) -> Float[Array, " unknowns"]:
        """The residuals, with each that equates two terms brought to its size at the steady state.

        Marginal utility may be many times its usual size, and that Jacobian is then no guide.
        """
        economy, structure = self.law.economy, self.law.structure
        g, rows = structure.g, structure.tearing.residuals
        names = [n for n in rows.names if g.reads("E", [n]) and len(g.summands([g.bare[n]])) == 2]
        if not names:
            return self.residual()
        past = {"lag": take(economy.steady, structure.state_index), "shock": economy.shocks.mean}
        rest = economy.inputs(now=economy.steady, E=self.law.outputs.centre, **past)
        usual, size = (side_sizes(g, x, names)[0] for x in (rest, self._inputs(names)))
        has_size = usual > side_units(g, rest, names)[0] / 100
        factors = rows.subset(names).view(jnp.where(has_size, usual / size, 1))
        return self.residual() * rows.join({n: factors.get(n, 1.0) for n in rows.names})

    def sides(self) -> Float[Array, "2 unknowns"]:
        """The residuals as conditions min(a, b) = 0, undefined beyond a pole of the model."""
        structure = self.law.structure
        inputs = self._inputs(structure.core_equations.names)
        outside = past_a_pole(structure.g, inputs, structure.core_equations.names)
        return jnp.where(
            outside, jnp.nan, side_values(structure.g, inputs, structure.tearing.residuals.names)
        )

    def errors(self) -> Float[Array, " unknowns"]:
        """Each residual over the size of its own terms, which no slope can make look small."""
        g, names = self.law.structure.g, self.law.structure.tearing.residuals.names
        inputs = self._inputs(names)
        # Terms that are all zero but for rounding have no size of their own.
        sizes = side_sizes(g, inputs, names) + _conditions(self.law).units / 100
        return jnp.min(side_values(g, inputs, names) / sizes, axis=0)

    @functools.cached_property
    def point(self) -> Float[Array, " d"]:
        return self.law.inputs.coordinate(self.law.structure.arguments.join(self.values))

    @functools.cached_property
    def _expected(self) -> Float[Array, " m"]:
        forecast = self.law.forecast(self.point, self.given.regime)
        return self.law.outputs.level(forecast + self.given.shift)

    def _inputs(self, equations: Sequence[str]) -> Inputs:
        flat = {"lag": self.given.lag, "shock": self.given.shock}
        if self.law.structure.g.reads("E", equations):
            flat["E"] = self._expected
        return {**self.law.economy.inputs(**flat), "now": self.values}


def overlaid(law: LawOfMotion, values: Mapping[str, Array]) -> Float[Array, " n"]:
    """These variables, and the steady state of the others."""
    variables = law.structure.variables
    steady = variables.view(law.economy.steady)
    return variables.join({n: values[n] if n in values else steady[n] for n in variables.names})


def _begun(law: LawOfMotion, given: Given) -> _Sheet:
    return _Sheet(law, given, {}).follow(law.structure.tearing.head)


def _conditions(law: LawOfMotion) -> Conditions:
    g, rows, inputs = law.structure.g, law.structure.tearing.residuals, law.economy.inputs()
    return Conditions(
        paired=rows.mask(set(rows.names) & {*paired(g, inputs)}),
        units=side_units(g, inputs, rows.names),
        barrier=0.0 if law.guide is None else law.guide.barrier,
    )


def _part_way(law: LawOfMotion, given: Given, t: Array, trial: Array) -> tuple[Array, Array]:
    """Residuals and slopes of a period that is the steady state at t = 0, and `given` at t = 1."""
    states, mean = law.chart.take(law.structure.state_index), law.economy.shocks.mean
    past = states.coordinate(given.lag)
    lag = jnp.where((t < 1) & jnp.isfinite(past), states.level(t * past), given.lag)
    risk = law.forecast(jnp.zeros(law.structure.arguments.size), given.regime)
    shock = given.shock + (t - 1) * (given.shock - mean)
    part = Given(lag, shock, given.regime, given.shift - (1 - t) * risk)
    return with_jacobian(lambda x: _begun(law, part).at(x).residual(), trial)


def guessed_point(law: LawOfMotion, given: Given) -> Float[Array, " d"]:
    """The argument of ψ at the first guess of a period in general form."""
    return _begun(law, given).at(first_guess(law, *given[:3])).point


def _root(law: LawOfMotion, given: Given, begun: _Sheet, rough: Array | bool) -> Root:
    structure = law.structure
    logged = take(law.chart.logged, structure.variables.index(structure.tearing.unknowns.names))
    guess = first_guess(law, *given[:3])
    if law.guide is not None or structure.vanishing.any():
        guess = jnp.where(logged, jnp.maximum(guess, _LOWEST_GUESS), guess)
        conditions = _conditions(law)
        return complementary_newton(lambda x: begun.at(x).sides(), conditions, guess, logged, rough)
    if (slope := law.economy.on_residuals) is not None:
        units = take(law.chart.unit, structure.variables.index(structure.tearing.unknowns.names))
        inverse = slope / units[:, None]
        return broyden(lambda x: begun.at(x).balanced(), guess, inverse, logged, rough)
    if law.far_states:
        return follow_root(functools.partial(_part_way, law, given), guess, logged, rough)
    solver = bracketed_newton if structure.kinked and len(logged) == 1 else newton
    linearised = functools.partial(with_jacobian, lambda trial: begun.at(trial).residual())
    return solver(linearised, guess, logged, rough)


# One trace then serves the simulations, the integrals and their derivatives.
@jax.jit
def solve_core(law: LawOfMotion, given: Given, rough: Array | bool) -> tuple[Core, Int[Array, ""]]:
    """The core and -1, or the steady state and the entry of the equations that is not met."""
    fewest = _FEWEST_FOR_A_KERNEL if law.guide is None else np.inf
    return lanewise(functools.partial(_solve_core, law), given, rough, fewest=fewest)


def _solve_core(law: LawOfMotion, given: Given, rough: Array) -> tuple[Core, Int[Array, ""]]:
    begun, root = _begun(law, given), Root(jnp.zeros(0), jnp.array(True), jnp.zeros(0))
    if law.structure.tearing.unknowns.size:
        root = _root(law, given, begun, rough)
    sheet = begun.at(root.last)
    if law.structure.tearing.unknowns.size:
        errors = sheet.errors()
        holds = largest(errors) <= jnp.where(rough, 0.1, by_precision(1e-6, 1e-2))
        holds |= _conditions(law).barrier > 0
        root = Root(root.last, root.found & holds, jnp.where(root.found, errors, root.error))
    core = Core(root.last, overlaid(law, sheet.values), sheet.point)
    fault = _fault(law, root, core)
    calm = Core(jnp.zeros_like(core.root), law.economy.steady, jnp.zeros_like(core.point))
    return select(fault < 0, core, calm), fault


def _fault(law: LawOfMotion, root: Root, core: Core) -> Int[Array, ""]:
    """The first formula that is undefined, or else the equation that is farthest from met."""
    structure = law.structure
    tearing, variables, equations = structure.tearing, structure.variables, structure.equations
    formulas = tearing.head + tearing.body
    places = variables.index(formula.variable for formula in formulas)
    rank = np.full(variables.size, len(places), np.int32)
    rank[places] = np.arange(len(places))
    arguments = variables.mask(structure.arguments.names) & ~structure.vanishing
    wrong_sign = arguments & law.chart.logged & (core.now <= 0)
    first = jnp.min(jnp.where(jnp.isfinite(core.now) & ~wrong_sign, len(places), rank))
    errors = largest(root.error[None], axis=0)
    rows = equations.index(tearing.residuals.names)
    worst = jnp.max(jnp.where(errors == largest(errors), rows, 0), initial=0)
    culprits = jnp.asarray([*equations.index(formula.equation for formula in formulas), -1])
    fault = jnp.where((first < len(places)) | root.found, culprits[first], worst)
    return fault.astype(jnp.int32)


@jax.custom_jvp
def implicit(law: LawOfMotion, given: Given, core: Core) -> Core:
    """The solved `core`, as a function of the law and of what the period takes as given."""
    return core


@functools.partial(implicit.defjvp, symbolic_zeros=True)
@full_precision
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Core, Core]:
    core, law = implicit(*primals), primals[0]
    causes, changes, rebuild = moving_parts(primals[:2], tangents[:2])

    def worked(causes: list[Array], root: Array) -> tuple[Array, dict[str, Array]]:
        sheet = _begun(*rebuild(causes)).at(root)
        return sheet.residual(), sheet.values

    (_, values), (push, moves) = jax.jvp(lambda x: worked(x, core.root), (causes,), (changes,))
    step = jnp.zeros(0)
    if law.structure.tearing.unknowns.size:
        jacobian, slopes = jax.jacfwd(worked, argnums=1)(causes, core.root)
        step = newton_step(jacobian, push)
        moves = {name: x + jnp.sum(slopes[name] * step, axis=-1) for name, x in moves.items()}

    def assembled(causes: list[Array], values: dict[str, Array]) -> tuple[Array, Array]:
        law, given = rebuild(causes)
        return overlaid(law, values), _Sheet(law, given, values).point

    return core, Core(step, *jax.jvp(assembled, (causes, values), (changes, moves))[1])
