"""The graph network as a Stable-Baselines3 policy."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import Tensor

from dmimo_agents.graph.features import Graph, GraphMaker
from dmimo_agents.graph.network import Operations, layer_sizes, run_network
from dmimo_gym import CellFreeScenario
from dmimo_gym.envs import action_space as actions_of
from dmimo_gym.envs import observation_space as observations_of
from dmimo_gym.scenario import CELL_FREE, Task

_TORCH = Operations(torch.nn.functional.linear, torch.relu_, lambda parts: torch.cat(parts, dim=-1))


class GraphNetwork(torch.nn.ModuleDict):
    """With its first weights, it acts as the rule that it starts from."""

    def __init__(self) -> None:
        super().__init__({name: torch.nn.Linear(*sizes) for name, sizes in layer_sizes().items()})
        with torch.no_grad():
            for name, parameter in self.named_parameters():
                if name.startswith(("logits", "value", "user_value")):
                    parameter.mul_(0.01)

    def forward(self, graph: Graph) -> tuple[Tensor, Tensor]:
        return run_network(dict(self.named_parameters()), graph, _TORCH)


class GraphPolicy(ActorCriticPolicy):
    """A policy for `DMIMO-CellFree-v0` whose weights do not depend on the number or order of stations and users.

        envs = make_sb3_env("DMIMO-CellFree-v0", 64)
        PPO(GraphPolicy, envs, policy_kwargs={"scenario": envs.get_attr("scenario")[0]})

    Before any training, its most likely action is that of a hand-made rule like `QueueAware`.

    Args:
        scenario: the environment's. It gives the policy what no observation holds: the loads, the antennas and the
            power model. Without it, the defaults are assumed for all but the sizes.
        arguments: those of Stable-Baselines3's `ActorCriticPolicy`. The network's own shape is fixed.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        scenario: CellFreeScenario | None = None,
        **arguments: Any,
    ) -> None:
        self.knows_its_scenario = scenario is not None
        self.scenario = scenario or _scenario_of_spaces(observation_space, action_space)
        task = Task(CELL_FREE, self.scenario)
        if (observation_space.shape, action_space) != (observations_of(task).shape, actions_of(task)):
            raise ValueError(
                f"GraphPolicy needs the own observations and actions of {CELL_FREE} for its scenario: the shape "
                f"{observations_of(task).shape} and {actions_of(task)}, not "
                f"{observation_space.shape} and {action_space}."
            )
        self._make_graph = GraphMaker(task)
        super().__init__(observation_space, action_space, lr_schedule, **arguments)

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = GraphNetwork()
        settings: dict[str, Any] = {"lr": lr_schedule(1)} | self.optimizer_kwargs
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"scenario": self.scenario if self.knows_its_scenario else None}

    def _run(self, observations: Any) -> tuple[Distribution, Tensor]:
        array = observations.detach().cpu().numpy().astype(np.float32)
        if array.min() < 0:
            raise ValueError("GraphPolicy needs raw observations. With VecNormalize, pass norm_obs=False.")
        logits, values = self.network(
            Graph._make(torch.from_numpy(part).to(self.device) for part in self._make_graph(array))
        )
        return self.action_dist.proba_distribution(logits.flatten(1)), values[:, None]

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._run(obs)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(self, obs: PyTorchObs, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution, values = self._run(obs)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: PyTorchObs) -> Distribution:
        return self._run(obs)[0]

    def predict_values(self, obs: PyTorchObs) -> Tensor:
        return self._run(obs)[1]


def _scenario_of_spaces(observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> CellFreeScenario:
    if not isinstance(action_space, spaces.MultiDiscrete) or not isinstance(observation_space, spaces.Box):
        raise TypeError(f"GraphPolicy is for {CELL_FREE}, whose action is one mode a station, not for {action_space}.")
    stations, high = len(action_space.nvec), observation_space.high.ravel()
    users = int(np.argmax(high != high[0])) // stations  # The links' field comes first, with one bound.
    entries = (len(high) - stations * (users + 4)) // max(users, 1) - 2
    if users == 0 or entries < 2:
        raise ValueError(
            "GraphPolicy cannot tell the scenario from these spaces. Give it in policy_kwargs, as 'scenario'."
        )
    return CellFreeScenario(stations=stations, users=users, delay_ms=10 * (entries - 1))
