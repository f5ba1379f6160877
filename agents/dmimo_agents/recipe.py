"""PPO's settings."""

from dataclasses import dataclass

from dmimo_gym.envs.task import Task


@dataclass(frozen=True)
class Recipe:
    steps: int
    copies: int = 256
    rollout_frames: int = 32
    batch_size: int = 2048
    epochs: int = 4
    gamma: float = 0.97
    gae_lambda: float = 0.8
    learning_rate: float = 3e-3  # At the start. It falls to zero in a straight line.
    layers: tuple[int, ...] = (64, 64)
    log_std_init: float = -0.5
    episode_frames: int = 1000
    reward_scale: float = 0.2
    penalty_steepness: float = 1.0
    relu: bool = True
    norm: float = 0.5


def recipe_for(task: Task) -> Recipe:
    return Recipe(steps=6_000_000 if task.multi_user else 3_000_000)
