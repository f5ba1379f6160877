"""The two ways to run a policy: measure its steady state, or keep one run frame by frame."""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from gymnasium.vector import SyncVectorEnv
from numpy.typing import NDArray

from dmimo_gym import checks
from dmimo_gym.arrays import Floats
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.staleness import running_copies
from dmimo_gym.core.task import Task, task_of, what_differs
from dmimo_gym.evaluation.copies import AnyVectorEnv, common_member, own_layers, simulators_of, vectorise
from dmimo_gym.evaluation.costs import RangeMeter, UsageMeter
from dmimo_gym.evaluation.plan import (
    NOT_MEASURED,
    SHORTEST_WARM_UP,
    STRETCHES,
    Batches,
    EvaluationPlan,
    copies_for,
    copies_for_layouts,
    default_frames,
    frames_for_layouts,
    plan_for,
    plan_for_layouts,
    spread_over_the_day,
)
from dmimo_gym.evaluation.policies import Actor, Policy, PolicyFunction, seeded_generators, unwrap_vec_env
from dmimo_gym.evaluation.report import Report
from dmimo_gym.evaluation.tally import Tally
from dmimo_gym.evaluation.unwrapping import without_our_wrappers
from dmimo_gym.evaluation.verdict import summarise
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.progress import slow_job_progress

# Looking at a run several times gives chance several tries, so stopping early takes more than 95%.
_CONFIDENCE_TO_STOP = 0.995
_LONGEST_STAGGER = 100
_MOST_RECORDED_FRAMES = _MOST_LAYOUTS = 10_000_000

_NEEDED_INFO = {"usage", "violation", "delay_ms"}


class Settings(NamedTuple):
    interference: bool = False
    deterministic: bool = True
    layouts: int | None = None
    staggers: bool = False  # Our own rules count no frames, so their trials do without.
    judges_periods: bool = False  # A rule judges quiet and busy hours in separate trials, so it does without.
    shortest_warm_up: int = SHORTEST_WARM_UP


_TRIAL = Settings()


