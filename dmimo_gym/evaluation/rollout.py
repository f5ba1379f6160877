"""Roll a policy out, and report its steady state."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.envs.copies import AnyVectorEnv, vectorise
from dmimo_gym.evaluation.plan import copies_for, default_frames, plan_for
from dmimo_gym.evaluation.policy import Policy, check_policy
from dmimo_gym.evaluation.range_meter import RangeMeter
from dmimo_gym.evaluation.report import Report
from dmimo_gym.evaluation.statistics.batches import Batches
from dmimo_gym.evaluation.statistics.tally import STRETCHES, Tally
from dmimo_gym.options import checks
from dmimo_gym.progress import slow_job_progress
from dmimo_gym.scenario.tasks import Task, task_of, what_differs
from dmimo_gym.seeding import Purpose, first_seed

_NEEDED_INFO = {"usage", "duty", "violation", "delay_ms"}
# Looking at a run several times gives chance several tries, so stopping early takes more than 95%.
_CONFIDENCE_TO_STOP = 0.995


def evaluate(
    policy: Policy,
    env: Any,
    frames: int | None = None,
    seed: int = 0,
    *,
    interference: bool = False,
    deterministic: bool = True,
    progress: bool = True,
) -> Report:
    """Measure `policy` on copies of `env`, without truncation and after a warm-up.

    Args:
        policy: anything with Stable-Baselines3's `predict`. Its state is carried from frame to frame.
        env: from `gym.make` or `gym.make_vec`. It is copied with its wrappers, and left untouched.
        frames: how many to measure, over all copies. Without it, the run doubles until the verdict is
            clear, up to a length that suits the target.
        seed: policies given the same `frames` and `seed` meet the same channels. Training and
            calibration never use them.
        interference: also measure the interfering range.
        deterministic: passed on to `predict`.
        progress: in a terminal, show a bar once the run has taken a few seconds.
    """
    trained_on = getattr(policy, "trained_on", None)
    if isinstance(trained_on, Task) and (differences := what_differs(trained_on, task_of(env))):
        warnings.warn(
            f"The agent was trained on another {', '.join(differences)}, and may do badly here.", stacklevel=2
        )
    with slow_job_progress("Evaluating", enabled=progress) as on_progress:
        return measure(
            policy,
            env,
            frames,
            first_seed(Purpose.EVALUATION, seed),
            interference,
            deterministic,
            on_progress,
        )


def measure(
    policy: Policy,
    env: Any,
    frames: int | None,
    channel_seed: int,
    interference: bool = False,
    deterministic: bool = True,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Report:
    """`evaluate` on any channels: whatever tunes a policy must keep off those of evaluation."""
    scenario = task_of(env).scenario
    first, doublings = default_frames(scenario) if frames is None else (checks.whole_number("frames", frames, 1), 0)
    envs = vectorise(env, copies_for(scenario, first << min(doublings, 1)), episode_frames=None)
    check_policy(policy, envs.single_observation_space, envs.single_action_space)
    plan = plan_for(scenario, first, envs.num_envs)
    batches = Batches(envs, plan.steps)
    tally = Tally(scenario, envs.num_envs, batches.count)
    meter = RangeMeter(scenario, envs, plan.steps, channel_seed) if interference else None
    rollout = _Rollout(policy, envs, channel_seed, deterministic)
    for _ in range(plan.warm_up):
        rollout.step()
    done = 0
    for doubling in range(doublings + 1):
        if doubling:
            tally.merge_stretches()
        end = plan.steps << doubling
        for step in range(done, end):
            if meter:
                meter.before_step(step)
            batch = batches.of_step(step)
            rewards, info = rollout.step()
            if meter:
                meter.after_step(info)
            tally.add(step * STRETCHES // end, batch, rewards, info)
            on_progress((step + 1) / (plan.steps << doublings))
        done = end
        if doubling < doublings and tally.report(_CONFIDENCE_TO_STOP).verdict != "undecided":
            break
    area = meter.range_while_busy_m2() * tally.busy_share() if meter else None
    return dataclasses.replace(tally.report(), interfering_range_m2=area)


class _Rollout:
    """One endless episode in every copy."""

    def __init__(self, policy: Policy, envs: AnyVectorEnv, seed: int, deterministic: bool) -> None:
        self._policy, self._envs, self._deterministic = policy, envs, deterministic
        self._observations, _ = envs.reset(seed=seed, options={"steady_state": True})
        self._state: Any = None
        self._starts = np.ones(envs.num_envs, np.bool_)

    def step(self) -> tuple[Floats, dict[str, Any]]:
        actions, self._state = self._policy.predict(
            self._observations,
            state=self._state,
            episode_start=self._starts,
            deterministic=self._deterministic,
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
