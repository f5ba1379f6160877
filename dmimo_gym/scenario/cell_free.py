"""The scenario of the cell-free environment."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.checks import NO_PATH_DB, invalid, one_or_each
from dmimo_gym.options import kinds
from dmimo_gym.options.declaration import option
from dmimo_gym.options.own_stage import OwnStage
from dmimo_gym.options.replayed.trace import Trace
from dmimo_gym.options.replayed.trajectories import Trajectories
from dmimo_gym.readers.formats.source import DoubtfulInputWarning
from dmimo_gym.readers.gains import Gains
from dmimo_gym.scenario import crowd, demand
from dmimo_gym.scenario.base import BaseScenario, count_of
from dmimo_gym.scenario.links import GivenGains, Table

# Each user's pilot takes one of these.
SYMBOLS_PER_BLOCK = 200
_THERMAL_NOISE_DBM_PER_HZ = -174.0
# No real link loses so little. Gains above it are most likely already divided by the noise.
_IMPLAUSIBLE_GAIN_DB = -40.0
_OVER_NOISE = 'For gains over the noise, give gain_db={"file": gains, "unit": "over_noise_db"}.'
_SITES = "A number of {0}, which are placed anew at each reset, uniformly in the square; or their positions, or a file."

Stage = str | OwnStage


@dataclass(frozen=True, kw_only=True)
class CellFreeScenario(BaseScenario):
    """A cell-free network with sleeping stations: its sites, traffic, radio and power model.

    The fields are the options of `DMIMO-CellFree-v0` (docs/options.md). An option of each user or station
    takes one value or one for each, and reads back as a tuple.

        CellFreeScenario(stations=24, users=12, load_kbps=8000)
    """

    _home = "DMIMO-CellFree-v0"

    stations: int | Table = option(16, kinds.COUNT_OR_POSITIONS, _SITES.format("stations"), unit="m")
    users: int | Table = option(8, kinds.COUNT_OR_POSITIONS, _SITES.format("users"), unit="m")
    area_m: float = option(
        500.0,
        kinds.number(1.0, 1e5),
        "The side of the square. It is centred on any sites that have positions.",
        unit="m",
    )
    station_antennas: tuple[int, ...] = option(
        4, kinds.whole_number(1, 256), "A station's antennas. A user has one.", each="station"
    )
    height_m: float = option(10.0, kinds.number(0.1, 1e4), "The stations' height above the users.", unit="m")
    shadowing_db: float = option(
        4.0,
        kinds.number(0.0, 20.0),
        "The standard deviation of the shadowing, which is drawn anew at each reset.",
        unit="dB",
    )
    gain_db: Table | None = option(
        None,
        kinds.GAINS,
        "Mean gains in place of positions, path loss and shadowing, with one row a user and one column a station.",
        unit="dB",
        example=[[-90, -105], [-110, -95]],
    )
    bandwidth_hz: float = option(20e6, kinds.number(1e3, 1e11), "The bandwidth.", unit="Hz")
    noise_figure_db: float = option(
        7.0, kinds.number(0.0, 50.0), "The noise is -174 dBm/Hz + 10 log10(bandwidth) + this.", unit="dB"
    )
    transmit_mw: float = option(
        200.0, kinds.number(1e-3, 1e6), "Each station's limit on its transmit power.", unit="mW"
    )
    pilot_mw: float = option(100.0, kinds.number(1e-3, 1e6), "Each user's pilot power.", unit="mW")
    frame_ms: float = demand.frame_option(10.0)
    load_kbps: tuple[float, ...] = demand.load_option(16_000.0)
    packet_bytes: tuple[float, ...] | None = demand.packet_option(50_000.0)
    arrivals: Trace | None = demand.arrivals_option()
    delay_ms: tuple[float, ...] = demand.delay_option(40.0)
    violation_prob: tuple[float, ...] = demand.target_option(1e-3)
    mode_power_w: tuple[float, ...] = option(
        (0.1, 2.5, 5.5, 14.5),
        kinds.numbers(4, 0.0, 1e6),
        "What a station draws in deep sleep, in light sleep, when ready and when transmitting.",
        unit="W",
    )
    load_power_w: float = option(
        13.5,
        kinds.number(0.0, 1e6),
        "What a station draws on top at its transmit limit, and in proportion below it.",
        unit="W",
    )
    wake_ms: tuple[float, ...] = option(
        (50.0, 6.0), kinds.numbers(2, 0.0, 1e6), "How long a wake-up takes, from deep and from light sleep.", unit="ms"
    )
    wake_energy_j: tuple[float, ...] = option(
        (0.1, 0.009), kinds.numbers(2, 0.0, 1e6), "The energy of a wake-up, from deep and from light sleep.", unit="J"
    )
    delay_weight: float = option(10.0, kinds.number(0.0, 1e12), "What the reward charges for each user in violation.")

    placement: Stage = option("uniform", kinds.stage("uniform"), "The stage that places stations and users at a reset.")
    path_loss: Stage = option(
        "microcell",
        kinds.stage("microcell", "umi"),
        "The stage that gives each link's loss. umi has its own shadowing.",
    )
    carrier_ghz: float = option(3.5, kinds.number(0.5, 100.0), "The carrier, for the umi path loss.", unit="GHz")
    traffic: Stage | tuple[str, ...] = option(
        "poisson",
        kinds.stage_or_each("poisson", "video"),
        "The stage that brings each frame's data. It also takes a built-in's name for each user.",
    )
    fading: Stage = option("rayleigh", kinds.stage("rayleigh"), "The stage that draws each frame's fading.")
    precoder: Stage = option("mmse", kinds.stage("mmse", "zf", "mr", "local-mmse"), "The stage that forms the beams.")
    power_control: Stage = option(
        "fractional", kinds.stage("fractional", "equal"), "The stage that shares the power between the users."
    )
    link: Stage = option("shannon", kinds.stage("shannon", "nr"), "The stage that turns an SINR into a rate.")
    power_model: Stage = option("tr38864", kinds.stage("tr38864"), "The stage that gives what each station draws.")
    pilots: int | None = option(
        None,
        kinds.whole_number(1, SYMBOLS_PER_BLOCK - 1),
        "The number of pilots, by default one for each user. With fewer, users share them.",
        example=4,
    )
    clusters: str | int = option(
        "all",
        kinds.choice_or_count("all", "per-pilot"),
        "The stations that may serve a user: all, its N strongest, or by the cell-free book's rule for each pilot.",
    )
    subbands: int = option(
        1, kinds.whole_number(1, 275), "Equal parts of the band, each with its own fading and beams."
    )
    micro_sleep: bool = option(
        False, kinds.SWITCH, "Whether the stations fall silent within a frame, once the served users' queues are empty."
    )
    control: tuple[str, ...] = option(
        ("mode",),
        kinds.some_of("mode", "power", "cluster"),
        "What a policy decides: the stations' modes, the users' powers, their clusters, or several of these.",
    )
    speed_kmh: tuple[float, ...] | None = option(
        None,
        kinds.number(0.0, 1000.0),
        "Users move between random waypoints in the square at this speed.",
        unit="km/h",
        each="user",
        example=3,
    )
    stay_s: float | None = option(
        None,
        kinds.number(1e-3, 1e6),
        "Users come and go, and stay so long on average. users is then the number of places.",
        unit="s",
        example=5,
    )
    activity: float | tuple[Any, ...] = option(
        0.5,
        kinds.ACTIVITY,
        "With stay_s, the share of the places that are taken: one number, or values evenly spaced over a day.",
    )
    hour: float | None = option(
        None,
        kinds.number(0.0, 24.0),
        "The hour of the day. By default each episode draws one, and keeps it.",
        example=22,
    )
    gains_known: str = option(
        "all", kinds.choice("all", "awake"), "With awake, users measure only the stations that are out of deep sleep."
    )
    trajectories: Trajectories | None = option(
        None,
        kinds.TRAJECTORIES,
        "A file of users' positions over time, in place of speed_kmh and stay_s. users is the number of places.",
        example="tracks.csv",
    )

    if TYPE_CHECKING:  # The constructor takes more forms than the fields hold.

        def __init__(self, **options: Any) -> None: ...

    @property
    def _packet_sources(self) -> tuple[str, ...]:
        if isinstance(self.traffic, tuple):
            return self.traffic
        return (self.traffic if isinstance(self.traffic, str) else "own",) * len(self.load_kbps)

    def _check(self) -> None:
        self._check_traffic()
        crowd.check(self)
        demand.check_demand(self)
        if not demand.has_packets(self):
            raise invalid(
                "packet_bytes", None, "the cell-free environment needs packets; give their size, or a trace in arrivals"
            )
        if self.mode_power_w[-1] + self.load_power_w == 0:
            raise invalid("mode_power_w", self.mode_power_w, "a transmitting station must draw some power")
        if isinstance(self.clusters, int) and self.clusters > count_of(self.stations):
            raise invalid("clusters", self.clusters, f"there are only {count_of(self.stations)} stations")
        if self.clusters != "all" and "cluster" in self.control:
            allowed = "with 'cluster' in control, the policy chooses them; leave out one of the two"
            raise invalid("clusters", self.clusters, allowed)
        if self.gain_db is not None:
            for name, usual in (("placement", "uniform"), ("path_loss", "microcell")):
                if getattr(self, name) != usual:
                    raise invalid(name, getattr(self, name), "gain_db takes its place; leave out one of the two")
            GivenGains(self.gain_db, 1.0).check_shape(count_of(self.users), count_of(self.stations))
            if (best := np.max(self.gain_db)) > 0:
                raise ValueError(f"gain_db: a link cannot gain {best:g} dB. {_OVER_NOISE}")

    def _check_traffic(self) -> None:
        if isinstance(self.traffic, tuple):
            one_or_each("traffic", self.traffic, len(self.load_kbps), "user", lambda name, value: value)
            if len(set(self.traffic)) == 1:  # So that equal scenarios compare as equal.
                object.__setattr__(self, "traffic", self.traffic[0])
        if self.arrivals is not None and self.traffic != "poisson":
            raise invalid("traffic", self.traffic, "the trace in arrivals takes its place; leave out one of the two")

    def _warn_of_unused(self, options: dict[str, Any]) -> None:
        path_loss = options.get("path_loss", self.path_loss)
        for name, unused_by, harmless in (("carrier_ghz", "microcell", (3.5,)), ("shadowing_db", "umi", (0, 4))):
            if path_loss == unused_by and isinstance(options.get(name), int | float) and options[name] not in harmless:
                message = f"{name} has no effect with path_loss={unused_by!r}."
                warnings.warn(message, DoubtfulInputWarning, stacklevel=2)

    def _gains_db(self, gains: Gains, options: dict[str, Any]) -> Floats:
        if gains.is_over_noise:
            noise = _noise_dbm(*(self._value_after(name, options) for name in ("bandwidth_hz", "noise_figure_db")))
            return np.asarray(np.maximum(gains.matrix_db + noise, NO_PATH_DB))
        source, (rows, columns), best = gains.source, gains.matrix_db.shape, gains.matrix_db.max()
        turn = {"axes": "station,user"} if rows > columns and "axes" not in source.hints else {}
        advice = f"if they are over the noise{' with a row for each station' * bool(turn)}, give "
        advice += source.hint(**turn, unit="over_noise_db")
        if best > 0:
            raise source.error(f"a link cannot gain {best:g} dB; {advice}")
        if gains.is_called_over_noise:
            source.doubt(f"its values were read as plain gains, despite their name; {advice}")
        return gains.matrix_db

    def _implied_by(self, options: dict[str, Any]) -> dict[str, Any]:
        """Gains bring the numbers of stations and users, and a trace that of its users."""
        self._warn_of_unused(options)
        counts = {"users": trace.users} if (trace := options.get("arrivals")) and trace.users > 1 else {}
        if options.get("gain_db") is not None:
            matrix = options["gain_db"] = kinds.GAINS.check("gain_db", options["gain_db"])
            counts = {"users": len(matrix), "stations": len(matrix[0])}
            if np.max(matrix) <= 0 and np.median(matrix) > _IMPLAUSIBLE_GAIN_DB:
                message = f"gain_db: the median link loses only {-np.median(matrix):g} dB. {_OVER_NOISE}"
                warnings.warn(message, DoubtfulInputWarning, stacklevel=2)
        implied = {kind: count for kind, count in counts.items() if count != count_of(getattr(self, kind))}
        implied |= crowd.implied_by(self, options)
        if isinstance(self.traffic, tuple) and "users" in (after := implied | options):
            implied["traffic"] = self._for_count(self.traffic, count_of(self._value_after("users", after)))
        return implied

    def _for_count(self, values: tuple[Any, ...], count: int) -> Any:
        """The places of users who come and go repeat their pattern."""
        if not crowd.has_places(self):
            return values if len(values) == count else values[0]
        period = next(each for each in range(1, len(values) + 1) if values[each:] == values[: len(values) - each])
        return tuple(values[index % period] for index in range(count))


def noise_dbm(scenario: CellFreeScenario) -> float:
    return _noise_dbm(scenario.bandwidth_hz, scenario.noise_figure_db)


def _noise_dbm(bandwidth_hz: float, noise_figure_db: float) -> float:
    return _THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(bandwidth_hz) + noise_figure_db
