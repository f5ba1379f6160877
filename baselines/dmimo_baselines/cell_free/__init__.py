"""Rules for the cell-free environment."""

from dmimo_baselines.cell_free.cheapest_cover import CheapestCovers, Cover
from dmimo_baselines.cell_free.look_ahead.constants import Constants, fitted, variant_of
from dmimo_baselines.cell_free.look_ahead.costs import Tariff
from dmimo_baselines.cell_free.look_ahead.rule import Covers, Night, Rule
from dmimo_baselines.cell_free.look_ahead.search import Seen, decide
from dmimo_baselines.cell_free.look_ahead.steering import Steering
from dmimo_baselines.cell_free.planning import plan_two_frames, prices_for, slacks

# What agents build on. Stored agents must act as they did, so these may not change their results.
__all__ = [
    "CheapestCovers",
    "Constants",
    "Cover",
    "Covers",
    "Night",
    "Rule",
    "Seen",
    "Steering",
    "Tariff",
    "decide",
    "fitted",
    "plan_two_frames",
    "prices_for",
    "slacks",
    "variant_of",
]
