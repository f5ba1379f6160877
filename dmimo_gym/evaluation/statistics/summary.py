"""From a roll-out's totals to its report. docs/evaluation.md explains the method."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Floats
from dmimo_gym.evaluation.report import Report
from dmimo_gym.evaluation.statistics.intervals import as_equal_batches, rate_interval, run_length
from dmimo_gym.evaluation.statistics.plan import frames_for_steps
from dmimo_gym.evaluation.statistics.settling import QueueHistory, steps_to_settle
from dmimo_gym.evaluation.statistics.tally import STRETCHES, Tally
from dmimo_gym.evaluation.statistics.verdict import judge, judge_each_user
from dmimo_gym.scenario import derived
from dmimo_gym.traffic.queue import DROP_BOUNDS

_UNKNOWN = (0.0, 1.0)


class _GroupIntervals(NamedTuple):
    violations: tuple[float, float]
    late_share: tuple[float, float]
    steps_to_settle: float | None


def summarise(tally: Tally, confidence: float = 0.95, judges_periods: bool = True) -> Report:
    """Interchangeable users are pooled, and each of them is reported with the figures of its group."""
    scenario, totals, group, frames = tally.scenario, tally.totals, tally.group, tally.costs.frames.sum()
    own_frames, arrived = np.maximum(totals.frames.sum(axis=0), 1), np.maximum(totals.arrived.sum(axis=0), 1e-300)
    costs, is_quiet = tally.costs.fields(confidence), np.arange(len(totals.frames)) >= len(totals.frames) // 2
    rates, steps = _rates(tally, np.ones_like(is_quiet), confidence)
    periods = {}
    if judges_periods and derived.spans_the_day(scenario):
        # Hours in which nobody is ever present have nothing to meet.
        is_lived_in = derived.activities(scenario).ravel()[derived.quiet_slots(scenario)].any()
        masks = ({"quiet": is_quiet} if is_lived_in else {}) | {"other": ~is_quiet}
        periods = {name: _rates(tally, mask, confidence)[0] for name, mask in masks.items()}
    verdict, reason = judge(scenario.violation_prob, periods or {"": rates}, steps > 0, group)
    if verdict == "meets" and "by_layout" in costs:
        verdict, reason = judge_each_user(scenario.violation_prob, costs["by_layout"], confidence)
    return Report(
        dropped_share=(np.minimum(totals.dropped.sum(axis=0), arrived) / arrived)[group],
        mean_delay_ms=(np.bincount(group, tally.delays.stretch_ms.sum(axis=(0, 1))) / own_frames)[group],
        delay_levels_ms=tally.levels_ms,
        delay_ccdf=(np.cumsum(tally.delays.tail[:, :0:-1], axis=1)[:, ::-1] / own_frames[:, None])[group],
        mean_reward=float(tally.reward / frames),
        frames=int(frames),
        verdict=verdict,
        verdict_reason=reason,
        pooled=derived.has_new_layouts(scenario),
        frames_to_settle=frames_for_steps(scenario, steps.max()) if steps.any() and verdict == "undecided" else None,
        by_period=periods or None,
        **rates | costs,
    )


def _rates(tally: Tally, batches: Bools, confidence: float) -> tuple[dict[str, Any], Floats]:
    """Each user's rates and their intervals in these batches, and the steps that its queue would need to settle."""
    frames, violations, arrived, late, _ = (each[batches].sum(axis=0) for each in tally.totals)
    groups = [_intervals(tally, index, batches, confidence) for index in range(len(frames))]
    by_group = {
        "violation_rate": violations / np.maximum(frames, 1),
        "violation_ci": np.array([each.violations for each in groups]),
        "late_share": np.minimum(late, arrived) / np.maximum(arrived, 1e-300),
        "late_share_ci": np.array([each.late_share for each in groups]),
    }
    steps = np.array([each.steps_to_settle or 0.0 for each in groups])
    return {name: values[tally.group] for name, values in by_group.items()}, steps[tally.group]


