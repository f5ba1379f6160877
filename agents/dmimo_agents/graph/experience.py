"""Roll-outs of the graph network on one scenario, with the reward that it learns from."""

from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from torch import Tensor

from dmimo_agents.graph.features import Graph, GraphMaker
from dmimo_agents.graph.policy import GraphNetwork
from dmimo_agents.training.recipe import GraphRecipe
from dmimo_gym.envs import AnyVectorEnv, late_data, waiting_data
from dmimo_gym.scenario import derived, task_of

# In stations at full load, for each user in violation. Above the upper limit, learning is unstable.
_FIRST_PENALTY, _PENALTY_RANGE = 3.5, (0.7, 40.0)
_SMOOTHING = 0.1
_WIDEST_SPREAD = 10.0  # Of one copy's advantages, over that of a typical copy.


class Batch(NamedTuple):
    graph: Graph
    actions: Tensor  # (n, K, 1)
    log_probs: Tensor  # (n, K)
    advantages: Tensor
    returns: Tensor

    def rows(self, rows: Tensor) -> "Batch":
        return Batch(
            Graph._make(part.index_select(0, rows) for part in self.graph),
            *(part.index_select(0, rows) for part in self[1:]),
        )


class Means(NamedTuple):
    usage: float
    violation_rate: float
    reward: float
    power_w: float


class Experience:
    """Copies of one environment. Its penalty adapts to its own violations, as a Lagrange multiplier does."""

    def __init__(self, envs: AnyVectorEnv, recipe: GraphRecipe, seed: int) -> None:
        self._envs, self._recipe, task = envs, recipe, task_of(envs)
        self._scenario, self._make_graph, self._generator = (
            task.cell_free,
            GraphMaker(task),
            np.random.default_rng(seed),
        )
        self._buffer = RolloutBuffer(
            recipe.rollout_frames,
            spaces.Discrete(1),
            spaces.Discrete(1),
            "cpu",
            recipe.gae_lambda,
            recipe.gamma,
            envs.num_envs,
        )
        self._observations, _ = envs.reset(seed=seed)
        self._targets, self._mean_reward = np.array(self._scenario.violation_prob), 0.0
        self._nats_per_load, self._is_first = 1 / derived.loads_per_nat(self._scenario), True
        self.penalty = _FIRST_PENALTY

    @torch.no_grad()
    def collect(self, network: GraphNetwork, penalty_step: float) -> tuple[Batch, Means]:
        steps, rewards, lateness, means = [], [], [], []
        for _ in range(self._recipe.rollout_frames):
            graph = self._graph()
            logits, values = network(graph)
            log_probs = torch.log_softmax(logits, dim=2)
            actions = (log_probs.exp() / torch.empty_like(logits).exponential_()).argmax(dim=2, keepdim=True)
            waiting = waiting_data(self._envs)
            self._observations, reward, terminated, truncated, info = self._envs.step(actions[..., 0].numpy())
            if (terminated | truncated).any():
                raise ValueError("A wrapper ended an episode. Training ends them itself; train without that wrapper.")
            steps.append((graph, actions, log_probs.gather(2, actions)[..., 0], values))
            rewards.append(self._shaped(reward, info, waiting))
            lateness.append([np.mean(each / self._targets) for each in (info["violation"], late_data(self._envs))])
            means.append([np.mean(each) for each in (info["usage"], info["violation"], reward, info["power_w"])])
        graphs, actions_taken, old_log_probs, all_values = zip(*steps, strict=True)
        advantages, returns = self._advantages(np.array(rewards), torch.stack(all_values), network(self._graph())[1])
        # Counted against the aim, and capped: violations come in runs, and one bad layout must not count as many.
        excess = min(np.mean(lateness, axis=0).max() / self._recipe.aim - 1, 3.0)
        self.penalty = float(np.clip(self.penalty * np.exp(penalty_step * excess), *_PENALTY_RANGE))
        self._renew_layouts()
        graph = Graph._make(map(torch.cat, zip(*graphs, strict=True)))
        return Batch(graph, torch.cat(actions_taken), torch.cat(old_log_probs), advantages, returns), Means(
            *np.mean(means, axis=0).tolist()
        )

    def _graph(self) -> Graph:
        return Graph._make(map(torch.from_numpy, self._make_graph(np.asarray(self._observations, np.float32))))

    def _shaped(self, reward: Any, info: dict[str, Any], waiting: Any) -> Any:
        """Our own penalty, and a bonus for served data, whose benefit would come much later."""
        served = np.minimum(info["rate_kbps"] / self._scenario.load_kbps, waiting) @ self._nats_per_load
        return (
            reward + (self._scenario.delay_weight - self.penalty) * info["cost"] + self._recipe.service_bonus * served
        )

    def _advantages(self, rewards: Any, values: Tensor, last_values: Tensor) -> tuple[Tensor, Tensor]:
        # Episodes never terminate, so a shift changes no preference. It spares the critic a large constant.
        self._mean_reward += (1.0 if self._is_first else _SMOOTHING) * (float(rewards.mean()) - self._mean_reward)
        self._is_first, buffer = False, self._buffer
        buffer.rewards[:], buffer.values[:] = (rewards - self._mean_reward) * self._recipe.reward_scale, values.numpy()
        buffer.compute_returns_and_advantage(last_values, np.zeros(self._envs.num_envs, np.bool_))
        # In a bad layout the critic errs hugely, which must not drown out all other copies.
        spread = np.sqrt(np.mean(buffer.advantages**2, axis=0)) + 1e-8
        advantages = buffer.advantages * np.minimum(_WIDEST_SPREAD * np.median(spread) / spread, 1)
        return torch.tensor(advantages).flatten(), torch.tensor(buffer.returns).flatten()

    def _renew_layouts(self) -> None:
        chosen = self._generator.random(self._envs.num_envs) < self._recipe.rollout_frames / self._recipe.episode_frames
        if chosen.any():
            self._observations, _ = self._envs.reset(options={"reset_mask": chosen})
