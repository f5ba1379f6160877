"""What the trainer needs of a policy's network, for an MlpPolicy and for a GraphPolicy."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, cast

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray
from stable_baselines3 import PPO
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import Tensor

from dmimo_agents.policies.graph_features import ActionChoices, Graph, GraphBuilder
from dmimo_agents.policies.graph_network import basis_of
from dmimo_agents.policies.graph_policy import GraphPolicy, sample, tensors_of
from dmimo_agents.ppo.copies import Changes, Copies
from dmimo_agents.recipe import Recipe
from dmimo_gym.arrays import Floats32
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.probes import find_start
from dmimo_gym.paper.scenario import Scenario

_SAMPLE_FRAMES = 32
Inputs = Sequence[Tensor]  # Each has the batch first.
_GRAPH = len(Graph._fields)


class Learner(Protocol):
    """It learns in a network of its own. The model's policy is always whole, and takes raw observations."""

    @property
    def network(self) -> torch.nn.Module: ...

    def reader(self, task: Task) -> Callable[[Floats32], Inputs]:
        """From observations of this task to the network's inputs."""

    def act(self, inputs: Inputs, step: int) -> tuple[NDArray[Any], Tensor, Tensor, Tensor]:
        """Actions for the environment, and the choices, their log-probabilities (n, parts) and the values (n,)."""

    def judge(self, inputs: Inputs, choices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-probabilities (n, parts), the mean entropy and the values. Each part has its own clipped ratio."""

    def publish(self) -> None:
        """Put the network into the model's policy."""


class MlpLearner:
    """It sees standardised observations. `publish` folds that into the first layers, so the model needs no more."""

    def __init__(self, model: PPO, copies: Copies, changes: Changes) -> None:
        self._model, task = model, copies.task
        settings: dict[str, Any] = model.policy_kwargs | {"use_sde": model.use_sde}
        self.network = type(model.policy)(model.observation_space, model.action_space, model.lr_schedule, **settings)
        self.network.load_state_dict(model.policy.state_dict())
        mean, spread = np.zeros(()), np.ones(())
        self._folds = isinstance(model.policy.features_extractor, FlattenExtractor)
        is_flat = len(model.action_space.shape or ()) == 1
        self._is_gaussian = self._folds and is_flat and type(self.network.action_dist) is DiagGaussianDistribution
        if self._folds:
            mean, spread = _statistics(copies)
        if self._folds and isinstance(task.scenario, Scenario) and not changes.observations:
            backlog = task.observation_layout.fields["backlog"]  # Random actions say nothing about a good policy's.
            mean[backlog], spread[backlog] = 0.3, 0.2
        self.network.register_buffer("mean", torch.tensor(mean, dtype=torch.float32))
        self.network.register_buffer("spread", torch.tensor(spread, dtype=torch.float32))
        if isinstance(task.scenario, Scenario) and not task.discrete and not changes.actions:
            self.network.action_net.get_parameter("bias").data.copy_(torch.from_numpy(find_start(task).action))

    def reader(self, task: Task) -> Callable[[Floats32], Inputs]:
        mean, spread = (self.network.get_buffer(name).numpy() for name in ("mean", "spread"))
        return lambda observations: [torch.from_numpy(np.asarray((observations - mean) / spread, np.float32))]

    def act(self, inputs: Inputs, step: int) -> tuple[NDArray[Any], Tensor, Tensor, Tensor]:
        model, space = self._model, self._model.action_space
        if self._is_gaussian and isinstance(space, spaces.Box):
            choices, log_probs, _, values = self._gaussian(inputs[0], None)
            return choices.numpy().clip(space.low, space.high), choices, log_probs, values
        if model.use_sde and (step == 0 or (model.sde_sample_freq > 0 and step % model.sde_sample_freq == 0)):
            self.network.reset_noise(len(inputs[0]))
        choices, values, log_probs = self.network(inputs[0])
        actions = choices.numpy()
        if isinstance(space, spaces.Box):
            squashes = self.network.squash_output
            actions = self.network.unscale_action(actions) if squashes else actions.clip(space.low, space.high)
        return actions, choices, log_probs[:, None], values.flatten()

    def judge(self, inputs: Inputs, choices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self._is_gaussian:
            return self._gaussian(inputs[0], choices)[1:]
        values, log_probs, entropy = self.network.evaluate_actions(inputs[0], choices)
        return log_probs[:, None], (-log_probs if entropy is None else entropy).mean(), values.flatten()

    def _gaussian(self, inputs: Tensor, choices: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The choices, drawn unless given, and then as `judge`. Torch's distribution objects take far longer."""
        network = self.network
        actor, critic = network.mlp_extractor(inputs.flatten(1))
        mean, deviation = network.action_net(actor), network.log_std.exp()
        choices = mean + deviation * torch.randn_like(mean) if choices is None else choices
        spread = network.log_std.sum() + mean.shape[1] * math.log(2 * math.pi) / 2
        log_probs = -0.5 * ((choices - mean) / deviation).square().sum(dim=1, keepdim=True) - spread
        return choices, log_probs, spread + mean.shape[1] / 2, network.value_net(critic).flatten()

    @torch.no_grad()
    def publish(self) -> None:
        policy, state = self._model.policy, self.network.state_dict()
        mean, spread = (state.pop(name).ravel() for name in ("mean", "spread"))
        policy.load_state_dict(state)
        paths = (policy.mlp_extractor.policy_net, policy.action_net), (policy.mlp_extractor.value_net, policy.value_net)
        for hidden, last in paths if self._folds else ():
            layer: Any = next(iter(hidden), last)
            layer.weight /= spread
            layer.bias -= layer.weight @ mean


def _statistics(copies: Copies) -> tuple[Any, Any]:
    """From a short run with random actions."""
    actions, seed = batch_space(copies.action_space, copies.count), first_seed(Purpose.STANDARDISATION)
    actions.seed(seed)
    copies.reset(seed)
    sample = np.concatenate([copies.step(actions.sample()).observations for _ in range(_SAMPLE_FRAMES)], dtype=float)
    mean, spread = sample.mean(axis=0), sample.std(axis=0)
    return mean, np.where(spread > 1e-3 * np.abs(mean) + 1e-9, spread, np.maximum(np.abs(mean), 1.0))


def graph_arguments(task: Task, recipe: Recipe) -> tuple[Any, dict[str, Any]]:
    """The policy's class, and its own keywords."""
    if recipe.use_sde or (odd := recipe.policy_kwargs.keys() - {"optimizer_class", "optimizer_kwargs"}):
        raise ValueError(
            f"A GraphPolicy takes no {'use_sde' if recipe.use_sde else min(odd)}. That is for policy='MlpPolicy'."
        )
    # The policy needs only the constants, and a saved model must not hold the stages' code.
    names: dict[str, Any] = {name: stage.to_json() for name, stage in task.scenario.own_stages.items()}
    return GraphPolicy, {"scenario": task.scenario_as(CellFreeScenario).replace(None, **names), "rule": recipe.rule}


class GraphLearner:
    def __init__(self, model: PPO, weights: Mapping[str, Floats32] | None) -> None:
        self._policy = cast(GraphPolicy, model.policy)
        self.network = copy.deepcopy(self._policy.network)
        if weights is not None:
            self.network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        self._heads = self._policy.graph_builder().heads

    def reader(self, task: Task) -> Callable[[Floats32], Inputs]:
        build_graph = GraphBuilder(task, self.network.basis())
        return lambda observations: [tensor for part in build_graph(observations) for tensor in tensors_of(part)]

    def act(self, inputs: Inputs, step: int) -> tuple[NDArray[Any], Tensor, Tensor, Tensor]:
        log_probs, values = self.network(Graph._make(inputs[:_GRAPH]), inputs[_GRAPH], self._heads)
        choices = sample(log_probs)
        allowed = ActionChoices._make(each.numpy() for each in inputs[_GRAPH:])
        return allowed.action(choices[:, 0].numpy()), choices, log_probs.gather(1, choices)[:, 0], values

    def judge(self, inputs: Inputs, choices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_probs, values = self.network(Graph._make(inputs[:_GRAPH]), inputs[_GRAPH], self._heads)
        return log_probs.gather(1, choices)[:, 0], -(log_probs.exp() * log_probs).sum() / len(values), values

    def publish(self) -> None:
        self._policy.network.load_state_dict(self.network.state_dict())


def rule_of(weights: Mapping[str, Floats32]) -> str:
    return basis_of(weights).rule
