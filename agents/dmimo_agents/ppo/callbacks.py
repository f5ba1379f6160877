"""A user's Stable-Baselines3 callbacks, which find in `locals` and in the model what they do under its own PPO."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback

from dmimo_agents.policies.graph_policy import GraphPolicy
from dmimo_agents.ppo.copies import Step
from dmimo_agents.ppo.experience import Batch, Decision
from dmimo_gym.arrays import Bools


class StoppedError(Exception):
    """A callback asked for it."""


class Callbacks:
    """Without any, it only counts the frames.

    The trainer's copies run on without end. For the callbacks, an episode is cut every `episode_frames` frames.
    """

    def __init__(self, callback: Any, model: PPO, copies: int, episode_frames: int, is_mixed: bool) -> None:
        is_function = callable(callback) and not isinstance(callback, type)
        if not is_function and not isinstance(callback, BaseCallback | list | None):
            raise TypeError(f"callback must be a Stable-Baselines3 callback, or a list of them, not {callback!r}.")
        self._given, self._model, self._episode_frames = callback, model, episode_frames
        self._fills_buffer = not is_mixed  # The networks of a mix have other shapes than the model's buffer.
        self._returns, self._lengths = np.zeros(copies), np.zeros(copies, np.int64)
        self._starts = np.ones(copies, np.bool_)
        if callback is not None and model.n_envs != copies:  # A wrapped vector environment has a size of its own.
            model.rollout_buffer.n_envs = copies

    def on_training_start(self, total_timesteps: int) -> None:
        model = self._model
        self._callback = model._init_callback(self._given)
        names = {"self": model, "callback": self._callback, "total_timesteps": total_timesteps, "iteration": 0}
        names |= {"log_interval": 1, "tb_log_name": "PPO", "reset_num_timesteps": True, "progress_bar": False}
        self._callback.on_training_start(names, {})

    def on_rollout_start(self) -> None:
        if self._given is not None:
            self._model.rollout_buffer.reset()
            self._callback.on_rollout_start()

    def on_step(self, decision: Decision, step: Step) -> Step:
        """What a callback adds to `locals["rewards"]` is learned from."""
        model, buffer = self._model, self._model.rollout_buffer
        model.num_timesteps += len(decision.actions)
        if self._given is None:
            return step
        is_unclipped = isinstance(model.action_space, spaces.Box) and not isinstance(model.policy, GraphPolicy)
        actions = decision.choices.numpy() if is_unclipped else decision.actions
        values, log_probs = decision.values[:, None], decision.log_probs.sum(dim=1)
        rewards, dones = step.rewards.copy(), self._end_episodes(step)
        model._last_obs, model._last_episode_starts = decision.observations, self._starts
        self._callback.update_locals(
            {
                "env": model.env,
                "rollout_buffer": buffer,
                "n_rollout_steps": model.n_steps,
                "n_steps": buffer.pos,
                "obs_tensor": torch.as_tensor(decision.observations),
                "actions": actions,
                "clipped_actions": decision.actions,
                "values": values,
                "log_probs": log_probs,
                "new_obs": step.observations,
                "rewards": rewards,
                "dones": dones,
                "infos": step.infos,
            }
        )
        if not self._callback.on_step():
            raise StoppedError
        model._update_info_buffer(step.infos, dones)
        if self._fills_buffer:
            buffer.add(decision.observations, actions, rewards, self._starts, values, log_probs)
        self._starts = dones
        return step._replace(shaped_rewards=step.shaped_rewards + (rewards - step.rewards))

    def on_rollout_end(self, batches: Sequence[Batch]) -> Sequence[Batch]:
        """The advantages and the returns that a callback leaves in the buffer are learned from."""
        if self._given is None:
            return batches
        if not self._fills_buffer:
            self._callback.on_rollout_end()
            return batches
        (batch,), buffer = batches, self._model.rollout_buffer
        buffer.advantages, buffer.returns = (
            each.numpy().reshape(buffer.rewards.shape) for each in (batch.advantages, batch.returns)
        )
        self._callback.update_locals({"n_steps": buffer.pos})
        self._callback.on_rollout_end()
        advantages, returns = (
            torch.tensor(each, dtype=torch.float32).flatten() for each in (buffer.advantages, buffer.returns)
        )
        return [batch._replace(advantages=advantages, returns=returns)]

    def on_training_end(self) -> None:
        self._callback.on_training_end()
        self._model._last_obs = None  # So that a later `model.learn` resets its own environment.
        self._model.rollout_buffer.n_envs = self._model.n_envs

    def _end_episodes(self, step: Step) -> Bools:
        """As `VecMonitor` reports them."""
        self._returns += step.rewards
        self._lengths += 1
        dones = step.dones | (self._lengths >= self._episode_frames)
        for copy in np.flatnonzero(dones):
            seconds = round((time.time_ns() - self._model.start_time) / 1e9, 6)
            step.infos[copy]["episode"] = {"r": self._returns[copy], "l": self._lengths[copy], "t": seconds}
            if not step.dones[copy]:
                step.infos[copy] |= {
                    "TimeLimit.truncated": True,
                    "terminal_observation": step.observations[copy].copy(),
                }
        self._returns[dones], self._lengths[dones] = 0.0, 0
        return dones
