"""The graph network as a Stable-Baselines3 policy."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import Tensor

from dmimo_agents.policies.graph_features import (
    LOOK_AHEAD,
    NO_RULE,
    QUEUE_AWARE,
    ActionChoices,
    Basis,
    Graph,
    GraphBuilder,
)
from dmimo_agents.policies.graph_network import CONSTANTS, Operations, basis_of, layer_sizes, run_network
from dmimo_baselines.cell_free.look_ahead.constants import fitted, variant_of
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.tasks import CELL_FREE
from dmimo_gym.core import kinds
from dmimo_gym.core.task import Task

_TORCH = Operations(torch.nn.functional.linear, torch.relu_, lambda parts: torch.cat(parts, dim=-1))


class GraphNetwork(torch.nn.ModuleDict):
    """With its first weights, it acts as the rule that it builds on."""

    def __init__(self, basis: Basis) -> None:
        super().__init__({name: torch.nn.Linear(*sizes) for name, sizes in layer_sizes(basis.rule).items()})
        if basis.rule != QUEUE_AWARE:
            self.register_buffer(CONSTANTS, torch.tensor(basis.constants or (), dtype=torch.float64))
        with torch.no_grad():
            for name, parameter in self.named_parameters():
                if name.startswith(("logits", "value", "user_value")):
                    parameter.mul_(0.01)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Weights that were stored when LookAhead had fewer constants get the defaults of the newer ones."""
        if prefix + CONSTANTS in state and (constants := basis_of({CONSTANTS: state[prefix + CONSTANTS]}).constants):
            state[prefix + CONSTANTS] = torch.tensor(constants, dtype=torch.float64)
        super()._load_from_state_dict(state, prefix, *arguments)

    def basis(self) -> Basis:
        return basis_of(dict(self.named_buffers()))

    def forward(self, graph: Graph, prior: Tensor, heads: tuple[str, ...]) -> tuple[Tensor, Tensor]:
        """The values follow the log-probabilities, which are (n, 4, parts): a softmax is slow on a short last axis."""
        logits, values = run_network(dict(self.named_parameters()), graph, heads, _TORCH)
        return torch.log_softmax((logits + prior).transpose(1, 2), dim=1), values


def tensors_of(arrays: Any) -> list[Tensor]:
    return [torch.from_numpy(np.require(each, requirements="W")) for each in arrays]


def sample(log_probs: Tensor) -> Tensor:
    """Choices (n, 1, parts), as the winners of a race of exponential clocks."""
    return (log_probs.exp() / torch.empty_like(log_probs).exponential_()).max(dim=1, keepdim=True).indices


