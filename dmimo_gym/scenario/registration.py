"""Make the environment ids known to Gymnasium."""

import gymnasium as gym

from dmimo_gym.scenario.tasks import CELL_FREE, PRESETS

EPISODE_FRAMES, CELL_FREE_EPISODE_FRAMES = 1000, 200
# Users store specs, so these must stay importable.
_PAPER_CLASSES = ("dmimo_gym.envs.single:DistributedMimoEnv", "dmimo_gym.envs.vector:DistributedMimoVectorEnv")
_CELL_FREE_CLASSES = ("dmimo_gym.envs.single:CellFreeEnv", "dmimo_gym.envs.vector:CellFreeVectorEnv")


def register_environments() -> None:
    for env_id in PRESETS:
        single, vector = _CELL_FREE_CLASSES if env_id == CELL_FREE else _PAPER_CLASSES
        gym.register(
            env_id,
            entry_point=single,
            vector_entry_point=vector,
            max_episode_steps=CELL_FREE_EPISODE_FRAMES if env_id == CELL_FREE else EPISODE_FRAMES,
            kwargs={"env_id": env_id},
        )
