"""The features behind `GraphObservation`. docs/libraries.md lists them.

Trained networks depend on every one, so a change here needs a wrapper of another name.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.state import Mode
from dmimo_gym.compiled.jit import inline, lane_kernel, subroutine, writable
from dmimo_gym.compiled.lanes import (
    LaneArray,
    Lanes,
    exp,
    lane_zeros,
    log,
    log1p,
    maximum,
    minimum,
    read_column,
    write_column,
)
from dmimo_gym.compiled.vector_types import WIDTH, floats, where
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.policies import as_batch

_STATION_FEATURES, _USER_FEATURES, _LINK_FEATURES = 7, 19, 3
_DEADLINES = 8  # As many as an observation has at most.
_LOG_SNR_UNIT, _LIMIT = 4.0, 50.0
_LEAST_NATS = 0.05  # It is added to every rate, so that the features of a user with no station stay finite.
_USUAL_BOUND_FRAMES, _USUAL_TARGET, _USUAL_ANTENNAS = 4, 1e-3, 4
_SIGNAL, _AWAKE, _READY, _WORTH_AWAKE, _WORTH_READY = range(5)  # What is kept of each station on the way.


class _Network(NamedTuple):
    """The scenario's constants, and where each field starts in an observation. One that it lacks starts at -1."""

    antennas: Floats  # (K,)
    load_nats: Floats  # (U,) a frame
    needs: Floats  # (U, 3)
    due: Ints  # (U, 8) columns
    log_snr: int
    mode: int
    waking: int
    age: int
    present: int
    activity: int


class GraphFeatures:
    """They come from the observation and the scenario's constants, and their number is the same for any network."""

    def __init__(self, task: Task) -> None:
        scenario, layout = task.scenario_as(CellFreeScenario), task.observation_layout
        stations, users = scenario.station_count, scenario.user_count
        load_nats, bounds = 1 / scenario.loads_per_nat, np.maximum(scenario.delay_frames, 1) / _USUAL_BOUND_FRAMES
        needs = np.log1p(load_nats), np.log10(bounds), np.log10(np.divide(scenario.violation_prob, _USUAL_TARGET))
        due = np.arange(len(layout.low))[layout.fields["due"]].reshape(users, -1)
        due = due.take(np.linspace(0, due.shape[1] - 1, _DEADLINES).round().astype(np.int64), axis=1)
        starts = (layout.fields.get(name, slice(-1, 0)).start for name in _Network._fields[4:])
        antennas = np.array(scenario.station_antennas, np.float64)
        self._network = _Network._make([antennas, load_nats, np.column_stack(needs), due, *starts])
        self._task_space = task.observation_space
        self._shapes = {
            "stations": (stations, _STATION_FEATURES),
            "users": (users, _USER_FEATURES),
            "links": (stations, users, _LINK_FEATURES),
        }

    def space(self) -> spaces.Dict:
        return spaces.Dict({name: spaces.Box(-_LIMIT, _LIMIT, shape) for name, shape in self._shapes.items()})

    def __call__(self, observations: Any) -> dict[str, Floats32]:
        """Of one observation, or of a batch."""
        rows = np.require(as_batch(observations, self._task_space, "GraphObservation"), requirements=["C", "W"])
        parts = {name: np.empty((len(rows), math.prod(shape)), np.float32) for name, shape in self._shapes.items()}
        _write_graphs(self._network, rows, lane_zeros((len(self._network.antennas), _WORTH_READY + 1)), *parts.values())
        return {name: parts[name].reshape(np.shape(observations)[:-1] + shape) for name, shape in self._shapes.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))


