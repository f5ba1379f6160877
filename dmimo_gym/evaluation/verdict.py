"""From a roll-out's totals to its report and its verdict. docs/evaluation.md explains the method."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Floats
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.queues import DROP_BOUNDS
from dmimo_gym.evaluation.intervals import as_equal_batches, mean_interval, rate_interval, run_length
from dmimo_gym.evaluation.plan import FEWEST_BATCHES, STRETCHES, frames_for_steps
from dmimo_gym.evaluation.report import NO_TARGET, Report, Verdict, judged_figures, short_rate
from dmimo_gym.evaluation.tally import Tally

_UNKNOWN = (0.0, 1.0)
# Student's t that a queue's growth must reach: along the run, and between independent copies.
_TREND_T, _AGREEMENT_T, _LATE_AGREEMENT_T = 5.0, 4.0, 2.0
_FEWEST_COPIES_TO_AGREE = 8
# A settled queue forgets its level within this share of the run. Beyond twice that, it looks like a random walk.
_LONGEST_MEMORY = 0.3
# Differences under this share of the bound are rounding.
_ROUNDING = 1e-6


class _GroupIntervals(NamedTuple):
    violations: tuple[float, float]
    late_share: tuple[float, float]
    late_packets: tuple[float, float]
    steps_to_settle: float | None


def summarise(tally: Tally, confidence: float = 0.95, judges_periods: bool = True) -> Report:
    """Interchangeable users are pooled, and each of them is reported with the figures of its group."""
    scenario, totals, group, frames = tally.scenario, tally.totals, tally.group, tally.costs.frames.sum()
    own_frames, arrived = np.maximum(totals.frames.sum(axis=0), 1), np.maximum(totals.arrived.sum(axis=0), 1e-300)
    costs, is_quiet = tally.costs.fields(confidence), np.arange(len(totals.frames)) >= len(totals.frames) // 2
    costs |= {"mean_reward": float(tally.reward / frames), "frames": int(frames), "class_names": scenario.class_names}
    if not scenario.has_target:
        none, ends = np.zeros(len(group)), np.zeros((len(group), 2))
        return Report(violation_rate=none, violation_ci=ends, mean_delay_ms=none.copy(), verdict=NO_TARGET, **costs)
    rates, steps = _rates(tally, np.ones_like(is_quiet), confidence)
    periods = {}
    if judges_periods and scenario.spans_the_day:
        # Hours in which nobody is ever present have nothing to meet.
        assert isinstance(scenario, CellFreeScenario)
        is_lived_in = scenario.activities.ravel()[scenario.quiet_slots].any()
        masks = ({"quiet": is_quiet} if is_lived_in else {}) | {"other": ~is_quiet}
        periods = {name: _rates(tally, mask, confidence)[0] for name, mask in masks.items()}
    verdict, reason = judge(scenario.violation_prob, periods or {"": rates}, steps > 0, scenario.class_names)
    if verdict == "meets" and "by_layout" in costs:
        verdict, reason = judge_each_user(scenario.violation_prob, costs["by_layout"], confidence)
    return Report(
        dropped_share=(np.minimum(totals.dropped.sum(axis=0), arrived) / arrived)[group],
        mean_delay_ms=(np.bincount(group, tally.delays.stretch_ms.sum(axis=(0, 1))) / own_frames)[group],
        delay_levels_ms=tally.levels_ms,
        delay_ccdf=(np.cumsum(tally.delays.tail[:, :0:-1], axis=1)[:, ::-1] / own_frames[:, None])[group],
        verdict=verdict,
        verdict_reason=reason,
        pooled=scenario.has_new_layouts,
        frames_to_settle=frames_for_steps(scenario, steps.max()) if steps.any() and verdict == "undecided" else None,
        by_period=periods or None,
        **rates | costs | (tally.packets.fields() if tally.packets else {}),
    )


def _rates(tally: Tally, batches: Bools, confidence: float) -> tuple[dict[str, Any], Floats]:
    """Each user's rates and their intervals in these batches, and the steps that its queue would need to settle."""
    frames, violations, arrived, late, _, packets, late_packets = (each[batches].sum(axis=0) for each in tally.totals)
    groups = [_intervals(tally, index, batches, confidence) for index in range(len(frames))]
    by_group = {
        "violation_rate": violations / np.maximum(frames, 1),
        "violation_ci": np.array([each.violations for each in groups]),
        "late_share": np.minimum(late, arrived) / np.maximum(arrived, 1e-300),
        "late_share_ci": np.array([each.late_share for each in groups]),
    }
    if tally.packets:
        by_group["late_packet_share"] = np.minimum(late_packets, packets) / np.maximum(packets, 1)
        by_group["late_packet_share_ci"] = np.array([each.late_packets for each in groups])
    steps = np.array([each.steps_to_settle or 0.0 for each in groups])
    return {name: values[tally.group] for name, values in by_group.items()}, steps[tally.group]


