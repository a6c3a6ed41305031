"""Figures of jaxpea's results.

Each function takes the result first and the names to draw second, and all else by keyword. It
draws a panel for each name, on `ax` if that is given. One name returns one Matplotlib `Axes`, and
a list of names or none returns an array of them. `labels`, a dict or a model, replaces long names.
"""

from jaxpea.plot.beliefs import learning
from jaxpea.plot.diagnostics import accuracy, convergence
from jaxpea.plot.distributions import distribution
from jaxpea.plot.fits import fit
from jaxpea.plot.histories import decomposition, forecast, smoothed
from jaxpea.plot.paths import irf, simulation
from jaxpea.plot.policies import policy
from jaxpea.plot.posteriors import posterior
from jaxpea.plot.sweeps import sweep

__all__ = [
    "accuracy",
    "convergence",
    "decomposition",
    "distribution",
    "fit",
    "forecast",
    "irf",
    "learning",
    "policy",
    "posterior",
    "simulation",
    "smoothed",
    "sweep",
]
