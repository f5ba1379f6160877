"""Rules for the cell-free environment."""

from dmimo_baselines.cell_free.cheapest_cover import CheapestCovers, Cover, margins_for_bursts
from dmimo_baselines.cell_free.look_ahead.constants import Constants, fitted, variant_of
from dmimo_baselines.cell_free.look_ahead.costs import Tariff
from dmimo_baselines.cell_free.look_ahead.following import FollowingCovers
from dmimo_baselines.cell_free.look_ahead.search import Seen, decide
from dmimo_baselines.cell_free.planning import plan_two_frames, prices_for

# What graph agents build on. Stored agents must act as they did, so these may not change their results.
__all__ = [
    "CheapestCovers",
    "Constants",
    "Cover",
    "FollowingCovers",
    "Seen",
    "Tariff",
    "decide",
    "fitted",
    "margins_for_bursts",
    "plan_two_frames",
    "prices_for",
    "variant_of",
]