def _distinct_share(tally: Tally, frames: float) -> float:
    """The share of `frames` that is evidence. Copies of what is replayed overlap, and a repeat shows nothing new."""
    length = tally.scenario.replay_frames
    return 1.0 if length is None else -length * math.expm1(-frames / length) / frames


def _intervals(tally: Tally, group: int, batches: Bools, confidence: float) -> _GroupIntervals:
    scenario, user = tally.scenario, int(np.argmax(tally.group == group))
    used = batches & (tally.totals.frames[:, group] > 0)
    frames, violations, arrived, late, _, packets, late_packets = (each[used, group] for each in tally.totals)
    if len(frames) < 2:
        return _GroupIntervals(_UNKNOWN, _UNKNOWN, _UNKNOWN, None)
    distinct, steps = _distinct_share(tally, frames.sum()), tally.episode_steps()
    evidence, upcrossings = distinct * frames.sum(), distinct * tally.delays.upcrossings[group].cumsum()[:-1]
    upcrossings *= frames.sum() / tally.totals.frames[:, group].sum()
    memory = max(
        run_length(distinct * as_equal_batches(tally.delays.histogram[used, group], frames), upcrossings, evidence),
        min(scenario.channel_memory_frames, steps),
        _unseen_run(scenario, user, distinct * steps),
    )
    memory = min(memory, steps) if scenario.has_new_layouts else memory
    low, high = rate_interval(distinct * as_equal_batches(violations, frames), evidence, memory, confidence)
    burst = tally.burst_frames(group)
    late_low, late_high = _share_interval(
        distinct * late / burst, distinct * arrived / burst, memory, 1 / burst, confidence
    )
    packets_low, packets_high = _UNKNOWN
    if tally.packets:
        burst = tally.packets.burst(group)
        bursts = distinct * late_packets / burst, distinct * packets / burst
        packets_low, packets_high = _share_interval(*bursts, memory, packets.sum() / burst / frames.sum(), confidence)
    else:  # No more than a frame's data can pass the bound in one violation.
        late_low, late_high = min(late_low, low), min(late_high, high)
    if needed := _steps_to_settle(tally, group, user, steps):  # Such a queue has shown nothing about where it ends.
        high = late_high = packets_high = 1.0
    return _GroupIntervals((low, high), (late_low, late_high), (packets_low, packets_high), needed)


def _share_interval(
    late: Floats, arrived: Floats, memory_frames: float, bursts_a_frame: float, confidence: float
) -> tuple[float, float]:
    """Each batch's data or packets are counted in bursts, since a burst is late as a whole or hardly at all."""
    if not arrived.any():
        return _UNKNOWN
    counts, run = as_equal_batches(late, arrived), 1 + (max(memory_frames, 1) - 1) * bursts_a_frame
    return rate_interval(counts, max(arrived.sum(), counts.sum()), run, confidence)


def _unseen_run(scenario: Any, user: int, episode_frames: float) -> float:
    """The least length of one more run of violations, for which an interval's upper end allows."""
    if scenario.users_come_and_go:  # A newcomer waits for a station in deep sleep, and its data for the drop.
        return float(DROP_BOUNDS * scenario.delay_frames[user] + 2 * max(scenario.wake_frames))
    return episode_frames if scenario.has_new_layouts else 1.0  # A layout can be bad for ever.


def _steps_to_settle(tally: Tally, group: int, user: int, steps: float) -> float | None:
    is_used = tally.delays.stretch_frames.all(axis=0)
    scenario = tally.scenario
    frames = tally.totals.frames[:, group].sum()
    delay_ms = tally.delays.stretch_ms[:, is_used][..., tally.group == group]
    bound = scenario.delay_ms[user]
    history = QueueHistory(
        levels=delay_ms.mean(axis=2) / tally.delays.stretch_frames[:, is_used] / bound,
        steps=steps,
        variance=(tally.delays.squares[group] / frames - (delay_ms.sum() / frames) ** 2) / bound**2,
        step_variance=tally.delays.squared_changes[group] / frames / bound**2,
    )
    is_slow = scenario.is_mobile or scenario.channel_memory_frames > steps / STRETCHES
    return steps_to_settle(history, copies_differ=is_slow or scenario.has_new_layouts or bool(scenario.replay_frames))


