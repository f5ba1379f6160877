"""The actions and observations of the cell-free environments.

An action holds the parts that `control` names: the stations' modes, then the users' powers and their clusters, or else
the links' powers. The values of `own_action` come last.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.cell_free.layouts import MOST_LOG_SNR
from dmimo_gym.cell_free.mobility import Crowd
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.state import Control, Layouts, Mode, Stations
from dmimo_gym.checks import invalid
from dmimo_gym.compiled.jit import inline, lane_kernel
from dmimo_gym.compiled.vector_types import WIDTH
from dmimo_gym.core.calls import Calls
from dmimo_gym.core.queues import Traffic
from dmimo_gym.core.spaces import ActionDecoder, ObservationLayout, QueueObserver, queue_bounds, to_box
from dmimo_gym.core.task import Task

MODES = len(Mode)


class _Part(NamedTuple):
    least: int
    most: int
    usual: int  # What holds when it is left out.
    is_whole: bool
    allowed: str


_PARTS = {
    "mode": _Part(0, Mode.TRANSMIT.value, Mode.TRANSMIT.value, True, "whole numbers from 0 to 3"),
    "power": _Part(0, 1, 1, False, "numbers from 0 to 1"),
    "cluster": _Part(0, 1, 1, True, "booleans"),
    "link_power": _Part(0, 1, 1, False, "numbers from 0 to 1"),
    "own_action": _Part(-1, 1, 0, False, "numbers from -1 to 1"),
}
_ROUNDING = 1e-6
_FARTHEST_SIDES = 1e9


def part_shapes(scenario: CellFreeScenario) -> dict[str, tuple[int, ...]]:
    """Of the parts that the policy decides, in their order."""
    stations, users = scenario.station_count, scenario.user_count
    shapes = {"mode": (stations,), "power": (users,), "cluster": (users, stations), "link_power": (users, stations)}
    own = {"own_action": (scenario.own_action,)} if scenario.own_action else {}
    return {part: shapes[part] for part in scenario.control} | own


def is_box(parts: Iterable[str]) -> bool:
    """Whether an action of these parts is a Box."""
    return not all(_PARTS[part].is_whole for part in parts)


def space_for(sizes: dict[str, int]) -> spaces.Space[Any]:
    """For so many entries of each part."""
    if is_box(sizes):
        return spaces.Box(-1.0, 1.0, (sum(sizes.values()),), np.float32)
    return spaces.MultiDiscrete([MODES] * sizes.get("mode", 0) + [2] * sizes.get("cluster", 0))


def action_space(task: Task) -> spaces.Space[Any]:
    return space_for(
        {part: math.prod(shape) for part, shape in part_shapes(task.scenario_as(CellFreeScenario)).items()}
    )


def encode(parts: dict[str, NDArray[Any]]) -> NDArray[Any]:
    """The actions for checked values of the parts, each with the batch first."""
    rows = {part: values.reshape(len(values), -1) for part, values in parts.items()}
    if not is_box(rows):
        return np.concatenate(list(rows.values()), axis=1).astype(np.int64)
    for part, each in rows.items():
        if part != "own_action":
            rows[part] = to_box((each + 0.5) / MODES if part == "mode" else each.astype(np.float64))
    return np.concatenate(list(rows.values()), axis=1, dtype=np.float32)


def action_masks(scenario: CellFreeScenario, mode: Ints, is_waking: Bools) -> Bools:
    """The choices of a MultiDiscrete action that differ in their effect, from the stations' states (n, K).

    A station that is waking ignores its action. One that sleeps starts to wake when it is asked for any higher mode,
    and `Mode.READY` stands for all of those, unless it wakes at once.
    """
    by_mode = np.ones((Mode.READY + 1, MODES), np.bool_)
    for asleep, wake_frames in enumerate(scenario.wake_frames):
        if wake_frames:
            by_mode[asleep, asleep + 1 :] = np.arange(asleep + 1, MODES) == Mode.READY
    modes = np.where(is_waking[..., None], np.arange(MODES) == Mode.READY, by_mode[mode])
    parts = {"mode": modes, "cluster": np.ones((len(mode), scenario.user_count, scenario.station_count, 2), np.bool_)}
    return np.concatenate([parts[part].reshape(len(mode), -1) for part in scenario.control], axis=1)


class Decoder(ActionDecoder):
    def __init__(self, task: Task, batch_shape: tuple[int, ...]) -> None:
        super().__init__(action_space(task), batch_shape)
        shapes = part_shapes(task.scenario_as(CellFreeScenario))
        sizes = (math.prod(shapes[part]) if part in shapes else 0 for part in Control._fields)
        self._ends, self._parts = np.array(list(itertools.accumulate(sizes))), tuple(shapes)
        self._is_box = is_box(shapes)

    def decode(self, actions: Any, control: Control) -> None:
        if _decode(self.rows(actions), self._ends, self._is_box, control):
            return
        if self._is_box:
            raise ValueError(f"The action must be finite, but holds NaN or infinity: {np.asarray(actions)}.")
        wanted = {"mode": "a whole number from 0 to 3 for each station", "cluster": "0 or 1 for each link"}
        form = ", and then ".join(wanted[part] for part in self._parts)
        raise ValueError(f"The action must hold {form}, not {np.asarray(actions)}.")


@inline
def _share(value: float) -> float:
    return min(max(0.5 * (value + 1.0), 0.0), 1.0)


@lane_kernel
def _decode(actions: Floats, ends: Ints, are_box: bool, control: Control) -> bool:
    """`ends` says where each part of `control` ends. Returns whether the actions are legal."""
    stations = control.mode.shape[1]
    for copy in range(len(actions)):
        action = actions[copy]
        for column, value in enumerate(action):
            most = MODES - 1 if column < ends[0] else 1
            if not (math.isfinite(value) if are_box else 0 <= value <= most and value == int(value)):
                return False
        for station in range(ends[0]):
            value = action[station]
            control.mode[copy, station] = min(int(MODES * _share(value)), MODES - 1) if are_box else int(value)
        for user in range(ends[1] - ends[0]):
            control.power[copy, user] = _share(action[ends[0] + user])
        for user in range((ends[2] - ends[1]) // stations):
            for station in range(stations):
                control.cluster[copy, user, station] = action[ends[1] + user * stations + station] > 0.0
        for user in range((ends[3] - ends[2]) // stations):
            for station in range(stations):
                control.link_power[copy, user, station] = _share(action[ends[2] + user * stations + station])
        for index in range(ends[4] - ends[3]):
            control.own_action[copy, index] = min(max(action[ends[3] + index], -1.0), 1.0)
    return True


def to_actions(scenario: CellFreeScenario, given: dict[str, Any]) -> tuple[NDArray[Any], bool]:
    """The actions with a row for each decision, and whether any part was a batch."""
    shapes, parts, lengths = part_shapes(scenario), {}, dict[str, int]()
    for part in given.keys() - shapes.keys():
        where = "options" if part == "own_action" else f"control={scenario.control}"
        raise ValueError(f"{part} is not in this environment's {where}, so a policy cannot set it.")
    for part, shape in shapes.items():
        least, most, usual, is_whole, allowed = _PARTS[part]
        parts[part] = values = with_shape(part, given[part], shape) if part in given else np.full(shape, usual)
        is_legal = values.dtype.kind in "biuf" and least - _ROUNDING <= values.min() <= values.max() <= most + _ROUNDING
        if not is_legal or (is_whole and values.dtype.kind == "f" and np.any(values % 1)):
            raise invalid(part, given[part], f"it must hold {allowed}")
        lengths |= {part: len(values)} if values.ndim > len(shape) else {}
    rows = batch_rows(lengths)
    return encode({part: np.broadcast_to(parts[part], (rows, *shape)) for part, shape in shapes.items()}), bool(lengths)


def with_shape(name: str, value: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    array = np.asarray(value)
    if shape not in (array.shape, array.shape[1:]) or array.size == 0:
        raise ValueError(
            f"{name} has the shape {array.shape}. It must be {shape}, or (n, {str(shape)[1:].rstrip(',)')})."
        )
    return array


def batch_rows(lengths: dict[str, int]) -> int:
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The batches differ in their number of rows: {lengths}.")
    return max(lengths.values(), default=1)


def observation_layout(task: Task) -> ObservationLayout:
    stations, users = task.scenario.station_count, task.scenario.user_count
    radio = {
        "log_snr": (0.0, np.full((stations, users), MOST_LOG_SNR)),
        "mode": (0.0, np.ones((stations, 3))),
        "waking": (0.0, np.ones(stations)),
    }
    bounds = radio | queue_bounds(scenario := task.scenario_as(CellFreeScenario))
    if scenario.users_come_and_go:
        # Given sites, tracks and a placement of one's own may lie outside the square.
        is_inside = scenario.placement == "uniform" and scenario.trajectories is None
        is_inside &= isinstance(scenario.stations, int) and isinstance(scenario.users, int)
        low, high = (0.0, 1.0) if is_inside else (-_FARTHEST_SIDES, _FARTHEST_SIDES)
        bounds |= {"present": (0.0, np.ones(users)), "activity": (0.0, np.ones(1))}
        bounds |= {
            "station_position": (low, np.full((stations, 2), high)),
            "user_position": (low, np.full((users, 2), high)),
        }
    return ObservationLayout.of(bounds)


class CellFreeObserver(QueueObserver):
    def __init__(self, task: Task) -> None:
        scenario = task.scenario_as(CellFreeScenario)
        super().__init__(scenario, observation_layout(task))
        self._longest_wake = float(max(*scenario.wake_frames, 1))
        self._square, self._has_tracks = (scenario.square_corner, scenario.area_m), scenario.trajectories is not None

    def write(self, calls: Calls, layouts: Layouts, stations: Stations, crowd: Crowd | None, traffic: Traffic) -> None:
        if (result := calls.observations) is None:
            return
        self._write_queues(calls, traffic, result)
        calls.kernel(_write_stations, layouts.log_snr, stations.mode, stations.waking, self._longest_wake, result)
        if crowd and "present" in self._starts:
            calls.kernel(_write_slots, crowd, self._has_tracks, layouts, *self._square, self._starts["present"], result)
        self._clip_to_the_space(calls, result)


@lane_kernel
def _write_stations(
    first: int, end: int, log_snr: Floats32, mode: Ints, waking: Ints, longest_wake: float, result: Floats32
) -> None:
    links, stations = log_snr.shape[1], mode.shape[1]
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        for link in range(links):
            result[copy, link] = log_snr[copy, link]
        for station in range(stations):
            for index in range(3):
                result[copy, links + 3 * station + index] = mode[copy, station] == index
            result[copy, links + 3 * stations + station] = waking[copy, station] / longest_wake


@lane_kernel
def _write_slots(
    first: int,
    end: int,
    crowd: Crowd,
    has_tracks: bool,
    layouts: Layouts,
    corner: complex,
    side_m: float,
    start: int,
    result: Floats32,
) -> None:
    """With tracks, the activity is the share of the slots that are taken now."""
    _, stations, users = layouts.gain.shape
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        taken = 0
        for user in range(users):
            result[copy, start + user] = crowd.present[copy, user]
            taken += crowd.present[copy, user]
        result[copy, start + users] = taken / users if has_tracks else crowd.activity[copy]
        for site in range(stations + users):
            position = layouts.stations[copy, site] if site < stations else layouts.users[copy, site - stations]
            scale = 1 / side_m if site < stations or crowd.present[copy, site - stations] else 0.0
            result[copy, start + users + 1 + 2 * site] = (position.real - corner.real) * scale
            result[copy, start + users + 2 + 2 * site] = (position.imag - corner.imag) * scale
