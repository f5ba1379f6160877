"""The fields of the observation, and their bounds."""

import numpy as np
from gymnasium import spaces

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.radio.fading import STRONGEST_FADE, WEAKEST_FADE
from dmimo_gym.radio.path_loss import REFERENCE_DISTANCE_M, path_gain
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.scenario.tasks import Task
from dmimo_gym.simulator.build import walking_area
from dmimo_gym.traffic.packets import most_packets
from dmimo_gym.traffic.queue import DROP_BOUNDS, TOLERANCE_FRAMES

# Covers rounding, and keeps the bounds apart where a signal is too weak to register.
_SLACK = 1e-9
_MOST_DEADLINES = 8
# The part of a long recording that was not sampled may be stronger than the sample.
_RECORDING_HEADROOM = 1000.0
_FAINTEST_GAIN = 1e-30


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


def deadlines(scenario: Scenario) -> Ints:
    """For each entry of the field `due`, how many frames after the next its data may still wait. Shape (U, entries)."""
    last = np.floor(derived.delay_frames(scenario) + TOLERANCE_FRAMES)
    entries = int(min(last.max() + 1, _MOST_DEADLINES))
    return np.asarray(np.floor(last[:, None] * np.arange(entries) / (entries - 1) + TOLERANCE_FRAMES), np.int64)


def _field_bounds(task: Task) -> dict[str, tuple[float, Floats]]:
    """Each field's lower bound, and the upper bound of each of its entries."""
    scenario = task.scenario
    bounds = derived.delay_frames(scenario)
    if scenario.packet_bytes is None:
        return {"backlog": (0.0, np.full(len(bounds), DROP_BOUNDS))} | _channel_bounds(task)
    mean = derived.packets_per_frame(scenario)
    most_queued = most_packets(mean * (DROP_BOUNDS * bounds + 1)) / mean
    due = most_queued.repeat(deadlines(scenario).shape[1])
    ages = {"age": (0.0, np.full(len(bounds), DROP_BOUNDS)), "due": (0.0, due)}
    return {"backlog": (0.0, most_queued / bounds)} | _channel_bounds(task) | ages


def _channel_bounds(task: Task) -> dict[str, tuple[float, Floats]]:
    scenario = task.scenario
    stations, antennas = len(scenario.stations), np.array(scenario.user_antennas)
    weakest, strongest = _entry_power_range(scenario)
    if task.observation == "channel":
        magnitude = float(np.sqrt(strongest.max()))
        entries = np.full(antennas.sum() * sum(scenario.station_antennas), magnitude)
        return {"channel_real": (-magnitude, entries), "channel_imag": (-magnitude, entries)}

    # No eigenvalue exceeds the energy of the user's whole channel.
    energy = antennas * (strongest @ scenario.station_antennas)
    nats = antennas * np.log1p(derived.total_powers(scenario)[1:, None] * energy / antennas) + _SLACK
    rate = (0.0, nats * derived.loads_per_nat(scenario))
    if task.multi_user:
        log_eigenvalue = np.tile(np.log1p(energy).repeat(antennas) + _SLACK, stations)
        return {"log_eigenvalue": (0.0, log_eigenvalue), "tdma_rate": rate}
    low, high = np.log(antennas[0] * np.array([weakest, strongest.max()]))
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