def _distinct_share(tally: Tally, frames: float) -> float:
    """The share of `frames` that is evidence. Copies of what is replayed overlap, and a repeat shows nothing new."""
    length = derived.replay_frames(tally.scenario)
    return 1.0 if length is None else -length * math.expm1(-frames / length) / frames


def _intervals(tally: Tally, group: int, batches: Bools, confidence: float) -> _GroupIntervals:
    scenario, user = tally.scenario, int(np.argmax(tally.group == group))
    used = batches & (tally.totals.frames[:, group] > 0)
    frames, violations, arrived, late, _ = (each[used, group] for each in tally.totals)
    if len(frames) < 2:
        return _GroupIntervals(_UNKNOWN, _UNKNOWN, None)
    distinct, steps = _distinct_share(tally, frames.sum()), tally.episode_steps()
    evidence, upcrossings = distinct * frames.sum(), distinct * tally.delays.upcrossings[group].cumsum()[:-1]
    upcrossings *= frames.sum() / tally.totals.frames[:, group].sum()
    memory = max(
        run_length(distinct * as_equal_batches(tally.delays.histogram[used, group], frames), upcrossings, evidence),
        min(derived.channel_memory_frames(scenario), steps),
        _unseen_run(scenario, user, distinct * steps),
    )
    memory = min(memory, steps) if derived.has_new_layouts(scenario) else memory
    low, high = rate_interval(distinct * as_equal_batches(violations, frames), evidence, memory, confidence)
    # Data is counted in the bursts in which it arrives, since a burst is late as a whole or hardly at all.
    burst, (late_low, late_high) = tally.burst_frames(group), _UNKNOWN
    if arrived.any():
        counts = distinct * as_equal_batches(late, arrived) / burst
        bursts = max(distinct * arrived.sum() / burst, counts.sum())
        late_low, late_high = rate_interval(counts, bursts, 1 + (max(memory, 1) - 1) / burst, confidence)
    if not derived.has_packets(scenario):  # No more than a frame's data can pass the bound in one violation.
        late_low, late_high = min(late_low, low), min(late_high, high)
    if needed := _steps_to_settle(tally, group, user, steps):  # Such a queue has shown nothing about where it ends.
        high = late_high = 1.0
    return _GroupIntervals((low, high), (late_low, late_high), needed)


def _unseen_run(scenario: Any, user: int, episode_frames: float) -> float:
    """The least length of one more run of violations, for which an interval's upper end allows."""
    if derived.has_places(scenario):  # A newcomer waits for a station in deep sleep, and its data for the drop.
        return float(DROP_BOUNDS * derived.delay_frames(scenario)[user] + 2 * max(derived.wake_frames(scenario)))
    return episode_frames if derived.has_new_layouts(scenario) else 1.0  # A layout can be bad for ever.


def _steps_to_settle(tally: Tally, group: int, user: int, steps: float) -> float | None:
    is_used = tally.delays.stretch_frames.all(axis=0)
    scenario, frames, delay_ms = (
        tally.scenario,
        tally.totals.frames[:, group].sum(),
        tally.delays.stretch_ms[:, is_used][..., tally.group == group],
    )
    bound = scenario.delay_ms[user]
    history = QueueHistory(
        levels=delay_ms.mean(axis=2) / tally.delays.stretch_frames[:, is_used] / bound,
        steps=steps,
        variance=(tally.delays.squares[group] / frames - (delay_ms.sum() / frames) ** 2) / bound**2,
        step_variance=tally.delays.squared_changes[group] / frames / bound**2,
    )
    is_slow = derived.is_mobile(scenario) or derived.channel_memory_frames(scenario) > steps / STRETCHES
    return steps_to_settle(
        history, copies_differ=is_slow or derived.has_new_layouts(scenario) or bool(derived.replay_frames(scenario))
    )
