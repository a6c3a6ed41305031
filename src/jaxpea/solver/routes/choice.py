"""The route that goes with a user's options, or with the name in a file."""

from jaxpea.approximation.piecewise import Piecewise
from jaxpea.approximation.polynomials import BOUNDED
from jaxpea.solver.method import Choices
from jaxpea.solver.routes.cautious import Cautious
from jaxpea.solver.routes.local.route import Local
from jaxpea.solver.routes.network.route import Descent, suits
from jaxpea.solver.routes.quick import Quick
from jaxpea.solver.routes.route import Route

_BY_NAME = {x.name: x for x in (Quick(), Cautious(), Local(), Descent())}


def route_for(choices: Choices) -> Route:
    if isinstance(choices.psi, Piecewise):
        return Local()
    if isinstance(choices.psi, BOUNDED):
        return Cautious()
    return Descent() if choices.psi is not None and suits(choices) else Quick()


def route_named(name: str) -> Route:
    return _BY_NAME[name]
