"""From a roll-out's totals to its report. docs/evaluation.md explains the method."""

import math
from typing import NamedTuple

import numpy as np

from dmimo_gym.evaluation.report import Report
from dmimo_gym.evaluation.statistics.intervals import as_equal_batches, rate_interval, run_length
from dmimo_gym.evaluation.statistics.plan import frames_for_steps
from dmimo_gym.evaluation.statistics.settling import QueueHistory, steps_to_settle
from dmimo_gym.evaluation.statistics.tally import STRETCHES, Tally
from dmimo_gym.evaluation.statistics.verdict import judge, judge_each_user
from dmimo_gym.scenario import derived

_UNKNOWN = (0.0, 1.0)


class _GroupIntervals(NamedTuple):
    violations: tuple[float, float]
    late_share: tuple[float, float]
    steps_to_settle: float | None


def summarise(tally: Tally, confidence: float = 0.95) -> Report:
    """Interchangeable users are pooled, and each of them is reported with the figures of its group."""
    scenario, totals, group, frames = tally.scenario, tally.totals, tally.group, tally.costs.frames.sum()
    own_frames, arrived = totals.frames.sum(axis=0), np.maximum(totals.arrived.sum(axis=0), 1e-300)
    groups = [_intervals(tally, index, confidence) for index in range(len(own_frames))]
    violation_ci, late_share_ci = (
        np.array([each.violations for each in groups])[group],
        np.array([each.late_share for each in groups])[group],
    )
    costs, steps = tally.costs.fields(confidence), max(each.steps_to_settle or 0 for each in groups)
    unsettled = np.array([bool(each.steps_to_settle) for each in groups])[group]
    verdict, reason = judge(scenario.violation_prob, violation_ci, late_share_ci, unsettled, group)
    if verdict == "meets" and "by_layout" in costs:
        verdict, reason = judge_each_user(scenario.violation_prob, costs["by_layout"]["violation_rate"], confidence)
    return Report(
        violation_rate=(totals.violations.sum(axis=0) / own_frames)[group],
        violation_ci=violation_ci,
        late_share=(np.minimum(totals.late.sum(axis=0), arrived) / arrived)[group],
        late_share_ci=late_share_ci,
        dropped_share=(np.minimum(totals.dropped.sum(axis=0), arrived) / arrived)[group],
        mean_delay_ms=(np.bincount(group, tally.delays.stretch_ms.sum(axis=(0, 1))) / own_frames)[group],
        delay_levels_ms=tally.levels_ms,
        delay_ccdf=(np.cumsum(tally.delays.tail[:, :0:-1], axis=1)[:, ::-1] / own_frames[:, None])[group],
        mean_reward=float(tally.reward / frames),
        frames=int(frames),
        verdict=verdict,
        frames_to_settle=frames_for_steps(scenario, steps) if steps and verdict == "undecided" else None,
        verdict_reason=reason,
        pooled=derived.has_new_layouts(scenario),
        **costs,
    )


def _distinct_share(tally: Tally, frames: float) -> float:
    """The share of `frames` that is evidence. Copies of what is replayed overlap, and a repeat shows nothing new."""
    length = derived.replay_frames(tally.scenario)
    return 1.0 if length is None else -length * math.expm1(-frames / length) / frames


def _intervals(tally: Tally, group: int, confidence: float) -> _GroupIntervals:
    scenario, used, user = tally.scenario, tally.totals.frames[:, group] > 0, int(np.argmax(tally.group == group))
    frames, violations, arrived, late, _ = (each[used, group] for each in tally.totals)
    if len(frames) < 2:
        return _GroupIntervals(_UNKNOWN, _UNKNOWN, None)
    distinct, steps = _distinct_share(tally, frames.sum()), tally.episode_steps()
    evidence, upcrossings = distinct * frames.sum(), distinct * tally.delays.upcrossings[group].cumsum()[:-1]
    memory = max(
        run_length(distinct * as_equal_batches(tally.delays.histogram[used, group], frames), upcrossings, evidence),
        min(derived.channel_memory_frames(scenario), steps),
        # A layout can be bad for ever, so the run that was not seen is one user's whole episode.
        distinct * steps if derived.has_new_layouts(scenario) else 1.0,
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
