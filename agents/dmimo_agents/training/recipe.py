"""PPO's settings. docs/training.md gives the reasons."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from dmimo_gym.scenario import Task, derived

# As format version 1 of a run folder spells them.
_STORED_NAMES = {"exploring_copies": "scouts", "service_bonus": "service_pay"}


@dataclass(frozen=True)
class Recipe:
    steps: int
    layers: tuple[int, ...]
    batch_size: int
    gamma: float
    penalty_steepness: float  # Above 1, the penalty sets in closer to the bound than the environment's does.
    service_bonus: float  # Reward shaping: the bonus for served data, as a share of its estimated price.
    entropy_bonus: float = 0.0  # At the start. It falls to zero in a straight line, before the end.
    aim: float = 0.1  # The share of the target that is aimed at, so that an evaluation can tell that it is met.
    copies: int = 256
    exploring_copies: int = 32  # Those with exploring starts.
    rollout_frames: int = 32
    epochs: int = 4
    gae_lambda: float = 0.8
    learning_rate: float = 3e-3  # At the start. It falls to zero in a straight line.
    log_std_init: float = -0.5
    reward_scale: float = 0.2
    episode_frames: int | None = None  # The steady state is what counts, so episodes need no end.

    def to_json(self) -> dict[str, Any]:
        return {_STORED_NAMES.get(name, name): value for name, value in dataclasses.asdict(self).items()}


_ONE_USER = Recipe(2_000_000, (32, 32), batch_size=1024, gamma=0.98, penalty_steepness=1.5, service_bonus=0.7)
_SEVERAL_USERS = Recipe(
    2_000_000, (64, 64), batch_size=2048, gamma=0.97, penalty_steepness=2.0, service_bonus=0.5, entropy_bonus=0.01
)
# Walkers are slow, so they are often put somewhere new. Their violations come in long runs, which need a wider margin.
_MOBILE_EPISODE_FRAMES, _MOBILE_AIM = 200, 0.02


def recipe_for(task: Task) -> Recipe:
    recipe = _SEVERAL_USERS if task.multi_user else _ONE_USER
    if derived.is_mobile(task.scenario):
        return dataclasses.replace(recipe, episode_frames=_MOBILE_EPISODE_FRAMES, aim=_MOBILE_AIM)
    return recipe
