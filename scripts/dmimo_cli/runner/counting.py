"""The environments that a learner gets. They count its frames, and record its learning curve."""

from typing import Any

import gymnasium as gym
import numpy as np

from dmimo_gym import checks
from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.compiled.jit import lane_kernel
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import Task, what_differs
from dmimo_gym.core.watching import Watcher, watch
from dmimo_gym.evaluation.copies import AnyVectorEnv
from dmimo_gym.evaluation.report import BUILT_IN_METRICS

OVERRUN = 0.05  # Of the budget. Libraries finish a roll-out.
CURVE_POINTS = 40
_OF_THE_ENVIRONMENT = ("max_episode_steps", "num_threads", "render_mode", "disable_env_checker")
_FRAMES, _VIOLATIONS, _PACKETS, _LATE_PACKETS = range(4)
_NOBODY, _NO_PACKETS = np.zeros((0, 0), np.bool_), np.zeros((0, 0), np.int64)


class OverBudgetError(RuntimeError):
    """A learner took too many frames."""


class FrameCounter(Watcher):
    """Its memory does not grow with the frames: each point of the curve is a mean over its share of the budget."""

    def __init__(self, task: Task, budget: int, seed: int, metric: str | None = None) -> None:
        super().__init__()
        self._metric, self._metric_sum = metric if metric != "fairness" else None, 0.0  # That takes whole episodes.
        self._task, self._budget, self._seed = task, budget, seed
        self._cost_name, self._classes = task.scenario.cost, np.array(task.scenario.user_classes)
        self._has_packets, self._has_presence = task.scenario.has_packets, task.scenario.users_come_and_go
        self._counts, self._cost = np.zeros((_LATE_PACKETS + 1, self._classes.max() + 1)), 0.0
        self.frames = self._point_starts = self._unseeded = 0
        self._points: list[dict[str, float]] = []
        self._point_ends = budget / CURVE_POINTS

    def make_envs(self, num_envs: int = 1, **options: Any) -> AnyVectorEnv:
        """A Gymnasium vector environment of the task, whose frames count against the budget.

        It takes `max_episode_steps`, `num_threads`, `render_mode`, `delay_weight` and `observation_bounds`.
        """
        passed = {name: options.pop(name) for name in _OF_THE_ENVIRONMENT if name in options}
        passed.pop("disable_env_checker", None)  # The native vector environment has no checker.
        task = self._task.with_options(**options)
        if changed := what_differs(self._task, task) + [name for name in ("reward", "metrics") if name in options]:
            raise ValueError(
                f"make_envs refuses {', '.join([name for name in options if name in changed] or options)}, which "
                "would change the task. To learn another task, give its environment to the benchmark's tasks."
            )
        envs = gym.make_vec(task.env_id, checks.whole_number("num_envs", num_envs, 1), **task.options, **passed)
        for space in (envs.action_space, envs.single_action_space):
            space.seed(self._next_seed())
        watch(envs, self)
        return envs

    def seeds_for(self, seeds: list[int | None], is_first_reset: bool) -> list[int | None]:
        """Copy i takes a reset's seed plus i, so the runs with the seeds 0 and 1 would share nearly all channels.

        Each run therefore has channels of its own, and none of them is used for evaluation.
        """
        own = [None if each is None else self._own(2 * each) for each in seeds]
        return [self._next_seed() if each is None and is_first_reset else each for each in own]

    def stepped(self, simulator: Any, outcome: Any, running: Bools) -> None:
        super().stepped(simulator, outcome, running)
        if self._metric in BUILT_IN_METRICS:
            self._metric_sum += simulator.traffic.delivered_kbps()[running].sum()
        elif self._metric:
            self._metric_sum += simulator.info_of(outcome)[self._metric][running].sum()
        present = outcome.present if self._has_presence else _NOBODY
        packets, late = (outcome.packets, outcome.late_packets) if self._has_packets else (_NO_PACKETS, _NO_PACKETS)
        costs = getattr(outcome, self._cost_name)
        frames, cost = _count(running, costs, self._classes, outcome.violation, present, packets, late, self._counts)
        self.frames += frames
        self._cost += cost
        if self.frames >= self._point_ends:
            self.require_within_budget()
            self._end_point()

    def require_within_budget(self) -> None:
        if self.frames > (1 + OVERRUN) * self._budget:
            raise OverBudgetError(
                f"It took {self.frames:,} frames or more, which is over {OVERRUN:.0%} above its budget of "
                f"{self._budget:,}. Every copy's steps count, also those of an evaluation on these environments."
            )

    def curve(self) -> list[dict[str, float]]:
        """The rates are those of the class that is closest to its target."""
        if self.frames > self._point_starts:
            self._end_point()
        return self._points

    def _end_point(self) -> None:
        targets, counts = self._task.scenario.class_targets, self._counts
        rates = counts[_VIOLATIONS] / np.maximum(counts[_FRAMES], 1)
        used = np.maximum(rates, counts[_LATE_PACKETS] / np.maximum(counts[_PACKETS], 1)) / targets
        figures = {"cost": self._cost / (self.frames - self._point_starts), "violation_rate": rates[used.argmax()]}
        figures["target_used"] = used.max()
        if self._metric == "bits_per_joule":
            figures["metric"] = 1000 * self._metric_sum / max(self._cost, 1e-300)
        elif self._metric:
            figures["metric"] = self._metric_sum / (self.frames - self._point_starts)
        self._points.append({"frames": self.frames} | {name: float(f"{each:.5g}") for name, each in figures.items()})
        counts[:], self._cost, self._metric_sum, self._point_starts = 0.0, 0.0, 0.0, self.frames
        self._point_ends = (self.frames * CURVE_POINTS // self._budget + 1) * self._budget / CURVE_POINTS

    def _next_seed(self) -> int:
        self._unseeded += 1
        return self._own(2 * self._unseeded + 1)

    def _own(self, seed: int) -> int:
        return first_seed(Purpose.TRAINING, (seed << 32) + self._seed)


@lane_kernel
def _count(
    running: Bools,
    costs: Floats,
    classes: Ints,
    violation: Bools,
    present: Bools,
    packets: Ints,
    late_packets: Ints,
    counts: Floats,
) -> tuple[int, float]:
    """Adds to each class's counts, and returns the frames and the sum of their costs."""
    frames, cost = 0, 0.0
    for copy in range(len(running)):
        if not running[copy]:
            continue
        frames += 1
        cost += costs[copy]
        for user, group in enumerate(classes):
            counts[_FRAMES, group] += present[copy, user] if len(present) else 1.0
            counts[_VIOLATIONS, group] += violation[copy, user]
            if len(packets):
                counts[_PACKETS, group] += packets[copy, user]
                counts[_LATE_PACKETS, group] += late_packets[copy, user]
    return frames, cost
