"""Nodes with positive weights, for a standard normal distribution in a few dimensions."""

import functools
import itertools

import numpy as np

from jaxpea.approximation.integration import GaussHermite, Nodes, Sobol

# By level: the nodes on each axis of one and of two dimensions.
_PER_AXIS = (7, 4), (11, 6), (21, 9)
# In more dimensions the spherical rule has negative weights.
_MOST_SPHERICAL = 8
_FEWEST_SOBOL = 1024


@functools.cache
def nodes_of(dimensions: int, level: int) -> Nodes:
    """The error of a filter's rule adds up over the periods, so it should be of degree 7."""
    if dimensions <= 2:
        return GaussHermite(_PER_AXIS[level][dimensions - 1]).rule(dimensions, 0)
    if dimensions > _MOST_SPHERICAL:
        return Sobol(_FEWEST_SOBOL * 2**level).rule(dimensions, 0)
    from scipy.special import roots_genlaguerre

    points, shares = _on_the_sphere(dimensions)
    halved_squares, weights = roots_genlaguerre(2 + level, dimensions / 2 - 1)
    nodes = np.kron(np.sqrt(2 * halved_squares)[:, None], points)
    return nodes, np.kron(weights / weights.sum(), shares)


def _on_the_sphere(n: int) -> Nodes:
    """Exact to degree 7, from the axes, the diagonals of their pairs, and a cube's corners."""
    signs = np.array(list(itertools.product([-1.0, 0, 1], repeat=n)))
    entries = np.count_nonzero(signs, axis=1)
    weights = (entries == 1) * (8 - n) + (entries == 2) * 4 + (entries == n) * n**3 / 2**n
    kept = weights > 0
    return signs[kept] / np.sqrt(entries[kept, None]), weights[kept] / weights.sum()
