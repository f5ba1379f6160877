"""The two ways to run a policy: measure its steady state, or keep one run frame by frame."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from dmimo_gym import checks
from dmimo_gym.evaluation.policy import Policy, PolicyFunction
from dmimo_gym.evaluation.range_meter import RangeMeter
from dmimo_gym.evaluation.report import Report
from dmimo_gym.evaluation.rollout import Rollout, roll_out, warn_if_trained_elsewhere
from dmimo_gym.evaluation.statistics.batches import Batches
from dmimo_gym.evaluation.statistics.costs import UsageMeter
from dmimo_gym.evaluation.statistics.plan import copies_for, default_frames, plan_for
from dmimo_gym.evaluation.statistics.summary import summarise
from dmimo_gym.evaluation.statistics.tally import STRETCHES, Tally
from dmimo_gym.progress import slow_job_progress
from dmimo_gym.scenario.derived import has_new_layouts
from dmimo_gym.scenario.families import AnyScenario
from dmimo_gym.scenario.tasks import task_of
from dmimo_gym.seeding import Purpose, first_seed

# Looking at a run several times gives chance several tries, so stopping early takes more than 95%.
_CONFIDENCE_TO_STOP = 0.995
_MOST_RECORDED_FRAMES = 10_000_000


def evaluate(
    policy: Policy | PolicyFunction,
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
        policy: a function from a batch of observations to a batch of actions, or anything with
            Stable-Baselines3's `predict`, whose state is carried from frame to frame.
        env: from `gym.make` or `gym.make_vec`, or a `VecNormalize`. It is copied with its wrappers, and left
            untouched.
        frames: how many to measure, over all copies. Without it, the run doubles until the verdict is
            clear, up to a length that suits the target.
        seed: policies given the same `frames` and `seed` meet the same channels. Training and
            calibration never use them. It also seeds the global generators for the length of the run.
        interference: also measure the interfering range.
        deterministic: passed on to `predict`.
        progress: in a terminal, show a bar once the run has taken a few seconds.
    """
    warn_if_trained_elsewhere(policy, env)
    with slow_job_progress("Evaluating", enabled=progress) as on_progress:
        return measure(
            policy, env, frames, first_seed(Purpose.EVALUATION, seed), interference, deterministic, on_progress
        )


def measure(
    policy: Policy | PolicyFunction,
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
    if interference:
        task_of(env).require_paper("The interfering range")
    with roll_out(
        policy, env, copies_for(scenario, first << min(doublings, 1)), channel_seed, deterministic
    ) as rollout:
        run = _Measurement(scenario, rollout, first, channel_seed if interference else None)
        for doubling in range(doublings + 1):
            run.extend_to(1 << doubling, lambda share: on_progress(share / (1 << doublings)))
            if doubling < doublings and summarise(run.tally, _CONFIDENCE_TO_STOP).verdict != "undecided":
                break
    area = run.meter.range_while_busy_m2() * cast(UsageMeter, run.tally.costs).busy_share() if run.meter else None
    return dataclasses.replace(summarise(run.tally), interfering_range_m2=area)


class _Measurement:
    """A run that can be extended: by more layouts where there are new ones, and otherwise by going on."""

    def __init__(self, scenario: AnyScenario, rollout: Rollout, frames: int, range_seed: int | None) -> None:
        self._rollout, self._plan, envs = rollout, plan_for(scenario, frames, rollout.envs.num_envs), rollout.envs
        self._batches, self._has_new_layouts = Batches(scenario, envs, self._plan.steps), has_new_layouts(scenario)
        self.tally, self.meter = Tally(scenario, envs, self._batches.count), None
        if range_seed is not None:
            self.meter = RangeMeter(task_of(envs).paper, envs, self._plan.steps, range_seed)
        self._warm_up()
        rollout.warn_of_skipped_frames()

    def extend_to(self, multiple: int, on_progress: Callable[[float], None]) -> None:
        """`multiple` of the planned length is 1, and then twice the last. `on_progress` gets the multiple so far."""
        plan, tally = self._plan, self.tally
        if not self._has_new_layouts:
            if multiple > 1:
                tally.lengthen_episode()
            self._steps(plan.steps * (multiple // 2), plan.steps * multiple, on_progress)
            return
        while tally.episodes < plan.episodes * multiple:
            if tally.episodes:
                self._rollout.new_episode()
                self._warm_up()
            self._steps(0, plan.steps, on_progress)
            tally.end_episode()

    def _warm_up(self) -> None:
        for _ in range(self._plan.warm_up):
            self._rollout.step()

    def _steps(self, first: int, end: int, on_progress: Callable[[float], None]) -> None:
        for step in range(first, end):
            if self.meter:
                self.meter.before_step(step)
            batch = self._batches.of_step(self.tally.episodes, step)
            rewards, info = self._rollout.step()
            if self.meter:
                self.meter.after_step(info)
            self.tally.add(step * STRETCHES // end, batch, rewards, info)
            on_progress((self.tally.episodes + (step + 1) / self._plan.steps) / self._plan.episodes)


def record(
    policy: Policy | PolicyFunction, env: Any, frames: int = 500, seed: int = 0, *, deterministic: bool = True
) -> dict[str, NDArray[Any]]:
    """One unbroken run from empty queues, as a dict of arrays with one row a frame.

    It is the run of your own loop after `env.reset(seed=seed)`, without truncation. The keys are `observation`
    (what the policy saw), `action`, `reward`, and those of a step's info. The arguments are those of `evaluate`.
    """
    frames = checks.whole_number("frames", frames, 1, _MOST_RECORDED_FRAMES)
    warn_if_trained_elsewhere(policy, env)
    columns: dict[str, list[Any]] = {}
    with roll_out(policy, env, 1, checks.whole_number("seed", seed, 0), deterministic, steady_state=False) as rollout:
        for _ in range(frames):
            seen = _first_copy("observation", rollout.observations)
            rewards, info = rollout.step()
            row = seen | _first_copy("action", rollout.actions) | _first_copy("reward", rewards)
            for name, value in (row | _first_copy("", info)).items():
                columns.setdefault(name, []).append(value)
    return {name: np.array(values) for name, values in columns.items() if len(values) == frames}


def _first_copy(name: str, batch: Any) -> dict[str, Any]:
    """Parts of a Dict or a Tuple space get keys such as `observation.queue`."""
    if not isinstance(batch, dict | tuple):
        return {name: np.array(batch[0])}
    parts = batch.items() if isinstance(batch, dict) else enumerate(batch)
    named = ((f"{name}.{key}".lstrip("."), part) for key, part in parts if not str(key).startswith("_"))
    return {key: value for each, part in named for key, value in _first_copy(each, part).items()}
