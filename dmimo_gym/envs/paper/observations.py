"""What a policy sees of the channel."""

from collections.abc import Iterator

import numpy as np

from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.compiled.jit import Call, bind, lane_kernel
from dmimo_gym.compiled.lanes import WIDTH, get_lane, log, log1p, pick, write_column
from dmimo_gym.envs.observations.layout import Bounds, Layout, queue_bounds
from dmimo_gym.envs.observations.observer import Observer
from dmimo_gym.radio.fading import STRONGEST_FADE, WEAKEST_FADE
from dmimo_gym.radio.path_loss import REFERENCE_DISTANCE_M, path_gain
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.scenario.tasks import Task
from dmimo_gym.simulator.paper.build import walking_area
from dmimo_gym.simulator.paper.simulator import PaperSimulator
from dmimo_gym.simulator.paper.state import Frames

# Covers rounding, and keeps the bounds apart where a signal is too weak to register.
_SLACK = 1e-9
# The part of a long recording that was not sampled may be stronger than the sample.
_RECORDING_HEADROOM = 1000.0
_FAINTEST_GAIN = 1e-30


def layout_of(task: Task) -> Layout:
    queues = queue_bounds(task.scenario)
    return Layout.of({"backlog": queues["backlog"]} | _channel_bounds(task) | queues)


def _channel_bounds(task: Task) -> Bounds:
    scenario = task.paper
    stations, antennas = len(scenario.stations), np.array(scenario.user_antennas)
    weakest, strongest = _entry_power_range(scenario)
    if task.observation == "channel":
        magnitude = float(np.sqrt(strongest.max()))
        entries = np.full((antennas.sum(), sum(scenario.station_antennas)), magnitude)
        return {"channel_real": (-magnitude, entries), "channel_imag": (-magnitude, entries)}

    # No eigenvalue exceeds the energy of the user's whole channel.
    energy = antennas * (strongest @ scenario.station_antennas)
    nats = antennas * np.log1p(derived.total_powers(scenario)[1:, None] * energy / antennas) + _SLACK
    rate = (0.0, nats * derived.loads_per_nat(scenario))
    if task.multi_user:
        log_eigenvalue = np.tile(np.log1p(energy).repeat(antennas) + _SLACK, (stations, 1))
        return {"log_eigenvalue": (0.0, log_eigenvalue), "tdma_rate": rate}
    low, high = np.log(antennas[0] * np.array([weakest, strongest.max()]))
    rate = (0.0, rate[1][:, 0])
    return {"rate": rate, "log_gain": (low, np.full(stations, high)), "gain_rate": rate}


def _entry_power_range(scenario: Scenario) -> tuple[float, Floats]:
    """The least |h|^2 of any entry of H, and the most on each link (users, stations)."""
    gains = derived.mean_gains(scenario)
    weakest, strongest = gains.min(), STRONGEST_FADE * gains
    if scenario.channels is not None:
        strongest[:] = _RECORDING_HEADROOM * scenario.channels.peak_power / scenario.noise_power
    elif derived.is_mobile(scenario):
        extremes_m = np.array([abs(walking_area(scenario)[1]), REFERENCE_DISTANCE_M])
        weakest, nearest = path_gain(extremes_m, scenario.path_loss_exponent, scenario.unit_gain_distance_m)
        strongest = np.maximum(strongest, STRONGEST_FADE * nearest)
    return WEAKEST_FADE * max(weakest, _FAINTEST_GAIN), strongest


class PaperObserver(Observer):
    def __init__(self, task: Task, simulator: PaperSimulator) -> None:
        # The paper's fading cannot leave the bounds. The other models can, about once in 1e12 frames.
        super().__init__(task, layout_of(task), simulator, clips=derived.has_memory(task.paper))
        self._simulator, self._users = simulator, len(task.scenario.load_kbps)
        self._raw, self._multi_user = task.observation == "channel", task.multi_user

    def _radio_calls(self, result: Floats32, first: int, end: int) -> Iterator[Call]:
        frames = self._simulator.frames
        if self._raw:
            yield bind(_write_channel, first, end, frames, self._simulator.network.station_columns, self._users, result)
        elif self._multi_user:
            yield bind(_write_multi_user, first, end, frames, self._users, result)
        else:
            yield bind(_write_single_user, first, end, frames, self._users, result)


@lane_kernel
def _write_single_user(first: int, end: int, frames: Frames, start: int, result: Floats32) -> None:
    stations = frames.order.shape[1]
    for block in range(first, end):
        for place in range(stations):
            log_gain = log(pick(frames.gain[block, 0], frames.order[block, place]))
            write_column(result, block, start + place, frames.solo_rate[block, place, 0])
            write_column(result, block, start + stations + place, log_gain)
            write_column(result, block, start + 2 * stations + place, frames.gain_rate[block, place])


@lane_kernel
def _write_multi_user(first: int, end: int, frames: Frames, start: int, result: Floats32) -> None:
    (_, stations, rows), users = frames.stream_gain.shape, frames.solo_rate.shape[2]
    rates_start = start + stations * rows
    for block in range(first, end):
        for place in range(stations):
            for row in range(rows):
                write_column(result, block, start + place * rows + row, log1p(frames.stream_gain[block, place, row]))
            for user in range(users):
                write_column(result, block, rates_start + place * users + user, frames.solo_rate[block, place, user])


@lane_kernel
def _write_channel(first: int, end: int, frames: Frames, station_columns: Ints, start: int, result: Floats32) -> None:
    """H with its stations' columns in the order of the ranking."""
    _, rows, columns = frames.channel.shape
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        block, lane = divmod(copy, WIDTH)
        target = start
        for row in range(rows):
            for place in range(frames.order.shape[1]):
                station = np.int64(get_lane(frames.order[block, place], lane))
                for column in range(station_columns[station], station_columns[station + 1]):
                    result[copy, target] = get_lane(frames.channel[block, row, column].real, lane)
                    result[copy, target + rows * columns] = get_lane(frames.channel[block, row, column].imag, lane)
                    target += 1
