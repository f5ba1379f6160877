"""The official suites: their tasks, their budgets, and the costs that their scores divide."""

from typing import NamedTuple

from dmimo_gym.cell_free.tasks import CELL_FREE, CITY
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER

# Every result names it. Raise it with any change to what is below, to the leaderboard's protocol or to the verdict,
# since the scores are then no longer comparable.
SUITE_VERSION = 1
BURSTY, MOBILE = "DMIMO-Bursty-v0", "DMIMO-Mobile-v0"


class Suite(NamedTuple):
    env_ids: tuple[str, ...]
    frames: int  # To learn each task from.


SUITES = {
    "quick": Suite((SINGLE_USER, MULTI_USER), 300_000),
    "paper": Suite((SINGLE_USER, MULTI_USER, BURSTY, MOBILE), 2_000_000),
    "cell-free": Suite((CELL_FREE, CITY), 10_000_000),
}
# The leaderboard's best rule and its cost, on the very channels that a learner's policy is evaluated on. A rule tunes
# itself, and could come out a little otherwise on another machine. A test keeps these equal to docs/leaderboard.json.
BEST_RULES = {
    SINGLE_USER: ("QueueAware", 1.191869),
    MULTI_USER: ("QueueAware", 0.8214194),
    BURSTY: ("QueueAware", 0.6456062),
    MOBILE: ("QueueAware", 0.5426571),
    CELL_FREE: ("LookAhead", 36.62616),
    CITY: ("LookAhead", 26.21123),
}
