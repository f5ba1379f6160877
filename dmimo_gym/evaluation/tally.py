"""Running totals of a roll-out, in constant memory."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.core.packets import TOLERANCE_FRAMES
from dmimo_gym.core.queues import ARRIVED, DROP_BOUNDS, DROPPED, LATE, SERVED
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.evaluation.copies import AnyVectorEnv, is_native, simulators_of
from dmimo_gym.evaluation.costs import checked, cost_meter, presence
from dmimo_gym.evaluation.packets import PacketMeter
from dmimo_gym.evaluation.plan import NOT_MEASURED, STRETCHES

_RUN_LEVELS, _TAIL_LEVELS = 32, 40


class Totals(NamedTuple):
    """For each batch, and each group of interchangeable users. Data are in frames of the load."""

    frames: Floats  # (batches, groups) summed over the group's users, as are the others
    violations: Floats
    arrived: Floats
    late: Floats
    dropped: Floats
    packets: Floats
    late_packets: Floats


class Delays(NamedTuple):
    """How the delay of each group moves."""

    histogram: Floats  # (batches, groups, levels) in equal parts of the bound; the last has no end
    bound_ms: Floats  # (U,)
    last_ms: Floats  # (copies, U)
    # (groups, levels + 1), as differences: the running sum is how often the delay rose to each level or above.
    upcrossings: Floats
    squares: Floats  # (groups,) the sum of the squared delays
    squared_changes: Floats  # (groups,) from one frame to the next
    thresholds_ms: Floats  # (tail levels,)
    tail: Floats  # (groups, tail levels + 1) the frames whose delay is above so many thresholds
    stretch_frames: Floats  # (stretches, copies)
    stretch_ms: Floats  # (stretches, copies, U) the sum of the delays


class Tally:
    """Totals for independent batches of frames, and each copy's delay in 16 consecutive stretches of an episode."""

    def __init__(self, scenario: BaseScenario, envs: AnyVectorEnv, batches: int) -> None:
        users, bounds, copies = scenario.user_count, np.array(scenario.delay_ms), envs.num_envs
        self.scenario, self._simulators, self.group = scenario, simulators_of(envs), scenario.user_classes
        groups = self.group.max() + 1
        self.totals = Totals._make(np.zeros((len(Totals._fields), batches, groups)))
        self.costs = cost_meter(scenario, self._simulators, batches)
        self.packets = PacketMeter(scenario, self._simulators) if scenario.counts_packets else None
        self._no_packets = np.zeros((2, copies, users), np.int64)
        even = np.linspace(0, DROP_BOUNDS * bounds.max(), _TAIL_LEVELS + 1)
        self.levels_ms = np.union1d(even[~np.isclose(even[:, None], bounds).any(axis=1)], bounds)
        self.delays = Delays(
            histogram=np.zeros((batches, groups, _RUN_LEVELS)),
            bound_ms=bounds,
            last_ms=np.full((copies, users), -1.0),
            upcrossings=np.zeros((groups, _RUN_LEVELS + 1)),
            squares=np.zeros(groups),
            squared_changes=np.zeros(groups),
            thresholds_ms=self.levels_ms + TOLERANCE_FRAMES * scenario.frame_ms,
            tail=np.zeros((groups, len(self.levels_ms) + 1)),
            stretch_frames=np.zeros((STRETCHES, copies)),
            stretch_ms=np.zeros((STRETCHES, copies, users)),
        )
        self.reward, self.episodes = 0.0, 0
        self._arrived_squares = np.zeros(users) if (~scenario.users_with("poisson", "video")).any() else None
        self._is_native, self._has_warned = is_native(envs), False
        self._load_kbps = np.array(scenario.load_kbps)
        self._bits_per_frame = self._load_kbps * scenario.frame_ms

    def add(self, stretch: Ints, batch: Ints, rewards: Floats, info: dict[str, Any]) -> None:
        """`batch` (copies, U) says where each user's frame belongs, and `stretch` (copies,) where in its episode."""
        delay_ms, violation = (checked(info, name, batch.shape) for name in ("delay_ms", "violation"))
        is_measured = batch[:, 0] != NOT_MEASURED
        self.reward += np.sum(np.asarray(rewards)[is_measured])
        data = np.concatenate([simulator.traffic.queues.data for simulator in self._simulators], axis=1)
        self.costs.add(batch[:, 0], stretch >= STRETCHES // 2, info, data[SERVED] * self._load_kbps)
        if not self._is_native:
            data[DROPPED] = checked(info, "dropped_bits", batch.shape) / self._bits_per_frame
            self._warn_if_they_disagree(delay_ms, violation)
        if self._arrived_squares is not None:
            self._arrived_squares += np.sum(data[ARRIVED, is_measured] ** 2, axis=0)
        present = presence(self.scenario, info)
        packets = self.packets.add(is_measured) if self.packets else self._no_packets
        _add_data(batch, present, self.group, violation, data, packets, self.totals)
        _add_delays(batch, present, stretch, self.group, delay_ms, self.delays)

    def skip(self) -> None:
        """In place of `add`, for a step of the warm-up."""
        if self.packets:
            self.packets.add(np.zeros(len(self.delays.last_ms), np.bool_))

    def burst_frames(self, group: int) -> float:
        """How much arrives together with a typical bit, in frames of the load. Of own traffic, it is measured."""
        if self._arrived_squares is None:
            return float(self.scenario.burst_frames[np.argmax(self.group == group)])
        arrived = self.totals.arrived[:, group].sum()
        return float(self._arrived_squares[self.group == group].sum() / arrived) if arrived else 1.0

    def _warn_if_they_disagree(self, delay_ms: Floats, violation: Bools) -> None:
        is_late = delay_ms > self.delays.bound_ms + 2 * TOLERANCE_FRAMES * self.scenario.frame_ms
        if not self._has_warned and np.any(is_late != violation):
            self._has_warned = True
            warnings.warn(
                "A wrapper changed info['delay_ms'] or info['violation'], and they now disagree. The violation rate "
                "goes by 'violation' and the delays by 'delay_ms', while the late shares are those of the queues.",
                stacklevel=2,
            )

    def end_episode(self) -> None:
        self.episodes += 1
        self.costs.end_episode()
        if self.packets:
            self.packets.end_episode()
        self.delays.last_ms[:] = -1.0

    def lengthen_episode(self) -> None:
        """Merge the stretches in pairs, which frees the second half for a run twice as long."""
        for totals in (self.delays.stretch_frames, self.delays.stretch_ms):
            totals[: STRETCHES // 2] = totals[::2] + totals[1::2]
            totals[STRETCHES // 2 :] = 0.0

    def episode_steps(self) -> float:
        """The frames that were measured of each copy's episode."""
        return float(self.delays.stretch_frames.sum(axis=0).max() / max(self.episodes, 1))


@kernel
def _add_data(
    batch: Ints, present: Bools, group: Ints, violation: Bools, data: Floats, packets: Ints, totals: Totals
) -> None:
    for copy in range(len(batch)):
        if batch[copy, 0] == NOT_MEASURED:
            continue
        for user in range(len(group)):
            if not present[copy, user]:
                continue
            entry = batch[copy, user], group[user]
            totals.frames[entry] += 1.0
            totals.violations[entry] += violation[copy, user]
            totals.arrived[entry] += data[ARRIVED, copy, user]
            totals.late[entry] += data[LATE, copy, user]
            totals.dropped[entry] += data[DROPPED, copy, user]
            totals.packets[entry] += packets[0, copy, user]
            totals.late_packets[entry] += packets[1, copy, user]


@kernel
def _add_delays(batch: Ints, present: Bools, stretch: Ints, group: Ints, delay_ms: Floats, sums: Delays) -> None:
    for copy in range(len(batch)):
        if batch[copy, 0] == NOT_MEASURED:
            continue
        sums.stretch_frames[stretch[copy], copy] += 1.0
        for user in range(len(sums.bound_ms)):
            if not present[copy, user]:
                sums.last_ms[copy, user] = -1.0
                continue
            delay, last, per_ms = delay_ms[copy, user], sums.last_ms[copy, user], _RUN_LEVELS / sums.bound_ms[user]
            now = max(min(int(delay * per_ms), _RUN_LEVELS - 1), 0)
            before = max(min(int(last * per_ms), _RUN_LEVELS - 1), 0)
            sums.histogram[batch[copy, user], group[user], now] += 1.0
            sums.upcrossings[group[user], before + 1] += now > before
            sums.upcrossings[group[user], now + 1] -= now > before
            sums.squares[group[user]] += delay * delay
            sums.squared_changes[group[user]] += (delay - last) ** 2 if last >= 0.0 else 0.0
            sums.last_ms[copy, user] = delay
            sums.stretch_ms[stretch[copy], copy, user] += delay
            above = 0
            for threshold in sums.thresholds_ms:
                above += delay > threshold
            sums.tail[group[user], above] += 1.0
