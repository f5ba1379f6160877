"""The frozen descriptions of a network, their presets, and what follows from them. Importing this loads no Numba."""

from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.scenario.tasks import (
    CELL_FREE,
    MULTI_USER,
    PRESETS,
    SINGLE_USER,
    AnyScenario,
    Task,
    TooManyUsersError,
    all_options,
    make_task,
    task_from_json,
    task_of,
    task_to_json,
    what_differs,
)

__all__ = [
    "CELL_FREE",
    "MULTI_USER",
    "PRESETS",
    "SINGLE_USER",
    "AnyScenario",
    "CellFreeScenario",
    "Scenario",
    "Task",
    "TooManyUsersError",
    "all_options",
    "make_task",
    "task_from_json",
    "task_of",
    "task_to_json",
    "what_differs",
]
