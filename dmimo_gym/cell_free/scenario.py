"""The scenario of the cell-free environment."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dmimo_gym.arrays import Bools, Floats
from dmimo_gym.cell_free.metrics import METRICS
from dmimo_gym.checks import MOST_SITES, NO_PATH_DB, invalid, one_or_each
from dmimo_gym.core import kinds
from dmimo_gym.core.options import option
from dmimo_gym.core.own_code import OwnMetrics, OwnStage
from dmimo_gym.core.replayed import Trace, Trajectories
from dmimo_gym.core.scenario import (
    BaseScenario,
    Table,
    arrivals_option,
    check_gains_shape,
    count_of,
    delay_option,
    distances_m,
    frame_option,
    load_option,
    packet_option,
    target_option,
)
from dmimo_gym.readers.formats.source import DoubtfulInputWarning
from dmimo_gym.readers.gains import Gains

# Each user's pilot takes one of these.
SYMBOLS_PER_BLOCK = 200
_THERMAL_NOISE_DBM_PER_HZ = -174.0
# No real link loses so little. Gains above it are most likely already divided by the noise.
_IMPLAUSIBLE_GAIN_DB = -40.0
_OVER_NOISE = 'For gains over the noise, give gain_db={"file": gains, "unit": "over_noise_db"}.'
_SITES = "A number of {0}, which are placed anew at each reset, uniformly in the square; or their positions, or a file."
_USUAL_ACTIVITY = 0.5
# The mean gains are renewed so often. A link's shadowing and its line of sight fall to a correlation of 1/e so far on.
RENEWAL_MS, SHADOWING_M, SIGHT_M = 100.0, 13.0, 50.0
_TURNOVERS, _LONGEST_WARM_UP, _WALKING_M_PER_S = 3, 6000, 1.0
FULL_BUFFER = "full-buffer"
_PACKET_BYTES = 50_000.0
# The built-in stages that a kernel implements. Any other, built in or a user's own, runs in NumPy.
_KERNELS = {
    "placement": ("uniform",),
    "path_loss": ("microcell", "umi"),
    "traffic": ("poisson", "video", FULL_BUFFER),
    "fading": ("rayleigh",),
    "precoder": ("mmse",),
    "power_control": ("fractional",),
    "link": ("shannon", "nr"),
    "power_model": ("tr38864",),
}

# The city's classes of users, by their traffic, their packets' bytes and their delay bound.
_CLASS_NAMES: dict[tuple[str, float, float], str] = {
    ("video", 50_000, 20): "gaming",
    ("poisson", 50_000, 40): "browsing",
    ("poisson", 500_000, 300): "downloads",
}
# Where TR 38.901's urban microcell holds (Table 7.4.1-1). It has one height, so ours is a range around that.
_UMI_HEIGHTS_M, _UMI_DISTANCES_M, _MOST_NEAR_USERS = (7.0, 10.0), (10.0, 5000.0), 0.2
Stage = str | OwnStage
# The cell-free environment's urban microcell: the mean gain is -30.5 - 36.7 log10(d) dB at d metres.
MICROCELL_AT_1_M_DB, MICROCELL_DB_PER_DECADE = -30.5, 36.7


@dataclass(frozen=True, kw_only=True)
class CellFreeScenario(BaseScenario):
    """A cell-free network with sleeping stations: its sites, traffic, radio and power model.

    The fields are the options of `DMIMO-CellFree-v0` (docs/options.md). An option of each user or station
    takes one value or one for each, and reads back as a tuple. Attributes that are not options are internal.

        CellFreeScenario(stations=24, users=12, load_kbps=8000)
    """

    family, described_as = "cell-free", "DMIMO-CellFree-v0"
    single_env, vector_env = "dmimo_gym.cell_free.env:CellFreeEnv", "dmimo_gym.cell_free.env:CellFreeVectorEnv"
    observations = ("features",)
    cost, cost_ci, cost_text = "power_w", "power_ci", "{:.1f} W"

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
    frame_ms: float = frame_option(10.0)
    load_kbps: tuple[float, ...] = load_option(16_000.0)
    packet_bytes: tuple[float, ...] | None = packet_option(_PACKET_BYTES)
    arrivals: Trace | None = arrivals_option()
    delay_ms: tuple[float, ...] = delay_option(40.0)
    violation_prob: tuple[float, ...] = target_option(1e-3)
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
        (50.0, 6.0),
        kinds.numbers(2, 0.0, 1e6),
        "How long a wake-up takes, from deep and from light sleep. It is rounded up to whole frames.",
        unit="ms",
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
        kinds.stage_or_each("poisson", "video", FULL_BUFFER),
        "The stage that brings each frame's data. It also takes poisson or video for each user. With full-buffer, "
        "every user always has data, and there is no delay target.",
    )
    fading: Stage = option("rayleigh", kinds.stage("rayleigh"), "The stage that draws each frame's fading.")
    precoder: Stage = option("mmse", kinds.stage("mmse", "zf", "mr", "local-mmse"), "The stage that forms the beams.")
    power_control: Stage = option(
        "fractional", kinds.stage("fractional", "equal"), "The stage that shares the power between the users."
    )
    link: Stage = option("shannon", kinds.stage("shannon", "nr"), "The stage that turns an SINR into a rate.")
    power_model: Stage = option("tr38864", kinds.stage("tr38864"), "The stage that gives what each station draws.")
    pilots: int | OwnStage | None = option(
        None,
        kinds.or_function(kinds.whole_number(1, SYMBOLS_PER_BLOCK - 1)),
        "The number of pilots, by default one for each user. With fewer, users share them. A function assigns them.",
        example=4,
    )
    clusters: Stage | int = option(
        "all",
        kinds.or_function(kinds.choice_or_count("all", "per-pilot")),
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
        kinds.some_of("mode", "power", "cluster", "link_power"),
        "What a policy decides: the stations' modes, the users' powers, their clusters, the power of each link, or "
        "several of these. With own_action, it may be none.",
    )
    own_action: int = option(
        0, kinds.whole_number(0, 1_000_000), "So many more values at the end of the action, for your stages to read."
    )
    reward: OwnStage | None = option(
        None, kinds.FUNCTION, "A function of the frame, in place of the reward.", example="mine.py:reward"
    )
    metrics: OwnMetrics | None = option(
        None,
        METRICS,
        "Functions of the frame, by their names in the info, the report and the tables.",
        example={"sum_rate": "mine.py:sum_rate"},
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
        "Users come and go, and stay so long on average. users is then the number of slots.",
        unit="s",
        example=5,
    )
    activity: float | tuple[Any, ...] = option(
        0.5,
        kinds.ACTIVITY,
        "With stay_s, the share of the slots that are taken: one number, or values evenly spaced over a day.",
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
        "A file of users' positions over time, in place of speed_kmh and stay_s. users is the number of slots.",
        example="tracks.csv",
    )

    if TYPE_CHECKING:  # The constructor takes more forms than the fields hold.

        def __init__(self, **options: Any) -> None: ...

    def _check(self) -> None:
        self._check_traffic()
        self._check_control()
        self._check_mobility()
        self._check_demand()
        if not self.has_packets:
            raise invalid(
                "packet_bytes", None, "the cell-free environment needs packets; give their size, or a trace in arrivals"
            )
        if self.mode_power_w[-1] + self.load_power_w == 0:
            raise invalid("mode_power_w", self.mode_power_w, "a transmitting station must draw some power")
        if isinstance(self.clusters, int) and self.clusters > count_of(self.stations):
            raise invalid("clusters", self.clusters, f"there are only {count_of(self.stations)} stations")
        if self.gain_db is not None:
            for name, usual in (("placement", "uniform"), ("path_loss", "microcell")):
                if getattr(self, name) != usual:
                    raise invalid(name, getattr(self, name), "gain_db takes its place; leave out one of the two")
            check_gains_shape(self.gain_db, count_of(self.users), count_of(self.stations))
            if (best := np.max(self.gain_db)) > 0:
                raise ValueError(f"gain_db: a link cannot gain {best:g} dB. {_OVER_NOISE}")

    def _check_traffic(self) -> None:
        if isinstance(self.traffic, tuple):
            one_or_each("traffic", self.traffic, len(self.load_kbps), "user", lambda name, value: value)
            if len(set(self.traffic)) == 1:  # So that equal scenarios compare as equal.
                object.__setattr__(self, "traffic", self.traffic[0])
            elif FULL_BUFFER in self.traffic:
                raise invalid("traffic", self.traffic, f"{FULL_BUFFER!r} is for all users or for none")
        if self.arrivals is not None and self.traffic != "poisson":
            raise invalid("traffic", self.traffic, "the trace in arrivals takes its place; leave out one of the two")

        if not self.has_target and self.packet_bytes is None:  # It plays no part.
            object.__setattr__(self, "packet_bytes", (_PACKET_BYTES,) * self.user_count)

    def _check_control(self) -> None:
        if not self.control and not self.own_action:
            raise invalid("control", self.control, "it must list one or more parts, unless there is an own_action")
        if self.clusters != "all" and "cluster" in self.control:
            allowed = "with 'cluster' in control, the policy chooses them; leave out one of the two"
            raise invalid("clusters", self.clusters, allowed)
        if not self.has_link_powers:
            return
        if others := [repr(part) for part in ("power", "cluster") if part in self.control]:
            allowed = f"'link_power' takes the place of {' and '.join(others)}; leave out one of them"
            raise invalid("control", self.control, allowed)
        if self.power_control != "fractional":
            allowed = "with 'link_power' in control, the policy sets the powers; leave out one of the two"
            raise invalid("power_control", self.power_control, allowed)

    def _check_mobility(self) -> None:
        given = [name for name in ("speed_kmh", "stay_s", "trajectories") if getattr(self, name) is not None]
        if self.trajectories:
            if (name := given[0]) != "trajectories":
                raise invalid(name, getattr(self, name), "trajectories takes its place; leave out one of the two")
            if not isinstance(self.users, int):
                raise invalid(
                    "users", self.users, "trajectories gives the positions, so it can only be a number of slots"
                )
            if crowding := self.trajectories.crowding(self.users):
                raise ValueError(
                    f"{crowding}. Raise users, which can be up to {MOST_SITES['users']}, or keep fewer tracks."
                )
        if self.is_mobile and self.gain_db is not None:
            raise invalid(given[0], getattr(self, given[0]), "gain_db fixes every link; leave out one of the two")
        if self.stay_s is None and self.activity != _USUAL_ACTIVITY:
            raise invalid("activity", self.activity, "it needs users who come and go at random; give stay_s too")
        if self.stay_s is None and self.hour is not None:
            raise invalid("hour", self.hour, "it needs stay_s, and an activity with values over a day")
        if self.stay_s is not None and 1000 * self.stay_s < self.frame_ms:
            raise invalid("stay_s", self.stay_s, f"it must be at least one frame (frame_ms={self.frame_ms:g})")

    def _warn_of_unused(self, options: dict[str, Any]) -> None:
        path_loss = options.get("path_loss", self.path_loss)
        for name, unused_by, harmless in (("carrier_ghz", "microcell", (3.5,)), ("shadowing_db", "umi", (0, 4))):
            if path_loss == unused_by and isinstance(options.get(name), int | float) and options[name] not in harmless:
                message = f"{name} has no effect with path_loss={unused_by!r}."
                warnings.warn(message, DoubtfulInputWarning, stacklevel=2)

        unused = {}
        if options.get("reward", self.reward) is not None:
            unused = {"delay_weight": "a reward of your own"}
        if isinstance(traffic := options.get("traffic", self.traffic), str) and traffic == FULL_BUFFER:
            of_queues = ("load_kbps", "delay_ms", "violation_prob", "delay_weight", "micro_sleep")
            unused = dict.fromkeys(of_queues, f"traffic={FULL_BUFFER!r}")
        for name in sorted(unused.keys() & options.keys()):
            if set(np.ravel(options[name]).tolist()) != set(np.ravel(getattr(self, name)).tolist()):
                warnings.warn(f"{name} has no effect with {unused[name]}.", DoubtfulInputWarning, stacklevel=2)

    def _gains_db(self, gains: Gains, options: dict[str, Any]) -> Floats:
        if gains.is_over_noise:
            noise = _noise_dbm(*(self._value_after(name, options) for name in ("bandwidth_hz", "noise_figure_db")))
            return np.asarray(np.maximum(gains.matrix_db + noise, NO_PATH_DB))
        source, (rows, columns), best = gains.source, gains.matrix_db.shape, gains.matrix_db.max()
        turn = {"axes": "station,user"} if rows > columns and "axes" not in source.hints else {}
        case = "over the noise with a row for each station" if turn else "over the noise"
        advice = f"if they are {case}, give {source.hint(**turn, unit='over_noise_db')}"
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
        implied |= self._implied_by_mobility(options)
        if isinstance(self.traffic, tuple) and "users" in (after := implied | options):
            implied["traffic"] = self._for_count(self.traffic, count_of(self._value_after("users", after)))
        return implied

    def _implied_by_mobility(self, options: dict[str, Any]) -> dict[str, Any]:
        """New tracks switch off what they replace. Converts them in `options`."""
        implied: dict[str, Any] = {}
        if options.get("trajectories") is not None:
            tracks = options["trajectories"] = kinds.TRAJECTORIES.check("trajectories", options["trajectories"])
            implied = {"speed_kmh": None, "stay_s": None, "users": count_of(self.users)}
            if "users" not in options and (crowding := tracks.crowding(implied["users"])):
                implied["users"] = min(tracks.most_at_once(), MOST_SITES["users"])
                warnings.warn(f"{crowding}, so users is now {implied['users']}.", DoubtfulInputWarning, stacklevel=2)
            _check_reach(tracks, self._value_after("stations", options), self._value_after("area_m", options))
        if (implied | options).get("stay_s", self.stay_s) is None:
            implied |= {"activity": _USUAL_ACTIVITY, "hour": None}
        elif options.get("hour") is not None and isinstance(options.get("activity", self.activity), int | float):
            warnings.warn("hour has no effect while activity is one number.", DoubtfulInputWarning, stacklevel=2)
        return implied

    def _for_count(self, values: tuple[Any, ...], count: int) -> Any:
        """The slots of users who come and go repeat their pattern."""
        if not self.users_come_and_go:
            return values if len(values) == count else values[0]
        period = next(each for each in range(1, len(values) + 1) if values[each:] == values[: len(values) - each])
        return tuple(values[index % period] for index in range(count))

    # What follows from the options.

    @property
    def traffic_by_user(self) -> tuple[str, ...]:
        if isinstance(self.traffic, tuple):
            return self.traffic
        return (self.traffic if isinstance(self.traffic, str) else "own",) * len(self.load_kbps)

    @property
    def has_target(self) -> bool:
        return self.traffic != FULL_BUFFER

    @property
    def metric_names(self) -> tuple[str, ...]:
        return tuple(self.metrics or ())

    @property
    def has_link_powers(self) -> bool:
        return "link_power" in self.control

    @property
    def changed_problem(self) -> list[str]:
        """What makes it another control problem than those that our agents were built for."""
        changes = {
            "control='link_power'": self.has_link_powers,
            "own_action": self.own_action,
            f"traffic={FULL_BUFFER!r}": not self.has_target,
        }
        return [name for name, is_changed in changes.items() if is_changed]

    @property
    def class_names(self) -> tuple[str, ...]:
        """Those of the city's classes, as long as they tell this scenario's apart."""
        demands = zip(self.traffic_by_user, self.packet_bytes or (), self.delay_ms, strict=False)
        names = tuple(_CLASS_NAMES.get(each, "") for each in demands)
        return names if all(names) and len(set(names)) == self.user_classes.max() + 1 > 1 else super().class_names

    @property
    def stages_without_kernel(self) -> set[str]:
        names = {stage: (getattr(self, stage),) for stage in _KERNELS} | {"traffic": self.traffic_by_user}
        return {stage for stage, chosen in names.items() if any(each not in _KERNELS[stage] for each in chosen)}

    @property
    def users_with_numpy_traffic(self) -> Bools:
        return ~self.users_with(*_KERNELS["traffic"])

    @property
    def radio_changes(self) -> list[str]:
        """The options that change the default radio, which the kernels and the expected rates assume."""
        in_numpy = self.stages_without_kernel
        changes: list[str] = [stage for stage in ("fading", "precoder", "power_control") if stage in in_numpy]
        if self.shares_pilots:
            changes.append("pilots")
        if self.clusters != "all":
            changes.append("clusters")
        return changes

    @property
    def noise_dbm(self) -> float:
        return _noise_dbm(self.bandwidth_hz, self.noise_figure_db)

    @property
    def wake_frames(self) -> tuple[int, ...]:
        """From deep and from light sleep."""
        return tuple(_frames_up(each / self.frame_ms) for each in self.wake_ms)

    @property
    def doubts(self) -> list[str]:
        return super().doubts + self._roundings("wake_ms", self.wake_ms, _frames_up) + list(self._outside_umi())

    def _outside_umi(self) -> Iterator[str]:
        """The option `carrier_ghz` itself allows no carrier outside the model's range."""
        if self.path_loss != "umi":
            return
        holds, (nearest, farthest) = 'path_loss="umi" follows TR 38.901, which holds', _UMI_DISTANCES_M
        if not _UMI_HEIGHTS_M[0] <= self.height_m <= _UMI_HEIGHTS_M[1]:
            yield f"{holds} for stations of 10 m and users of 1.5 m. That is height_m=8.5, not {self.height_m:g}."
        if self.placement != "uniform":
            return
        corners = (np.array([0, 1, 1j, 1 + 1j]) * self.area_m + self.square_corner).view(np.float64).reshape(-1, 2)
        users = self.trajectories.extent if self.trajectories else self.users
        distances = distances_m(*(corners if isinstance(each, int) else each for each in (users, self.stations)))
        if distances.max() > farthest:
            yield f"{holds} up to {farthest:,.0f} m, and a link here can be {distances.max():,.0f} m long."
        if isinstance(self.users, int) or isinstance(self.stations, int):  # A few are always that near by chance.
            near = -math.expm1(-self.station_count * math.pi * (nearest / self.area_m) ** 2)
            if near > _MOST_NEAR_USERS:
                yield f"{holds} from {nearest:g} m on, and about {near:.0%} of the users here are nearer to a station."
        elif distances.min() < nearest:
            yield f"{holds} from {nearest:g} m on, and a link here is only {distances.min():.3g} m long."

    @property
    def full_load_w(self) -> float:
        return self.mode_power_w[-1] + self.load_power_w

    @property
    def square_corner(self) -> complex:
        """The south-western one."""
        given = [np.array(sites) for sites in (self.stations, self.users) if not isinstance(sites, int)]
        given += [self.trajectories.extent] if self.trajectories else []
        return complex(*(given[0].min(axis=0) + given[0].max(axis=0) - self.area_m) / 2) if given else 0j

    @property
    def pilot_count(self) -> int:
        """A function of the user's decides it anew for each copy, and `NumPySteps` corrects for the difference."""
        return self.pilots if isinstance(self.pilots, int) else self.user_count

    @property
    def has_own_pilots(self) -> bool:
        return isinstance(self.pilots, OwnStage)

    @property
    def shares_pilots(self) -> bool:
        """Whether users may do so."""
        return self.has_own_pilots or self.pilot_count < self.user_count

    @property
    def has_clusters(self) -> bool:
        """Whether a user may be served by fewer than all stations."""
        return self.clusters != "all" or "cluster" in self.control

    @property
    def has_own_layouts(self) -> bool:
        """Whether stages other than the default ones decide the gains."""
        return (self.placement, self.path_loss) != ("uniform", "microcell")

    @property
    def data_share(self) -> float:
        """Of the symbols. The pilots take the rest."""
        return 1 - self.pilot_count / SYMBOLS_PER_BLOCK

    @property
    def link_snr_db(self) -> Floats:
        """Where sites are placed at random, it is that of the nearest and of the farthest link that there can be.

        With another placement or path loss, nothing is known before a layout is drawn, and there are no rows.
        """
        if self.has_own_layouts or self.trajectories:
            return np.zeros((0, 1))
        if isinstance(self.users, int) or isinstance(self.stations, int):
            distances = np.array([[0.0, math.sqrt(2) * self.area_m]])
        else:
            distances = distances_m(self.users, self.stations)
        gain_db = self.gain_db or MICROCELL_AT_1_M_DB - MICROCELL_DB_PER_DECADE * np.log10(
            np.hypot(distances, self.height_m)
        )
        return np.asarray(np.array(gain_db) + 10 * math.log10(self.transmit_mw) - self.noise_dbm)

    @property
    def has_new_layouts(self) -> bool:
        is_placed = isinstance(self.stations, int) or isinstance(self.users, int)
        return self.gain_db is None and (is_placed or self.shadowing_db > 0 or self.has_own_layouts or self.is_mobile)

    @property
    def layout_warm_up(self) -> int:
        """Long enough for the stations to fall asleep and wake again, and for an overloaded queue to show it."""
        queues = max(40, int(10 * self.delay_frames.max()) + 2 * max(self.wake_frames))
        if self.gains_known == "all":
            return queues
        # At a reset every gain is measured, which would flatter a policy until those users have left or moved on.
        return max(queues, min(round(_TURNOVERS * self.turnover_frames), _LONGEST_WARM_UP))

    @property
    def turnover_frames(self) -> float:
        """How long a user's gains last: its stay, or the walk over which the slowest one's shadowing is renewed."""
        speeds = [each / 3.6 for each in self.speed_kmh or () if each > 0]
        lasting_s = [SHADOWING_M / min(speeds)] if speeds else []
        lasting_s += [self.stay_s] if self.stay_s else []
        lasting_s += (
            [min(self.trajectories.stays_s.mean(), SHADOWING_M / _WALKING_M_PER_S)] if self.trajectories else []
        )
        return float(1000 * min(lasting_s, default=0.0) / self.frame_ms)

    @property
    def users_come_and_go(self) -> bool:
        """Whether users come and go."""
        return self.stay_s is not None or self.trajectories is not None

    @property
    def is_mobile(self) -> bool:
        """Whether the mean gains change within an episode."""
        return self.users_come_and_go or any(self.speed_kmh or ())

    @property
    def activities(self) -> Floats:
        """Shape (days, slots of a day)."""
        return np.atleast_2d(np.array(self.activity, np.float64))

    @property
    def has_day(self) -> bool:
        return isinstance(self.activity, tuple)

    @property
    def spans_the_day(self) -> bool:
        return self.has_day and self.hour is None

    @property
    def quiet_slots(self) -> Bools:
        """The quietest quarter of the slots, as flat as `activities` is in a row."""
        values = self.activities.ravel()
        return np.asarray(np.argsort(np.argsort(values, kind="stable")) < max(round(len(values) / 4), 1))


def _frames_up(frames: float) -> int:
    return math.ceil(frames - 1e-9)


def _noise_dbm(bandwidth_hz: float, noise_figure_db: float) -> float:
    return _THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(bandwidth_hz) + noise_figure_db


def _check_reach(tracks: Any, stations: Any, area_m: float) -> None:
    if isinstance(stations, int):  # They can be anywhere in the square around the tracks.
        steps = np.linspace(-area_m / 2, area_m / 2, 33)
        sites = tracks.extent.mean(axis=0) + np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2)
    elif tracks.tracks.was_degrees and "origin" not in tracks.source.hints:
        raise tracks.source.error(
            "it is in latitude and longitude, and the stations are in metres. Give them as a file in degrees too, or "
            f"say where their (0, 0) is, with {tracks.source.hint(origin='LAT,LON')}"
        )
    else:
        sites = np.array(stations)
    if far := tracks.far_point(sites):
        advice = "Raise area_m" if isinstance(stations, int) else "Check that both have the same origin and unit"
        warnings.warn(f"{far}. {advice}, or cut the tracks to the network.", DoubtfulInputWarning, stacklevel=3)
