"""Stable-Baselines3's SAC behind LagrangianReward. docs/benchmark.md says how its settings were chosen."""

from collections.abc import Callable
from typing import Any

from gymnasium import spaces
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import VecNormalize

from dmimo_agents import make_sb3_env
from dmimo_gym.wrappers.vector import BoxAction, LagrangianReward

COPIES = 64  # It takes one gradient step for each step of them all.
GAMMA, LEARNING_RATE, ENTROPY = 0.9, 3e-3, -3.0  # The last is the target for each entry of the action.


def learn(make_envs: Callable[..., Any], frames: int, seed: int) -> SAC:
    envs: Any = LagrangianReward(make_envs(COPIES))
    if not isinstance(envs.single_action_space, spaces.Box):
        envs = BoxAction(envs)
    model = SAC(
        "MlpPolicy",
        VecNormalize(make_sb3_env(envs), norm_reward=False),
        learning_rate=lambda left: LEARNING_RATE * left,
        buffer_size=200_000,  # Older frames were rewarded with other weights.
        learning_starts=4096,
        tau=0.02,
        gamma=GAMMA,
        ent_coef="auto_0.1",
        target_entropy=ENTROPY * envs.single_action_space.shape[0],
        policy_kwargs={"net_arch": [64, 64]},
        seed=seed,
        device="cpu",
    )
    return model.learn(frames - frames % COPIES)
