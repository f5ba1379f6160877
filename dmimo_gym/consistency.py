"""The checks of a scenario that concern several options at once."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dmimo_gym import units
from dmimo_gym.radio.path_loss import REFERENCE_DISTANCE_M, path_gain
from dmimo_gym.validation import invalid

if TYPE_CHECKING:
    from dmimo_gym.scenario import Scenario

MIN_DISTANCE_M = 1e-3
# Within these mean gains, no product in the kernels overflows or underflows.
GAIN_RANGE_DB = (-300.0, 200.0)
# A best link under this signal-to-noise ratio is taken for a missing `noise_power`.
WEAKEST_PLAUSIBLE_DB = -40.0
MAX_PACKET_BOUND_FRAMES = 1000
PACKETS_PER_FRAME = (1e-6, 1e8)


def check(scenario: Scenario) -> None:
    if min(scenario.delay_ms) < scenario.frame_ms:
        raise invalid(
            "delay_ms",
            min(scenario.delay_ms),
            f"the bound must be at least one frame (frame_ms={scenario.frame_ms:g})",
        )
    if scenario.packet_bytes is not None:
        _check_packets(scenario)
    if units.has_path_loss(scenario):
        _check_geometry(scenario)
    else:
        _check_given_channel(scenario)


def _check_packets(scenario: Scenario) -> None:
    if units.delay_frames(scenario).max() > MAX_PACKET_BOUND_FRAMES:
        raise invalid(
            "delay_ms",
            max(scenario.delay_ms),
            f"with packet_bytes, the bound is at most {MAX_PACKET_BOUND_FRAMES} frames",
        )
    low, high = PACKETS_PER_FRAME
    for count in units.packets_per_frame(scenario):
        if not low <= count <= high:
            raise invalid(
                "packet_bytes",
                scenario.packet_bytes,
                f"it gives {count:g} packets a frame, outside {low:g} to {high:g}",
            )


def _check_geometry(scenario: Scenario) -> None:
    if scenario.noise_power != 1:
        raise invalid(
            "noise_power",
            scenario.noise_power,
            "it scales gain_db or channels; with path loss, set unit_gain_distance_m",
        )
    distances = units.distances_m(scenario)
    user, station = np.unravel_index(distances.argmin(), distances.shape)
    if distances[user, station] < MIN_DISTANCE_M:
        allowed = f"it is on top of stations[{station}]; keep users at least {MIN_DISTANCE_M:g} m from every station"
        raise invalid(f"users[{user}]", scenario.users[user], allowed)
    gains_db, (low, high) = 10 * np.log10(units.mean_gains(scenario)), GAIN_RANGE_DB
    advice = f"outside {low:g} to {high:g} dB; check the positions, path_loss_exponent and unit_gain_distance_m"
    for user, station in np.argwhere((gains_db < low) | (gains_db > high)):
        allowed = f"its mean gain from stations[{station}] is {gains_db[user, station]:.0f} dB, {advice}"
        raise invalid(f"users[{user}]", scenario.users[user], allowed)
    nearest = path_gain(np.array(REFERENCE_DISTANCE_M), scenario.path_loss_exponent, scenario.unit_gain_distance_m)
    if units.is_mobile(scenario) and (nearest_db := 10 * np.log10(nearest)) > high:
        raise invalid(
            "speed_kmh",
            scenario.speed_kmh,
            f"a user who passes a station would meet {nearest_db:.0f} dB, {advice}",
        )


def _check_given_channel(scenario: Scenario) -> None:
    name = "gain_db" if scenario.channels is None else scenario.channels.name
    if units.is_mobile(scenario):
        raise invalid(
            "speed_kmh",
            scenario.speed_kmh,
            f"moving users need path loss, which {name} replaces; pass speed_kmh=None",
        )
    users, stations = len(scenario.users), len(scenario.stations)
    if scenario.channels is not None:
        _check_recording(scenario, scenario.channels.shape, name)
    elif (shape := np.array(scenario.gain_db).shape) != (users, stations):
        raise ValueError(f"gain_db: expected the shape {(users, stations)}, users by stations, and found {shape}.")
    with np.errstate(divide="ignore"):
        best_db = 10 * np.log10(units.mean_gains(scenario).max())
    ratio_db = best_db + 10 * np.log10(units.total_powers(scenario)[-1])
    if (ratio_db < WEAKEST_PLAUSIBLE_DB and scenario.noise_power == 1) or not GAIN_RANGE_DB[
        0
    ] <= best_db <= GAIN_RANGE_DB[1]:
        raise ValueError(
            f"{name}: with noise_power={scenario.noise_power:g}, the best link has "
            f"a signal-to-noise ratio of {ratio_db:.0f} dB. "
            "Set noise_power to the noise in the units of p_ref, such as 4e-16 (watts) for thermal noise in 100 kHz."
        )


def _check_recording(scenario: Scenario, shape: tuple[int, ...], name: str) -> None:
    for option in ("gain_db", "doppler_hz"):
        if (value := getattr(scenario, option)) is not None:
            raise invalid(option, value, f"a recording in channels brings its own gains and fading; pass {option}=None")
    user_antennas, station_antennas = scenario.user_antennas, scenario.station_antennas
    expected: list[tuple[int, ...]] = [(sum(user_antennas), sum(station_antennas))]
    if len(set(user_antennas)) == len(set(station_antennas)) == 1:
        expected.append((len(user_antennas), user_antennas[0], len(station_antennas), station_antennas[0]))
    if shape[1:] not in expected:
        shapes = " or ".join(f"(frames, {', '.join(map(str, each))})" for each in expected)
        raise ValueError(
            f"{name}: expected the shape {shapes} for these users, stations and antennas, and found {shape}."
        )
