"""Built-in models. Each function takes new defaults for its parameters as keywords."""

from jaxpea.models._bianchi import bianchi
from jaxpea.models._buffer_stock import buffer_stock
from jaxpea.models._burnside import burnside
from jaxpea.models._growth import growth
from jaxpea.models._irreversible_growth import irreversible_growth
from jaxpea.models._lucas_tree import lucas_tree
from jaxpea.models._medium_new_keynesian import medium_new_keynesian
from jaxpea.models._multicountry import multicountry
from jaxpea.models._new_keynesian import new_keynesian
from jaxpea.models._optimal_taxation import optimal_taxation
from jaxpea.models._overlapping_generations import overlapping_generations
from jaxpea.models._search import search

__all__ = [
    "bianchi",
    "buffer_stock",
    "burnside",
    "growth",
    "irreversible_growth",
    "lucas_tree",
    "medium_new_keynesian",
    "multicountry",
    "new_keynesian",
    "optimal_taxation",
    "overlapping_generations",
    "search",
]
