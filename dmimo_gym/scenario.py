"""A frozen, validated description of a network, and the paper's two presets."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dmimo_gym import validation
from dmimo_gym.arrays import Floats
from dmimo_gym.radio.path_loss import path_gain

RANKINGS = ("incremental", "priority", "gain", "random", "none")

MAX_ANTENNAS = 256
MAX_USER_ANTENNAS = 64
MIN_DISTANCE_M = 1e-3
# Within these mean gains, no product in the kernels overflows or underflows.
GAIN_RANGE_DB = (-300.0, 200.0)

_RADIO_RANGES = {
    "p_ref": (1e-12, 1e15),
    "kappa": (0.0, 1e15),
    "frame_ms": (1e-3, 1e6),
    "bandwidth_hz": (1.0, 1e12),
    "path_loss_exponent": (0.1, 10.0),
    "unit_gain_distance_m": (1e-3, 1e6),
}
# For each option that takes one value or one for each: whose it is, and the check of one value.
_PER_SITE: dict[str, tuple[str, Any]] = {
    "station_antennas": ("station", partial(validation.whole_number, low=1, high=MAX_ANTENNAS)),
    "user_antennas": ("user", partial(validation.whole_number, low=1, high=MAX_USER_ANTENNAS)),
    "load_kbps": ("user", partial(validation.number, low=1e-6, high=1e12)),
    "delay_ms": ("user", partial(validation.number, low=1e-3, high=1e9)),
    "violation_prob": ("user", validation.probability),
}

Positions = tuple[tuple[float, float], ...]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Where the stations and users are, what the users ask for, and how the radio behaves.

    The fields are the environments' options (docs/environments.md), and the defaults are the paper's
    single-user setting. An option of each user or station takes one value or one for each, and reads
    back as a tuple.

        Scenario(load_kbps=800)
        Scenario.multi_user(station_antennas=4).replace(load_kbps=[200, 300, 400])
    """

    stations: Positions = ((37.96, -21.56), (-7.83, 13.33), (25.50, -22.49), (17.98, 25.00), (-26.34, 11.62))
    users: Positions = ((4.0, -11.0),)
    station_antennas: tuple[int, ...] = 2  # type: ignore[assignment]
    user_antennas: tuple[int, ...] = 2  # type: ignore[assignment]
    load_kbps: tuple[float, ...] = 1000.0  # type: ignore[assignment]
    delay_ms: tuple[float, ...] = 50.0  # type: ignore[assignment]
    violation_prob: tuple[float, ...] = 1e-4  # type: ignore[assignment]
    p_ref: float = 4.0
    kappa: float = 2.4
    frame_ms: float = 10.0
    bandwidth_hz: float = 1e5
    path_loss_exponent: float = 3.0
    unit_gain_distance_m: float = 50.0
    ranking: str | None = None
    delay_weight: float | None = None

    if TYPE_CHECKING:  # The constructor takes more forms than the fields hold.

        def __init__(self, **options: Any) -> None: ...

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)
        store("stations", validation.positions("stations", self.stations))
        store("users", validation.positions("users", self.users))
        for name, (owner, check) in _PER_SITE.items():
            count = len(getattr(self, f"{owner}s"))
            store(name, validation.one_or_each(name, getattr(self, name), count, owner, check))
        for name, (low, high) in _RADIO_RANGES.items():
            store(name, validation.number(name, getattr(self, name), low, high))
        if self.ranking is not None:
            validation.choice("ranking", self.ranking, RANKINGS)
        if self.delay_weight is not None:
            store("delay_weight", validation.number("delay_weight", self.delay_weight, 0.0, 1e12))
        if min(self.delay_ms) < self.frame_ms:
            allowed = f"the bound must be at least one frame (frame_ms={self.frame_ms:g})"
            raise validation.invalid("delay_ms", min(self.delay_ms), allowed)
        _check_links(self)

    @classmethod
    def single_user(cls, **options: Any) -> Self:
        """The setting of the paper's Fig. 5a and 6, with `options` changed."""
        return cls().replace(**options)

    @classmethod
    def multi_user(cls, **options: Any) -> Self:
        """The setting of the paper's Fig. 5b and 8, with `options` changed."""
        return cls(
            stations=((35.77, 22.69), (13.06, -37.45), (27.15, -26.33), (-40.28, -0.14), (-32.86, -28.65), (-5.10, 29.98)),
            users=((-11, 0), (3, 5), (2, -12)),
            station_antennas=6,
            load_kbps=400,
            delay_ms=(50, 50, 40),
            kappa=1.2,
        ).replace(**options)

    def replace(self, **options: Any) -> Self:
        """A copy with `options` changed.

        If the number of stations or users changes, each of their options that is not given takes its
        first entry for all of them.
        """
        validation.known_options(options, OPTIONS)
        counts = {
            "station": len(validation.positions("stations", options.get("stations", self.stations))),
            "user": len(validation.positions("users", options.get("users", self.users))),
        }
        for name, (owner, _) in _PER_SITE.items():
            if len(getattr(self, name)) != counts[owner]:
                options.setdefault(name, getattr(self, name)[0])
        return dataclasses.replace(self, **options)


