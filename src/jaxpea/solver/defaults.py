"""The default of each choice, for a model of a given size on a given route."""

import equinox as eqx
import jax
import numpy as np

from jaxpea.approximation.integration import (
    GaussHermite,
    Integration,
    MirroredDraw,
    Monomial,
    RealisedDraw,
    Sobol,
    SparseGrid,
    Trapezoid,
    TurnedAxes,
    TurnedGrid,
)
from jaxpea.approximation.piecewise import FEWEST_KNOTS, Piecewise
from jaxpea.approximation.polynomials import BoundedPolynomial, Polynomial, PrincipalPolynomial
from jaxpea.approximation.psi import Psi
from jaxpea.approximation.regression import DefaultLeastSquares
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError
from jaxpea.solver.iteration import Iteration, Newton, QuasiNewton
from jaxpea.solver.method import Choices, Method, Route
from jaxpea.solver.points import (
    MixedSimulation,
    Points,
    QuickSimulation,
    Simulation,
    TrimmedSimulation,
)
from jaxpea.solver.size import check_size

# On the first grid: the periods that one application of G solves, its knots, and those of an axis.
_FIRST_PERIODS, _FIRST_TERMS, _FIRST_KNOTS = 30_000, 1300, 192
# An expectation is smoother in an exogenous state, whose shock it has averaged over.
_EXOGENOUS_SHARE = 0.5
# Each move of the box starts the count of Newton's steps again, in effect.
_LOCAL_STEPS = 400
# Beyond these, the regression and the Newton steps of a polynomial take minutes.
_MOST_TERMS, _MOST_COEFFICIENTS = 1000, 20_000
# At most 210 curved terms at first, and then 455.
_PRINCIPAL_WIDTHS = (20,), (24, 8, 4)
# Nodes of equal weight, enough to see an event with a probability of a thousandth.
_NODES_FOR_JUMPS = 1024
_EXAMPLES = "Polynomial(3)", "Simulation()", "GaussHermite(5)", "LeastSquares()", "Newton()"


def check_choices(choices: Choices) -> None:
    for (name, choice), example in zip(choices.options.items(), _EXAMPLES, strict=True):
        if choice is not None and not isinstance(choice, Method.__annotations__[name]):
            raise InputError(f"`{name}` must be an object like pea.{example}, not {choice!r}.")
    if any(not eqx.is_array(x) and not isinstance(x, float) for x in jax.tree.leaves(choices.psi)):
        raise InputError(
            f"A field of {type(choices.psi).__name__} is not an array. Declare sizes and functions "
            "as `degree: int = equinox.field(static=True)`."
        )
    if isinstance(choices.psi, Piecewise) and isinstance(choices.integration, RealisedDraw):
        raise InputError(
            "A Piecewise ψ has no regression to average a RealisedDraw. Leave `integration` out."
        )


def complete(structure: Structure, choices: Choices) -> Method:
    check_choices(choices)
    route, rule = choices.taken_route, rule_of(structure, choices)
    psi, noisy = choices.psi, isinstance(rule, RealisedDraw)
    if psi is None:
        psi = _first_grid(structure, rule) if route is Route.LOCAL else default_psi(structure)
    method = Method(
        psi=psi,
        points=choices.points or _default_points(structure, psi, noisy, route),
        integration=rule,
        # The log of a realised φ is a biased estimate of the log of its expectation.
        regression=choices.regression or DefaultLeastSquares(logs=not noisy),
        iteration=choices.iteration or _default_iteration(structure, psi, route),
        route=Route.EXACT if _is_exact(structure, choices) else route,
    )
    check_size(structure, method)
    method.points.check(structure)
    return method


def _default_iteration(structure: Structure, psi: Psi, route: Route) -> Iteration:
    if isinstance(psi, PrincipalPolynomial) and structure.period is None:
        return QuasiNewton()
    return Newton(max_steps=_LOCAL_STEPS) if route is Route.LOCAL else Newton()


