"""The scenario of the paper's environments, and the paper's two settings."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import special

from dmimo_gym.arrays import Floats
from dmimo_gym.checks import NO_PATH_DB, invalid
from dmimo_gym.core import kinds
from dmimo_gym.core.options import option
from dmimo_gym.core.replayed import Recording, Trace
from dmimo_gym.core.scenario import (
    BaseScenario,
    Table,
    arrivals_option,
    delay_option,
    frame_option,
    load_option,
    packet_option,
    target_option,
)
from dmimo_gym.paper.links import GivenGains, PathLoss, RecordedLinks, check_level, placeholder_sites
from dmimo_gym.readers.formats.arrays import is_matlab
from dmimo_gym.readers.gains import Gains

_LIGHT_M_PER_S = 299_792_458.0
_KMH_PER_M_PER_S = 3.6
_SINGLE_USER_STATIONS = ((37.96, -21.56), (-7.83, 13.33), (25.50, -22.49), (17.98, 25.00), (-26.34, 11.62))
_MULTI_USER_STATIONS = (
    (35.77, 22.69),
    (13.06, -37.45),
    (27.15, -26.33),
    (-40.28, -0.14),
    (-32.86, -28.65),
    (-5.10, 29.98),
)


@dataclass(frozen=True, kw_only=True)
class Scenario(BaseScenario):
    """Where the stations and users are, what the users ask for, and how the radio behaves.

    The fields are the environments' options (docs/options.md), and the defaults are the paper's
    single-user setting. An option of each user or station takes one value or one for each, and reads
    back as a tuple. Attributes that are not options are internal.

        Scenario(load_kbps=800)
        Scenario.multi_user(station_antennas=4).replace(load_kbps=[200, 300, 400])
    """

    family, described_as = "paper", "the paper's environments, such as DMIMO-MultiUser-v0"
    single_env, vector_env = "dmimo_gym.paper.env:DistributedMimoEnv", "dmimo_gym.paper.env:DistributedMimoVectorEnv"
    observations = ("features", "channel")
    cost, cost_ci, cost_text = "usage", "usage_ci", "usage {:.3f}"

    stations: Table = option(
        _SINGLE_USER_STATIONS, kinds.POSITIONS, "The stations' positions, or a file of them.", unit="m"
    )
    users: Table = option(((4.0, -11.0),), kinds.POSITIONS, "The users' positions, or a file of them.", unit="m")
    station_antennas: tuple[int, ...] = option(2, kinds.whole_number(1, 256), "A station's antennas.", each="station")
    user_antennas: tuple[int, ...] = option(2, kinds.whole_number(1, 64), "A user's antennas.", each="user")
    load_kbps: tuple[float, ...] = load_option(1000.0)
    delay_ms: tuple[float, ...] = delay_option(50.0)
    violation_prob: tuple[float, ...] = target_option(1e-4)
    p_ref: float = option(4.0, kinds.number(1e-12, 1e15), "The power of one station, in multiples of the noise.")
    kappa: float = option(
        2.4,
        kinds.number(0.0, 1e15),
        "The power that each further station adds: L stations share p_ref + kappa (L - 1).",
    )
    frame_ms: float = frame_option(10.0)
    bandwidth_hz: float = option(1e5, kinds.number(1.0, 1e12), "The bandwidth.", unit="Hz")
    path_loss_exponent: float = option(
        3.0,
        kinds.number(0.1, 10.0),
        "Beyond 1 m, a link's mean gain is (unit_gain_distance_m / distance) to this power.",
    )
    unit_gain_distance_m: float = option(
        50.0, kinds.number(1e-3, 1e6), "The distance at which the mean gain is 0 dB.", unit="m"
    )
    ranking: str | None = option(
        None,
        kinds.choice("incremental", "priority", "gain", "random", "none"),
        "The order of the stations in observations and actions. "
        "By default, incremental for one user and priority for several.",
        example="incremental",
    )
    delay_weight: float | None = option(
        None,
        kinds.number(0.0, 1e12),
        "The weight of the delay penalty in the reward. By default, half the number of stations.",
        example=2.5,
    )
    doppler_hz: tuple[float, ...] | None = option(
        None,
        kinds.number(0.0, 1e6),
        "The Doppler shift, which gives the fading memory.",
        unit="Hz",
        each="user",
        example=5.56,
    )
    fading: str = option(
        "gauss-markov",
        kinds.choice("gauss-markov", "clarke"),
        "How fading with memory decorrelates: as J0 at a lag of one frame "
        "and exponentially from there, or as J0 over 25 lags.",
    )
    packet_bytes: tuple[float, ...] | None = packet_option(None)
    arrivals: Trace | None = arrivals_option()
    speed_kmh: tuple[float, ...] | None = option(
        None,
        kinds.number(0.0, 1000.0),
        "Users walk between random waypoints at this speed.",
        unit="km/h",
        each="user",
        example=3,
    )
    carrier_ghz: float = option(
        2.0, kinds.number(1e-3, 1e4), "With speed_kmh it sets the Doppler shift, unless that is given.", unit="GHz"
    )
    gain_db: Table | None = option(
        None,
        kinds.GAINS,
        "Mean gains in place of path loss, with one row a user and one column a station.",
        unit="dB",
        example=[[3.0, 7.5, 9.0, 3.0, 3.5]],
    )
    channels: Recording | None = option(
        None, kinds.RECORDING, "Recorded channels to replay, in place of path loss and fading.", example="channels.npy"
    )
    noise_power: float = option(
        1.0, kinds.number(1e-40, 1e40), "The noise for gain_db or channels, in the units of p_ref."
    )

    if TYPE_CHECKING:  # The constructor takes more forms than the fields hold.

        def __init__(self, **options: Any) -> None: ...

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

    @property
    def _links(self) -> PathLoss | GivenGains | RecordedLinks:
        if self.channels is not None:
            return RecordedLinks(self.channels, self.user_antennas, self.station_antennas, self.noise_power)
        if self.gain_db is not None:
            return GivenGains(self.gain_db, self.noise_power)
        return PathLoss(self.users, self.stations, self.path_loss_exponent, self.unit_gain_distance_m)

    def _check(self) -> None:
        self._check_demand()
        if self.fading == "clarke" and self.doppler_hz is None and not any(self.speed_kmh or ()):
            raise invalid("fading", self.fading, "it needs a Doppler shift, from doppler_hz or speed_kmh")
        if isinstance(links := self._links, PathLoss):
            if self.noise_power != 1:
                allowed = "it scales gain_db or channels; with path loss, set unit_gain_distance_m"
                raise invalid("noise_power", self.noise_power, allowed)
            links.check(self.speed_kmh)
            return
        name = "gain_db" if self.channels is None else self.channels.name
        if any(self.speed_kmh or ()):
            allowed = f"moving users need path loss, which {name} replaces; pass speed_kmh=None"
            raise invalid("speed_kmh", self.speed_kmh, allowed)
        for other in ("gain_db", "doppler_hz") if self.channels else ():
            if (value := getattr(self, other)) is not None:
                raise invalid(
                    other, value, f"a recording in channels brings its own gains and fading; pass {other}=None"
                )
        links.check_shape(len(self.users), len(self.stations))
        check_level(name, links, self.p_ref + self.kappa * (len(self.stations) - 1))

    def _gains_db(self, gains: Gains, options: dict[str, Any]) -> Floats:
        noise_db = 10 * np.log10(self._value_after("noise_power", options)) if gains.is_over_noise else 0.0
        return np.asarray(np.maximum(gains.matrix_db + noise_db, NO_PATH_DB))

    def _implied_by(self, options: dict[str, Any]) -> dict[str, Any]:
        """The numbers of sites and antennas that new gains or a new recording bring. Converts both in `options`."""
        implied: dict[str, Any] = {}
        counts: dict[str, int] = {}
        if options.get("gain_db") is not None:
            matrix = options["gain_db"] = kinds.GAINS.check("gain_db", options["gain_db"])
            counts = {"users": len(matrix), "stations": len(matrix[0])}
        if options.get("channels") is not None:
            recording = kinds.RECORDING.check("channels", options["channels"])
            if is_matlab(recording.source) and len(recording.shape) == 3 and _has_one_antenna(options):
                recording = recording.with_shape((*recording.shape, 1, 1)) if recording.shape[2] > 1 else recording
            options["channels"], shape = recording, recording.shape
            # A file that does not tell sites from antennas is shared out between the sites that are given.
            for kind, axis in (("user", 1), ("station", 3)) if len(shape) == 5 else ():
                if shape[axis] > 1 or np.shape(options.get(f"{kind}s", [[0, 0]]))[:1] == (1,):
                    counts[f"{kind}s"], implied[f"{kind}_antennas"] = shape[axis : axis + 2]
        changed = {kind: count for kind, count in counts.items() if count != len(getattr(self, kind))}
        return implied | {kind: placeholder_sites(kind, count) for kind, count in changed.items()}

    # What follows from the options.

    @property
    def resolved_ranking(self) -> str:
        return self.ranking or ("incremental" if len(self.users) == 1 else "priority")

    @property
    def resolved_delay_weight(self) -> float:
        return len(self.stations) / 2 if self.delay_weight is None else self.delay_weight

    @property
    def resolved_options(self) -> dict[str, Any]:
        return {"ranking": self.resolved_ranking}

    @property
    def recording(self) -> Recording | None:
        return self.channels

    @property
    def mean_gains(self) -> Floats:
        """The mean power of each link's channel entries over the noise, shape (users, stations)."""
        return self._links.mean_gains()

    @property
    def link_snr_db(self) -> Floats:
        return np.asarray(10 * np.log10(np.maximum(self.p_ref * self.mean_gains, 1e-40)))

    @property
    def total_powers(self) -> Floats:
        """The power that L stations share, for L = 0 to K (Eq. 3)."""
        return np.append(0.0, self.p_ref + self.kappa * np.arange(len(self.stations)))

    @property
    def speeds_m_per_s(self) -> Floats:
        return np.asarray(np.array(self.speed_kmh or (0.0,) * len(self.users)) / _KMH_PER_M_PER_S)

    @property
    def is_mobile(self) -> bool:
        return bool(self.speeds_m_per_s.any())

    @property
    def doppler_cycles(self) -> Floats:
        """Each user's Doppler shift times the frame. It is NaN for one with the paper's independent frames."""
        if self.doppler_hz is not None:
            return np.asarray(np.array(self.doppler_hz) * self.frame_ms / 1000)
        doppler_hz = self.speeds_m_per_s * self.carrier_ghz * 1e9 / _LIGHT_M_PER_S
        return np.where(doppler_hz > 0, doppler_hz * self.frame_ms / 1000, np.nan)

    @property
    def fading_correlations(self) -> Floats:
        """Jakes' correlation J0(2 pi x Doppler x frame) between one frame's fading and the next, for each user."""
        return np.asarray(np.nan_to_num(special.j0(2 * np.pi * self.doppler_cycles)))

    @property
    def channel_memory_frames(self) -> float:
        """How long a bad channel lasts: a fade, or a metre of the slowest walk. It is 1 for independent frames."""
        recording, speeds = self.channels, self.speeds_m_per_s
        correlation = np.abs(self.fading_correlations).max() if recording is None else recording.correlation
        fade = 1 / (1 - correlation**2) if correlation < 1 else math.inf
        if self.fading == "clarke" and fade < math.inf:  # Its correlation falls with the square of the lag.
            fade = max(2 * math.sqrt(fade), 2.0)
        return float(np.max(1000 / (speeds[speeds > 0] * self.frame_ms), initial=fade))

    @property
    def has_memory(self) -> bool:
        """Whether the paper's assumptions of independent frames and constant arrivals are gone."""
        is_plain_fading = self.channels is None and not self.fading_correlations.any() and not self.is_mobile
        return not is_plain_fading or self.has_packets


def _has_one_antenna(options: dict[str, Any]) -> bool:
    return np.size(options.get("stations", ())) == 2 and np.ravel(options.get("station_antennas", 0)).tolist() == [1]
