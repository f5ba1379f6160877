"""What the scenarios of both families share: how options are checked and changed, and what follows from them."""

import dataclasses
import math
import os
import warnings
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Collection, Sequence, Sized
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from dmimo_gym import checks
from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.checks import invalid
from dmimo_gym.core import kinds
from dmimo_gym.core.options import option, options_of, read_files, read_scenario_file
from dmimo_gym.core.own_code import OwnMetrics, OwnStage
from dmimo_gym.core.replayed import Recording, Trace
from dmimo_gym.readers.formats.source import DoubtfulInputWarning
from dmimo_gym.readers.gains import Gains

Table = tuple[tuple[float, ...], ...]
MAX_PACKET_BOUND_FRAMES = 1000
PACKETS_PER_FRAME = (1e-6, 1e8)
# TR 38.838's video: the packets a second, and the deviation and the cut of their sizes, as shares of the mean.
VIDEO_HZ, VIDEO_SPREAD, VIDEO_CUT = 60.0, 0.105, 0.5
_FRAME = kinds.number(1e-3, 1e6)


def count_of(sites: int | Sized) -> int:
    return sites if isinstance(sites, int) else len(sites)


def distances_m(users: Table | Floats, stations: Table | Floats) -> Floats:
    """Shape (users, stations)."""
    return np.asarray(np.linalg.norm(np.array(users)[:, None] - np.array(stations), axis=-1))


def check_gains_shape(gain_db: Table, users: int, stations: int) -> None:
    if (shape := np.array(gain_db).shape) != (users, stations):
        message = f"gain_db: expected the shape {(users, stations)}, users by stations, and found {shape}."
        if shape == (stations, users):
            message += " If its rows are the stations, give the hint axes=station,user."
        raise ValueError(message)


class _ConstructedByReplacing(ABCMeta):
    """`Scenario(**options)` is `Scenario().replace(**options)`, so files and implied options work in both."""

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        if options and not arguments and options.keys() < options_of(cls).keys():
            return super().__call__().replace(**options)
        return super().__call__(*arguments, **options)


