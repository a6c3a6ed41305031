"""Global solutions of rational-expectations models by parameterized expectations."""

from jaxpea import models
from jaxpea.equilibrium.linearization import linearize
from jaxpea.equilibrium.model import Model, complementary
from jaxpea.equilibrium.shocks import MarkovChain, Normal, Uniform
from jaxpea.errors import AccuracyWarning, InputError, SolveError, Status
