"""Running totals of a roll-out, in constant memory."""

from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.envs.copies import AnyVectorEnv, simulators_of
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.simulator.state import ARRIVED, DROPPED, LATE
from dmimo_gym.traffic.queue import DROP_BOUNDS, TOLERANCE_FRAMES

STRETCHES = 16
_RUN_LEVELS, _TAIL_LEVELS = 32, 40


class Totals(NamedTuple):
    """For each batch. Data are in frames of the load."""

    frames: Floats  # (batches,)
    usage: Floats  # (batches,)
    busy: Floats  # (batches,) the time in which any station was on
    violations: Floats  # (batches, U)
    arrived: Floats  # (batches, U)
    late: Floats  # (batches, U)
    dropped: Floats  # (batches, U)
    histogram: Floats  # (batches, U, levels) of the delay, in equal parts of the bound; the last has no end


class Delays(NamedTuple):
    """How each user's delay moves, over all batches."""

    bound_ms: Floats  # (U,)
    last_ms: Floats  # (copies, U)
    # (U, levels + 1), as differences: the running sum is how often the delay rose to each level or above.
    climbs: Floats
    squares: Floats  # (U,) the sum of the squared delays
    squared_changes: Floats  # (U,) from one frame to the next
    thresholds_ms: Floats  # (tail levels,)
    tail: Floats  # (U, tail levels + 1) the frames whose delay is above so many thresholds


class Tally:
    """Totals for independent batches of frames, and each copy's delay in 16 consecutive stretches of the run."""

    def __init__(self, scenario: Scenario, envs: AnyVectorEnv, batches: int) -> None:
        users, bounds, copies = len(scenario.users), np.array(scenario.delay_ms), envs.num_envs
        self.scenario, self._queues = scenario, [simulator.queues for simulator in simulators_of(envs)]
        self.totals = Totals._make(
            [*np.zeros((3, batches)), *np.zeros((4, batches, users)), np.zeros((batches, users, _RUN_LEVELS))]
        )
        even = np.linspace(0, DROP_BOUNDS * bounds.max(), _TAIL_LEVELS + 1)
        self.levels_ms = np.union1d(even[~np.isclose(even[:, None], bounds).any(axis=1)], bounds)
        self.delays = Delays(
            bound_ms=bounds,
            last_ms=np.full((copies, users), -1.0),
            climbs=np.zeros((users, _RUN_LEVELS + 1)),
            squares=np.zeros(users),
            squared_changes=np.zeros(users),
            thresholds_ms=self.levels_ms + TOLERANCE_FRAMES * scenario.frame_ms,
            tail=np.zeros((users, len(self.levels_ms) + 1)),
        )
        self.steps, self.delay_ms = np.zeros(STRETCHES), np.zeros((STRETCHES, copies, users))
        self.reward = 0.0

    def add(self, stretch: int, batch: Ints, rewards: Floats, info: dict[str, Any]) -> None:
        """`batch` (copies,) says where each copy's frame belongs."""
        self.steps[stretch] += 1
        self.delay_ms[stretch] += info["delay_ms"]
        self.reward += np.sum(rewards)
        data = np.concatenate([queues.data for queues in self._queues], axis=1)
        _add_usage(batch, self._checked(info, "duty", (len(batch), len(self.scenario.stations))), *self.totals[:3])
        _add_data(batch, self._checked(info, "violation", data.shape[1:]), data, *self.totals[3:7])
        _add_delays(batch, self._checked(info, "delay_ms", data.shape[1:]), self.totals.histogram, *self.delays)

    @staticmethod
    def _checked(info: dict[str, Any], name: str, shape: tuple[int, ...]) -> Any:
        """Kernels check no bounds, and a wrapper may have changed the info."""
        if np.shape(info[name]) != shape:
            raise ValueError(
                f"A wrapper changed info[{name!r}] to the shape {np.shape(info[name])}. It must be {shape}."
            )
        return info[name]

    def merge_stretches(self) -> None:
        """Merge them in pairs, which frees the second half for a run twice as long."""
        for totals in (self.steps, self.delay_ms):
            totals[: STRETCHES // 2] = totals[::2] + totals[1::2]
            totals[STRETCHES // 2 :] = 0.0

    def busy_share(self) -> float:
        return float(self.totals.busy.sum() / self.totals.frames.sum())


@kernel
def _add_usage(batch: Ints, duty: Floats, frames: Floats, usage: Floats, busy: Floats) -> None:
    for copy in range(len(batch)):
        total = longest = 0.0
        for station in range(duty.shape[1]):
            total, longest = total + duty[copy, station], max(longest, duty[copy, station])
        frames[batch[copy]] += 1.0
        usage[batch[copy]] += total
        busy[batch[copy]] += longest


@kernel
def _add_data(
    batch: Ints, violation: Bools, data: Floats, violations: Floats, arrived: Floats, late: Floats, dropped: Floats
) -> None:
    for copy in range(len(batch)):
        for user in range(late.shape[1]):
            violations[batch[copy], user] += violation[copy, user]
            arrived[batch[copy], user] += data[ARRIVED, copy, user]
            late[batch[copy], user] += data[LATE, copy, user]
            dropped[batch[copy], user] += data[DROPPED, copy, user]


@kernel
def _add_delays(
    batch: Ints,
    delay_ms: Floats,
    histogram: Floats,
    bound_ms: Floats,
    last_ms: Floats,
    climbs: Floats,
    squares: Floats,
    squared_changes: Floats,
    thresholds_ms: Floats,
    tail: Floats,
) -> None:
    for copy in range(len(batch)):
        for user in range(len(bound_ms)):
            delay, last, per_ms = delay_ms[copy, user], last_ms[copy, user], _RUN_LEVELS / bound_ms[user]
            now, before = (
                max(min(int(delay * per_ms), _RUN_LEVELS - 1), 0),
                max(min(int(last * per_ms), _RUN_LEVELS - 1), 0),
            )
            histogram[batch[copy], user, now] += 1.0
            climbs[user, before + 1] += now > before
            climbs[user, now + 1] -= now > before
            squares[user] += delay * delay
            squared_changes[user] += (delay - last) ** 2 if last >= 0.0 else 0.0
            last_ms[copy, user] = delay
            above = 0
            for threshold in thresholds_ms:
                above += delay > threshold
            tail[user, above] += 1.0