class _Choices(Distribution):
    """Of actions in the environment's own space, which are made of the allowed choices."""

    def __init__(self, log_probs: Tensor, allowed: ActionChoices) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._log_probs, self._allowed = log_probs, allowed

    def sample(self) -> Tensor:
        return self._action(sample(self._log_probs)[:, 0])

    def mode(self) -> Tensor:
        return self._action(self._log_probs.argmax(dim=1))

    def log_prob(self, actions: Tensor) -> Tensor:
        choices = torch.from_numpy(self._allowed.choices(actions.detach().cpu().numpy())).to(self._log_probs.device)
        return self._log_probs.gather(1, choices[:, None]).sum(dim=(1, 2))

    def entropy(self) -> Tensor:
        return -(self._log_probs.exp() * self._log_probs).sum(dim=(1, 2))

    def _action(self, choices: Tensor) -> Tensor:
        return torch.from_numpy(self._allowed.action(choices.cpu().numpy())).to(self._log_probs.device)

    def _from_parameters(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError("This distribution depends on the observation. Get it from GraphPolicy.get_distribution.")

    proba_distribution_net = proba_distribution = actions_from_params = log_prob_from_params = _from_parameters


class GraphPolicy(ActorCriticPolicy):
    """A policy for the cell-free family whose weights do not depend on the number or order of stations and users.

        envs = make_sb3_env("DMIMO-CellFree-v0", 64)
        PPO(GraphPolicy, envs, policy_kwargs={"scenario": envs.get_attr("scenario")[0]})

    Before any training, its most likely action is that of a hand-made rule.

    Args:
        scenario: the environment's. It gives the policy what no observation holds: the loads, the antennas and the
            power model. Without it, the defaults are assumed for all but the sizes.
        rule: "LookAhead", on which it decides all of `control`, or "QueueAware", on which it decides only the modes.
            The latter is the default where only modes are controlled and users stand still. With "none" it learns
            from nothing.
        arguments: those of Stable-Baselines3's `ActorCriticPolicy`. The network's own shape is fixed.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        scenario: CellFreeScenario | None = None,
        rule: str | None = None,
        **arguments: Any,
    ) -> None:
        self.knows_its_scenario = scenario is not None
        self.scenario = scenario or _scenario_of_spaces(observation_space, action_space)
        task, is_plain = Task(CELL_FREE, self.scenario), self.scenario.control == ("mode",)
        usual = QUEUE_AWARE if is_plain and not self.scenario.is_mobile else LOOK_AHEAD
        self.rule = kinds.choice(LOOK_AHEAD, QUEUE_AWARE, NO_RULE).check("rule", rule or usual)
        self.builds_on = None if self.rule == NO_RULE else self.rule
        if (observation_space.shape, action_space) != (task.observation_space.shape, task.action_space):
            raise ValueError(
                f"GraphPolicy needs the own observations and actions of {CELL_FREE} for its scenario: the shape "
                f"{task.observation_space.shape} and {task.action_space}, not "
                f"{observation_space.shape} and {action_space}."
            )
        self._made: tuple[Basis, GraphBuilder] | None = None
        self._unsigned = task.observation_layout.low >= 0
        super().__init__(observation_space, action_space, lr_schedule, **arguments)

    def _build(self, lr_schedule: Schedule) -> None:
        constants = fitted(variant_of(self.scenario)) if self.rule == LOOK_AHEAD else None
        self.network = GraphNetwork(Basis(self.rule, constants))
        settings: dict[str, Any] = {"lr": lr_schedule(1)} | self.optimizer_kwargs
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"scenario": self.scenario if self.knows_its_scenario else None, "rule": self.rule}
        return super()._get_constructor_parameters() | own

    def graph_builder(self) -> GraphBuilder:
        """Loading weights can bring other constants."""
        basis = self.network.basis()
        if self._made is None or self._made[0] != basis:
            self._made = basis, GraphBuilder(Task(CELL_FREE, self.scenario), basis)
        return self._made[1]

    def _run(self, observations: Any) -> tuple[Distribution, Tensor]:
        array = observations.detach().cpu().numpy().astype(np.float32)
        if array[:, self._unsigned].min() < 0:
            raise ValueError("GraphPolicy needs raw observations. With VecNormalize, pass norm_obs=False.")
        graph, allowed = (build_graph := self.graph_builder())(array)
        *parts, prior = (each.to(self.device) for each in tensors_of([*graph, allowed.prior]))
        log_probs, values = self.network(Graph._make(parts), prior, build_graph.heads)
        return _Choices(log_probs, allowed), values[:, None]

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
        raise TypeError(
            f"GraphPolicy is for the cell-free family. For the action {action_space}, give policy_kwargs a scenario."
        )
    stations, high = len(action_space.nvec), observation_space.high.ravel()
    users = int(np.argmax(high != high[0])) // stations  # The links' field comes first, with one bound.
    entries = (len(high) - stations * (users + 4)) // max(users, 1) - 2
    if users == 0 or entries < 2:
        raise ValueError(
            "GraphPolicy cannot tell the scenario from these spaces. Give it in policy_kwargs, as 'scenario'."
        )
    return CellFreeScenario(stations=stations, users=users, delay_ms=10 * (entries - 1))
