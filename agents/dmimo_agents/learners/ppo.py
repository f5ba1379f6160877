"""Stable-Baselines3's PPO on the task's own reward. docs/benchmark.md says how its settings were chosen."""

from collections.abc import Callable
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from dmimo_agents import make_sb3_env

COPIES, STEPS = 128, 16
GAMMA, LEARNING_RATE = 0.8, 1e-3


def learn(make_envs: Callable[..., Any], frames: int, seed: int) -> PPO:
    envs = VecNormalize(make_sb3_env(make_envs(COPIES)), gamma=GAMMA)
    model = PPO(
        "MlpPolicy",
        envs,
        learning_rate=lambda left: LEARNING_RATE * left,
        n_steps=STEPS,
        batch_size=1024,
        n_epochs=4,
        gamma=GAMMA,
        gae_lambda=0.8,
        policy_kwargs={"activation_fn": torch.nn.ReLU, "log_std_init": -0.5},
        seed=seed,
        device="cpu",
    )
    return model.learn(frames - frames % (COPIES * STEPS))
