"""Stable-Baselines3 agents. Importing this package loads no torch. Only the names in `__all__` are public."""

from dmimo_agents.api import make_sb3_env, train
from dmimo_agents.storage.shipping import pretrained

__all__ = ["make_sb3_env", "pretrained", "train"]
