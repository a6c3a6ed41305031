"""The choices that make up a solve, and the defaults for a model of a given size."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax

from jaxpea.approximation.integration import (
    GaussHermite,
    Integration,
    MirroredDraw,
    Monomial,
    RealisedDraw,
    Sobol,
    Trapezoid,
    TurnedAxes,
)
from jaxpea.approximation.polynomials import BoundedPolynomial, Polynomial
from jaxpea.approximation.psi import Psi
from jaxpea.approximation.regression import LeastSquares
from jaxpea.arrays import real
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, listing, unknown
from jaxpea.solver.iteration import Iteration, Newton
from jaxpea.solver.pea_map import is_dense
from jaxpea.solver.points import Ascent, Points, QuickSimulation, Rounds, Simulation


class Method(NamedTuple):
    psi: Psi
    points: Points
    integration: Integration
    regression: LeastSquares
    iteration: Iteration


class Choices(NamedTuple):
    """What a user asked for. None leaves the choice to `complete`."""

    psi: Psi | None = None
    points: Points | None = None
    integration: Integration | None = None
    regression: LeastSquares | None = None
    iteration: Iteration | None = None

    @classmethod
    def named(cls, options: Mapping[str, Any]) -> "Choices":
        """From the keywords that a function passes on to `solve`."""
        for name in options:
            if name not in cls._fields:
                raise InputError(unknown("option", name, cls._fields))
        return cls(**options)

    def rule(self, structure: Structure) -> Integration:
        if self.integration is not None:
            return self.integration
        terms = (self.psi or default_psi(structure))._freedom(structure.arguments.size)
        rule = _default_integration(structure, terms)
        # Large shocks make the fourth moments matter.
        if self._ascends(structure) and rule == Monomial(3) and not structure.uniform:
            return TurnedAxes()
        return rule

    def _ascends(self, structure: Structure) -> bool:
        newton = self.iteration is None or type(self.iteration) is Newton
        return isinstance(self.psi, BoundedPolynomial) and newton and not structure.kinked

    def complete(self, structure: Structure) -> Method:
        examples = "Polynomial(3)", "Simulation()", "GaussHermite(5)", "LeastSquares()", "Newton()"
        for (name, kind), choice, example in zip(
            Method.__annotations__.items(), self, examples, strict=True
        ):
            if choice is not None and not isinstance(choice, kind):
                raise InputError(f"`{name}` must be an object like pea.{example}, not {choice!r}.")
        psi = self.psi or default_psi(structure)
        if any(not eqx.is_array(x) and not isinstance(x, float) for x in jax.tree.leaves(psi)):
            raise InputError(
                f"A field of {type(psi).__name__} is not an array. Declare sizes and functions as "
                "`degree: int = equinox.field(static=True)`."
            )
        integration = self.rule(structure)
        terms, noisy = psi.terms(structure.arguments.size), isinstance(integration, RealisedDraw)
        method = Method(
            psi,
            self.points or _default_points(structure, psi, noisy, self._ascends(structure)),
            integration,
            # The log of a realised φ is a biased estimate of the log of its expectation.
            self.regression or LeastSquares(logs=not noisy),
            self.iteration or Newton(),
        )
        _check_size(structure, method, terms)
        method.points.check(structure)
        return method


def default_psi(structure: Structure) -> Polynomial:
    """The highest degree that keeps the solve small."""
    if structure.linear:
        return Polynomial(1)
    d, m = structure.arguments.size, structure.expectations.size
    limits = {8: 9} | ({6: 28, 5: 56} if structure.kinked else {}) | {4: 35, 3: 130, 2: 500}
    coefficients = 5000
    # A period in closed form costs little, which leaves room for more terms.
    if structure.period is not None:
        limits, coefficients = limits | {4: 70, 2: 1000}, 20_000
    fits = (
        n
        for n, most in limits.items()
        if Polynomial(n).terms(d) <= min(most, coefficients / max(m, 1))
    )
    return Polynomial(next(fits, 1))


def bounded_ladder(structure: Structure) -> list[BoundedPolynomial]:
    """The families of a second attempt, in the order in which to solve with them."""
    default = default_psi(structure).degree
    if structure.kinked:
        return [BoundedPolynomial(min(default, 6))]
    if default < 2:
        return []
    d, m = structure.arguments.size, structure.expectations.size
    fits = [n for n in range(3, 7) if Polynomial(n).terms(d) <= min(350, 5000 / max(m, 1))]
    return [BoundedPolynomial(n) for n in (2, *fits[-1:])]


def _point_count(terms: int) -> int:
    return max(320, min(16 * terms, 2000 + 4 * terms))


def _default_points(structure: Structure, psi: Psi, noisy: bool, ascends: bool) -> Simulation:
    terms = psi.terms(structure.arguments.size)
    if noisy:
        return Simulation(chains=64, periods=max(320, terms), burn_in=100)
    if ascends:
        chains = max(128, _point_count(terms) // 8)
        return Ascent(chains=chains, periods=64, thin=8, burn_in=64, jitter=0.05, widen=1.3)
    if isinstance(psi, BoundedPolynomial):
        return Rounds(
            chains=_point_count(terms) // 2, periods=32, thin=8, burn_in=64, jitter=0.05, widen=1.2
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


def finer_rule(structure: Structure, used: Integration) -> Integration:
    """A rule for measuring errors, with more nodes than the solve's and at other places."""
    kinds = structure.draws_by_kind
    shocks, nodes = sum(kinds), used.count(*kinds)
    if structure.linear and not structure.uniform:
        return Monomial(3)
    if 1 <= shocks <= (2 if structure.kinked else 4):
        least = (0, 100, 24)[shocks] if structure.kinked else (0, 16, 8, 6, 4)[shocks]
        per_shock = max(least, int((2 * nodes) ** (1 / shocks)) + 1)
        return Trapezoid(per_shock) if structure.kinked else GaussHermite(per_shock)
    if not structure.kinked and nodes < Monomial(5).count(*kinds) <= 512:
        return Monomial(5)
    return Sobol(max(256, 2 ** (2 * nodes - 1).bit_length()))


def bytes_needed(structure: Structure, method: Method) -> int:
    """Roughly, for one solve."""
    points, terms = method.points.count(structure), method.psi.terms(structure.arguments.size)
    nodes = method.integration.count(*structure.draws_by_kind) * structure.regimes**2
    m = structure.expectations.size
    # The regression's factors, then what a Newton step keeps for each of next period's points.
    numbers = (
        5 * (points + terms) * terms * (1 if method.regression.logs else m * structure.regimes)
    )
    kept = terms + (m * m if is_dense(structure, points, terms) else structure.period_size + 10 * m)
    numbers += 2 * points * nodes * (kept * method.iteration.uses_slopes + 1)
    return numbers * real().itemsize


def _check_size(structure: Structure, method: Method, terms: int) -> None:
    points, d = method.points.count(structure), structure.arguments.size
    nodes = method.integration.count(*structure.draws_by_kind) * structure.regimes**2
    needed, available = bytes_needed(structure, method), memory()
    if needed > available:
        raise InputError(
            f"This solve would need about {needed / 2**30:,.0f} GB of memory, and there are "
            f"{available / 2**30:,.0f} GB: ψ has {terms:,} terms in {d} arguments "
            f"({listing(structure.arguments.names)}), fitted on {points:,} points with {nodes:,} "
            "nodes each. Lower the degree, or use a rule with fewer nodes."
        )
    if points < terms:
        raise InputError(
            f"{points} points cannot determine the {terms} terms of ψ. Use more points."
        )


def memory() -> int:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return 16 * 2**30
