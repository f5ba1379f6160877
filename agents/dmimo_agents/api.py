"""The public functions that need Stable-Baselines3. They import it only when called."""

import os
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from dmimo_agents.extra import require_train_extra
from dmimo_gym import validation

if TYPE_CHECKING:
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecEnv


def make_sb3_env(env_id: str, n_envs: int, **options: Any) -> "VecEnv":
    """The native vector environment, as a monitored Stable-Baselines3 `VecEnv`. Takes `gym.make`'s options."""
    require_train_extra()
    from dmimo_agents.vec_env import adapt

    return adapt(gym.make_vec(env_id, validation.whole_number("n_envs", n_envs, 1), **options))


def train(
    env: Any, seed: int = 0, *, steps: int | None = None, tensorboard_log: str | os.PathLike[str] | None = None
) -> "PPO":
    """Train PPO on copies of `env`, and return an ordinary model that takes `env`'s own observations.

    Args:
        env: from `gym.make` or `gym.make_vec`. It is copied with its wrappers, and left untouched.
        seed: fixes the network's start and the channels. Evaluation never uses those channels.
        steps: frames to learn from, rounded up to whole updates. The default depends on the environment.
        tensorboard_log: a folder for TensorBoard's logs.
    """
    require_train_extra()
    from dmimo_agents.training import Training

    training = Training(env, seed, steps, tensorboard_log)
    training.run()
    return training.finish()
