"""Gymnasium wrappers that make the tasks easier to learn. `dmimo_gym.wrappers.vector` has those for many copies."""

from dmimo_gym.evaluation.unwrapping import unwrap_policy
from dmimo_gym.wrappers import vector
from dmimo_gym.wrappers.single import BoxAction, GraphObservation, LagrangianReward

__all__ = ["BoxAction", "GraphObservation", "LagrangianReward", "unwrap_policy", "vector"]
