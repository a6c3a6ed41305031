"""Global solutions of rational-expectations models by parameterized expectations."""

from jaxpea import models
from jaxpea.approximation.integration import GaussHermite, Monomial, RealisedDraw, Sobol
from jaxpea.approximation.network import Network
from jaxpea.approximation.polynomials import Chebyshev, Polynomial
from jaxpea.approximation.psi import Psi
from jaxpea.approximation.regression import LeastSquares
from jaxpea.approximation.spline import Spline
from jaxpea.equilibrium.linearization import linearize
from jaxpea.equilibrium.model import Model, complementary
from jaxpea.equilibrium.shocks import MarkovChain, Normal, Uniform
from jaxpea.errors import AccuracyWarning, InputError, SolveError, Status
from jaxpea.models._loading import load
from jaxpea.solver.iteration import Anderson, Damped, Newton
from jaxpea.solver.points import Grid, ShortRuns, Simulation
from jaxpea.solver.refine import refine
from jaxpea.solver.solution import Solution
from jaxpea.solver.solve import load_solution, solve

__all__ = [
    "AccuracyWarning",
    "Anderson",
    "Chebyshev",
    "Damped",
    "GaussHermite",
    "Grid",
    "InputError",
    "LeastSquares",
    "MarkovChain",
    "Model",
    "Monomial",
    "Network",
    "Newton",
    "Normal",
    "Polynomial",
    "Psi",
    "RealisedDraw",
    "ShortRuns",
    "Simulation",
    "Sobol",
    "Solution",
    "SolveError",
    "Spline",
    "Status",
    "Uniform",
    "complementary",
    "linearize",
    "load",
    "load_solution",
    "models",
    "refine",
    "solve",
]
