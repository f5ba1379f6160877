"""Rules for the cell-free environment."""

from dmimo_baselines.cell_free.cheapest_cover import CheapestCovers, Cover
from dmimo_baselines.cell_free.planning import plan_two_frames, prices_for

# What the graph agent builds on.
__all__ = ["CheapestCovers", "Cover", "plan_two_frames", "prices_for"]
