"""What each station sees and does when it is an agent of its own: for PettingZoo, and for `vector.PerStation`."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from dmimo_gym.arrays import Bools, Floats, Floats32
from dmimo_gym.cell_free.layouts import MOST_LOG_SNR
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.spaces import MODES, is_box, space_for
from dmimo_gym.cell_free.state import Mode
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.core.task import Task


class StationView:
    """A state is an observation of the whole network. Any axes before a state's own are kept."""

    def __init__(self, task: Task) -> None:
        scenario, whole = task.scenario_as(CellFreeScenario), task.observation_space
        self._fields, self._is_woken_at_once = (
            task.observation_layout.fields,
            [not each for each in scenario.wake_frames],
        )
        self._stations, users, start = scenario.station_count, scenario.user_count, self._fields["backlog"].start
        sizes = {"log_snr": users, "mode": 3, "waking": 1, "others_log_snr": users}
        sizes |= {name: field.stop - field.start for name, field in self._fields.items() if field.start >= start}
        ends = np.cumsum([0, *sizes.values()]).tolist()
        self.observation_fields = dict(zip(sizes, map(slice, ends, ends[1:]), strict=True))
        own_high = np.array([*[MOST_LOG_SNR] * users, 1, 1, 1, 1, *[MOST_LOG_SNR] * users], np.float32)
        low, high = np.append(0 * own_high, whole.low[start:]), np.append(own_high, whole.high[start:])
        self.observation_space = spaces.Box(low, high)
        self._sizes = {part: 1 if part == "mode" else users for part in scenario.control}
        # Each station has its own stretch of an own action, if that can be cut into equal ones.
        self._splits_own_action = scenario.own_action % self._stations == 0
        if scenario.own_action:
            self._sizes["own_action"] = scenario.own_action // (self._stations if self._splits_own_action else 1)
        self.action_space: Any = spaces.Discrete(MODES) if self._sizes.keys() == {"mode"} else space_for(self._sizes)

    def observations(self, states: ArrayLike) -> Floats32:
        """Shape (n, stations, size)."""
        full = np.ascontiguousarray(states, np.float32)
        log_snr, mode, waking = (
            full[..., self._fields[name]].reshape(*full.shape[:-1], self._stations, -1)
            for name in ("log_snr", "mode", "waking")
        )
        snr = np.expm1(log_snr, dtype=np.float64)
        _keep_the_others(snr.reshape(-1, *snr.shape[-2:]), mode.reshape(-1, self._stations, 3))
        others = np.minimum(np.log1p(snr, out=snr), MOST_LOG_SNR, dtype=np.float32)
        shared = full[..., None, self._fields["backlog"].start :]
        shared = np.broadcast_to(shared, (*log_snr.shape[:-1], shared.shape[-1]))
        return np.concatenate([log_snr, mode, waking, others, shared], axis=-1)

    def joint_actions(self, states: ArrayLike, actions: ArrayLike) -> NDArray[Any]:
        """From each station's own actions, (n, stations, ...)."""
        states, own = np.asarray(states), np.asarray(actions)
        expected = (*states.shape[:-1], self._stations, *self.action_space.shape)
        if own.shape != expected or own.dtype.kind not in "biuf":
            raise ValueError(f"The agents' actions must be numbers of the shape {expected} in all, not {own.shape}.")
        own = own.reshape(*states.shape[:-1], self._stations, -1)
        parts = dict(zip(self._sizes, np.split(own, np.cumsum(list(self._sizes.values()))[:-1], axis=-1), strict=True))
        if is_box(parts) and not np.isfinite(own).all():
            raise ValueError(f"The action must be finite, but holds NaN or infinity: {own}.")
        if "power" in parts:
            parts["power"] = self._mean_power(states, parts)
        for part in parts.keys() & {"cluster", "link_power"}:
            parts[part] = parts[part].swapaxes(-1, -2)
        if "own_action" in parts and not self._splits_own_action:
            parts["own_action"] = np.clip(parts["own_action"], -1, 1).mean(axis=-2, dtype=np.float32)
        return np.concatenate([part.reshape(*states.shape[:-1], -1) for part in parts.values()], axis=-1)

    def masks(self, joint: Bools) -> Bools:
        """From the network's action masks (n, choices) to each station's, (n, stations, choices)."""
        modes, links = np.split(joint, [MODES * self._stations * ("mode" in self._sizes)], axis=1)
        links = links.reshape(len(joint), self._sizes.get("cluster", 0), self._stations, 2).swapaxes(1, 2)
        by_station = len(joint), self._stations
        return np.concatenate([each.reshape(*by_station, each[0].size // self._stations) for each in (modes, links)], 2)

    def _mean_power(self, states: NDArray[Any], parts: dict[str, NDArray[Any]]) -> NDArray[Any]:
        """If no station transmits, it changes nothing."""
        mode = states[..., self._fields["mode"]].reshape(*states.shape[:-1], self._stations, -1)
        transmits = (mode @ [*self._is_woken_at_once, True] > 0)[..., None]
        if "mode" in parts:
            transmits &= (parts["mode"].astype(np.float64) + 1) / 2 * MODES >= Mode.TRANSMIT
        asked = np.clip(parts["power"], -1, 1, dtype=np.float64) * transmits
        return np.asarray(asked.sum(axis=-2) / np.maximum(transmits.sum(axis=-2), 1), np.float32)


@kernel
def _keep_the_others(snr: Floats, mode: Floats32) -> None:
    """Replace each link's SNR (n, K, U) by the sum of its user's from the other stations that are out of deep sleep."""
    rows, stations, users = snr.shape
    for row in range(rows):
        for user in range(users):
            total = 0.0
            for station in range(stations):
                snr[row, station, user] *= 1.0 - mode[row, station, Mode.DEEP_SLEEP.value]
                total += snr[row, station, user]
            for station in range(stations):
                snr[row, station, user] = max(total - snr[row, station, user], 0.0)
