"""The frozen descriptions of a network, their presets, and what follows from them. Importing this loads no Numba."""

from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.scenario.families import CELL_FREE_FAMILY, FAMILIES, PAPER_FAMILY, AnyScenario, Family, family_of
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.scenario.tasks import (
    CELL_FREE,
    CITY,
    MULTI_USER,
    PRESETS,
    SINGLE_USER,
    Task,
    TooManyUsersError,
    all_options,
    make_task,
    own_stages,
    require_stages,
    task_from_json,
    task_of,
    task_to_json,
    what_differs,
)

__all__ = [
    "CELL_FREE",
    "CELL_FREE_FAMILY",
    "CITY",
    "FAMILIES",
    "MULTI_USER",
    "PAPER_FAMILY",
    "PRESETS",
    "SINGLE_USER",
    "AnyScenario",
    "CellFreeScenario",
    "Family",
    "Scenario",
    "Task",
    "TooManyUsersError",
    "all_options",
    "family_of",
    "make_task",
    "own_stages",
    "require_stages",
    "task_from_json",
    "task_of",
    "task_to_json",
    "what_differs",
]
