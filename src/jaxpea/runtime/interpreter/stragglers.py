"""Take some lanes out of a batch, and put them back."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxpea.runtime.interpreter import views
from jaxpea.runtime.interpreter.graph import Graph, Node
from jaxpea.runtime.interpreter.views import Shape, View


class Chosen(NamedTuple):
    """The `places` of so many lanes, in the Fortran order of a batch of this shape."""

    places: Node
    number: int
    lanes: Shape


def first_active(graph: Graph, active: View, number: int) -> Chosen:
    """The active lanes, and others to make up the number."""
    find, size = functools.partial(_places, number), math.prod(active.shape)
    return Chosen(graph.call(find, views.compact(graph, active), size=size), number, active.shape)


def picked(graph: Graph, x: View, chosen: Chosen) -> View:
    first = len(chosen.lanes)
    own, shape = sorted(i for i in x.axes if i >= first), (chosen.number, *x.shape[first:])
    if len(own) == len(x.axes):
        return View(x.node, shape, tuple(i - first + 1 for i in x.axes))
    node = views.spread(graph, x, (*range(first), *own))
    size = math.prod(x.shape[i] for i in own) * chosen.number
    node = graph.call(functools.partial(_rows, first), node, chosen.places, size=size)
    return View(node, shape, (0, *(i - first + 1 for i in own)))


def put_back(graph: Graph, x: View, rows: View, chosen: Chosen) -> View:
    nodes = views.compact(graph, x), views.compact(graph, rows), chosen.places
    return views.from_compact(graph.call(_with_rows, *nodes, size=math.prod(x.shape)), x.shape)


def _places(number: int, active: np.ndarray) -> np.ndarray:
    return np.argsort(~active.ravel(order="F"), kind="stable")[:number]


def _rows(first: int, x: np.ndarray, places: np.ndarray) -> np.ndarray:
    rows = x.reshape(math.prod(x.shape[:first]), *x.shape[first:], order="F")
    return rows.T.take(places, axis=-1).T


def _with_rows(x: np.ndarray, rows: Any, places: np.ndarray) -> np.ndarray:
    result = np.array(x, order="F")
    if result.size:
        result.reshape(-1, *rows.shape[1:], order="F")[places] = rows
    return result
