"""What a policy sees: the fields, their bounds, and how they are read from the simulator."""

import numpy as np
from gymnasium import spaces

from dmimo_gym import scenario as scenarios
from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.compiled.jit import lane_kernel
from dmimo_gym.compiled.lanes import WIDTH, LaneArray, get_lane, log, log1p, pick, write_column
from dmimo_gym.envs.task import Task
from dmimo_gym.radio.fading import STRONGEST_FADE, WEAKEST_FADE
from dmimo_gym.simulator.core import Simulator
from dmimo_gym.traffic.queue import DROP_BOUNDS

# Covers rounding, and keeps the bounds apart where a signal is too weak to register.
_SLACK_NATS = 1e-9


def observation_fields(task: Task) -> dict[str, slice]:
    fields, start = {}, 0
    for name, (_, high) in _field_bounds(task).items():
        fields[name] = slice(start, start + high.size)
        start += high.size
    return fields


def observation_space(task: Task) -> spaces.Box:
    bounds = _field_bounds(task).values()
    low = np.concatenate([np.full(high.size, low) for low, high in bounds], dtype=np.float32)
    high = np.concatenate([high.ravel() for _, high in bounds], dtype=np.float32)
    return spaces.Box(low, high, dtype=np.float32)


class Observer:
    def __init__(self, task: Task) -> None:
        self._size = observation_space(task).shape[0]
        self._raw = task.observation == "channel"
        self._users = len(task.scenario.users)

    def observe(self, simulator: Simulator) -> Floats32:
        """A new array of shape (copies, size)."""
        frames, queues = simulator.frames, simulator.queues
        result = np.empty((len(queues.backlog), self._size), np.float32)
        _write_backlogs(queues.backlog, queues.bound, result)
        if self._raw:
            _write_channel(frames.channel, frames.order, simulator.network.station_columns, self._users, result)
        elif simulator.network.multi_user:
            _write_multi_user(frames.stream_gain, frames.solo_rate, self._users, result)
        else:
            _write_single_user(frames.solo_rate, frames.gain, frames.order, frames.gain_rate, self._users, result)
        return result


def _field_bounds(task: Task) -> dict[str, tuple[float, Floats]]:
    """Each field's lower bound, and the upper bound of each of its entries."""
    scenario = task.scenario
    stations, antennas = len(scenario.stations), np.array(scenario.user_antennas)
    gains = scenarios.mean_gains(scenario)
    fields = {"backlog": (0.0, np.full(len(antennas), DROP_BOUNDS))}
    if task.observation == "channel":
        magnitude = float(np.sqrt(STRONGEST_FADE * gains.max()))
        entries = np.full(antennas.sum() * sum(scenario.station_antennas), magnitude)
        return fields | {"channel_real": (-magnitude, entries), "channel_imag": (-magnitude, entries)}

    # No eigenvalue exceeds the energy of the user's whole channel.
    energy = STRONGEST_FADE * antennas * (gains @ scenario.station_antennas)
    nats = antennas * np.log1p(scenarios.total_powers(scenario)[1:, None] * energy / antennas) + _SLACK_NATS
    rate = (0.0, nats * scenarios.loads_per_nat(scenario))
    if task.multi_user:
        log_eigenvalue = np.tile(np.log1p(energy).repeat(antennas) + _SLACK_NATS, stations)
        return fields | {"log_eigenvalue": (0.0, log_eigenvalue), "tdma_rate": rate}
    weakest, strongest = np.log(antennas[0] * np.array([WEAKEST_FADE * gains.min(), STRONGEST_FADE * gains.max()]))
    return fields | {"rate": rate, "log_gain": (weakest, np.full(stations, strongest)), "gain_rate": rate}


@lane_kernel
def _write_backlogs(backlog: Floats, bound: Floats, result: Floats32) -> None:
    for copy in range(len(backlog)):
        for user in range(len(bound)):
            result[copy, user] = backlog[copy, user] / bound[user]


@lane_kernel
def _write_single_user(
    solo_rate: LaneArray, gain: LaneArray, order: LaneArray, gain_rate: LaneArray, start: int, result: Floats32
) -> None:
    blocks, stations = order.shape
    for block in range(blocks):
        for place in range(stations):
            write_column(result, block, start + place, solo_rate[block, place, 0])
            write_column(result, block, start + stations + place, log(pick(gain[block, 0], order[block, place])))
            write_column(result, block, start + 2 * stations + place, gain_rate[block, place])


@lane_kernel
def _write_multi_user(stream_gain: LaneArray, solo_rate: LaneArray, start: int, result: Floats32) -> None:
    blocks, stations, rows = stream_gain.shape
    users = solo_rate.shape[2]
    for block in range(blocks):
        for place in range(stations):
            for row in range(rows):
                write_column(result, block, start + place * rows + row, log1p(stream_gain[block, place, row]))
            for user in range(users):
                write_column(result, block, start + stations * rows + place * users + user, solo_rate[block, place, user])


@lane_kernel
def _write_channel(channel: LaneArray, order: LaneArray, station_columns: Ints, start: int, result: Floats32) -> None:
    """H with its stations' columns in the order of the ranking."""
    _, rows, columns = channel.shape
    for copy in range(len(result)):
        block, lane = divmod(copy, WIDTH)
        target = start
        for row in range(rows):
            for place in range(order.shape[1]):
                station = np.int64(get_lane(order[block, place], lane))
                for column in range(station_columns[station], station_columns[station + 1]):
                    result[copy, target] = get_lane(channel[block, row, column].real, lane)
                    result[copy, target + rows * columns] = get_lane(channel[block, row, column].imag, lane)
                    target += 1
