"""Gymnasium environments for base-station selection in delay-constrained distributed MIMO.

Importing this package registers the environments. Only the names in `__all__` are public.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.scenario.registration import register_environments

if TYPE_CHECKING:
    from dmimo_gym import stages
    from dmimo_gym.envs.multiagent import parallel_env
    from dmimo_gym.evaluation import Report, evaluate, record
    from dmimo_gym.toolkit import Toolkit

__all__ = ["CellFreeScenario", "Report", "Scenario", "Toolkit", "evaluate", "parallel_env", "record", "stages"]

# These need Numba, which is slow to import. The command's help and a scenario's checks do without it.
_LOADED_ON_USE = {
    "Report": "evaluation",
    "Toolkit": "toolkit",
    "evaluate": "evaluation",
    "parallel_env": "envs.multiagent",
    "record": "evaluation",
}

if not TYPE_CHECKING:  # Or a type checker would accept any name.

    def __getattr__(name: str) -> Any:
        if name == "stages":
            return importlib.import_module(f"{__name__}.stages")
        if name not in _LOADED_ON_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_LOADED_ON_USE[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


register_environments()
