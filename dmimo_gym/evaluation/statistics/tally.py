"""Running totals of a roll-out, in constant memory, and the report that follows from them."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.evaluation.report import Report, verdict_of
from dmimo_gym.evaluation.statistics.intervals import is_growing, mean_interval, rate_interval, run_length
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.paper import Scenario

STRETCHES = 16
_DELAY_LEVELS = 32


class _Totals(NamedTuple):
    """For each batch."""

    frames: Floats  # (batches,)
    usage: Floats  # (batches,)
    busy: Floats  # (batches,) the time in which any station was on
    violations: Floats  # (batches, U)
    histogram: Floats  # (batches, U, levels) of the delay, in equal parts of the bound; the last has no end


class _Climbs(NamedTuple):
    last_level: Ints  # (copies, U)
    # (U, levels + 1), as differences: the running sum is how often the delay rose to each level or above.
    changes: Floats


class Tally:
    """Totals for independent batches of frames, and each copy's delay in 16 consecutive stretches of the run."""

    def __init__(self, scenario: Scenario, copies: int, batches: int) -> None:
        users = len(scenario.users)
        self._scenario, self._copies = scenario, copies
        self._totals = _Totals._make(
            [*np.zeros((3, batches)), np.zeros((batches, users)), np.zeros((batches, users, _DELAY_LEVELS))]
        )
        self._climbs = _Climbs(np.zeros((copies, users), np.int64), np.zeros((users, _DELAY_LEVELS + 1)))
        self._levels_per_ms = _DELAY_LEVELS / np.array(scenario.delay_ms)
        self._steps, self._delay_ms = np.zeros(STRETCHES), np.zeros((STRETCHES, copies, users))
        self._reward = 0.0

    def add(self, stretch: int, batch: Ints, rewards: Floats, info: dict[str, Any]) -> None:
        """`batch` (copies,) says where each copy's frame belongs."""
        self._steps[stretch] += 1
        self._delay_ms[stretch] += info["delay_ms"]
        self._reward += np.sum(rewards)
        _add(
            self._totals,
            self._climbs,
            batch,
            info["duty"],
            info["violation"],
            info["delay_ms"] * self._levels_per_ms,
        )

    def merge_stretches(self) -> None:
        """Merge the stretches in pairs, which frees the second half for a run twice as long."""
        for totals in (self._steps, self._delay_ms):
            totals[: STRETCHES // 2] = totals[::2] + totals[1::2]
            totals[STRETCHES // 2 :] = 0.0

    def busy_share(self) -> float:
        return float(self._totals.busy.sum() / self._totals.frames.sum())

    def report(self, confidence: float = 0.95) -> Report:
        scenario, totals, frames = self._scenario, self._totals, self._totals.frames.sum()
        usage, evidence = float(totals.usage.sum() / frames), self._evidence(frames)
        if len(usages := self._as_equal_batches(totals.usage, evidence)) < 2:
            usage_ci, violation_ci = (
                (0.0, float(len(scenario.stations))),
                np.array([[0.0, 1.0]] * len(scenario.users)),
            )
        else:
            usage_ci = mean_interval(usages * len(usages) / evidence, confidence)
            violation_ci = np.array(
                [self._violation_interval(user, evidence, confidence) for user in range(len(scenario.users))]
            )
        return Report(
            usage=usage,
            usage_ci=usage_ci,
            violation_rate=totals.violations.sum(axis=0) / frames,
            violation_ci=violation_ci,
            mean_delay_ms=self._delay_ms.sum(axis=(0, 1)) / frames,
            # Eq. 3 over the slots: p_ref while any station is on, and kappa for each further one.
            mean_power=scenario.kappa * usage + (scenario.p_ref - scenario.kappa) * self.busy_share(),
            mean_reward=float(self._reward / frames),
            frames=int(frames),
            verdict=verdict_of(violation_ci, scenario.violation_prob),
        )

    def _evidence(self, frames: float) -> float:
        """The number of distinct frames. Copies of a recording overlap, and playing it again shows nothing new."""
        recording = self._scenario.channels
        return frames if recording is None else -recording.frames * math.expm1(-frames / recording.frames)

    def _as_equal_batches(self, totals: Floats, evidence: float) -> Floats:
        """Totals of equal batches that add up to `evidence` frames, with the same mean and the batches' own spread."""
        totals, frames = totals[self._totals.frames > 0], self._totals.frames[self._totals.frames > 0]
        mean = totals.sum(axis=0) / frames.sum()
        if np.ptp(frames) == 0:
            return np.asarray(totals * (evidence / frames.sum()))
        deviations = (totals - np.multiply.outer(frames, mean)) / frames.mean()
        return np.asarray((mean + deviations) * (evidence / len(frames)))

    def _violation_interval(self, user: int, evidence: float, confidence: float) -> tuple[float, float]:
        histograms = self._as_equal_batches(self._totals.histogram[:, user], evidence)
        climbs = self._climbs.changes[user].cumsum()[:-1] * evidence / self._totals.frames.sum()
        memory = max(
            run_length(histograms, climbs, evidence),
            min(derived.channel_memory_frames(self._scenario), self._steps.sum()),
        )
        low, high = rate_interval(
            self._as_equal_batches(self._totals.violations[:, user], evidence), evidence, memory, confidence
        )
        # A queue that still grows has shown nothing about where it ends.
        return low, 1.0 if is_growing(self._delay_ms[..., user] / self._steps[:, None]) else high


@kernel
def _add(totals: _Totals, climbs: _Climbs, batch: Ints, duty: Floats, violation: Bools, level: Floats) -> None:
    for copy in range(len(batch)):
        usage = busy = 0.0
        for station in range(duty.shape[1]):
            usage, busy = usage + duty[copy, station], max(busy, duty[copy, station])
        totals.frames[batch[copy]] += 1.0
        totals.usage[batch[copy]] += usage
        totals.busy[batch[copy]] += busy
        for user in range(level.shape[1]):
            totals.violations[batch[copy], user] += violation[copy, user]
            now, before = (
                max(min(int(level[copy, user]), _DELAY_LEVELS - 1), 0),
                climbs.last_level[copy, user],
            )
            totals.histogram[batch[copy], user, now] += 1.0
            climbs.changes[user, before + 1] += now > before
            climbs.changes[user, now + 1] -= now > before
            climbs.last_level[copy, user] = now
