"""What the actions and observations of both families share: buffers, named fields, and the queues' fields."""

import itertools
import math
import reprlib
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces

from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.compiled.jit import lane_kernel, writable
from dmimo_gym.compiled.vector_types import WIDTH
from dmimo_gym.core.calls import Calls
from dmimo_gym.core.packets import TOLERANCE_FRAMES
from dmimo_gym.core.queues import DROP_BOUNDS, Traffic, most_packets
from dmimo_gym.core.scenario import VIDEO_CUT, BaseScenario, window_sums

_MOST_DEADLINES = 8
# No legal scenario reaches it. It is finite, because Gymnasium's checker warns of infinite bounds.
_FIXED_BOUND = 1e30
_SIGNED_FIELDS = {"log_gain", "channel_real", "channel_imag", "station_position", "user_position"}
# Each field's lower bound, and the upper bound of each of its entries in the field's own shape.
Bounds = dict[str, tuple[float, Floats]]


def to_box(fractions: Floats) -> Floats32:
    """From 0 to 1, to a Box's -1 to 1."""
    # Single precision resolves a fraction to 2^-24. Rounding up keeps the sliver that a light user needs.
    return np.asarray(np.ceil(np.clip(fractions, 0.0, 1.0) * 2.0**24) * 2.0**-23 - 1.0, np.float32)


class ActionDecoder(ABC):
    """Checks one action or a batch, and writes it into the simulator's control."""

    def __init__(self, space: spaces.Space[Any], batch_shape: tuple[int, ...]) -> None:
        self._shape = batch_shape + (space.shape or ())
        self._buffer = np.empty((math.prod(batch_shape), math.prod(space.shape or ())))
        self._shaped = self._buffer.reshape(self._shape)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))
        self._shaped = self._buffer.reshape(self._shape)  # A copy of a view is no longer one.

    @abstractmethod
    def decode(self, actions: Any, control: Any) -> None: ...

    def rows(self, actions: Any) -> Floats:
        try:
            array = np.asarray(actions)
        except ValueError:  # Ragged lists.
            array = np.asarray(None)
        if array.dtype.kind not in "fiub":
            raise ValueError(f"The action must hold real numbers, not {reprlib.repr(actions)}.")
        if array.shape != self._shape:
            raise ValueError(f"The action has shape {array.shape}, and this environment takes {self._shape}.")
        self._shaped[...] = array
        return self._buffer


class ObservationLayout(NamedTuple):
    fields: dict[str, slice]
    shapes: dict[str, tuple[int, ...]]
    # The least and the most that each entry can be in this scenario.
    low: Floats32
    high: Floats32

    @classmethod
    def of(cls, bounds: Bounds) -> Self:
        ends = itertools.accumulate((high.size for _, high in bounds.values()), initial=0)
        return cls(
            dict(zip(bounds, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)),
            {name: high.shape for name, (_, high) in bounds.items()},
            np.concatenate([np.full(high.size, low) for low, high in bounds.values()], dtype=np.float32),
            np.concatenate([high.ravel() for _, high in bounds.values()], dtype=np.float32),
        )

    def space(self, has_fixed_bounds: bool) -> spaces.Box:
        low, high = self.low, self.high
        if has_fixed_bounds:
            low, high = np.zeros_like(low), np.full_like(high, _FIXED_BOUND)
            for name in self.fields.keys() & _SIGNED_FIELDS:
                low[self.fields[name]] = -_FIXED_BOUND
        return spaces.Box(low, high, dtype=np.float32)


def deadlines(scenario: BaseScenario) -> Ints:
    """For each entry of the field `due`, how many frames after the next its data may still wait. Shape (U, entries)."""
    last = np.floor(scenario.delay_frames + TOLERANCE_FRAMES)
    entries = int(min(last.max() + 1, _MOST_DEADLINES))
    return np.asarray(np.floor(last[:, None] * np.arange(entries) / (entries - 1) + TOLERANCE_FRAMES), np.int64)


def earliest_deadlines(scenario: BaseScenario) -> Ints:
    """An entry of `due` may hold data that is due as early as just after the entry before it."""
    last = deadlines(scenario)
    return np.asarray(np.minimum(last, np.pad(last[:, :-1] + 1, ((0, 0), (1, 0)))))


def queue_bounds(scenario: BaseScenario) -> Bounds:
    bounds = scenario.delay_frames
    oldest = np.full(len(bounds), DROP_BOUNDS)
    if not scenario.has_packets:
        return {"backlog": (0.0, oldest)}
    most = _most_queued(scenario)
    due = most[:, None].repeat(deadlines(scenario).shape[1], axis=1)
    return {"backlog": (0.0, most / bounds), "age": (0.0, oldest), "due": (0.0, due)}


def _most_queued(scenario: BaseScenario) -> Floats:
    """In frames of the load: all that can arrive before the oldest of it is dropped."""
    frames = DROP_BOUNDS * scenario.delay_frames + 1
    if not scenario.has_target:
        return np.ones(scenario.user_count)
    if scenario.arrivals is not None:
        windows = zip(scenario.trace_rows, np.ceil(frames).astype(int).tolist(), strict=True)
        return np.array([(1 + 1e-6) * window_sums(row, length).max() for row, length in windows])
    mean = scenario.packets_per_frame
    pictures = scenario.video_packets_per_frame
    return np.select(
        [scenario.users_with("video"), ~scenario.users_with("poisson")],
        [(1 + VIDEO_CUT) * np.ceil(pictures * frames + 1) / pictures, np.full(len(mean), _FIXED_BOUND)],
        most_packets(mean * frames) / mean,
    )


class QueueObserver:
    """Writes the queues' fields. Each family's observer adds those of its radio."""

    def __init__(self, scenario: BaseScenario, layout: ObservationLayout) -> None:
        self._low, self._high, self._deadlines = layout.low, layout.high, deadlines(scenario)
        self._starts = {name: field.start for name, field in layout.fields.items()}
        self.size = len(layout.low)

    def _write_queues(self, calls: Calls, traffic: Traffic, result: Floats32) -> None:
        backlog, bound, waiting = traffic.queues.backlog, traffic.queues.bound, traffic.packets.waiting
        calls.kernel(_write_backlogs, backlog, bound, self._starts["backlog"], result)
        if traffic.has_packets:
            calls.kernel(_write_ages, waiting, bound, self._deadlines, self._starts["age"], result)

    def _clip_to_the_space(self, calls: Calls, result: Floats32) -> None:
        calls.kernel(_clip, self._low, self._high, result)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))


@lane_kernel
def _write_backlogs(first: int, end: int, backlog: Floats, bound: Floats, start: int, result: Floats32) -> None:
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        for user in range(len(bound)):
            result[copy, start + user] = backlog[copy, user] / bound[user]


@lane_kernel
def _write_ages(
    first: int, end: int, waiting: Floats, bound: Floats, deadlines: Ints, start: int, result: Floats32
) -> None:
    users, entries = deadlines.shape
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        for user in range(users):
            oldest, due, age = 0, 0.0, waiting.shape[2] - 1
            for entry in range(entries):
                # The last deadline is that of the data that has just arrived.
                while age >= deadlines[user, -1] - deadlines[user, entry]:
                    due += waiting[copy, user, age]
                    oldest = max(oldest, age if due > 0.0 else 0)
                    age -= 1
                result[copy, start + users + user * entries + entry] = due
            result[copy, start + user] = oldest / bound[user]


@lane_kernel
def _clip(first: int, end: int, low: Floats32, high: Floats32, result: Floats32) -> None:
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        for column in range(len(low)):
            result[copy, column] = min(max(result[copy, column], low[column]), high[column])
