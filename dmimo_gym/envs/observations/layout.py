"""The fields of an observation, and the bounds of the queues' ones."""

import itertools
from typing import NamedTuple, Self

import numpy as np
from gymnasium import spaces

from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.demand import VIDEO_CUT, video_packets_per_frame
from dmimo_gym.scenario.families import AnyScenario
from dmimo_gym.traffic.packets import most_packets
from dmimo_gym.traffic.queue import DROP_BOUNDS, TOLERANCE_FRAMES

_MOST_DEADLINES = 8
# No legal scenario reaches it. It is finite, because Gymnasium's checker warns of infinite bounds.
_FIXED_BOUND = 1e30
_SIGNED_FIELDS = {"log_gain", "channel_real", "channel_imag", "station_position", "user_position"}

# Each field's lower bound, and the upper bound of each of its entries in the field's own shape.
Bounds = dict[str, tuple[float, Floats]]


class Layout(NamedTuple):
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


def deadlines(scenario: AnyScenario) -> Ints:
    """For each entry of the field `due`, how many frames after the next its data may still wait. Shape (U, entries)."""
    last = np.floor(derived.delay_frames(scenario) + TOLERANCE_FRAMES)
    entries = int(min(last.max() + 1, _MOST_DEADLINES))
    return np.asarray(np.floor(last[:, None] * np.arange(entries) / (entries - 1) + TOLERANCE_FRAMES), np.int64)


def earliest_deadlines(scenario: AnyScenario) -> Ints:
    """An entry of `due` may hold data that is due as early as just after the entry before it."""
    last = deadlines(scenario)
    return np.asarray(np.minimum(last, np.pad(last[:, :-1] + 1, ((0, 0), (1, 0)))))


def queue_bounds(scenario: AnyScenario) -> Bounds:
    bounds = derived.delay_frames(scenario)
    oldest = np.full(len(bounds), DROP_BOUNDS)
    if not derived.has_packets(scenario):
        return {"backlog": (0.0, oldest)}
    most = _most_queued(scenario)
    due = most[:, None].repeat(deadlines(scenario).shape[1], axis=1)
    return {"backlog": (0.0, most / bounds), "age": (0.0, oldest), "due": (0.0, due)}


def _most_queued(scenario: AnyScenario) -> Floats:
    """In frames of the load: all that can arrive before the oldest of it is dropped."""
    frames = DROP_BOUNDS * derived.delay_frames(scenario) + 1
    if scenario.arrivals is not None:
        windows = zip(derived.trace_rows(scenario), np.ceil(frames).astype(int).tolist(), strict=True)
        return np.array([(1 + 1e-6) * derived.window_sums(row, length).max() for row, length in windows])
    mean = derived.packets_per_frame(scenario)
    pictures = video_packets_per_frame(scenario)
    return np.select(
        [derived.users_with(scenario, "video"), derived.users_with(scenario, "own")],
        [(1 + VIDEO_CUT) * np.ceil(pictures * frames + 1) / pictures, np.full(len(mean), _FIXED_BOUND)],
        most_packets(mean * frames) / mean,
    )
