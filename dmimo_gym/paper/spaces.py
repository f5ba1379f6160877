"""The actions and observations of the paper's environments."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.checks import invalid
from dmimo_gym.compiled.jit import lane_kernel
from dmimo_gym.compiled.lanes import log, log1p, pick, write_column
from dmimo_gym.compiled.vector_types import WIDTH, get_lane
from dmimo_gym.core.calls import Calls
from dmimo_gym.core.queues import Traffic
from dmimo_gym.core.seeding import STRONGEST_FADE, WEAKEST_FADE
from dmimo_gym.core.spaces import ActionDecoder, Bounds, ObservationLayout, QueueObserver, queue_bounds, to_box
from dmimo_gym.core.task import Task
from dmimo_gym.paper.links import REFERENCE_DISTANCE_M, path_gain
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.state import Control, Frames, Network, walking_area

_ROUNDING = 1e-6
# Covers rounding, and keeps the bounds apart where a signal is too weak to register.
_SLACK = 1e-9
# The part of a long recording that was not sampled may be stronger than the sample.
_RECORDING_HEADROOM = 1000.0
_FAINTEST_GAIN = 1e-30


def action_space(task: Task) -> spaces.Space[Any]:
    stations, users = task.scenario.station_count, task.scenario.user_count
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


class Decoder(ActionDecoder):
    def __init__(self, task: Task, batch_shape: tuple[int, ...]) -> None:
        super().__init__(space := action_space(task), batch_shape)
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
        for rank in range(stations):
            duty[copy, rank] = min(max(0.5 * (actions[copy, rank] + 1.0), 0.0), 1.0)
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
        for rank in range(duty.shape[1]):
            duty[copy, rank] = rank < active
    return True


def to_control(
    sizes: tuple[int, int], stations: Any, access: Any, shares: Any, rows: int | None = None
) -> tuple[Control, bool]:
    """The control with a row for each decision, and whether any argument was a batch.

    `sizes` are the numbers of stations and users, and `rows` is the size of a batch that goes with these.
    """
    count, users = sizes
    duty = _numbers("stations", stations, count, "booleans, or duties from 0 to 1", 1.0)
    share = np.ones(users) if shares is None else _numbers("shares", shares, users, "numbers from 0", 1e300)
    diagonalise = np.asarray({"bd": True, "tdma": False}.get(access.lower()) if isinstance(access, str) else access)
    if diagonalise.dtype != np.bool_ or diagonalise.ndim > 1:
        raise invalid("access", access, "it must be 'bd', 'tdma', or one boolean a row that is true for 'bd'")
    given = {"stations": duty, "access": diagonalise[..., None], "shares": share}
    lengths = {name: len(array) for name, array in given.items() if array.ndim == 2}
    lengths |= {} if rows is None else {"channel": rows}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The batches differ in their number of rows: {lengths}.")
    total = (share @ np.ones(users))[..., None]
    share = np.where(total > 0, share / np.maximum(total, 1e-300), 1 / users)
    rows = max(lengths.values(), default=1)
    parts = (duty, diagonalise[..., None], share)
    return Control._make(np.broadcast_to(part, (rows, part.shape[-1])).copy() for part in parts), bool(lengths)


def to_choices(control: Control, multi_user: bool) -> Ints:
    """The discrete actions. They can only turn on the top of the ranking, for the whole frame."""
    active, users = np.rint(control.duty.sum(axis=1)).astype(np.int64), control.share.shape[1]
    if not np.allclose(control.duty, np.arange(control.duty.shape[1]) < active[:, None], rtol=0, atol=_ROUNDING):
        raise ValueError("A discrete action turns on the first L stations for the whole frame, and no other choice.")
    if not multi_user:
        return np.asarray(active)
    diagonalise, favourite = control.diagonalise[:, 0], control.share.argmax(axis=1)
    if np.any((active > 0) & (np.abs(control.share.max(axis=1) - np.where(diagonalise, 1 / users, 1)) > _ROUNDING)):
        raise ValueError("A discrete action takes equal shares with access='bd', or one user's share with 'tdma'.")
    return np.where(active > 0, 1 + (active - 1) * (users + 1) + np.where(diagonalise, 0, 1 + favourite), 0)


def _numbers(name: str, value: Any, count: int, allowed: str, most: float) -> NDArray[np.float64]:
    array = np.asarray(value)
    if array.ndim not in (1, 2) or array.shape[-1] != count:
        raise ValueError(f"{name} has the shape {array.shape}. It must be ({count},) or (n, {count}), of {allowed}.")
    if (
        array.dtype.kind not in "biuf"
        or not -_ROUNDING <= float(array.min(initial=0)) <= float(array.max(initial=0)) <= most + _ROUNDING
    ):
        raise invalid(name, value, f"it must hold {allowed}")
    return array.astype(np.float64).clip(0.0, most)


def observation_layout(task: Task) -> ObservationLayout:
    queues = queue_bounds(task.scenario)
    return ObservationLayout.of({"backlog": queues["backlog"]} | _channel_bounds(task) | queues)


def _channel_bounds(task: Task) -> Bounds:
    scenario = task.scenario_as(Scenario)
    stations, antennas = scenario.station_count, np.array(scenario.user_antennas)
    weakest, strongest = _entry_power_range(scenario)
    if task.observation == "channel":
        magnitude = float(np.sqrt(strongest.max()))
        entries = np.full((antennas.sum(), sum(scenario.station_antennas)), magnitude)
        return {"channel_real": (-magnitude, entries), "channel_imag": (-magnitude, entries)}

    # No eigenvalue exceeds the energy of the user's whole channel.
    energy = antennas * (strongest @ scenario.station_antennas)
    nats = antennas * np.log1p(scenario.total_powers[1:, None] * energy / antennas) + _SLACK
    rate = (0.0, nats * scenario.loads_per_nat)
    if task.multi_user:
        log_eigenvalue = np.tile(np.log1p(energy).repeat(antennas) + _SLACK, (stations, 1))
        return {"log_eigenvalue": (0.0, log_eigenvalue), "tdma_rate": rate}
    low, high = np.log(antennas[0] * np.array([weakest, strongest.max()]))
    rate = (0.0, rate[1][:, 0])
    return {"rate": rate, "log_gain": (low, np.full(stations, high)), "gain_rate": rate}


def _entry_power_range(scenario: Scenario) -> tuple[float, Floats]:
    """The least |h|^2 of any entry of H, and the most on each link (users, stations)."""
    gains = scenario.mean_gains
    weakest, strongest = gains.min(), STRONGEST_FADE * gains
    if scenario.channels is not None:
        strongest[:] = _RECORDING_HEADROOM * scenario.channels.peak_power / scenario.noise_power
    elif scenario.is_mobile:
        extremes_m = np.array([abs(walking_area(scenario)[1]), REFERENCE_DISTANCE_M])
        weakest, nearest = path_gain(extremes_m, scenario.path_loss_exponent, scenario.unit_gain_distance_m)
        strongest = np.maximum(strongest, STRONGEST_FADE * nearest)
    return WEAKEST_FADE * max(weakest, _FAINTEST_GAIN), strongest


class PaperObserver(QueueObserver):
    def __init__(self, task: Task) -> None:
        super().__init__(task.scenario, observation_layout(task))
        self._users = task.scenario.user_count
        self._shows_channel = task.observation == "channel"
        self._multi_user = task.multi_user
        # The paper's fading cannot leave the bounds. The other models can, about once in 1e12 frames.
        self._clips = task.scenario_as(Scenario).has_memory

    def write(self, calls: Calls, network: Network, frames: Frames, traffic: Traffic) -> None:
        if (result := calls.observations) is None:
            return
        self._write_queues(calls, traffic, result)
        if self._shows_channel:
            calls.kernel(_write_channel, frames, network.station_columns, self._users, result)
        elif self._multi_user:
            calls.kernel(_write_multi_user, frames, self._users, result)
        else:
            calls.kernel(_write_single_user, frames, self._users, result)
        if self._clips:
            self._clip_to_the_space(calls, result)


@lane_kernel
def _write_single_user(first: int, end: int, frames: Frames, start: int, result: Floats32) -> None:
    stations = frames.order.shape[1]
    for block in range(first, end):
        for rank in range(stations):
            log_gain = log(pick(frames.gain[block, 0], frames.order[block, rank]))
            write_column(result, block, start + rank, frames.solo_rate[block, rank, 0])
            write_column(result, block, start + stations + rank, log_gain)
            write_column(result, block, start + 2 * stations + rank, frames.gain_rate[block, rank])


@lane_kernel
def _write_multi_user(first: int, end: int, frames: Frames, start: int, result: Floats32) -> None:
    (_, stations, rows), users = frames.stream_gain.shape, frames.solo_rate.shape[2]
    rates_start = start + stations * rows
    for block in range(first, end):
        for rank in range(stations):
            for row in range(rows):
                write_column(result, block, start + rank * rows + row, log1p(frames.stream_gain[block, rank, row]))
            for user in range(users):
                write_column(result, block, rates_start + rank * users + user, frames.solo_rate[block, rank, user])


@lane_kernel
def _write_channel(first: int, end: int, frames: Frames, station_columns: Ints, start: int, result: Floats32) -> None:
    """H with its stations' columns in the order of the ranking."""
    _, rows, columns = frames.channel.shape
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        block, lane = divmod(copy, WIDTH)
        target = start
        for row in range(rows):
            for rank in range(frames.order.shape[1]):
                station = np.int64(get_lane(frames.order[block, rank], lane))
                for column in range(station_columns[station], station_columns[station + 1]):
                    result[copy, target] = get_lane(frames.channel[block, row, column].real, lane)
                    result[copy, target + rows * columns] = get_lane(frames.channel[block, row, column].imag, lane)
                    target += 1
