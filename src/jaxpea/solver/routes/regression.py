"""What the routes share that start from the first order, and regress φ on the features of ψ."""

import abc
from typing import Any

import jax
from jaxtyping import Array

from jaxpea.approximation.integration import (
    GaussHermite,
    Integration,
    MirroredDraw,
    Monomial,
    RealisedDraw,
    Sobol,
    Trapezoid,
)
from jaxpea.approximation.network import Network
from jaxpea.approximation.polynomials import (
    BOUNDED,
    BoundedPolynomial,
    Chebyshev,
    Polynomial,
    PrincipalPolynomial,
)
from jaxpea.approximation.psi import Psi
from jaxpea.approximation.regression import DefaultLeastSquares
from jaxpea.approximation.spline import Spline
from jaxpea.dynamics.draws import Shapes
from jaxpea.dynamics.law import LawOfMotion, period_cost
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.linearization import compiled_economy
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError
from jaxpea.numerics.arrays import real
from jaxpea.runtime import constant, tiered
from jaxpea.solver.coordinates import blank_law, check_logs
from jaxpea.solver.defaults import rule_of
from jaxpea.solver.derivative import differentiable
from jaxpea.solver.fixed_point import Course, Guess, Limits, Schedule, find_fixed_point
from jaxpea.solver.found import Ending, Found, Start, ending
from jaxpea.solver.iteration import Iteration, Newton
from jaxpea.solver.method import Advice, Choices, Method, Route, Shortfall, Size
from jaxpea.solver.pea_map import PeaMap, is_dense
from jaxpea.solver.points import Points, Simulation
from jaxpea.solver.spot_check import finer_rule
from jaxpea.solver.start import Beliefs, beliefs_of, first_laws, first_order_values
from jaxpea.solver.training import with_training

# Beyond these, the regression and the Newton steps of a polynomial take minutes.
_MOST_TERMS, _MOST_COEFFICIENTS = 1000, 20_000
_CLOUD_PER_TERM = 3
# About how many periods are simulated for each point.
_SIMULATED = 8
_STEPS_TO_A_ROOT = 10
_MORE_COMPONENTS = 3


