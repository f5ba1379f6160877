"""Make the environment ids known to Gymnasium."""

import gymnasium as gym

from dmimo_gym.scenario.families import family_of
from dmimo_gym.scenario.tasks import PRESETS


def register_environments() -> None:
    for env_id, preset in PRESETS.items():
        family = family_of(preset.scenario())
        gym.register(
            env_id,
            entry_point=family.single_env,
            vector_entry_point=family.vector_env,
            max_episode_steps=preset.episode_frames or family.episode_frames,
            kwargs={"env_id": env_id},
        )
