"""Roll-outs on one scenario, with the reward that PPO learns from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from torch import Tensor

from dmimo_agents.ppo.copies import Copies, Step
from dmimo_agents.ppo.networks import Inputs, Learner
from dmimo_agents.recipe import Recipe
from dmimo_agents.training import Meter
from dmimo_gym.arrays import Floats32

_CENTRING_RATE = 0.2
_WIDEST_SPREAD = 10.0  # Of one copy's advantages, over that of a typical copy.


class Batch(NamedTuple):
    inputs: Inputs
    choices: Tensor
    log_probs: Tensor
    values: Tensor
    advantages: Tensor
    returns: Tensor

    def rows(self, rows: Tensor) -> "Batch":
        inputs = [part.index_select(0, rows) for part in self.inputs]
        return Batch(inputs, *(part.index_select(0, rows) for part in self[1:]))


class Decision(NamedTuple):
    """What the policy saw in a step, and what `Learner.act` gave."""

    observations: Floats32
    actions: Any
    choices: Tensor
    log_probs: Tensor
    values: Tensor


class Experience:
    """The first `exploring` copies start every roll-out from a random backlog, and are left out of the curve.

    A good policy is seldom near its bound, so it would otherwise never learn what to do there.
    """

    def __init__(self, copies: Copies, learner: Learner, recipe: Recipe) -> None:
        self._copies, self._learner, self._recipe, self._exploring = copies, learner, recipe, copies.exploring
        self.penalty, self.mean_reward = copies.penalty, np.full(1, np.nan)
        unused = spaces.Discrete(1)
        self._buffer = RolloutBuffer(
            recipe.n_steps, unused, unused, "cpu", recipe.gae_lambda, recipe.gamma, n_envs=copies.count
        )

    @torch.no_grad()
    def start(self, seed: int, warm_up: int) -> None:
        self._read, self._generator = self._learner.reader(self._copies.task), np.random.default_rng(seed)
        self._observations = self._copies.reset(seed)
        for step in range(warm_up):
            self._observations = self._copies.step(self._act(self._observations, step)[0]).observations

    @torch.no_grad()
    def collect(self, penalty_step: float, on_step: Callable[[Decision, Step], Step]) -> tuple[Batch, Meter]:
        self._restart_some()
        self.penalty.start_window()  # Not the frames of a warm-up.
        buffer, meter, steps, ordinary = self._buffer, Meter(self._copies.task.scenario), [], np.s_[self._exploring :]
        ends, cut_values = np.zeros((2, *buffer.rewards.shape))
        for index in range(self._recipe.n_steps):
            inputs = self._read(self._observations)
            actions, *taken = self._learner.act(inputs, index)
            step = on_step(Decision(self._observations, actions, *taken), self._copies.step(actions))
            steps.append((*inputs, *taken))
            self._observations, ends[index] = step.observations, step.dones
            buffer.rewards[index] = step.shaped_rewards
            meter.add(step.rewards[ordinary], {name: values[ordinary] for name, values in step.info.items()})
            # Only a wrapper ends an episode here.
            if cut := [copy for copy in np.flatnonzero(step.dones) if step.infos[copy]["TimeLimit.truncated"]]:
                last = np.stack([step.infos[copy]["terminal_observation"] for copy in cut])
                cut_values[index, cut] = self._act(last)[3].numpy()
        *inputs, choices, log_probs, values = map(torch.cat, zip(*steps, strict=True))
        self.penalty.adapt(penalty_step)
        return Batch(inputs, choices, log_probs, values, *self._advantages(values, ends, cut_values)), meter

    def _act(self, observations: Any, step: int = 0) -> tuple[Any, ...]:
        return self._learner.act(self._read(observations), step)

    def _advantages(self, values: Tensor, ends: Any, cut_values: Any) -> tuple[Tensor, Tensor]:
        # Episodes never terminate, so a shift changes no preference. It spares the critic a large constant.
        buffer, mean = self._buffer, self._buffer.rewards.mean()
        before = np.nan_to_num(self.mean_reward, nan=mean)
        self.mean_reward = before + _CENTRING_RATE * (mean - before)
        buffer.rewards[:] = (buffer.rewards - self.mean_reward) * self._recipe.reward_scale
        buffer.rewards += self._recipe.gamma * cut_values
        buffer.values[:], buffer.episode_starts[1:] = values.reshape(buffer.values.shape).numpy(), ends[:-1]
        buffer.compute_returns_and_advantage(self._act(self._observations)[3], ends[-1])
        # In a bad layout the critic errs hugely, which must not drown out all other copies.
        spread = np.sqrt(np.mean(buffer.advantages**2, axis=0)) + 1e-8
        spread[: self._exploring] = np.median(spread)
        advantages = buffer.advantages * np.minimum(_WIDEST_SPREAD * np.median(spread) / spread, 1)
        return torch.tensor(advantages).flatten(), torch.tensor(buffer.returns).flatten()

    def _restart_some(self) -> None:
        """Between roll-outs, where the returns are cut off anyway."""
        copies, recipe = self._copies, self._recipe
        if recipe.episode_frames:
            chosen = self._generator.random(copies.count) < recipe.n_steps / recipe.episode_frames
            self._observations = copies.restart(chosen, self._observations)
        if self._exploring:
            shares = self._generator.random((self._exploring, copies.task.scenario.user_count))
            self._observations = copies.fill_queues(shares, self._observations)