OPTIONS: Sequence[str] = tuple(field.name for field in dataclasses.fields(Scenario))


def ranking_of(scenario: Scenario) -> str:
    return scenario.ranking or ("incremental" if len(scenario.users) == 1 else "priority")


def delay_weight_of(scenario: Scenario) -> float:
    return len(scenario.stations) / 2 if scenario.delay_weight is None else scenario.delay_weight


def distances_m(scenario: Scenario) -> Floats:
    """Shape (users, stations)."""
    offsets = np.array(scenario.users)[:, None] - np.array(scenario.stations)
    return np.asarray(np.linalg.norm(offsets, axis=-1))


def mean_gains(scenario: Scenario) -> Floats:
    """The variance of each link's channel entries, shape (users, stations)."""
    return path_gain(distances_m(scenario), scenario.path_loss_exponent, scenario.unit_gain_distance_m)


def total_powers(scenario: Scenario) -> Floats:
    """The power that L stations share, for L = 0 to K (Eq. 3)."""
    return np.append(0.0, scenario.p_ref + scenario.kappa * np.arange(len(scenario.stations)))


def delay_frames(scenario: Scenario) -> Floats:
    return np.array(scenario.delay_ms) / scenario.frame_ms


def loads_per_nat(scenario: Scenario) -> Floats:
    """The multiple of each user's load that one nat per second and hertz carries."""
    return scenario.bandwidth_hz / (np.array(scenario.load_kbps) * 1000 * math.log(2))


def qos_exponents(scenario: Scenario) -> Floats:
    """The decay rate that each queue's tail needs, per frame of backlog: theta x C in Eq. 8."""
    return np.asarray(-np.log(scenario.violation_prob) / delay_frames(scenario))


def _check_links(scenario: Scenario) -> None:
    distances = distances_m(scenario)
    user, station = np.unravel_index(distances.argmin(), distances.shape)
    if distances[user, station] < MIN_DISTANCE_M:
        allowed = f"it is on top of stations[{station}]; keep users at least {MIN_DISTANCE_M:g} m from every station"
        raise validation.invalid(f"users[{user}]", scenario.users[user], allowed)
    gains_db = 10 * np.log10(mean_gains(scenario))
    low, high = GAIN_RANGE_DB
    for user, station in np.argwhere((gains_db < low) | (gains_db > high)):
        allowed = (
            f"its mean gain from stations[{station}] is {gains_db[user, station]:.0f} dB, outside {low:g} to "
            f"{high:g} dB; check the positions, path_loss_exponent and unit_gain_distance_m"
        )
        raise validation.invalid(f"users[{user}]", scenario.users[user], allowed)
