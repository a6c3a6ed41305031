"""The independent choices that make up an attempt."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from jaxpea.approximation.integration import Integration
from jaxpea.approximation.piecewise import Piecewise
from jaxpea.approximation.polynomials import BOUNDED
from jaxpea.approximation.psi import Psi
from jaxpea.approximation.regression import LeastSquares
from jaxpea.errors import InputError, unknown
from jaxpea.solver.iteration import Iteration
from jaxpea.solver.points import Points

OPTIONS = "psi", "points", "integration", "regression", "iteration"


@jax.tree_util.register_static
class Route(enum.Enum):
    """A start and a schedule, which also decide the defaults of the other choices."""

    QUICK = "quick"
    """From the first order, with new points at every step."""
    CAUTIOUS = "cautious"
    """From the first order, in rounds on held points while the shocks grow."""
    LOCAL = "local"
    """From a constant, on a box of knots that moves."""

    EXACT = "exact"
    """What the quick route comes to in a linear model: the first order, and no iteration."""

    @classmethod
    def made_for(cls, psi: Psi | None) -> "Route":
        if isinstance(psi, Piecewise):
            return cls.LOCAL
        return cls.CAUTIOUS if isinstance(psi, BOUNDED) else cls.QUICK


class Method(NamedTuple):
    psi: Psi
    points: Points
    integration: Integration
    regression: LeastSquares
    iteration: Iteration
    route: Route


class Choices(NamedTuple):
    """What a user or the plan asked for. None leaves a choice to its default."""

    psi: Psi | None = None
    points: Points | None = None
    integration: Integration | None = None
    regression: LeastSquares | None = None
    iteration: Iteration | None = None
    route: Route | None = None

    @classmethod
    def named(cls, options: Mapping[str, Any]) -> "Choices":
        """From the keywords that a function passes on to `solve`."""
        for name in options:
            if name not in OPTIONS:
                raise InputError(unknown("option", name, OPTIONS))
        return cls(**options)

    @property
    def options(self) -> dict[str, Any]:
        """The choices that a user can make, by name."""
        return {name: getattr(self, name) for name in OPTIONS}

    @property
    def taken_route(self) -> Route:
        return self.route or Route.made_for(self.psi)

    def over(self, others: "Choices") -> "Choices":
        """These choices, and the `others` where there is none."""
        return others._replace(**{k: x for k, x in self._asdict().items() if x is not None})
