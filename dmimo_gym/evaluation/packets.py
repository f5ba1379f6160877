"""What becomes of a roll-out's packets: how many are late, how long they take, and how single stays fare."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.compiled.jit import lane_kernel
from dmimo_gym.core.packets import TOLERANCE_FRAMES, count_queued
from dmimo_gym.core.queues import DROP_BOUNDS
from dmimo_gym.core.scenario import BaseScenario

_PERCENTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99}
# A stay that was under way at the reset is seen only in part. With more of them than this, the share would be too low.
_MOST_CUT_STAYS = 0.1
_UNKNOWN_START = -1


class PacketMeter:
    """It reads the queues after every step, measured or not. What has left them since the last step is finished."""

    def __init__(self, scenario: BaseScenario, simulators: list[Any]) -> None:
        self._simulators, self._group, self._frame_ms = simulators, scenario.user_classes, scenario.frame_ms
        self._starts = np.cumsum([0, *(each.copies for each in simulators)])
        _, users, ages = simulators[0].traffic.packets.waiting.shape
        self._before, self._now = np.zeros((2, self._starts[-1], users, ages), np.int64)
        # The last ages at which data is on time, and at which it is kept.
        self._last_age = np.floor(scenario.delay_frames + TOLERANCE_FRAMES).astype(np.int64)
        self._oldest = np.floor(DROP_BOUNDS * scenario.delay_frames + TOLERANCE_FRAMES).astype(np.int64)
        self._finished = np.zeros((self._group.max() + 1, ages))  # By their delay in frames, less 1.
        self._arrivals = np.zeros((2, self._group.max() + 1))  # The sums of a frame's packets, and of their squares.
        self._stays = _StayMeter(scenario, simulators, self._last_age) if scenario.users_come_and_go else None

    def add(self, is_measured: Bools) -> Ints:
        """Returns the packets that arrived in the last frame, and those that became late. Shape (2, copies, U)."""
        self._before, self._now = self._now, self._before
        for simulator, first in zip(self._simulators, self._starts, strict=False):
            traffic = simulator.traffic
            count_queued(traffic.packets.waiting, traffic.sizes, self._now[first : first + simulator.copies])
        _add_finished(is_measured, self._group, self._oldest, self._before, self._now, self._finished, self._arrivals)
        counts = np.stack([self._before[:, :, 0], self._now[:, np.arange(len(self._group)), self._last_age + 1]])
        if self._stays:
            self._stays.add(is_measured, counts)
        return counts

    def end_episode(self) -> None:
        if self._stays:
            self._stays.end_episode()

    def burst(self, group: int) -> float:
        """How many packets arrive together with a typical one, itself included."""
        packets, squares = self._arrivals[:, group]
        return float(squares / packets) if packets else 1.0

    def fields(self) -> dict[str, Any]:
        """Those of a report. A user without a finished packet has delays of 0."""
        finished = self._finished[self._group]
        total = finished.sum(axis=1, keepdims=True)
        longer = np.cumsum(np.pad(finished, ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]  # Than 0, 1, ... frames.
        ccdf = longer / np.maximum(total, 1)
        frames = {"mean": ccdf.sum(axis=1)}
        frames |= {name: np.sum(total - longer < share * total, axis=1) for name, share in _PERCENTILES.items()}
        delays = {name: each * self._frame_ms for name, each in frames.items()}
        return {"packet_delay_ms": delays, "packet_delay_ccdf": ccdf} | (self._stays.fields() if self._stays else {})


@lane_kernel
def _add_finished(
    is_measured: Bools, group: Ints, oldest: Ints, before: Ints, now: Ints, finished: Floats, arrivals: Floats
) -> None:
    """A packet that is dropped counts as finished at that age."""
    for copy in range(len(is_measured)):
        if not is_measured[copy]:
            continue
        for user in range(len(group)):
            arrivals[0, group[user]] += before[copy, user, 0]
            arrivals[1, group[user]] += float(before[copy, user, 0]) ** 2
            for age in range(oldest[user] + 1):
                left = now[copy, user, age + 1] if age < oldest[user] else 0
                finished[group[user], age] += max(before[copy, user, age] - left, 0)


class _StaySums(NamedTuple):
    """For each class of users."""

    ended: Floats  # The stays that ended in a measured frame.
    cut: Floats  # Those of them that began before the reset.
    with_late: Floats  # Those of them that had a late packet.
    early_packets: Floats  # The packets that arrived in a stay's first second.
    early_late: Floats


class _Stays(NamedTuple):
    """The one that is in each slot. Shape (copies, U)."""

    frames: Ints  # Since it began, or `_UNKNOWN_START`.
    had_late: Bools


class _StayMeter:
    """A stay counts when it ends, with all its packets. So long and short ones count alike, wherever a run is cut."""

    def __init__(self, scenario: BaseScenario, simulators: list[Any], last_age: Ints) -> None:
        self._simulators, self._group, self._last_age = simulators, scenario.user_classes, last_age
        self._second = math.ceil(1000 / scenario.frame_ms - TOLERANCE_FRAMES)
        self._sums = _StaySums._make(np.zeros((len(_StaySums._fields), self._group.max() + 1)))
        self._shape = sum(each.copies for each in simulators), len(self._group)
        self.end_episode()

    def end_episode(self) -> None:
        self._stays = _Stays(np.full(self._shape, _UNKNOWN_START), np.zeros(self._shape, np.bool_))
        self._present = np.zeros(self._shape, np.bool_)

    def add(self, is_measured: Bools, counts: Ints) -> None:
        present = np.concatenate([each.crowd.present for each in self._simulators])  # Both are of the next frame.
        is_new = np.concatenate([each.crowd.is_new for each in self._simulators])
        ends, self._present = self._present & (is_new | ~present), present
        _add_stays(
            is_measured, self._group, self._second, self._last_age, counts, ends, is_new, self._stays, self._sums
        )

    def fields(self) -> dict[str, Any]:
        """A figure is None if some class has too little for it."""
        ended, cut, with_late, packets, late = (each[self._group] for each in self._sums)
        are_whole = ended.all() and np.all(cut <= _MOST_CUT_STAYS * ended)
        return {
            "late_stay_share": with_late / ended if are_whole else None,
            "first_second_late_share": np.minimum(late / packets, 1.0) if packets.all() else None,
        }


@lane_kernel
def _add_stays(
    is_measured: Bools,
    group: Ints,
    second: int,
    last_age: Ints,
    counts: Ints,
    ends: Bools,
    is_new: Bools,
    stays: _Stays,
    sums: _StaySums,
) -> None:
    for copy in range(len(is_measured)):
        for user in range(len(group)):
            frames, own, late = stays.frames[copy, user], group[user], counts[1, copy, user]
            stays.had_late[copy, user] |= late > 0
            if is_measured[copy] and 0 <= frames < second:
                sums.early_packets[own] += counts[0, copy, user]
            if is_measured[copy] and 0 <= frames < second + last_age[user]:  # Those came `last_age` frames ago.
                sums.early_late[own] += late
            if is_measured[copy] and ends[copy, user]:
                sums.ended[own] += 1.0
                sums.cut[own] += frames == _UNKNOWN_START
                sums.with_late[own] += stays.had_late[copy, user]
            if is_new[copy, user]:
                stays.frames[copy, user], stays.had_late[copy, user] = 0, False
            elif frames != _UNKNOWN_START:
                stays.frames[copy, user] += 1