def evaluate(
    policy: Policy | PolicyFunction,
    env: Any,
    frames: int | None = None,
    seed: int = 0,
    *,
    interference: bool = False,
    deterministic: bool = True,
    progress: bool = True,
    layouts: int | None = None,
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
        layouts: cell-free: spread the frames over so many layouts. Few long ones show single users, and many short
            ones the mean. By default each has five times its warm-up, which is 250 frames in the default scenario.

    Returns:
        A `Report`, with the cost, the violation rates, their 95% intervals and the verdict.
    """
    warn_if_trained_elsewhere(policy, env)
    with slow_job_progress("Evaluating", enabled=progress) as on_progress:
        channel_seed = first_seed(Purpose.EVALUATION, seed)
        settings = Settings(interference, deterministic, layouts, staggers=True, judges_periods=True)
        return measure(policy, env, frames, channel_seed, settings, on_progress)


def measure(
    policy: Policy | PolicyFunction,
    env: Any,
    frames: int | None,
    channel_seed: int,
    settings: Settings = _TRIAL,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Report:
    """`evaluate` on any channels: whatever tunes a policy must keep off those of evaluation."""
    policy, env = without_our_wrappers(policy, env)
    task, frames = task_of(env), None if frames is None else checks.whole_number("frames", frames, 1)
    scenario, layouts = task.scenario, _checked_layouts(task, settings.layouts)
    if settings.interference:
        task.require(Scenario, "The interfering range")
    frames = frames_for_layouts(scenario, layouts, frames) if layouts else frames
    first, doublings = default_frames(scenario) if frames is None else (frames, 0)
    planned, warm_up = first << min(doublings, 1), settings.shortest_warm_up
    copies = copies_for_layouts(scenario, layouts) if layouts else copies_for(scenario, planned, warm_up)
    with roll_out(policy, env, copies, channel_seed, settings.deterministic) as rollout:
        copies = rollout.envs.num_envs
        plan = (
            plan_for_layouts(scenario, first, copies, layouts)
            if layouts
            else plan_for(scenario, first, copies, warm_up)
        )
        # A run that goes on until its verdict is clear has no end that a policy could count on.
        if settings.staggers and (scenario.has_new_layouts or not doublings):
            plan = plan._replace(stagger=min(task.scenario.layout_warm_up, _LONGEST_STAGGER))
        run = _Measurement(rollout, plan, channel_seed, settings.interference)
        report_at = partial(summarise, run.tally, judges_periods=settings.judges_periods)
        for doubling in range(doublings + 1):
            run.extend_to(1 << doubling, lambda share: on_progress(share / (1 << doublings)))
            if doubling < doublings and report_at(_CONFIDENCE_TO_STOP).verdict != "undecided":
                break
    area = run.meter.range_while_busy_m2() * cast(UsageMeter, run.tally.costs).busy_share() if run.meter else None
    return dataclasses.replace(report_at(0.95), interfering_range_m2=area)


def _checked_layouts(task: Task, layouts: Any) -> int | None:
    if layouts is None:
        return None
    layouts = checks.whole_number("layouts", layouts, 1, _MOST_LAYOUTS)
    task.require(CellFreeScenario, "The argument layouts")
    if task.scenario.has_new_layouts:
        return int(layouts)
    if layouts > 1:
        warnings.warn(f"layouts={layouts} has no effect: with fixed sites and gains there is one layout.", stacklevel=4)
    return None


class Rollout:
    def __init__(self, actor: Actor, envs: AnyVectorEnv, seed: int, steady_state: bool) -> None:
        self._actor, self.envs, self._steps, self._options = actor, envs, 0, {"steady_state": steady_state}
        self.observations, _ = envs.reset(seed=seed, options=dict(self._options))
        self.actions: Any = None

    def new_episode(self) -> None:
        self.observations, _ = self.envs.reset(options=dict(self._options))
        self._actor.start_episode()

    def step(self, instead: Any = None) -> tuple[Floats, dict[str, Any]]:
        """The environments get the policy's actions, or those given `instead`."""
        self.actions, self._steps = self._actor.act(self.observations), self._steps + 1
        taken = self.actions if instead is None else instead
        self.observations, rewards, terminated, truncated, info = self.envs.step(taken)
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


class _Measurement:
    """A run that can be extended: by more layouts where there are new ones, and otherwise by going on."""

    def __init__(self, rollout: Rollout, plan: EvaluationPlan, seed: int, measures_range: bool) -> None:
        envs, task = rollout.envs, task_of(rollout.envs)
        self._rollout, self._plan, self._has_new_layouts = rollout, plan, task.scenario.has_new_layouts
        self._batches = Batches(task.scenario, envs, plan.steps)
        self._generator = np.random.default_rng([seed, Purpose.STAGGER])
        self.tally = Tally(task.scenario, envs, self._batches.count)
        self.meter = RangeMeter(task.scenario_as(Scenario), envs, plan.steps, seed) if measures_range else None
        self._spans_the_day = task.scenario.spans_the_day
        if self._spans_the_day:
            self._new_episode()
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
                self._new_episode()
                self._warm_up()
            self._steps(0, plan.steps, on_progress)
            tally.end_episode()

    def _new_episode(self) -> None:
        if self._spans_the_day:
            copies = self._rollout.envs.num_envs
            total = self._plan.layouts or copies * self._plan.episodes
            spread_over_the_day(simulators_of(self._rollout.envs), self.tally.episodes * copies, total, self._generator)
        self._rollout.new_episode()

    def _warm_up(self) -> None:
        for _ in range(self._plan.warm_up):
            self._rollout.step()
            self.tally.skip()

    def _steps(self, first: int, end: int, on_progress: Callable[[float], None]) -> None:
        plan, copies = self._plan, self._rollout.envs.num_envs
        delays = self._generator.integers(plan.stagger + 1, size=copies)
        is_wanted = self.tally.episodes * copies + np.arange(copies) < (plan.layouts or np.inf)
        is_plain = not plan.stagger and is_wanted.all()
        for step in range(first, end + plan.stagger):
            if self.meter:
                self.meter.before_step(step)
            own_step = step - delays
            batch = self._batches.of_step(self.tally.episodes, step if is_plain else own_step[:, None])
            if not is_plain:
                batch = np.where((is_wanted & (own_step >= first) & (own_step < end))[:, None], batch, NOT_MEASURED)
            rewards, info = self._rollout.step()
            if self.meter:
                self.meter.after_step(info)
            self.tally.add(own_step * STRETCHES // end, batch, rewards, info)
            on_progress((self.tally.episodes + (step + 1) / (plan.steps + plan.stagger)) / plan.episodes)


def record(
    policy: Policy | PolicyFunction, env: Any, frames: int = 500, seed: int = 0, *, deterministic: bool = True
) -> dict[str, NDArray[Any]]:
    """Run `policy` once from empty queues, as your own loop would after `env.reset(seed=seed)`, without truncation.

    Args:
        policy: as for `evaluate`, and so are `env` and `deterministic`.
        frames: the length of the run.
        seed: that of the reset.

    Returns:
        Arrays with one row a frame: `observation` (what the policy saw), `action`, `reward`, and the info's entries.
    """
    frames = checks.whole_number("frames", frames, 1, _MOST_RECORDED_FRAMES)
    warn_if_trained_elsewhere(policy, env)
    policy, env = without_our_wrappers(policy, env, only_if_split=True)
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
    task, names = task_of(inner), [*own_layers(inner), *([] if statistics is None else ["VecNormalize"])]
    if type(inner) is SyncVectorEnv:
        common_member(inner.envs)
    if names:
        raise ValueError(
            f"{taker} builds the environment anew for each run, so it cannot keep {', '.join(names)}. Give it the bare "
            "environment and dmimo_gym.wrappers.unwrap_policy(model, env), make a change to the model a stage, such as "
            "power_model=, or give the wrapped environment to dmimo_gym.evaluate."
        )
    return task


def warn_if_trained_elsewhere(policy: Any, env: Any) -> None:
    trained_on = getattr(policy, "trained_on", None)
    if isinstance(trained_on, Task) and (differences := what_differs(trained_on, task_of(env))):
        warnings.warn(
            f"The agent was trained on another {', '.join(differences)}, and may do badly here.", stacklevel=3
        )
