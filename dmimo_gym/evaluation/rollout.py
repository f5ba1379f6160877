"""Roll a policy out, and report its steady state."""

from typing import Any

import numpy as np

from dmimo_gym import validation
from dmimo_gym.arrays import Floats
from dmimo_gym.envs.copies import AnyVectorEnv, vectorise
from dmimo_gym.envs.task import task_of
from dmimo_gym.evaluation.plan import copies_for, plan_for
from dmimo_gym.evaluation.policy import Policy, check_policy
from dmimo_gym.evaluation.report import Report
from dmimo_gym.evaluation.tally import STRETCHES, Tally
from dmimo_gym.seeding import Purpose, first_seed

_NEEDED_INFO = {"usage", "duty", "violation", "delay_ms"}


def evaluate(policy: Policy, env: Any, frames: int = 10_000_000, seed: int = 0, *, deterministic: bool = True) -> Report:
    """Measure `policy` on copies of `env`, without truncation and after a warm-up.

    Args:
        policy: anything with Stable-Baselines3's `predict`. Its state is carried from frame to frame.
        env: from `gym.make` or `gym.make_vec`. It is copied with its wrappers, and left untouched.
        frames: how many to measure, over all copies.
        seed: policies given the same `frames` and `seed` meet the same channels. Training and
            calibration never use them.
        deterministic: passed on to `predict`.
    """
    scenario = task_of(env).scenario
    frames = validation.whole_number("frames", frames, 1)
    envs = vectorise(env, copies_for(scenario, frames), episode_frames=None)
    check_policy(policy, envs.single_observation_space, envs.single_action_space)
    plan, tally = plan_for(scenario, frames, envs.num_envs), Tally(scenario, envs.num_envs)
    rollout = _Rollout(policy, envs, first_seed(Purpose.EVALUATION, seed), deterministic)
    for _ in range(plan.warm_up):
        rollout.step()
    for step in range(plan.steps):
        tally.add(step * STRETCHES // plan.steps, *rollout.step())
    return tally.report()


class _Rollout:
    """One endless episode in every copy."""

    def __init__(self, policy: Policy, envs: AnyVectorEnv, seed: int, deterministic: bool) -> None:
        self._policy, self._envs, self._deterministic = policy, envs, deterministic
        self._observations, _ = envs.reset(seed=seed)
        self._state: Any = None
        self._starts = np.ones(envs.num_envs, np.bool_)

    def step(self) -> tuple[Floats, dict[str, Any]]:
        actions, self._state = self._policy.predict(
            self._observations, state=self._state, episode_start=self._starts, deterministic=self._deterministic
        )
        self._observations, rewards, terminated, truncated, info = self._envs.step(actions)
        self._starts = terminated | truncated
        if self._starts.any():
            raise ValueError(
                "A wrapper ended an episode. That empties the queues, so the steady state cannot be measured; "
                "evaluate without that wrapper."
            )
        if not isinstance(info, dict) or not info.keys() >= _NEEDED_INFO:
            raise ValueError(f"A wrapper changed the info, which must be a dict that holds {sorted(_NEEDED_INFO)}.")
        return rewards, info