def judge(
    targets: Sequence[float], periods: dict[str, dict[str, Any]], unsettled: Bools, names: Sequence[str]
) -> tuple[Verdict, str | None]:
    """Each of the `periods` holds a report's intervals, and must meet the target. `names` are each user's class's."""

    def whose(user: int) -> str:
        return f" of {names[user]}" if len(set(names)) > 1 else ""

    def reason(end: int, words: str) -> str | None:
        reasons = []
        for period, rates in periods.items():
            for name, _, intervals in judged_figures(rates):
                when, user = f" in the {period} hours" if period else "", int(np.argmax(intervals[:, end] / targets))
                if intervals[user, end] > targets[user] or (end and intervals[user, end] == targets[user]):
                    figure, target = short_rate(intervals[user, end]), short_rate(targets[user])
                    text = f"the {name}{whose(user)}{when} {words} {figure}, and the target is {target}"
                    reasons.append((figure == target, text))
        return min(reasons, key=lambda each: each[0])[1] if reasons else None  # One that shows in two digits.

    if missed := reason(0, "is at least"):
        return "misses", missed
    if unsettled.any():
        return "undecided", f"the queue{whose(int(np.argmax(unsettled)))} had not settled"
    doubt = reason(1, "may be as high as")
    return ("undecided", doubt) if doubt else ("meets", None)


def judge_each_user(
    targets: Sequence[float], by_layout: dict[str, Floats], confidence: float
) -> tuple[Verdict, str | None]:
    """A stage or a shared pilot can treat pooled users unequally."""
    rates = by_layout["violation_rate"]
    weights = by_layout.get("present_share", np.ones_like(rates))
    rates = rates * weights / np.maximum(weights.mean(axis=0), 1e-300)
    for user, target in enumerate(targets if len(rates) >= FEWEST_BATCHES else ()):
        low, _ = mean_interval(rates[:, user], 1 - (1 - confidence) / len(targets))
        if low > target:
            return "misses", (
                f"the violation rate of user {user + 1} alone is at least {short_rate(low)}, "
                f"and the target is {short_rate(target)}"
            )
    return "meets", None


class QueueHistory(NamedTuple):
    """One user's delays, as shares of its bound."""

    levels: Floats  # (stretches, copies) the means of consecutive stretches
    steps: float  # In all stretches together.
    variance: float  # Over all frames.
    step_variance: float  # Of the change from one frame to the next.


def steps_to_settle(history: QueueHistory, copies_differ: bool) -> float | None:
    """None if the queue has settled. Otherwise, roughly how long each copy would have to run.

    Where `copies_differ` for long, as walkers in different places do, slow changes of the delay are no sign of a
    slow queue. Then it is enough that it moves quickly from frame to frame.
    """
    levels, steps = history.levels, history.steps
    stretch, distance = steps / len(levels), max(1 - float(levels[-1].mean()), 0.1)
    if slope := _lasting_growth(levels):
        return max(2 * distance / slope * stretch, 2 * steps)
    views = [_view(float(levels.var()), float(np.mean(np.diff(levels, axis=0) ** 2)), stretch)]
    if copies_differ:
        views.append(_view(history.variance, history.step_variance, 1.0))
    memory, diffusion = min(views)
    if memory > 2 * _LONGEST_MEMORY * steps:
        return max(distance**2 / diffusion, 4 * steps)
    return 4 * steps if memory > _LONGEST_MEMORY * steps else None


def _view(variance: float, squared_change: float, lag: float) -> tuple[float, float]:
    """The relaxation time, and the squared change a frame, from the changes over `lag` frames.

    For a first-order autoregression, the time is 2 x variance / E[change^2]. At a lag of one frame, that is far too
    long for a delay that moves smoothly.
    """
    diffusion = max(squared_change, _ROUNDING**4) / lag
    return (2 * variance / diffusion if variance > _ROUNDING**2 else 0.0), diffusion


def _lasting_growth(levels: Floats) -> float:
    """The rise in a stretch, or zero. A queue that only filled up at the start is not growing."""
    slope, trend_error, copy_error = _trend(levels)
    late_slope, _, late_copy_error = _trend(levels[len(levels) // 2 :])
    is_growing = slope > max(_TREND_T * trend_error, _AGREEMENT_T * copy_error)
    return late_slope if is_growing and late_slope > max(slope / 3, _LATE_AGREEMENT_T * late_copy_error) else 0.0


def _trend(levels: Floats) -> tuple[float, float, float]:
    """The mean slope, and its standard errors from the scatter along the run and from that between copies."""
    stretches, copies = levels.shape
    time = np.arange(stretches) - (stretches - 1) / 2
    levels = levels - levels[0]  # So that constant levels give exactly zero.
    slopes, average = time @ levels / (time @ time), levels.mean(axis=1)
    scatter = average - average.mean() - slopes.mean() * time
    trend_error = math.sqrt(scatter @ scatter / (stretches - 2) / (time @ time))
    copy_error = slopes.std(ddof=1) / math.sqrt(copies) if copies >= _FEWEST_COPIES_TO_AGREE else 0.0
    return float(slopes.mean()), trend_error, float(copy_error)
