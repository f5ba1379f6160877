"""Stable-Baselines3 agents. Importing this package loads no torch. Only the names in `__all__` are public."""

import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from dmimo_agents.api import make_sb3_env, train
from dmimo_agents.extra import require_train_extra
from dmimo_agents.storage.shipping import pretrained

if TYPE_CHECKING:
    from dmimo_agents.graph.policy import GraphPolicy
    from dmimo_agents.training.curve import CurveCallback

_NEED_TORCH = {"CurveCallback": "dmimo_agents.training.curve", "GraphPolicy": "dmimo_agents.graph.policy"}
__all__ = ["make_sb3_env", "pretrained", "train"]
# So that `import *` works without the train extra.
if sys.modules.get("stable_baselines3", True) and importlib.util.find_spec("stable_baselines3"):
    __all__ += ["CurveCallback", "GraphPolicy"]

if not TYPE_CHECKING:  # Or a type checker would accept any name.

    def __getattr__(name: str) -> Any:
        if name not in _NEED_TORCH:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        require_train_extra()
        return getattr(importlib.import_module(_NEED_TORCH[name]), name)
