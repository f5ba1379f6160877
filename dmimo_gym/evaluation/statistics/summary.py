"""From a roll-out's totals to its report. docs/evaluation.md explains the method."""

import math
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.evaluation.report import Report, verdict_of
from dmimo_gym.evaluation.statistics.intervals import mean_interval, rate_interval, run_length
from dmimo_gym.evaluation.statistics.plan import frames_for_steps
from dmimo_gym.evaluation.statistics.settling import QueueHistory, steps_to_settle
from dmimo_gym.evaluation.statistics.tally import STRETCHES, Tally
from dmimo_gym.scenario import derived

_UNKNOWN = (0.0, 1.0)


class _UserIntervals(NamedTuple):
    violations: tuple[float, float]
    late_share: tuple[float, float]
    steps_to_settle: float | None


def summarise(tally: Tally, confidence: float = 0.95) -> Report:
    scenario, totals, frames = tally.scenario, tally.totals, tally.totals.frames.sum()
    usage, arrived = float(totals.usage.sum() / frames), np.maximum(totals.arrived.sum(axis=0), 1e-300)
    if len(usages := _as_equal_batches(tally, totals.usage)) < 2:
        usage_ci = (0.0, float(len(scenario.stations)))
        users = [_UserIntervals(_UNKNOWN, _UNKNOWN, None)] * len(scenario.users)
    else:
        usage_ci = mean_interval(usages * len(usages) / _evidence(tally), confidence)
        users = [_intervals(tally, user, confidence) for user in range(len(scenario.users))]
    violation_ci, late_share_ci = (
        np.array([user.violations for user in users]),
        np.array([user.late_share for user in users]),
    )
    verdict, steps = (
        verdict_of(scenario.violation_prob, violation_ci, late_share_ci),
        max(user.steps_to_settle or 0 for user in users),
    )
    return Report(
        usage=usage,
        usage_ci=usage_ci,
        violation_rate=totals.violations.sum(axis=0) / frames,
        violation_ci=violation_ci,
        late_share=np.minimum(totals.late.sum(axis=0), arrived) / arrived,
        late_share_ci=late_share_ci,
        dropped_share=np.minimum(totals.dropped.sum(axis=0), arrived) / arrived,
        mean_delay_ms=tally.delay_ms.sum(axis=(0, 1)) / frames,
        delay_levels_ms=tally.levels_ms,
        delay_ccdf=np.cumsum(tally.delays.tail[:, :0:-1], axis=1)[:, ::-1] / frames,
        # Eq. 3 over the slots: p_ref while any station is on, and kappa for each further one.
        mean_power=scenario.kappa * usage + (scenario.p_ref - scenario.kappa) * tally.busy_share(),
        mean_reward=float(tally.reward / frames),
        frames=int(frames),
        verdict=verdict,
        frames_to_settle=frames_for_steps(scenario, steps) if steps and verdict == "undecided" else None,
    )


def _evidence(tally: Tally) -> float:
    """The number of distinct frames. Copies of a recording overlap, and playing it again shows nothing new."""
    frames, length = float(tally.totals.frames.sum()), derived.replay_frames(tally.scenario)
    return frames if length is None else -length * math.expm1(-frames / length)


def _as_equal_batches(tally: Tally, totals: Floats, sizes: Floats | None = None) -> Floats:
    """Totals as equal batches would have had them, with the same mean and spread, scaled down to the evidence.

    A batch's size is its frames, unless `sizes` are given.
    """
    frames = tally.totals.frames
    totals, sizes = totals[frames > 0], (frames if sizes is None else sizes)[frames > 0]
    if np.ptp(sizes) > 0:
        totals = totals + np.multiply.outer(sizes.mean() - sizes, totals.sum(axis=0) / sizes.sum())
    return np.asarray(totals * (_evidence(tally) / frames.sum()))


def _intervals(tally: Tally, user: int, confidence: float) -> _UserIntervals:
    scenario, totals, evidence = tally.scenario, tally.totals, _evidence(tally)
    distinct = evidence / totals.frames.sum()
    climbs = tally.delays.climbs[user].cumsum()[:-1] * distinct
    memory = max(
        run_length(_as_equal_batches(tally, totals.histogram[:, user]), climbs, evidence),
        min(derived.channel_memory_frames(scenario), tally.steps.sum()),
    )
    low, high = rate_interval(_as_equal_batches(tally, totals.violations[:, user]), evidence, memory, confidence)
    # Data is counted in the bursts in which it arrives, since a burst is late as a whole or hardly at all.
    burst, arrived = derived.burst_frames(scenario)[user], totals.arrived[:, user]
    late_low, late_high = _UNKNOWN
    if arrived.any():
        late = _as_equal_batches(tally, totals.late[:, user], arrived) / burst
        bursts = max(arrived.sum() * distinct / burst, late.sum())
        late_low, late_high = rate_interval(late, bursts, 1 + (max(memory, 1) - 1) / burst, confidence)
    if not derived.has_packets(scenario):  # No more than a frame's data can pass the bound in one violation.
        late_low, late_high = min(late_low, low), min(late_high, high)
    if steps := _steps_to_settle(tally, user):  # Such a queue has shown nothing about where it ends.
        high = late_high = 1.0
    return _UserIntervals((low, high), (late_low, late_high), steps)


def _steps_to_settle(tally: Tally, user: int) -> float | None:
    scenario, frames, steps = tally.scenario, tally.totals.frames.sum(), float(tally.steps.sum())
    bound, mean = scenario.delay_ms[user], tally.delay_ms[..., user].sum() / frames
    history = QueueHistory(
        levels=tally.delay_ms[..., user] / tally.steps[:, None] / bound,
        steps=steps,
        variance=(tally.delays.squares[user] / frames - mean**2) / bound**2,
        step_variance=tally.delays.squared_changes[user] / frames / bound**2,
    )
    is_replayed = derived.replay_frames(scenario) is not None
    is_slow = derived.is_mobile(scenario) or derived.channel_memory_frames(scenario) > steps / STRETCHES
    return steps_to_settle(history, copies_differ=is_replayed or is_slow)
