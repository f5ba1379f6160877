"""Stable-Baselines3 agents. Importing this package loads no torch. Only the names in `__all__` are public."""

import importlib.util
import sys
from typing import TYPE_CHECKING, Any

import dmimo_gym  # noqa: F401  # It registers the ids.
from dmimo_agents.extra import require_train_extra

if TYPE_CHECKING:
    from dmimo_agents.api import make_sb3_env, train
    from dmimo_agents.files import pretrained
    from dmimo_agents.policies.graph_policy import GraphPolicy
    from dmimo_agents.training import CurveCallback

# Each is imported at its first use, so that the command's help can list the recipe's settings without loading Numba.
_MODULES = {"make_sb3_env": "api", "train": "api", "pretrained": "files"}
_NEED_TORCH = {"CurveCallback": "training", "GraphPolicy": "policies.graph_policy"}
__all__ = ["make_sb3_env", "pretrained", "train"]
# So that `import *` works without the train extra.
if sys.modules.get("stable_baselines3", True) and importlib.util.find_spec("stable_baselines3"):
    __all__ += ["CurveCallback", "GraphPolicy"]

if not TYPE_CHECKING:  # Or a type checker would accept any name.

    def __getattr__(name: str) -> Any:
        if (module := (_MODULES | _NEED_TORCH).get(name)) is None:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name in _NEED_TORCH:
            require_train_extra()
        return getattr(importlib.import_module(f"{__name__}.{module}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