def _is_exact(structure: Structure, choices: Choices) -> bool:
    """An option asks for the iteration, and the first order takes a Markov chain for an AR(1)."""
    is_plain = choices.taken_route is Route.QUICK and all(
        x is None for x in choices.options.values()
    )
    return is_plain and structure.linear and structure.regimes == 1 and structure.period is None


def rule_of(structure: Structure, choices: Choices) -> Integration:
    if choices.integration is not None:
        return choices.integration
    if choices.taken_route is Route.LOCAL:
        return _local_integration(structure)
    if isinstance(choices.psi, PrincipalPolynomial) and not structure.uniform:
        is_cheaper = choices.psi.degree == 2 and sum(structure.draws_by_kind) > 2
        return MirroredDraw() if is_cheaper else TurnedAxes()
    terms = (choices.psi or default_psi(structure))._freedom(structure.arguments.size)
    rule = _default_integration(structure, terms)
    # Large shocks make the fourth moments matter.
    if choices.taken_route is Route.CAUTIOUS and rule == Monomial(3) and not structure.uniform:
        return TurnedAxes()
    return rule


def periods_per_knot(structure: Structure, rule: Integration) -> int:
    """How many periods one application of G solves for each knot."""
    today = structure.regimes if structure.period is not None else 1
    return today * structure.regimes * rule.count(*structure.draws_by_kind)


def _first_grid(structure: Structure, rule: Integration) -> Piecewise:
    knots = min(_FIRST_PERIODS / periods_per_knot(structure, rule), _FIRST_TERMS)
    exogenous = structure.arguments.mask(
        name for name, _ in structure.exogenous if name in structure.arguments.names
    )
    shares = np.where(exogenous, _EXOGENOUS_SHARE, 1)
    counts = shares * (knots / shares.prod()) ** (1 / max(len(shares), 1))
    return Piecewise(np.clip(counts.round(), FEWEST_KNOTS + 2, _FIRST_KNOTS).astype(int).tolist())


def placing_chains(points: Points | None) -> Simulation:
    """The simulation that places a box. Half of its chains are widened, so their number is even."""
    if not isinstance(points, Simulation):
        return Simulation(chains=128, periods=512, widen=1.3)
    chains = points.chains + points.chains % 2
    return Simulation(chains=chains, periods=max(points.periods, 8), widen=points.widen)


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


def cheap_choices(structure: Structure, given: Choices) -> Choices:
    """At most degree 2, and a rule that is exact to the same order in the shocks."""
    psi = Polynomial(min(default_psi(structure).degree, 2))
    rule = rule_of(structure, given._replace(psi=psi))
    kinds = structure.draws_by_kind
    is_dearer = not structure.uniform and rule.count(*kinds) > Monomial(3).count(*kinds)
    return given.over(Choices(psi, integration=TurnedAxes() if is_dearer else None))


def affords(structure: Structure, degree: int) -> bool:
    """Whether a large model can be given this degree, where a lower one is not accurate enough."""
    terms = Polynomial(degree).terms(structure.arguments.size)
    return terms <= _MOST_TERMS and terms * structure.expectations.size <= _MOST_COEFFICIENTS


def bounded_ladder(structure: Structure) -> list[BoundedPolynomial]:
    """The families of the cautious route, in the order in which to solve with them."""
    default = default_psi(structure).degree
    if structure.kinked:
        return [BoundedPolynomial(min(default, 6))]
    if default < 2:
        return [BoundedPolynomial(n) for n in (1, 2) if affords(structure, n)]
    d, m = structure.arguments.size, structure.expectations.size
    fits = [n for n in range(3, 7) if Polynomial(n).terms(d) <= min(350, 5000 / max(m, 1))]
    return [BoundedPolynomial(n) for n in (2, *fits[-1:])]


def principal_ladder(structure: Structure) -> list[PrincipalPolynomial]:
    """The same for a heavy, smooth model in general form."""
    d = structure.arguments.size
    return [PrincipalPolynomial([min(d, n) for n in widths]) for widths in _PRINCIPAL_WIDTHS]


def _point_count(terms: int) -> int:
    return max(320, min(16 * terms, 2000 + 4 * terms))


