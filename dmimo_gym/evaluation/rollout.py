"""A policy's episodes without truncation, in copies of a user's environment."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv

from dmimo_gym.arrays import Floats
from dmimo_gym.envs.copies import AnyVectorEnv, common_member, own_layers, simulators_of, vectorise
from dmimo_gym.envs.staleness import running_copies
from dmimo_gym.evaluation.acting.actor import Actor
from dmimo_gym.evaluation.acting.randomness import seeded_generators
from dmimo_gym.evaluation.acting.stable_baselines import unwrap_vec_env
from dmimo_gym.scenario.tasks import Task, task_of, what_differs

_NEEDED_INFO = {"usage", "violation", "delay_ms"}


class Rollout:
    def __init__(self, actor: Actor, envs: AnyVectorEnv, seed: int, steady_state: bool) -> None:
        self._actor, self.envs, self._steps, self._options = actor, envs, 0, {"steady_state": steady_state}
        self.observations, _ = envs.reset(seed=seed, options=dict(self._options))
        self.actions: Any = None

    def new_episode(self) -> None:
        self.observations, _ = self.envs.reset(options=dict(self._options))
        self._actor.start_episode()

    def step(self) -> tuple[Floats, dict[str, Any]]:
        self.actions, self._steps = self._actor.act(self.observations), self._steps + 1
        self.observations, rewards, terminated, truncated, info = self.envs.step(self.actions)
        if (terminated | truncated).any():
            raise ValueError(
                "A wrapper ended an episode. That empties the queues, so the steady state cannot be measured; "
                "evaluate without that wrapper."
            )
        if not isinstance(info, dict) or not info.keys() >= _NEEDED_INFO:
            raise ValueError(f"A wrapper changed the info, which must be a dict that holds {sorted(_NEEDED_INFO)}.")
        return rewards, info

    def warn_of_skipped_frames(self) -> None:
        frames = np.max(simulators_of(self.envs)[0].frame_numbers()) - 1
        if frames > 1.1 * self._steps:
            warnings.warn(
                f"A wrapper takes {frames / self._steps:.3g} frames a step, and only the last of them is measured. "
                "The figures may be wrong. Repeat actions in the policy instead, with predict's state.",
                stacklevel=2,
            )


@contextlib.contextmanager
def roll_out(
    policy: Any, env: Any, copies: int, seed: int, deterministic: bool, steady_state: bool = True
) -> Iterator[Rollout]:
    """`env` and the caller's random generators are left as they were."""
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        policy = policy.__self__
    inner, statistics = unwrap_vec_env(env)
    with running_copies(), seeded_generators(seed, policy, env):
        envs = vectorise(inner, copies, episode_frames=None)
        yield Rollout(Actor(policy, envs, deterministic, statistics), envs, seed, steady_state)


def unwrapped_task(env: Any, taker: str) -> Task:
    """For `taker`, which builds the environment anew in its workers, and would lose any wrapper in silence."""
    inner, statistics = unwrap_vec_env(env)
    task, names = task_of(inner), [*own_layers(inner), *["VecNormalize"] * (statistics is not None)]
    if type(inner) is SyncVectorEnv:
        common_member(inner.envs)
    if names:
        raise ValueError(
            f"{taker} builds the environment anew for each run, so it cannot keep {', '.join(names)}. Make a change "
            "to the model a stage, such as power_model=, or give the wrapped environment to dmimo_gym.evaluate."
        )
    return task


def warn_if_trained_elsewhere(policy: Any, env: Any) -> None:
    trained_on = getattr(policy, "trained_on", None)
    if isinstance(trained_on, Task) and (differences := what_differs(trained_on, task_of(env))):
        warnings.warn(
            f"The agent was trained on another {', '.join(differences)}, and may do badly here.", stacklevel=3
        )
