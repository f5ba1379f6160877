"""Rules for the cell-free environment."""

from dmimo_baselines.cell_free.cheapest_cover import CheapestCovers, Cover
from dmimo_baselines.cell_free.planning import look_ahead, prices_for
from dmimo_baselines.cell_free.rates import Array

# What the graph agent builds on.
__all__ = ["Array", "CheapestCovers", "Cover", "look_ahead", "prices_for"]
