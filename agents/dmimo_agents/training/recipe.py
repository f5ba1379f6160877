"""PPO's settings. docs/training.md gives the reasons."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

from dmimo_gym.scenario import Task, derived

MAX_SEED = 2**32 - 1
# As format version 1 of a run folder spells them.
_STORED_NAMES = {"exploring_copies": "scouts", "service_bonus": "service_pay"}


class CurvePoint(NamedTuple):
    """Means over one roll-out, in which the policy still explores."""

    steps: int
    usage: float
    violation_rate: float  # Of the worst user.
    reward: float
    power_w: float | None = None  # In the cell-free environment.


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


@dataclass(frozen=True)
class GraphRecipe:
    """For the cell-free environment."""

    steps: int = 5_000_000
    copies: int = 256
    rollout_frames: int = 32
    episode_frames: int = 200  # On average.
    batch_size: int = 512
    epochs: int = 2
    gamma: float = 0.95
    gae_lambda: float = 0.7
    learning_rate: float = 2e-3  # At the start. It falls to zero in a straight line, as does the entropy bonus.
    entropy_bonus: float = 0.04
    clip_range: float = 0.2
    huber_delta: float = 10.0  # The critic's errors count linearly from here, since a bad layout's are huge.
    reward_scale: float = 0.3
    service_bonus: float = 0.25  # Reward shaping, in stations at full load for a frame of 1 nat/s/Hz.
    aim: float = 0.6  # The share of the target that is aimed at, while the policy still explores.
    mixed: bool = False

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)