class Regressing(Route):
    @abc.abstractmethod
    def points(self, structure: Structure, psi: Psi) -> Points:
        """The default ones."""

    def iteration(self, structure: Structure, psi: Psi) -> Iteration:
        return Newton()

    def has_far_states(self, structure: Structure) -> bool:
        """Whether roots are followed from the steady state, and outliers count for less."""
        return False

    @abc.abstractmethod
    def schedule(self, *parts: Any, limits: Limits, work: float) -> Schedule:
        """From the iteration, the map, the first-order law and the first law."""

    def map_at_end(self, g: PeaMap, course: Course) -> PeaMap:
        """The one whose fixed point has been found."""
        return g

    def advice(self, structure: Structure) -> Advice:
        remedy = "try another degree, or a homotopy from parameters that solve."
        if structure.kinked:
            remedy += (
                " If you chose ψ or its degree, leave that to `solve`, which may take knots or a "
                "network."
            )
        return Advice(
            runs_away="If you chose `points`, widen them. Otherwise leave the choice of ψ to "
            "`solve`.",
            diverges="Shocks this large may leave the model without a stationary solution. "
            f"Otherwise {remedy}",
            stops_early=f"Raise `max_steps`, {remedy}",
            fits_poorly=" A ψ that fits poorly can do the same. If you chose it, try a higher "
            "degree.",
            is_inaccurate="Try pea.refine, or a higher --degree.",
        )

    def takes_over(self, given: Choices, start: Choices) -> Choices:
        """Any family can stay on the cautious route, and a bounded one must."""
        if given.psi is not None and not isinstance(given.taken_route, Regressing):
            return given
        return given.over(start._replace(route=None) if isinstance(given.psi, BOUNDED) else start)

    def rule(self, structure: Structure, choices: Choices) -> Integration:
        terms = (choices.psi or default_psi(structure)).terms(structure.arguments.size)
        shocks = sum(structure.draws_by_kind)
        if structure.kinked:
            return Trapezoid(17, 4.4) if shocks <= 1 else Trapezoid(9) if shocks == 2 else Sobol(64)
        if structure.linear:
            return GaussHermite(1)
        if shocks <= 2:
            return GaussHermite(5)
        if structure.uniform > 2:
            return Sobol(64)
        if shocks >= 8 and shocks * terms * point_count(terms) > 5e6:
            return MirroredDraw()
        return Monomial(5 if shocks <= 4 else 3)

    def completed(self, structure: Structure, choices: Choices) -> Method:
        psi, rule = choices.psi or default_psi(structure), rule_of(structure, choices)
        noisy, terms = isinstance(rule, RealisedDraw), psi.terms(structure.arguments.size)
        long = Simulation(chains=64, periods=max(320, terms), burn_in=100)
        return Method(
            psi=psi,
            points=choices.points or (long if noisy else self.points(structure, psi)),
            integration=rule,
            # The log of a realised φ is a biased estimate of the log of its expectation.
            regression=choices.regression or DefaultLeastSquares(logs=not noisy),
            iteration=choices.iteration or self.iteration(structure, psi),
            route=self,
        )

    def size(self, structure: Structure, method: Method) -> Size:
        m, uses_slopes = structure.expectations.size, method.iteration.uses_slopes
        points, terms = method.points.count(structure), method.psi.terms(structure.arguments.size)
        nodes = method.integration.count(*structure.draws_by_kind) * structure.regimes**2
        # The regression's factors, then what a Newton step keeps for each of next period's points.
        regressions = 1 if method.regression.logs else m * structure.regimes
        kept = m * m if is_dense(structure, points, terms) else structure.period_size + 10 * m
        numbers = 5 * (points + terms) * terms * regressions
        numbers += 2 * points * nodes * ((terms + kept) * uses_slopes + 1)
        steps = _STEPS_TO_A_ROOT if structure.period is None else 1
        work = points * (nodes + _SIMULATED) * steps * period_cost(structure, method.psi, terms)
        work *= 1 + m**0.5 * uses_slopes
        return Size(points, numbers * real().itemsize, work, "Lower the degree")

    def described(self, structure: Structure, method: Method) -> str:
        degree = getattr(method.psi, "degree", None)
        return f"with degree {degree}" if degree else f"with {type(method.psi).__name__}"

    def draw_shapes(self, structure: Structure, method: Method) -> Shapes:
        """A Gaussian cloud for the first ψ, then the draws of the points."""
        d = structure.arguments.size
        count = max(128, _CLOUD_PER_TERM * method.psi.terms(d))
        cloud = count, structure.states.size + structure.shocks.size + d
        return cloud, *method.points.draw_shapes(structure)

    def work(self, structure: Structure, method: Method, draws: list[Any]) -> float:
        """Read from the draws, since calling an option's method takes a tenth of a small solve."""
        points, terms = len(draws[-1]), len(draws[0]) // _CLOUD_PER_TERM
        rule, steps = method.integration, 12 if structure.kinked else 4
        steps *= 1 if method.iteration.uses_slopes else 10
        nodes = type(rule).count(rule, *structure.draws_by_kind) * structure.regimes**2
        return steps * points * (nodes + 4) * period_cost(structure, method.psi, terms)

    def start_from(self, found: Found, least: int = 0) -> Start:
        return beliefs_of(found.law, found.points, least=least)

    def first_start(
        self, structure: Structure, settings: Settings, method: Method, start: Start | None
    ) -> Start:
        count = method.points.count(structure)
        if isinstance(start, Beliefs):
            return start.resized(count)
        return Beliefs.first_order(structure, count)

    def search(
        self,
        structure: Structure,
        settings: Settings,
        method: Method,
        draws: list[Array],
        start: Start | None,
        limits: Limits,
        spent: Any,
    ) -> Ending:
        g, blank = map_and_law(compiled_economy(structure, settings), method, draws)
        if method.regression.needs_logs:
            check_logs(blank, draws[0], method.integration)
        schedule, course = _schedule(*constant((g, blank, method, draws, start, limits)))
        if type(method.psi).train is Psi.train:
            course = find_fixed_point(schedule, course)
        else:
            schedule, course = with_training(schedule, course, constant(draws[0]))
        return _result(self, g, blank, schedule, course, spent)

    def refined(
        self, last: Choices, found: Found, shortfall: Shortfall, is_idle: bool
    ) -> Choices | None:
        structure = found.law.structure
        return with_psi(structure, last, _larger(found.law.psi, structure), is_idle)

    def enlarged(self, structure: Structure, last: Choices) -> Choices | None:
        psi = _larger(last.psi or default_psi(structure), structure)
        return (
            last._replace(psi=psi) if psi.terms(structure.arguments.size) <= _MOST_TERMS else None
        )


