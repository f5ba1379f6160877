"""What an environment id and its options amount to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym

from dmimo_gym import validation
from dmimo_gym.scenario import OPTIONS, Scenario

OBSERVATIONS = ("features", "channel")


class Preset(NamedTuple):
    """What an id stands for. Once released, it never changes: new behaviour takes a new id."""

    name: str  # On the command line.
    scenario: Callable[[], Scenario]
    multi_user: bool
    discrete: bool = False


SINGLE_USER, MULTI_USER = "DMIMO-SingleUser-v0", "DMIMO-MultiUser-v0"
PRESETS = {
    SINGLE_USER: Preset("single-user", Scenario.single_user, multi_user=False),
    MULTI_USER: Preset("multi-user", Scenario.multi_user, multi_user=True),
    "DMIMO-SingleUserDiscrete-v0": Preset("single-user-discrete", Scenario.single_user, False, discrete=True),
    "DMIMO-MultiUserDiscrete-v0": Preset("multi-user-discrete", Scenario.multi_user, True, discrete=True),
}


@dataclass(frozen=True)
class Task:
    """All that it takes to build an environment again."""

    env_id: str
    scenario: Scenario
    observation: str = "features"

    @property
    def multi_user(self) -> bool:
        return PRESETS[self.env_id].multi_user

    @property
    def discrete(self) -> bool:
        return PRESETS[self.env_id].discrete

    @property
    def options(self) -> dict[str, Any]:
        """For `gym.make(env_id, **options)`."""
        return {"scenario": self.scenario, "observation": self.observation}


def make_task(env_id: str, /, scenario: Any = None, observation: Any = "features", **options: Any) -> Task:
    validation.known_options(options, (*OPTIONS, "scenario", "observation", "max_episode_steps"))
    preset = PRESETS[env_id]
    if scenario is None:
        scenario = preset.scenario()
    if not isinstance(scenario, Scenario):
        raise validation.invalid("scenario", scenario, "it must be a dmimo_gym.Scenario")
    users = validation.positions("users", options.get("users", scenario.users))
    if len(users) > 1 and not preset.multi_user:
        raise validation.invalid("users", users, f"{env_id} takes one user, not {len(users)}; use {MULTI_USER}")
    return Task(env_id, scenario.replace(**options), validation.choice("observation", observation, OBSERVATIONS))


def task_of(env: Any) -> Task:
    """The task behind a single or vector environment, of Gymnasium or Stable-Baselines3, however wrapped."""
    base = getattr(env, "unwrapped", None)
    task = getattr(base, "_task", None)
    if task is None and isinstance(base, gym.vector.AsyncVectorEnv | gym.vector.SyncVectorEnv):
        task = base.get_attr("_task")[0] if base.call("has_wrapper_attr", "_task")[0] else None
    elif task is None and base is not None and hasattr(base, "has_attr") and base.has_attr("_task"):
        task = base.get_attr("_task")[0]
    if not isinstance(task, Task):
        raise TypeError(f"env must be a dmimo-gym environment, such as gym.make({SINGLE_USER!r}), not {env!r}.")
    return task
