"""Read observations from the simulator."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.compiled.jit import Call, bind, lane_kernel, writable
from dmimo_gym.compiled.lanes import WIDTH, get_lane, log, log1p, pick, write_column
from dmimo_gym.envs.observations.layout import deadlines, observation_fields, observation_range
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.tasks import Task
from dmimo_gym.simulator.cell_free.simulator import CellFreeSimulator
from dmimo_gym.simulator.core import Reader, Simulator, run_calls
from dmimo_gym.simulator.paper.simulator import PaperSimulator
from dmimo_gym.simulator.paper.state import Frames


class Observer(ABC):
    """Writes the queues' fields. A subclass adds those of its radio."""

    def __init__(self, task: Task, simulator: Simulator, clips: bool) -> None:
        self._low, self._high = observation_range(task)
        self._shape, self._traffic, self._clips = (simulator.copies, len(self._low)), simulator.traffic, clips
        self._starts = {name: field.start for name, field in observation_fields(task).items()}
        self._deadlines, self._blocks = deadlines(task.scenario), len(simulator.key)

    def prepare(self) -> tuple[Floats32, Reader]:
        """A new array of shape (copies, size), and the function with which the simulator fills it."""
        result = np.empty(self._shape, np.float32)
        return result, partial(self._calls, result)

    def observe(self) -> Floats32:
        """The frames as they stand."""
        result, read = self.prepare()
        run_calls(read(0, self._blocks))
        return result

    @abstractmethod
    def _radio_calls(self, result: Floats32, first: int, end: int) -> Iterator[Call]: ...

    def _calls(self, result: Floats32, first: int, end: int) -> Iterator[Call]:
        queues = self._traffic.queues
        yield bind(_write_backlogs, first, end, queues.backlog, queues.bound, self._starts["backlog"], result)
        yield from self._radio_calls(result, first, end)
        if self._traffic.has_packets:
            yield bind(
                _write_ages,
                first,
                end,
                self._traffic.packets.waiting,
                queues.bound,
                self._deadlines,
                self._starts["age"],
                result,
            )
        if self._clips:
            yield bind(_clip, first, end, self._low, self._high, result)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))


class PaperObserver(Observer):
    def __init__(self, task: Task, simulator: PaperSimulator) -> None:
        # The paper's fading cannot leave the bounds. The other models can, about once in 1e12 frames.
        super().__init__(task, simulator, clips=derived.has_memory(task.paper))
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


class CellFreeObserver(Observer):
    def __init__(self, task: Task, simulator: CellFreeSimulator) -> None:
        super().__init__(task, simulator, clips=True)
        self._simulator, self._longest_wake = simulator, float(max(*derived.wake_frames(task.cell_free), 1))

    def _radio_calls(self, result: Floats32, first: int, end: int) -> Iterator[Call]:
        stations = self._simulator.stations
        yield bind(
            _write_stations,
            first,
            end,
            self._simulator.layouts.log_snr,
            stations.mode,
            stations.waking,
            self._longest_wake,
            result,
        )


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
def _write_backlogs(first: int, end: int, backlog: Floats, bound: Floats, start: int, result: Floats32) -> None:
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        for user in range(len(bound)):
            result[copy, start + user] = backlog[copy, user] / bound[user]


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
