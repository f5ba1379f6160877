"""Gymnasium environments for base-station selection in delay-constrained distributed MIMO.

Importing this package registers the environments. Only the names in `__all__` are public.
"""

from dmimo_gym.envs.registration import register_environments
from dmimo_gym.evaluation.report import Report
from dmimo_gym.evaluation.rollout import evaluate
from dmimo_gym.scenario import Scenario

__all__ = ["Report", "Scenario", "evaluate"]

register_environments()
