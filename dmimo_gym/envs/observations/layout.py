"""The fields of the observation, and their bounds."""

import numpy as np
from gymnasium import spaces

from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.radio.fading import STRONGEST_FADE, WEAKEST_FADE
from dmimo_gym.radio.path_loss import REFERENCE_DISTANCE_M, path_gain
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.scenario.tasks import AnyScenario, Task
from dmimo_gym.simulator.cell_free.layouts import MOST_LOG_SNR
from dmimo_gym.simulator.paper.build import walking_area
from dmimo_gym.traffic.packets import most_packets
from dmimo_gym.traffic.queue import DROP_BOUNDS, TOLERANCE_FRAMES

# Covers rounding, and keeps the bounds apart where a signal is too weak to register.
_SLACK = 1e-9
_MOST_DEADLINES = 8
# The part of a long recording that was not sampled may be stronger than the sample.
_RECORDING_HEADROOM = 1000.0
_FAINTEST_GAIN = 1e-30
# No legal scenario reaches it. It is finite, because Gymnasium's checker warns of infinite bounds.
_FIXED_BOUND = 1e30
_SIGNED_FIELDS = {"log_gain", "channel_real", "channel_imag"}


def observation_fields(task: Task) -> dict[str, slice]:
    fields, start = {}, 0
    for name, (_, high) in _field_bounds(task).items():
        fields[name] = slice(start, start + high.size)
        start += high.size
    return fields


def field_shapes(task: Task) -> dict[str, tuple[int, ...]]:
    return {name: high.shape for name, (_, high) in _field_bounds(task).items()}


def observation_space(task: Task) -> spaces.Box:
    low, high = observation_range(task)
    if task.observation_bounds == "fixed":
        fields = observation_fields(task)
        low, high = np.zeros_like(low), np.full_like(high, _FIXED_BOUND)
        for name in fields.keys() & _SIGNED_FIELDS:
            low[fields[name]] = -_FIXED_BOUND
    return spaces.Box(low, high, dtype=np.float32)


def observation_range(task: Task) -> tuple[Floats32, Floats32]:
    """The least and the most that each entry can be in this scenario."""
    bounds = _field_bounds(task).values()
    low = np.concatenate([np.full(high.size, low) for low, high in bounds], dtype=np.float32)
    return low, np.concatenate([high.ravel() for _, high in bounds], dtype=np.float32)


def deadlines(scenario: AnyScenario) -> Ints:
    """For each entry of the field `due`, how many frames after the next its data may still wait. Shape (U, entries)."""
    last = np.floor(derived.delay_frames(scenario) + TOLERANCE_FRAMES)
    entries = int(min(last.max() + 1, _MOST_DEADLINES))
    return np.asarray(np.floor(last[:, None] * np.arange(entries) / (entries - 1) + TOLERANCE_FRAMES), np.int64)


def _field_bounds(task: Task) -> dict[str, tuple[float, Floats]]:
    """Each field's lower bound, and the upper bound of each of its entries in the field's own shape."""
    scenario = task.scenario
    bounds = derived.delay_frames(scenario)
    if not derived.has_packets(scenario):
        return {"backlog": (0.0, np.full(len(bounds), DROP_BOUNDS))} | _channel_bounds(task)
    most_queued = _most_queued(scenario)
    backlog, due = (
        {"backlog": (0.0, most_queued / bounds)},
        most_queued[:, None].repeat(deadlines(scenario).shape[1], axis=1),
    )
    ages = {"age": (0.0, np.full(len(bounds), DROP_BOUNDS)), "due": (0.0, due)}
    if not task.is_cell_free:
        return backlog | _channel_bounds(task) | ages
    count = len(scenario.station_antennas)
    stations = {
        "log_snr": np.full((count, len(bounds)), MOST_LOG_SNR),
        "mode": np.ones((count, 3)),
        "waking": np.ones(count),
    }
    return {name: (0.0, high) for name, high in stations.items()} | backlog | ages


def _most_queued(scenario: AnyScenario) -> Floats:
    """In frames of the load: all that can arrive before the oldest of it is dropped."""
    frames = DROP_BOUNDS * derived.delay_frames(scenario) + 1
    if scenario.arrivals is not None:
        windows = zip(derived.trace_rows(scenario), np.ceil(frames).astype(int).tolist(), strict=True)
        return np.array([(1 + 1e-6) * derived.window_sums(row, length).max() for row, length in windows])
    mean = derived.packets_per_frame(scenario)
    return np.asarray(most_packets(mean * frames) / mean)


def _channel_bounds(task: Task) -> dict[str, tuple[float, Floats]]:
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
