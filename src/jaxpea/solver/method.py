"""The independent choices that make up an attempt."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxpea.approximation.integration import Integration
from jaxpea.approximation.psi import Psi
from jaxpea.approximation.regression import LeastSquares
from jaxpea.errors import InputError, unknown
from jaxpea.solver.iteration import Iteration
from jaxpea.solver.points import Points
from jaxpea.solver.routes.route import Route

OPTIONS = "psi", "points", "integration", "regression", "iteration"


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
        from jaxpea.solver.routes.choice import route_for

        return self.route or route_for(self)

    def over(self, others: "Choices") -> "Choices":
        """These choices, and the `others` where there is none."""
        return others._replace(**{k: x for k, x in self._asdict().items() if x is not None})
