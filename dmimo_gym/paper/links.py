"""The links' mean gains, from one of three sources: path loss (Section VI), a given matrix, or a recording."""

from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.checks import invalid
from dmimo_gym.core.replayed import Recording
from dmimo_gym.core.scenario import Table, check_gains_shape, distances_m

REFERENCE_DISTANCE_M = 1.0
MIN_DISTANCE_M = 1e-3
# Within these mean gains, no product in the kernels overflows or underflows.
GAIN_RANGE_DB = (-300.0, 200.0)
# A best link under this signal-to-noise ratio is taken for a missing `noise_power`.
WEAKEST_PLAUSIBLE_DB = -40.0
# Where gains or a recording bring sites that have no positions, they are drawn on circles of these radii.
_PLACEHOLDER_RADII_M = {"stations": 40.0, "users": 15.0}


def path_gain(distance_m: Floats, exponent: float, unit_gain_distance_m: float) -> Floats:
    """(unit_gain_distance / d)^exponent beyond 1 m, and rising as in free space within it."""
    far = np.maximum(distance_m, REFERENCE_DISTANCE_M)
    near = np.minimum(distance_m, REFERENCE_DISTANCE_M)
    return np.asarray((unit_gain_distance_m / far) ** exponent * (REFERENCE_DISTANCE_M / near) ** 2)


def reach_m(power: Floats, exponent: float, unit_gain_distance_m: float) -> Floats:
    """The distance at which power x mean gain falls to 1."""
    at_reference = power * (unit_gain_distance_m / REFERENCE_DISTANCE_M) ** exponent
    return np.asarray(REFERENCE_DISTANCE_M * at_reference ** np.where(at_reference > 1, 1 / exponent, 1 / 2))


class PathLoss(NamedTuple):
    users: Table
    stations: Table
    exponent: float
    unit_gain_distance_m: float

    def mean_gains(self) -> Floats:
        return path_gain(distances_m(self.users, self.stations), self.exponent, self.unit_gain_distance_m)

    def check(self, speed_kmh: tuple[float, ...] | None) -> None:
        distances = distances_m(self.users, self.stations)
        user, station = np.unravel_index(distances.argmin(), distances.shape)
        if distances[user, station] < MIN_DISTANCE_M:
            allowed = (
                f"it is on top of stations[{station}]; keep users at least {MIN_DISTANCE_M:g} m from every station"
            )
            raise invalid(f"users[{user}]", self.users[user], allowed)
        gains_db, (low, high) = 10 * np.log10(self.mean_gains()), GAIN_RANGE_DB
        advice = f"outside {low:g} to {high:g} dB; check the positions, path_loss_exponent and unit_gain_distance_m"
        for user, station in np.argwhere((gains_db < low) | (gains_db > high)):
            allowed = f"its mean gain from stations[{station}] is {gains_db[user, station]:.0f} dB, {advice}"
            raise invalid(f"users[{user}]", self.users[user], allowed)
        nearest = path_gain(np.array(REFERENCE_DISTANCE_M), self.exponent, self.unit_gain_distance_m)
        if any(speed_kmh or ()) and (nearest_db := 10 * np.log10(nearest)) > high:
            raise invalid(
                "speed_kmh", speed_kmh, f"a user who passes a station would meet {nearest_db:.0f} dB, {advice}"
            )


class GivenGains(NamedTuple):
    gain_db: Table
    noise_power: float

    def mean_gains(self) -> Floats:
        return np.asarray(10 ** (np.array(self.gain_db) / 10) / self.noise_power)

    def check_shape(self, users: int, stations: int) -> None:
        check_gains_shape(self.gain_db, users, stations)


class RecordedLinks(NamedTuple):
    recording: Recording
    user_antennas: tuple[int, ...]
    station_antennas: tuple[int, ...]
    noise_power: float

    def mean_gains(self) -> Floats:
        by_user = np.add.reduceat(self.recording.mean_power, np.cumsum((0, *self.user_antennas[:-1])))
        by_link = np.add.reduceat(by_user, np.cumsum((0, *self.station_antennas[:-1])), axis=1)
        return np.asarray(by_link / np.outer(self.user_antennas, self.station_antennas) / self.noise_power)

    def check_shape(self, users: int, stations: int) -> None:
        expected: list[tuple[int, ...]] = [(sum(self.user_antennas), sum(self.station_antennas))]
        if len(set(self.user_antennas)) == len(set(self.station_antennas)) == 1:
            expected.append((users, self.user_antennas[0], stations, self.station_antennas[0]))
        shape = self.recording.shape
        is_grouped = len(shape) == 5 and all(
            (count, size) == (1, sum(antennas)) or antennas == (size,) * count
            for count, size, antennas in ((*shape[1:3], self.user_antennas), (*shape[3:], self.station_antennas))
        )
        if shape[1:] != expected[0] and not is_grouped:
            shapes = " or ".join(f"(frames, {', '.join(map(str, each))})" for each in expected)
            raise ValueError(
                f"{self.recording.name}: expected the shape {shapes} for these users, stations and antennas, "
                f"and found {shape}. If its axes are others, name them with "
                f"{self.recording.source.hint(axes='frame,user,station')}."
            )


def placeholder_sites(kind: str, count: int) -> Floats:
    angles = 2 * np.pi * np.arange(count) / count
    return np.asarray(_PLACEHOLDER_RADII_M[kind] * np.stack([np.cos(angles), np.sin(angles)], axis=1))


def check_level(name: str, links: GivenGains | RecordedLinks, most_power: float) -> None:
    """Refuse gains that can only be in other units than the noise."""
    with np.errstate(divide="ignore"):
        best_db = 10 * np.log10(links.mean_gains().max())
    ratio_db, (low, high) = best_db + 10 * np.log10(most_power), GAIN_RANGE_DB
    if (ratio_db < WEAKEST_PLAUSIBLE_DB and links.noise_power == 1) or not low <= best_db <= high:
        raise ValueError(
            f"{name}: with noise_power={links.noise_power:g}, the best link has "
            f"a signal-to-noise ratio of {ratio_db:.0f} dB. "
            "Set noise_power to the noise in the units of p_ref, such as 4e-16 (watts) for thermal noise in 100 kHz."
        )