@lane_kernel
def _write_graphs(
    network: _Network, rows: Floats32, kept: LaneArray, stations: Floats32, users: Floats32, links: Floats32
) -> None:
    for block in range((len(rows) + WIDTH - 1) // WIDTH):
        for station in range(len(kept)):
            kept[station, _AWAKE] = 1.0 - read_column(rows, block, network.mode + 3 * station + Mode.DEEP_SLEEP.value)
            kept[station, _READY] = read_column(rows, block, network.mode + 3 * station + Mode.READY.value)
            kept[station, _WORTH_AWAKE] = kept[station, _WORTH_READY] = floats(0.0)
        for user in range(len(network.load_nats)):
            _write_user(network, rows, block, user, kept, users, links)
        for station in range(len(kept)):
            first = station * _STATION_FEATURES
            for mode in range(3):
                write_column(stations, block, first + mode, read_column(rows, block, network.mode + 3 * station + mode))
            write_column(stations, block, first + 3, read_column(rows, block, network.waking + station))
            write_column(stations, block, first + 4, log(floats(network.antennas[station] / _USUAL_ANTENNAS)))
            write_column(stations, block, first + 5, log1p(kept[station, _WORTH_AWAKE]))
            write_column(stations, block, first + 6, log1p(kept[station, _WORTH_READY]))


@subroutine
def _write_user(
    network: _Network, rows: Floats32, block: int, user: int, kept: LaneArray, users: Floats32, links: Floats32
) -> None:
    """With its links, whose worth is added to their stations' in `kept`."""
    count, first = len(network.load_nats), user * _USER_FEATURES
    present = read_column(rows, block, network.present + user) if network.present >= 0 else floats(1.0)
    due_now = read_column(rows, block, network.due[user, 0]) * network.load_nats[user]
    waiting = read_column(rows, block, network.due[user, -1]) * network.load_nats[user]
    has_data = where(waiting > 0.0, floats(1.0), floats(0.0))

    awake = ready = floats(0.0)  # The summed SNR from the stations that are so.
    for station in range(len(kept)):
        log_snr = present * read_column(rows, block, network.log_snr + station * count + user)
        write_column(links, block, (station * count + user) * _LINK_FEATURES, log_snr / _LOG_SNR_UNIT)
        kept[station, _SIGNAL] = signal = (exp(log_snr) - 1.0) * network.antennas[station]
        awake += signal * kept[station, _AWAKE]
        ready += signal * kept[station, _READY]
    awake_nats, ready_nats = _LEAST_NATS + log1p(awake), _LEAST_NATS + log1p(ready)
    for station in range(len(kept)):
        link = (station * count + user) * _LINK_FEATURES
        to_awake = _added(kept[station, _SIGNAL], kept[station, _AWAKE], awake, awake_nats)
        to_ready = _added(kept[station, _SIGNAL], kept[station, _READY], ready, ready_nats)
        write_column(links, block, link + 1, to_awake)
        write_column(links, block, link + 2, to_ready)
        kept[station, _WORTH_AWAKE] += to_awake
        kept[station, _WORTH_READY] += to_ready * has_data

    write_column(users, block, first, present)
    write_column(users, block, first + 1, has_data)
    write_column(users, block, first + 2, read_column(rows, block, network.age + user))
    for entry in range(_DEADLINES):
        due = read_column(rows, block, network.due[user, entry]) * network.load_nats[user]
        write_column(users, block, first + 3 + entry, minimum(log1p(due), _LIMIT))
    write_column(users, block, first + 11, awake_nats / _LOG_SNR_UNIT)
    write_column(users, block, first + 12, ready_nats / _LOG_SNR_UNIT)
    write_column(users, block, first + 13, minimum(log1p(due_now / ready_nats), _LIMIT))
    write_column(users, block, first + 14, minimum(log1p(waiting / awake_nats), _LIMIT))
    for entry in range(3):
        write_column(users, block, first + 15 + entry, floats(network.needs[user, entry]))
    activity = read_column(rows, block, network.activity) if network.activity >= 0 else floats(1.0)
    write_column(users, block, first + 18, activity)


@inline
def _added(signal: Lanes, is_member: Lanes, total: Lanes, nats: Lanes) -> Lanes:
    """What a station adds to the logarithm of a user's rate from a set of stations, or would add if it joined them."""
    sign = 1.0 - 2.0 * is_member
    changed = _LEAST_NATS + log1p(maximum(total + sign * signal, 0.0))
    return sign * log(changed / nats)
