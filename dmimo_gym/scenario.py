"""A frozen, validated description of a network, and the paper's two presets."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dmimo_gym import consistency, validation
from dmimo_gym.radio.recording import Recording
from dmimo_gym.readers.scenario_file import is_path, read_scenario_file, read_site_files
from dmimo_gym.readers.sites import read_sites

RANKINGS = ("incremental", "priority", "gain", "random", "none")

MAX_STATION_ANTENNAS = 256
MAX_USER_ANTENNAS = 64

_RANGES = {
    "p_ref": (1e-12, 1e15),
    "kappa": (0.0, 1e15),
    "frame_ms": (1e-3, 1e6),
    "bandwidth_hz": (1.0, 1e12),
    "path_loss_exponent": (0.1, 10.0),
    "unit_gain_distance_m": (1e-3, 1e6),
    "delay_weight": (0.0, 1e12),
    "carrier_ghz": (1e-3, 1e4),
    "noise_power": (1e-40, 1e40),
}
# For each option that takes one value or one for each: whose it is, and the check of one value.
_PER_SITE: dict[str, tuple[str, Any]] = {
    "station_antennas": ("station", partial(validation.whole_number, low=1, high=MAX_STATION_ANTENNAS)),
    "user_antennas": ("user", partial(validation.whole_number, low=1, high=MAX_USER_ANTENNAS)),
    "load_kbps": ("user", partial(validation.number, low=1e-6, high=1e12)),
    "delay_ms": ("user", partial(validation.number, low=1e-3, high=1e9)),
    "violation_prob": ("user", validation.probability),
    "doppler_hz": ("user", partial(validation.number, low=0.0, high=1e6)),
    "packet_bytes": ("user", partial(validation.number, low=1.0, high=1e9)),
    "speed_kmh": ("user", partial(validation.number, low=0.0, high=1000.0)),
}
_MAY_BE_NONE = ("ranking", "delay_weight", "doppler_hz", "packet_bytes", "speed_kmh", "gain_db", "channels")
_MULTI_USER_STATIONS = (
    (35.77, 22.69),
    (13.06, -37.45),
    (27.15, -26.33),
    (-40.28, -0.14),
    (-32.86, -28.65),
    (-5.10, 29.98),
)
# Where `gain_db` or `channels` brings sites that have no positions, they are drawn on circles of these radii.
_PLACEHOLDER_RADII_M = {"stations": 40.0, "users": 15.0}

Table = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Where the stations and users are, what the users ask for, and how the radio behaves.

    The fields are the environments' options (docs/environments.md), and the defaults are the paper's
    single-user setting. An option of each user or station takes one value or one for each, and reads
    back as a tuple.

        Scenario(load_kbps=800)
        Scenario.multi_user(station_antennas=4).replace(load_kbps=[200, 300, 400])
    """

    stations: Table = ((37.96, -21.56), (-7.83, 13.33), (25.50, -22.49), (17.98, 25.00), (-26.34, 11.62))
    users: Table = ((4.0, -11.0),)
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
    doppler_hz: tuple[float, ...] | None = None
    packet_bytes: tuple[float, ...] | None = None
    speed_kmh: tuple[float, ...] | None = None
    carrier_ghz: float = 2.0
    gain_db: Table | None = None
    channels: Recording | None = None
    noise_power: float = 1.0

    if TYPE_CHECKING:  # The constructor takes more forms than the fields hold.

        def __init__(self, **options: Any) -> None: ...

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)
        store("stations", validation.positions("stations", self.stations))
        store("users", validation.positions("users", self.users))
        for name in OPTIONS:
            value = getattr(self, name)
            if value is None and name in _MAY_BE_NONE:
                continue
            if name in _PER_SITE:
                owner, check = _PER_SITE[name]
                store(name, validation.one_or_each(name, value, len(getattr(self, f"{owner}s")), owner, check))
            elif name in _RANGES:
                store(name, validation.number(name, value, *_RANGES[name]))
            elif name == "ranking":
                validation.choice(name, value, RANKINGS)
            elif name == "gain_db":
                store(name, validation.gain_matrix(value))
            elif name == "channels" and not isinstance(value, Recording):
                store(name, Recording(value))
        consistency.check(self)

    @classmethod
    def single_user(cls, **options: Any) -> Self:
        """The setting of the paper's Fig. 5a and 6, with `options` changed."""
        return cls().replace(**options)

    @classmethod
    def multi_user(cls, **options: Any) -> Self:
        """The setting of the paper's Fig. 5b and 8, with `options` changed."""
        users = ((-11, 0), (3, 5), (2, -12))
        preset = cls(
            stations=_MULTI_USER_STATIONS,
            users=users,
            station_antennas=6,
            load_kbps=400,
            delay_ms=(50, 50, 40),
            kappa=1.2,
        )
        return preset.replace(**options)

    def replace(self, scenario: str | os.PathLike[str] | None = None, **options: Any) -> Self:
        """A copy with the options of the TOML file `scenario` applied, and then `options`.

        `stations`, `users`, `gain_db` and `channels` may name files. If the number of stations or users
        changes, each of their options that is not given takes its first entry for all of them.
        """
        validation.known_options(options, OPTIONS)
        if scenario is None:
            return self._with(read_site_files(options))
        stored = read_scenario_file(Path(scenario).expanduser(), OPTIONS)
        try:
            # The columns of a site file in `options` override the scenario file, as that file itself does.
            merged = stored | options
            for kind in ("stations", "users"):
                for column in (
                    read_sites(Path(options[kind]).expanduser(), kind).options if is_path(options.get(kind)) else ()
                ):
                    if column not in options:
                        merged.pop(column, None)
            return self._with(read_site_files(merged))
        except ValueError as error:
            raise ValueError(f"{scenario}: {error}") from None

    def _with(self, options: dict[str, Any]) -> Self:
        options = _implied_by_channel(self, options) | options
        counts = {
            owner: len(validation.positions(f"{owner}s", options.get(f"{owner}s", getattr(self, f"{owner}s"))))
            for owner in ("station", "user")
        }
        for name, (owner, _) in _PER_SITE.items():
            if (values := getattr(self, name)) is not None and len(values) != counts[owner]:
                options.setdefault(name, values[0])
        return dataclasses.replace(self, **options)


OPTIONS: Sequence[str] = tuple(field.name for field in dataclasses.fields(Scenario))


def _implied_by_channel(scenario: Scenario, options: dict[str, Any]) -> dict[str, Any]:
    """The numbers of sites and antennas that new gains or a new recording bring. Converts both in `options`."""
    implied: dict[str, Any] = {}
    counts: dict[str, int] = {}
    if options.get("gain_db") is not None:
        matrix = options["gain_db"] = validation.gain_matrix(options["gain_db"])
        counts = {"users": len(matrix), "stations": len(matrix[0])}
    if options.get("channels") is not None:
        if not isinstance(options["channels"], Recording):
            options["channels"] = Recording(options["channels"])
        if len(shape := options["channels"].shape) == 5:
            counts = {"users": shape[1], "stations": shape[3]}
            implied = {"user_antennas": shape[2], "station_antennas": shape[4]}
    for kind, count in counts.items():
        if count != len(getattr(scenario, kind)):
            angles = 2 * np.pi * np.arange(count) / count
            implied[kind] = _PLACEHOLDER_RADII_M[kind] * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return implied
