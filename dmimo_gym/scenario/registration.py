"""Make the environment ids known to Gymnasium."""

import gymnasium as gym

from dmimo_gym.scenario.tasks import PRESETS

EPISODE_FRAMES = 1000


def register_environments() -> None:
    for env_id in PRESETS:
        gym.register(
            env_id,
            entry_point="dmimo_gym.envs.single:DistributedMimoEnv",
            vector_entry_point="dmimo_gym.envs.vector:DistributedMimoVectorEnv",
            max_episode_steps=EPISODE_FRAMES,
            kwargs={"env_id": env_id},
        )
