"""The modules of earlier releases that stored files name: zips hold pickles, and specs hold entry points."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old package, the old modules in it, and the modules that now hold their names.
_MOVED = (
    ("dmimo_gym.envs", "single vector", "dmimo_gym.paper.env dmimo_gym.cell_free.env"),
    ("dmimo_gym.envs", "multiagent", "dmimo_gym"),
    ("dmimo_gym.options", "own_stage", "dmimo_gym.core.own_code"),
    ("dmimo_gym.options.readers.formats", "source", "dmimo_gym.readers.formats.source"),
    ("dmimo_gym.options.replayed", "recording trace trajectories", "dmimo_gym.core.replayed"),
    ("dmimo_gym.own_code", "code sources", "dmimo_gym.core.own_code"),
    ("dmimo_gym.scenario", "paper cell_free tasks", "dmimo_gym dmimo_gym.core.task"),
    ("dmimo_gym.stages", "channels energy layout links network powers precoders traffic", "dmimo_gym.stages"),
    ("dmimo_gym.toolkit", "kit", "dmimo_gym.toolkit"),
    ("dmimo_baselines", "errors fixed_cardinality hybrid ibs_ts ogbs_pt pbs", "dmimo_baselines"),
    ("dmimo_baselines.bounds", "floor", "dmimo_baselines.bounds.lower_bound"),
    ("dmimo_baselines.controls", "partial_frame_tdma silent_pbs_bd_pt", "dmimo_baselines"),
    (
        "dmimo_baselines.paper",
        "fixed_cardinality hybrid ibs_ts ogbs_pt pbs_bd_pt pbs_tdma_pt tightened",
        "dmimo_baselines",
    ),
    ("dmimo_baselines.queue_aware", "policy", "dmimo_baselines"),
    ("dmimo_agents.graph", "policy", "dmimo_agents"),
    ("dmimo_agents.storage", "shipping", "dmimo_agents"),
    ("dmimo_agents.training", "curve", "dmimo_agents"),
)


class _OldModules(MetaPathFinder, Loader):
    """Python asks it last, so it only answers for a module that no longer exists."""

    def __init__(self) -> None:
        self._homes: dict[str, list[str]] = {}
        for package, modules, homes in _MOVED:
            for module in modules.split():
                parts = f"{package}.{module}".split(".")
                for end in range(2, len(parts) + 1):  # A package offered its modules' names too.
                    self._homes.setdefault(".".join(parts[:end]), []).extend(homes.split())

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in self._homes else None

    def exec_module(self, module: ModuleType) -> None:
        def find(name: str) -> Any:
            for home in map(importlib.import_module, self._homes[module.__name__]):
                if not name.startswith("__") and f"{module.__name__}.{name}" not in self._homes and hasattr(home, name):
                    return getattr(home, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find


def install() -> None:
    sys.meta_path.append(_OldModules())
