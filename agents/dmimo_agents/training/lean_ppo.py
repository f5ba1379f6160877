"""Stable-Baselines3's PPO, with less overhead for each small tensor. The algorithm is the same.

On networks this small, the optimiser's loop over the parameters and the calls for single copies cost as much as the
arithmetic does.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor


class FlatAdam:
    """Adam with gradient clipping, on one tensor of which all the parameters become views."""

    def __init__(self, module: torch.nn.Module, max_norm: float) -> None:
        self._parameters, self._max_norm = list(module.parameters()), max_norm
        self._flat = torch.nn.utils.parameters_to_vector(self._parameters).detach().requires_grad_()
        self._gradient = self._flat.grad = torch.zeros_like(self._flat)
        sizes = [each.numel() for each in self._parameters]
        for each, data, gradient in zip(
            self._parameters, torch.split(self._flat.data, sizes), torch.split(self._gradient, sizes), strict=True
        ):
            each.data, each.grad = data.view_as(each), gradient.view_as(each)
        self.optimizer = torch.optim.Adam([self._flat], eps=1e-5, fused=True)

    def descend(self, loss: Tensor) -> None:
        self._gradient.zero_()
        loss.backward()  # type: ignore[no-untyped-call]
        self._gradient.mul_(min(self._max_norm / (float(self._gradient.norm()) + 1e-6), 1.0))
        self.optimizer.step()

    def release(self) -> None:
        for each in self._parameters:
            each.data, each.grad = each.data.clone(), None


def clipped_objective(log_ratios: Tensor, advantages: Tensor, clip_range: float) -> Tensor:
    """PPO's surrogate: the mean over the first axis, and the sum over any other."""
    ratios = torch.exp(log_ratios)
    return torch.min(advantages * ratios, advantages * ratios.clamp(1 - clip_range, 1 + clip_range)).sum() / len(ratios)


class LeanPPO(PPO):
    """`to_plain` ends the training, and gives an ordinary PPO."""

    def _setup_model(self) -> None:
        super()._setup_model()
        self._adam = FlatAdam(self.policy, self.max_grad_norm)

    def to_plain(self) -> PPO:
        self._adam.release()
        del self._adam
        self.__class__ = PPO  # type: ignore[assignment]  # So that it saves and loads without this package.
        return self

    def collect_rollouts(
        self, env: VecEnv, callback: BaseCallback, rollout_buffer: RolloutBuffer, n_rollout_steps: int
    ) -> bool:
        observations: Any = self._last_obs
        starts: Any = self._last_episode_starts
        rollout_buffer.reset()
        callback.on_rollout_start()
        with torch.no_grad():
            for _ in range(n_rollout_steps):
                actions, values, log_probs = self.policy(torch.from_numpy(observations))
                taken = actions.numpy()
                if isinstance(self.action_space, spaces.Box):
                    taken = taken.clip(self.action_space.low, self.action_space.high)
                following, rewards, dones, infos = env.step(taken)
                self.num_timesteps += env.num_envs
                if not callback.on_step():
                    return False
                if cut := [copy for copy in np.flatnonzero(dones) if infos[copy]["TimeLimit.truncated"]]:
                    last = torch.from_numpy(np.stack([infos[copy]["terminal_observation"] for copy in cut]))
                    rewards[cut] += self.gamma * self.policy.predict_values(last).numpy().ravel()
                rollout_buffer.add(observations, actions.numpy(), rewards, starts, values, log_probs)
                observations, starts = following, dones
                self._last_obs, self._last_episode_starts = observations, starts
            rollout_buffer.compute_returns_and_advantage(
                self.policy.predict_values(torch.from_numpy(observations)), starts
            )
        callback.on_rollout_end()
        return True

    def train(self) -> None:
        self._update_learning_rate(self._adam.optimizer)
        buffer, clip_range = self.rollout_buffer, self.clip_range(self._current_progress_remaining)  # type: ignore[operator]
        arrays = (buffer.observations, buffer.actions, buffer.advantages, buffer.returns, buffer.log_probs)
        columns = [torch.from_numpy(array).flatten(0, 1) for array in arrays]
        if isinstance(self.action_space, spaces.Discrete):
            columns[1] = columns[1].flatten()
        for _ in range(self.n_epochs):
            order = torch.randperm(len(columns[0]))
            for batch in zip(
                *(torch.split(column.index_select(0, order), self.batch_size) for column in columns), strict=True
            ):
                losses = self._losses(clip_range, *batch)
                self._adam.descend(self._total(*losses))
        self._n_updates += self.n_epochs
        for name, loss in zip(("policy_gradient_loss", "value_loss", "entropy_loss"), losses, strict=True):
            self.logger.record(f"train/{name}", loss.item())

    def _total(self, policy_loss: Tensor, value_loss: Tensor, entropy_loss: Tensor) -> Tensor:
        total = policy_loss + self.vf_coef * value_loss
        return total + self.ent_coef * entropy_loss if self.ent_coef else total

    def _losses(
        self,
        clip_range: float,
        observations: Tensor,
        actions: Tensor,
        advantages: Tensor,
        returns: Tensor,
        old_log_probs: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        values, log_probs, entropy = self.policy.evaluate_actions(observations, actions)
        assert entropy is not None
        if len(advantages) > 1:
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        objective = clipped_objective(log_probs - old_log_probs, advantages, clip_range)
        return -objective, torch.nn.functional.mse_loss(values.flatten(), returns), -entropy.mean()
