"""Gymnasium environments for base-station selection in delay-constrained distributed MIMO.

Importing this package registers the environments. Only the names in `__all__` are public.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dmimo_gym import old_names
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.tasks import CELL_FREE_PRESETS, parallel_env
from dmimo_gym.core.task import describe_files, register
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.tasks import PAPER_PRESETS

if TYPE_CHECKING:
    from dmimo_gym.evaluation.measurement import evaluate, record
    from dmimo_gym.evaluation.report import Report
    from dmimo_gym.toolkit import Toolkit

__all__ = [
    "CellFreeScenario",
    "Report",
    "Scenario",
    "Toolkit",
    "describe_files",
    "evaluate",
    "parallel_env",
    "record",
    "stages",
    "wrappers",
]
# These need Numba, which is slow to import. The command's help and a scenario's checks do without it.
_LOADED_ON_USE = {
    "Report": "evaluation.report",
    "Toolkit": "toolkit",
    "evaluate": "evaluation.measurement",
    "record": "evaluation.measurement",
}

if not TYPE_CHECKING:  # Or a type checker would accept any name.

    def __getattr__(name: str) -> Any:
        if name in ("stages", "wrappers"):
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _LOADED_ON_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_LOADED_ON_USE[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


old_names.install()
register(PAPER_PRESETS | CELL_FREE_PRESETS)
