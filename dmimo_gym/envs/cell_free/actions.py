"""Actions under any `control`: the stations' modes, then the users' powers, then their clusters."""

import itertools
import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel
from dmimo_gym.envs.action import ActionBuffer, to_box
from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.scenario.tasks import Task
from dmimo_gym.simulator.cell_free.state import Control, Mode

MODES = len(Mode)


def part_shapes(scenario: CellFreeScenario) -> dict[str, tuple[int, ...]]:
    """Of the parts that the policy decides, in their order."""
    stations, users = len(scenario.station_antennas), len(scenario.load_kbps)
    shapes = {"mode": (stations,), "power": (users,), "cluster": (users, stations)}
    return {part: shapes[part] for part in scenario.control}


def space_for(sizes: dict[str, int]) -> spaces.Space[Any]:
    """For so many entries of each part."""
    if "power" in sizes:
        return spaces.Box(-1.0, 1.0, (sum(sizes.values()),), np.float32)
    return spaces.MultiDiscrete([MODES] * sizes.get("mode", 0) + [2] * sizes.get("cluster", 0))


def space_of(task: Task) -> spaces.Space[Any]:
    return space_for({part: math.prod(shape) for part, shape in part_shapes(task.cell_free).items()})


def encode(parts: dict[str, NDArray[Any]]) -> NDArray[Any]:
    """The actions for checked values of the parts, each with the batch first."""
    rows = {part: values.reshape(len(values), -1) for part, values in parts.items()}
    if "power" not in rows:
        return np.concatenate(list(rows.values()), axis=1).astype(np.int64)
    return to_box(
        np.concatenate([(each + 0.5) / MODES if part == "mode" else each for part, each in rows.items()], axis=1)
    )


class Decoder(ActionBuffer):
    def __init__(self, task: Task, batch_shape: tuple[int, ...]) -> None:
        super().__init__(space_of(task), batch_shape)
        shapes = part_shapes(task.cell_free)
        sizes = (math.prod(shapes[part]) if part in shapes else 0 for part in Control._fields)
        self._ends, self._parts = np.array(list(itertools.accumulate(sizes))), tuple(shapes)

    def decode(self, actions: Any, control: Control) -> None:
        if _decode(self.rows(actions), self._ends, control):
            return
        if "power" in self._parts:
            raise ValueError(f"The action must be finite, but holds NaN or infinity: {np.asarray(actions)}.")
        wanted = {"mode": "a whole number from 0 to 3 for each station", "cluster": "0 or 1 for each link"}
        form = ", and then ".join(wanted[part] for part in self._parts)
        raise ValueError(f"The action must hold {form}, not {np.asarray(actions)}.")


@inline
def _share(value: float) -> float:
    return min(max(0.5 * (value + 1.0), 0.0), 1.0)


@lane_kernel
def _decode(actions: Floats, ends: Ints, control: Control) -> bool:
    """`ends` says where each of the three parts ends. Returns whether the actions are legal."""
    is_box, stations = ends[1] > ends[0], control.mode.shape[1]
    for copy in range(len(actions)):
        for column in range(ends[2]):
            value, most = actions[copy, column], MODES - 1 if column < ends[0] else 1
            if not (math.isfinite(value) if is_box else 0 <= value <= most and value == int(value)):
                return False
            if column < ends[0]:
                control.mode[copy, column] = min(int(MODES * _share(value)), most) if is_box else int(value)
            elif column < ends[1]:
                control.power[copy, column - ends[0]] = _share(value)
            else:
                user, station = divmod(column - ends[1], stations)
                control.cluster[copy, user, station] = value > 0.0
    return True