@dataclass(frozen=True)
class BaseScenario(metaclass=_ConstructedByReplacing):
    """A subclass declares `stations` and `users` first, since other options take one value for each of them."""

    family: ClassVar[str]
    described_as: ClassVar[str]  # The environments that take it, for errors.
    # Entry points, so that a scenario can be made and checked without importing Numba.
    single_env: ClassVar[str]
    vector_env: ClassVar[str]
    observations: ClassVar[tuple[str, ...]]  # The values that the option `observation` can take.
    # What a policy wants low: its name in a report and in the info, that of its interval, and how it is printed.
    cost: ClassVar[str]
    cost_ci: ClassVar[str]
    cost_text: ClassVar[str]

    if TYPE_CHECKING:  # Each family declares these options itself, with its own defaults.
        stations: int | Table
        users: int | Table
        station_antennas: tuple[int, ...]
        gain_db: Table | None
        bandwidth_hz: float
        frame_ms: float
        load_kbps: tuple[float, ...]
        delay_ms: tuple[float, ...]
        violation_prob: tuple[float, ...]
        packet_bytes: tuple[float, ...] | None
        arrivals: Trace | None

    def __post_init__(self) -> None:
        for name, declaration in options_of(type(self)).items():
            count = count_of(getattr(self, f"{declaration.each}s")) if declaration.each else 1
            object.__setattr__(self, name, declaration.check(name, getattr(self, name), count))
        self._check()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A scenario in a stored model lacks the options that have been added since."""
        vars(self).update({name: each.default for name, each in options_of(type(self)).items()} | state)

    @abstractmethod
    def _check(self) -> None:
        """The checks that concern several options at once."""

    @abstractmethod
    def _gains_db(self, gains: Gains, options: dict[str, Any]) -> Floats:
        """A file's gains in the terms of `gain_db`, where `options` are about to be applied."""

    def _for_count(self, values: tuple[Any, ...], count: int) -> Any:
        """What an option of each user becomes when their number changes."""
        return values[0]

    def _value_after(self, name: str, options: dict[str, Any]) -> Any:
        return options_of(type(self))[name].check(name, options.get(name, getattr(self, name)))

    @abstractmethod
    def _implied_by(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options that follow from the given ones, such as the number of users from a matrix of gains."""

    def replace(self, scenario: str | os.PathLike[str] | None = None, **options: Any) -> Self:
        """Returns a copy with the options of the TOML file `scenario` applied, and then `options`.

        An option may name a file, or give a dict of `file` and hints. If the number of stations or users
        changes, each of their options that is not given takes its first entry for all of them.
        """
        self._check_names(options)
        if scenario is None:
            return self._with(read_files({}, options, options_of(type(self))))
        stored = read_scenario_file(Path(scenario).expanduser(), options_of(type(self)), self._check_names)
        try:
            return self._with(read_files(stored, options, options_of(type(self))))
        except ValueError as error:
            raise ValueError(f"{scenario}: {error}") from None

    @classmethod
    def _check_names(cls, given: Collection[str], *also_known: str) -> None:
        for name in (name for name in given if name not in options_of(cls)):
            for other in BaseScenario.__subclasses__():
                if name in options_of(other):
                    raise checks.UnknownOptionError(
                        f"{name} is an option of {other.described_as}, not of {cls.described_as}.", name
                    )
        checks.known_options(given, (*options_of(cls), *also_known))

    def _with(self, options: dict[str, Any]) -> Self:
        declared = options_of(type(self))
        if isinstance(gains := options.get("gain_db"), Gains):
            options = options | {"gain_db": self._gains_db(gains, options)}
        options = implied_by_trace(options, self.frame_ms) | options
        options = self._implied_by(options) | options
        if trace := options.get("arrivals"):
            check_trace_users(trace, count_of(declared["users"].check("users", options.get("users", self.users))))
        for name, declaration in declared.items():
            if declaration.each and (values := getattr(self, name)) is not None:
                sites = f"{declaration.each}s"
                count = count_of(self._value_after(sites, options)) if sites in options else len(values)
                if count != len(values):
                    options.setdefault(
                        name, self._for_count(values, count) if declaration.each == "user" else values[0]
                    )
        changed = dataclasses.replace(self, **options)
        if unknown := [each for each in changed.doubts if each not in self.doubts]:
            warnings.warn(" ".join(unknown), DoubtfulInputWarning, stacklevel=2)
        return changed

    def _check_demand(self) -> None:
        if min(self.delay_ms) < self.frame_ms:
            allowed = f"the bound must be at least one frame (frame_ms={self.frame_ms:g})"
            raise invalid("delay_ms", min(self.delay_ms), allowed)
        if self.arrivals is not None:
            if self.packet_bytes is not None:
                raise invalid(
                    "packet_bytes",
                    self.packet_bytes,
                    "the trace in arrivals brings its own packets; pass packet_bytes=None",
                )
            check_trace_users(self.arrivals, len(self.load_kbps))
            self.arrivals.shares(self.frame_ms)
        if self.has_packets and self.delay_frames.max() > MAX_PACKET_BOUND_FRAMES:
            allowed = f"with packets, the bound is at most {MAX_PACKET_BOUND_FRAMES} frames"
            raise invalid("delay_ms", max(self.delay_ms), allowed)
        low, high = PACKETS_PER_FRAME
        for count in self.packets_per_frame:
            if not low <= count <= high:
                allowed = f"it gives {count:g} packets a frame, outside {low:g} to {high:g}"
                raise invalid("packet_bytes", self.packet_bytes, allowed)

    # What follows from the options, in the units of the paper's equations: frames, nats, and multiples of the load.

    @property
    def station_count(self) -> int:
        return len(self.station_antennas)

    @property
    def user_count(self) -> int:
        return len(self.load_kbps)

    @property
    def delay_frames(self) -> Floats:
        return np.asarray(np.array(self.delay_ms) / self.frame_ms)

    @property
    def qos_exponents(self) -> Floats:
        """The decay rate that each queue's tail needs, per frame of delay: theta x C in Eq. 8."""
        return np.asarray(-np.log(self.violation_prob) / self.delay_frames)

    @property
    def has_packets(self) -> bool:
        """Whether data arrives in bursts, so that a queue must know its data's ages."""
        return self.packet_bytes is not None or self.arrivals is not None

    @property
    def doubts(self) -> list[str]:
        """A sentence for each option that does not act as one may expect. Those of the defaults are never shown."""
        bounds_ms = self.delay_ms if self.has_packets else ()  # Constant arrivals have ages between the frames.
        return self._roundings("delay_ms", bounds_ms, lambda frames: math.floor(frames + 1e-9))

    def _roundings(self, name: str, times_ms: Sequence[float], to_frames: Callable[[float], int]) -> list[str]:
        acts_as = {each: to_frames(each / self.frame_ms) * self.frame_ms for each in times_ms}
        return [
            f"{name}: {given:g} ms acts as {rounded:g} ms, since it counts in whole frames of {self.frame_ms:g} ms."
            for given, rounded in acts_as.items()
            if not math.isclose(given, rounded, rel_tol=1e-8)
        ]

    @property
    def packets_per_frame(self) -> Floats:
        """Each user's mean. Empty without Poisson packets."""
        if self.packet_bytes is None:
            return np.zeros(0)
        return np.asarray(np.array(self.load_kbps) * self.frame_ms / (8 * np.array(self.packet_bytes)))

    @property
    def video_packets_per_frame(self) -> float:
        return VIDEO_HZ * self.frame_ms / 1000

    @property
    def traffic_by_user(self) -> tuple[str, ...]:
        """The name of what brings each user's packets where there is no trace. A user's function is called "own"."""
        return ("poisson",) * len(self.load_kbps)

    def users_with(self, *traffic: str) -> Bools:
        return np.isin(self.traffic_by_user, traffic)

    @property
    def burst_frames(self) -> Floats:
        """How much arrives together with a typical bit, in frames of the load: E[a^2] for a frame's arrivals a."""
        if self.arrivals is not None:
            return np.array([row @ row / len(row) for row in self.trace_rows])
        if not self.has_packets:
            return np.ones(len(self.load_kbps))
        count = self.video_packets_per_frame
        video = 1 + (count % 1 * (1 - count % 1) + count * VIDEO_SPREAD**2) / count**2
        return np.where(self.users_with("video"), video, 1 + 1 / self.packets_per_frame)

    @property
    def trace_rows(self) -> list[Floats]:
        """For each user, what its trace brings in each frame, in frames of its load."""
        assert self.arrivals is not None
        shares = self.arrivals.shares(self.frame_ms)
        return [shares[user % len(shares)] for user in range(len(self.load_kbps))]

    @property
    def trace_frames(self) -> int | None:
        return None if self.arrivals is None else self.arrivals.shares(self.frame_ms).shape[1]

    @property
    def recording(self) -> Recording | None:
        return None

    @property
    def replay_frames(self) -> int | None:
        """The length of what is replayed, which is all the evidence that a run can have."""
        lengths = (self.recording.frames if self.recording else None, self.trace_frames)
        return min(filter(None, lengths), default=None)

    @property
    def has_path_loss(self) -> bool:
        """Whether the positions decide the gains."""
        return self.gain_db is None and self.recording is None

    @property
    def data_share(self) -> float:
        """The share of the symbols that carry data."""
        return 1.0

    @property
    def loads_per_nat(self) -> Floats:
        """The multiple of each user's load that one nat per second and hertz carries."""
        useful_hz = self.data_share * self.bandwidth_hz
        return np.asarray(useful_hz / (np.array(self.load_kbps) * 1000 * math.log(2)))

    @property
    @abstractmethod
    def link_snr_db(self) -> Floats:
        """Each link's mean signal-to-noise ratio when its station is on alone, without shadowing. Shape (U, K)."""

    @property
    def users_without_a_path(self) -> list[int]:
        """Those whose best link is too weak for anything: 60 dB under the noise, and 100 dB under the best user's."""
        best = self.link_snr_db.max(axis=1)
        return np.flatnonzero((best < -60) & (best < best.max(initial=-np.inf) - 100)).tolist()

    @property
    @abstractmethod
    def is_mobile(self) -> bool:
        """Whether the mean gains change within an episode."""

    @property
    def channel_memory_frames(self) -> float:
        """How long a bad channel lasts. It is 1 for independent frames."""
        return 1.0

    @property
    def has_new_layouts(self) -> bool:
        """Whether the mean gains change at each reset."""
        return False

    @property
    def layout_warm_up(self) -> int:
        """The frames until a new layout is in its steady state."""
        return 0

    @property
    def users_come_and_go(self) -> bool:
        return False

    @property
    def spans_the_day(self) -> bool:
        """Whether each episode draws an hour."""
        return False

    @property
    def user_classes(self) -> Ints:
        """The class of each user. Users who are placed at random and ask for the same form one class."""
        users, has_own_traces = len(self.load_kbps), self.arrivals is not None and self.arrivals.users > 1
        if not self.has_new_layouts or not isinstance(self.users, int) or has_own_traces:
            return np.arange(users)
        packets = self.packet_bytes or [0] * users
        demands = list(
            zip(self.load_kbps, self.delay_ms, self.violation_prob, self.traffic_by_user, packets, strict=True)
        )
        return np.array([list(dict.fromkeys(demands)).index(each) for each in demands])

    @property
    def class_targets(self) -> Floats:
        """The target of each class."""
        return np.asarray(np.array(self.violation_prob)[np.unique(self.user_classes, return_index=True)[1]])

    @property
    def class_names(self) -> tuple[str, ...]:
        """What a text calls each user, together with the others of its class."""
        classes = self.user_classes.tolist()
        return tuple(
            f"user {classes.index(each) + 1}" + (" and those like it" if classes.count(each) > 1 else "")
            for each in classes
        )

    @property
    def own_stages(self) -> dict[str, OwnStage | OwnMetrics]:
        """The options whose value is code of the user's."""
        return {name: value for name, value in vars(self).items() if isinstance(value, OwnStage | OwnMetrics)}

    @property
    def metric_names(self) -> tuple[str, ...]:
        """Those of the user's own metrics."""
        return ()

    @property
    def has_target(self) -> bool:
        """Full buffers have no queues, and so no delay target."""
        return True

    @property
    def counts_packets(self) -> bool:
        return self.has_packets and self.has_target

    @property
    def resolved_options(self) -> dict[str, Any]:
        """The values of the options whose default depends on the others."""
        return {}


def frame_option(default: float) -> Any:
    return option(default, _FRAME, "The length of a frame.", unit="ms")


def load_option(default: float) -> Any:
    return option(default, kinds.number(1e-6, 1e12), "The mean load.", unit="kbit/s", each="user")


def delay_option(default: float) -> Any:
    meaning = "The delay bound: older data is late. It is at least one frame. Packets round it down to whole frames."
    return option(default, kinds.number(1e-3, 1e9), meaning, unit="ms", each="user")


def target_option(default: float) -> Any:
    return option(
        default,
        kinds.PROBABILITY,
        "The target: the share of frames that may end late, and of the data and packets.",
        each="user",
    )


def packet_option(default: float | None) -> Any:
    meaning = "Data arrives in Poisson packets of this size, at the same mean load."
    return option(default, kinds.number(1.0, 1e9), meaning, unit="bytes", each="user", optional=True, example=500)


def arrivals_option() -> Any:
    meaning = (
        "A traffic trace to replay: packets' times, sizes and perhaps users. A packet arrives at the start of the "
        "frame that its time falls in. A load_kbps given with it rescales it."
    )
    return option(None, kinds.TRACE, meaning, example="trace.csv")


def implied_by_trace(options: dict[str, Any], frame_ms: float) -> dict[str, Any]:
    """A new trace brings its loads, and takes the place of Poisson packets. Converts it in `options`."""
    if options.get("arrivals") is None:
        return {}
    trace = options["arrivals"] = kinds.TRACE.check("arrivals", options["arrivals"])
    loads = trace.load_kbps(_FRAME.check("frame_ms", options.get("frame_ms", frame_ms))).tolist()
    return {"packet_bytes": None, "load_kbps": loads if len(loads) > 1 else loads[0]}


def check_trace_users(trace: Trace, users: int) -> None:
    if trace.users not in (1, users):
        raise trace.source.error(
            f"it has the packets of {trace.users} users, and the scenario has {users}; give users for each"
        )


def window_sums(row: Floats, frames: int) -> Floats:
    """What arrives in `frames` frames from each start. The trace wraps round."""
    laps, rest = divmod(frames, len(row))
    totals = np.cumsum(np.concatenate([[0.0], row, row[:rest]]))
    return np.asarray(laps * totals[len(row)] + totals[rest : rest + len(row)] - totals[: len(row)])