def default_psi(structure: Structure) -> Polynomial:
    """The highest degree that keeps the solve small."""
    if structure.linear:
        return Polynomial(1)
    d, m = structure.arguments.size, structure.expectations.size
    limits = {8: 9} | ({6: 28, 5: 56} if structure.kinked else {}) | {4: 35, 3: 130, 2: 500}
    coefficients = 5000
    # A period in closed form costs little, which leaves room for more terms.
    if structure.period is not None:
        limits, coefficients = limits | {4: 70, 2: _MOST_TERMS}, _MOST_COEFFICIENTS
    fits = (
        n
        for n, most in limits.items()
        if Polynomial(n).terms(d) <= min(most, coefficients / max(m, 1))
    )
    return Polynomial(next(fits, 1))


def affords(structure: Structure, degree: int) -> bool:
    """Whether a large model can be given this degree, where a lower one is not accurate enough."""
    terms = Polynomial(degree).terms(structure.arguments.size)
    return terms <= _MOST_TERMS and terms * structure.expectations.size <= _MOST_COEFFICIENTS


def point_count(terms: int) -> int:
    return max(320, min(16 * terms, 2000 + 4 * terms))


def with_psi(structure: Structure, last: Choices, psi: Psi, is_idle: bool) -> Choices:
    """If more terms did not help, the rule is what holds the error up."""
    choices = last._replace(psi=psi)
    if is_idle and choices.integration is None:
        return choices._replace(integration=finer_rule(structure, rule_of(structure, choices)))
    return choices


def _larger(psi: Psi, structure: Structure) -> Psi:
    if type(psi) is PrincipalPolynomial:
        wider = (n + _MORE_COMPONENTS for n in (*psi.widths, 0))
        return PrincipalPolynomial([min(n, structure.arguments.size) for n in wider])
    if type(psi) in (Polynomial, BoundedPolynomial, Chebyshev):
        return type(psi)(psi.degree + 1)  # pyright: ignore[reportAttributeAccessIssue, reportCallIssue]
    if type(psi) is Spline:
        return Spline(psi.knots + psi.knots // 2)
    if isinstance(psi, Network):
        return psi._of_width(2 * psi.width)
    raise InputError(
        f"`refine` cannot enlarge a {type(psi).__name__}. Call solve with a larger one and `start`."
    )


@tiered()
def map_and_law(economy: Economy, method: Method, draws: list[Array]) -> tuple[PeaMap, LawOfMotion]:
    """G, and the law, still without a ψ, through which the parameters reach it."""
    assert isinstance(method.route, Regressing)
    psi = method.psi.init(economy.structure.arguments.size, jax.random.key(0))
    far_states = method.route.has_far_states(economy.structure)
    all_logs = method.regression.needs_logs
    blank, spread = blank_law(economy, psi, draws[0], far_states=far_states, all_logs=all_logs)
    parts = method.points, method.integration, method.regression, spread, draws[1:]
    return PeaMap(*parts, robust=far_states), blank


@tiered()
def _schedule(
    g: PeaMap, blank: LawOfMotion, method: Method, draws: list[Array], start: Any, limits: Limits
) -> tuple[Schedule, Course]:
    route = method.route
    assert isinstance(route, Regressing)
    laws, work = (
        first_laws(blank, g.spread, draws[0], start),
        route.work(blank.structure, method, draws),
    )
    schedule = route.schedule(method.iteration, g, *laws, limits=limits, work=work)
    return schedule, Course.at_start(schedule)


@tiered()
def _result(
    route: Regressing, g: PeaMap, blank: LawOfMotion, schedule: Schedule, course: Course, spent: Any
) -> Ending:
    end = schedule.finish(*course)
    law, g = blank.replace(psi=end.law.psi), route.map_at_end(g, course)
    baseline = first_order_values(*jax.lax.stop_gradient((blank, g.spread)), end.points)
    law = differentiable(g, law, Guess.of(end.law), end.outcome).into(law)
    return ending(law, end, baseline, spent)
