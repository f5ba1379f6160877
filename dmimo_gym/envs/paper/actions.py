"""From actions to the simulator's control, and from a policy's decisions to actions."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Floats, Floats32
from dmimo_gym.compiled.jit import lane_kernel
from dmimo_gym.envs.action import ActionBuffer, to_box
from dmimo_gym.scenario.tasks import Task
from dmimo_gym.simulator.paper.state import Control


def space_of(task: Task) -> spaces.Space[Any]:
    stations, users = len(task.scenario.station_antennas), len(task.scenario.load_kbps)
    if task.discrete:
        return spaces.Discrete(1 + stations * (users + 1 if task.multi_user else 1))
    return spaces.Box(-1.0, 1.0, (stations + (1 + users if task.multi_user else 0),), np.float32)


def box_actions(duty: NDArray[Any], diagonalise: NDArray[Any] | None = None, share: Floats | None = None) -> Floats32:
    """The Box actions for duties (rows, K) and, with several users, the access method (rows,) and shares."""
    parts = [duty] if diagonalise is None or share is None else [duty, diagonalise[:, None], share]
    return to_box(np.concatenate(parts, axis=1))


def top_duties(usage: NDArray[Any], stations: int) -> Floats:
    """The duties that spend `usage` (rows,) on the top of the ranking."""
    return np.asarray(np.clip(usage[:, None] - np.arange(stations), 0.0, 1.0))


class Decoder(ActionBuffer):
    def __init__(self, task: Task, batch_shape: tuple[int, ...]) -> None:
        super().__init__(space := space_of(task), batch_shape)
        self._multi_user = task.multi_user
        self._choices = int(space.n) if isinstance(space, spaces.Discrete) else 0

    def decode(self, actions: Any, control: Control) -> None:
        rows = self.rows(actions)
        if not self._choices:
            if not _decode_box(rows, control.duty, control.diagonalise, control.share):
                raise ValueError(f"The action must be finite, but holds NaN or infinity: {np.asarray(actions)}.")
        elif not _decode_choice(rows, self._choices, self._multi_user, *control):
            raise ValueError(
                f"The action must be a whole number from 0 to {self._choices - 1}, not {np.asarray(actions)}."
            )


@lane_kernel
def _decode_box(actions: Floats, duty: Floats, diagonalise: Bools, share: Floats) -> bool:
    stations, users = duty.shape[1], share.shape[1]
    finite = True
    for copy in range(len(actions)):
        for column in range(actions.shape[1]):
            finite &= math.isfinite(actions[copy, column])
        for place in range(stations):
            duty[copy, place] = min(max(0.5 * (actions[copy, place] + 1.0), 0.0), 1.0)
        if actions.shape[1] > stations:
            diagonalise[copy, 0] = actions[copy, stations] > 0.0
            total = 0.0
            for user in range(users):
                share[copy, user] = min(max(0.5 * (actions[copy, stations + 1 + user] + 1.0), 0.0), 1.0)
                total += share[copy, user]
            for user in range(users):
                share[copy, user] = share[copy, user] / total if total > 0.0 else 1.0 / users
    return finite


@lane_kernel
def _decode_choice(
    actions: Floats, choices: int, multi_user: bool, duty: Floats, diagonalise: Bools, share: Floats
) -> bool:
    """0 is idle. Then, for each L, the top L stations serve everyone, then each user alone."""
    users = share.shape[1]
    for copy in range(len(actions)):
        if not 0 <= actions[copy, 0] < choices or actions[copy, 0] != int(actions[copy, 0]):
            return False
        active = int(actions[copy, 0])
        if multi_user:
            active, served = divmod(active + users, users + 1)
            diagonalise[copy, 0] = served == 0
            for user in range(users):
                share[copy, user] = 1.0 / users if served == 0 else served == user + 1
        for place in range(duty.shape[1]):
            duty[copy, place] = place < active
    return True