def _default_points(structure: Structure, psi: Psi, noisy: bool, route: Route) -> Simulation:
    if route is Route.LOCAL:
        return placing_chains(None)
    terms = psi.terms(structure.arguments.size)
    if noisy:
        return Simulation(chains=64, periods=max(320, terms), burn_in=100)
    if isinstance(psi, PrincipalPolynomial):
        chains = _point_count(terms) // 4
        return TrimmedSimulation(
            chains=chains, periods=16, thin=4, burn_in=24, jitter=0.05, widen=1.3
        )
    if route is Route.CAUTIOUS and not structure.kinked:
        chains = max(128, _point_count(terms) // 8)
        return TrimmedSimulation(
            chains=chains, periods=64, thin=8, burn_in=64, jitter=0.05, widen=1.3
        )
    if route is Route.CAUTIOUS:
        chains = _point_count(terms) // 2
        return MixedSimulation(
            chains=chains, periods=32, thin=8, burn_in=64, jitter=0.05, widen=1.2
        )
    # The richer ψ is, the worse it extrapolates, so the farther into the tails its points must go.
    rich = terms > Polynomial(5).terms(structure.arguments.size)
    return QuickSimulation(
        chains=32 * -(-_point_count(psi._freedom(structure.arguments.size)) // 64),
        periods=8,
        thin=4,
        burn_in=48 if structure.kinked else 24,
        jitter=0.05,
        widen=2.0 if rich else 1.5,
    )


def _default_integration(structure: Structure, terms: int) -> Integration:
    shocks = sum(structure.draws_by_kind)
    if structure.kinked:
        return Trapezoid(17, 4.4) if shocks <= 1 else Trapezoid(9) if shocks == 2 else Sobol(64)
    if structure.linear:
        return GaussHermite(1)
    if shocks <= 2:
        return GaussHermite(5)
    if structure.uniform > 2:
        return Sobol(64)
    if shocks >= 8 and shocks * terms * _point_count(terms) > 5e6:
        return MirroredDraw()
    return Monomial(5 if shocks <= 4 else 3)


def _local_integration(structure: Structure) -> Integration:
    """No regression averages the rule's error over the points, so a kink needs more nodes."""
    shocks = sum(structure.draws_by_kind)
    if structure.kinked and shocks <= 2:
        return Trapezoid(25, 4.8) if shocks <= 1 else TurnedGrid(11, 4.2)
    if structure.kinked or structure.uniform > 2:
        return Sobol(64)
    return (
        GaussHermite(7 if shocks <= 1 else 5) if shocks <= 2 else Monomial(5 if shocks <= 4 else 3)
    )


def finer_rule(structure: Structure, used: Integration) -> Integration:
    """A rule for measuring errors, with more nodes than the solve's and at other places."""
    kinds = structure.draws_by_kind
    shocks, nodes = sum(kinds), used.count(*kinds)
    if structure.linear and not structure.uniform:
        return Monomial(3)
    # A rule of even nodes was taken for a kink or a jump, which a Gaussian one would miss.
    is_rough = structure.kinked or structure.jumps or isinstance(used, Trapezoid | Sobol)
    if isinstance(used, SparseGrid) and not is_rough:
        return SparseGrid(used.level + 1)
    if structure.jumps and (structure.uniform or shocks > 2):
        return Sobol(max(_NODES_FOR_JUMPS, 2 ** (2 * nodes - 1).bit_length()))
    if 1 <= shocks <= (2 if is_rough else 4) and not (
        is_rough and structure.uniform and nodes > 64
    ):
        least = (0, 100, 24)[shocks] if is_rough else (0, 16, 8, 6, 4)[shocks]
        per_shock = max(least, int((2 * nodes) ** (1 / shocks)) + 1)
        grid = type(used) if isinstance(used, Trapezoid) else Trapezoid
        return grid(per_shock) if is_rough else GaussHermite(per_shock)
    for rule in () if is_rough else (Monomial(5), SparseGrid(4)):
        if nodes < rule.count(*kinds) <= 512:
            return rule
    return Sobol(max(256, 2 ** (2 * nodes - 1).bit_length()))
