"""How the trainer learns a GraphPolicy. Each part of an action has a clipped ratio of its own."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, cast

import torch
from numpy.typing import NDArray
from stable_baselines3 import PPO
from torch import Tensor

from dmimo_agents.graph.choices import Menu
from dmimo_agents.graph.features import Graph, GraphMaker
from dmimo_agents.graph.network import basis_of
from dmimo_agents.graph.policy import GraphPolicy, sample, tensors_of
from dmimo_agents.training.learner import Inputs
from dmimo_agents.training.recipe import Recipe
from dmimo_gym.arrays import Floats32
from dmimo_gym.scenario import Task, own_stages

_GRAPH = len(Graph._fields)


def graph_arguments(task: Task, recipe: Recipe) -> tuple[Any, dict[str, Any]]:
    """The policy's class, and its own keywords."""
    if recipe.use_sde or (odd := recipe.policy_kwargs.keys() - {"optimizer_class", "optimizer_kwargs"}):
        raise ValueError(
            f"A GraphPolicy takes no {'use_sde' if recipe.use_sde else min(odd)}. That is for policy='MlpPolicy'."
        )
    # The policy needs only the constants, and a saved model must not hold the stages' code.
    names: dict[str, Any] = {name: stage.to_json() for name, stage in own_stages(task.scenario).items()}
    return GraphPolicy, {"scenario": task.cell_free.replace(None, **names), "rule": recipe.rule}


class GraphLearner:
    def __init__(self, model: PPO, weights: Mapping[str, Floats32] | None) -> None:
        self._policy = cast(GraphPolicy, model.policy)
        self.network = copy.deepcopy(self._policy.network)
        if weights is not None:
            self.network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        self._heads = self._policy.graph_maker().heads

    def reader(self, task: Task) -> Callable[[Floats32], Inputs]:
        make_graph = GraphMaker(task, self.network.basis())
        return lambda observations: [tensor for part in make_graph(observations) for tensor in tensors_of(part)]

    def act(self, inputs: Inputs, step: int) -> tuple[NDArray[Any], Tensor, Tensor, Tensor]:
        log_probs, values = self.network(Graph._make(inputs[:_GRAPH]), inputs[_GRAPH], self._heads)
        choices = sample(log_probs)
        menu = Menu._make(each.numpy() for each in inputs[_GRAPH:])
        return menu.action(choices[:, 0].numpy()), choices, log_probs.gather(1, choices)[:, 0], values

    def judge(self, inputs: Inputs, choices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_probs, values = self.network(Graph._make(inputs[:_GRAPH]), inputs[_GRAPH], self._heads)
        return log_probs.gather(1, choices)[:, 0], -(log_probs.exp() * log_probs).sum() / len(values), values

    def publish(self) -> None:
        self._policy.network.load_state_dict(self.network.state_dict())


def rule_of(weights: Mapping[str, Floats32]) -> str:
    return basis_of(weights).rule
