"""Every station is an agent, and all share one policy. It learns through PettingZoo, SuperSuit and Stable-Baselines3.

python shared_policy.py
dmimo compare cell-free --policy shared_policy.py:make --policy LookAhead --sampled
"""

from typing import Any

import numpy as np
import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import dmimo_gym

MODEL = "stations.zip"


def learn(agent_steps: int = 2_000_000, **options: Any) -> None:
    """Each station is one of Stable-Baselines3's copies, so a frame of 16 stations counts as 16 steps."""
    team = dmimo_gym.parallel_env("DMIMO-CellFree-v0", **options)
    stations = supersuit.concat_vec_envs_v1(
        supersuit.pettingzoo_env_to_vec_env_v1(team), 8, base_class="stable_baselines3"
    )
    model = PPO(
        "MlpPolicy",
        VecNormalize(stations, norm_obs=False, gamma=0.9),
        n_steps=32,
        batch_size=1024,
        n_epochs=4,
        gamma=0.9,
    )
    model.learn(agent_steps).save(MODEL)


class Team:
    """It gives each station its own observation, and joins their actions."""

    def __init__(self, env: Any, model: PPO) -> None:
        self.team, self.model = dmimo_gym.parallel_env(env.spec.id, scenario=env.unwrapped.scenario), model

    def predict(self, states: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True) -> Any:
        own = self.team.local_observations(states)  # (n, stations, size)
        actions = self.model.predict(np.concatenate(own), deterministic=deterministic)[0]
        return self.team.joint_actions(states, actions.reshape(*own.shape[:2], *actions.shape[1:])), None


def make(env: Any) -> Team:
    return Team(env, PPO.load(MODEL))


if __name__ == "__main__":
    learn()
