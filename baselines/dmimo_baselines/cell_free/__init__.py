"""Rules for the cell-free environment."""

from dmimo_baselines.cell_free.cheapest_cover import CheapestCovers, Cover
from dmimo_baselines.cell_free.planning import look_ahead, prices_for
from dmimo_baselines.cell_free.rates import Antennas

# What the graph agent builds on.
__all__ = ["Antennas", "CheapestCovers", "Cover", "look_ahead", "prices_for"]
