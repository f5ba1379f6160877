"""What the users ask for, in the units of the paper's equations. Every scenario class has these options."""

from typing import Any, Protocol

import numpy as np

from dmimo_gym.arrays import Bools, Floats
from dmimo_gym.checks import invalid
from dmimo_gym.options import kinds
from dmimo_gym.options.declaration import option
from dmimo_gym.options.replayed.trace import Trace

MAX_PACKET_BOUND_FRAMES = 1000
PACKETS_PER_FRAME = (1e-6, 1e8)
# TR 38.838's video: the packets a second, and the deviation and the cut of their sizes, as shares of the mean.
VIDEO_HZ, VIDEO_SPREAD, VIDEO_CUT = 60.0, 0.105, 0.5
_FRAME = kinds.number(1e-3, 1e6)


class Demand(Protocol):
    @property
    def frame_ms(self) -> float: ...
    @property
    def load_kbps(self) -> tuple[float, ...]: ...
    @property
    def delay_ms(self) -> tuple[float, ...]: ...
    @property
    def violation_prob(self) -> tuple[float, ...]: ...
    @property
    def packet_bytes(self) -> tuple[float, ...] | None: ...
    @property
    def arrivals(self) -> Trace | None: ...
    @property
    def _packet_sources(self) -> tuple[str, ...]: ...


def frame_option(default: float) -> Any:
    return option(default, _FRAME, "The length of a frame.", unit="ms")


def load_option(default: float) -> Any:
    return option(default, kinds.number(1e-6, 1e12), "The mean load.", unit="kbit/s", each="user")


def delay_option(default: float) -> Any:
    meaning = "The delay bound: older data is late. It is at least one frame."
    return option(default, kinds.number(1e-3, 1e9), meaning, unit="ms", each="user")


def target_option(default: float) -> Any:
    return option(default, kinds.PROBABILITY, "The target: the share of frames that may end late.", each="user")


def packet_option(default: float | None) -> Any:
    meaning = "Data arrives in Poisson packets of this size, at the same mean load."
    return option(default, kinds.number(1.0, 1e9), meaning, unit="bytes", each="user", optional=True, example=500)


def arrivals_option() -> Any:
    meaning = (
        "A traffic trace to replay: packets' times, sizes and perhaps users. A load_kbps given with it rescales it."
    )
    return option(None, kinds.TRACE, meaning, example="trace.csv")


def implied_by_trace(options: dict[str, Any], before: Demand) -> dict[str, Any]:
    """A new trace brings its loads, and takes the place of Poisson packets. Converts it in `options`."""
    if options.get("arrivals") is None:
        return {}
    trace = options["arrivals"] = kinds.TRACE.check("arrivals", options["arrivals"])
    loads = trace.load_kbps(_FRAME.check("frame_ms", options.get("frame_ms", before.frame_ms))).tolist()
    return {"packet_bytes": None, "load_kbps": loads if len(loads) > 1 else loads[0]}


def delay_frames(demand: Demand) -> Floats:
    return np.asarray(np.array(demand.delay_ms) / demand.frame_ms)


def qos_exponents(demand: Demand) -> Floats:
    """The decay rate that each queue's tail needs, per frame of delay: theta x C in Eq. 8."""
    return np.asarray(-np.log(demand.violation_prob) / delay_frames(demand))


def packets_per_frame(demand: Demand) -> Floats:
    """Each user's mean. Empty without Poisson packets."""
    if demand.packet_bytes is None:
        return np.zeros(0)
    return np.asarray(np.array(demand.load_kbps) * demand.frame_ms / (8 * np.array(demand.packet_bytes)))


def check_demand(demand: Demand) -> None:
    if min(demand.delay_ms) < demand.frame_ms:
        allowed = f"the bound must be at least one frame (frame_ms={demand.frame_ms:g})"
        raise invalid("delay_ms", min(demand.delay_ms), allowed)
    if demand.arrivals is not None:
        if demand.packet_bytes is not None:
            raise invalid(
                "packet_bytes",
                demand.packet_bytes,
                "the trace in arrivals brings its own packets; pass packet_bytes=None",
            )
        check_trace_users(demand.arrivals, len(demand.load_kbps))
        demand.arrivals.shares(demand.frame_ms)
    if has_packets(demand) and delay_frames(demand).max() > MAX_PACKET_BOUND_FRAMES:
        allowed = f"with packets, the bound is at most {MAX_PACKET_BOUND_FRAMES} frames"
        raise invalid("delay_ms", max(demand.delay_ms), allowed)
    low, high = PACKETS_PER_FRAME
    for count in packets_per_frame(demand):
        if not low <= count <= high:
            allowed = f"it gives {count:g} packets a frame, outside {low:g} to {high:g}"
            raise invalid("packet_bytes", demand.packet_bytes, allowed)


def has_packets(demand: Demand) -> bool:
    """Whether data arrives in bursts, so that a queue must know its data's ages."""
    return demand.packet_bytes is not None or demand.arrivals is not None


def burst_frames(demand: Demand) -> Floats:
    """How much arrives together with a typical bit, in frames of the load: E[a^2] for a frame's arrivals a."""
    if demand.arrivals is not None:
        return np.array([row @ row / len(row) for row in trace_rows(demand)])
    if not has_packets(demand):
        return np.ones(len(demand.load_kbps))
    count = video_packets_per_frame(demand)
    video = 1 + (count % 1 * (1 - count % 1) + count * VIDEO_SPREAD**2) / count**2
    return np.where(users_with(demand, "video"), video, 1 + 1 / packets_per_frame(demand))


def users_with(demand: Demand, source: str) -> Bools:
    """Whose packets come from "poisson", from "video" or from a stage of the user's "own"."""
    return np.asarray(np.array(demand._packet_sources) == source)


def video_packets_per_frame(demand: Demand) -> float:
    return VIDEO_HZ * demand.frame_ms / 1000


def check_trace_users(trace: Trace, users: int) -> None:
    if trace.users not in (1, users):
        raise trace.source.error(
            f"it has the packets of {trace.users} users, and the scenario has {users}; give users for each"
        )


def trace_rows(demand: Demand) -> list[Floats]:
    """For each user, what its trace brings in each frame, in frames of its load."""
    assert demand.arrivals is not None
    shares = demand.arrivals.shares(demand.frame_ms)
    return [shares[user % len(shares)] for user in range(len(demand.load_kbps))]


def window_sums(row: Floats, frames: int) -> Floats:
    """What arrives in `frames` frames from each start. The trace wraps round."""
    laps, rest = divmod(frames, len(row))
    totals = np.cumsum(np.concatenate([[0.0], row, row[:rest]]))
    return np.asarray(laps * totals[len(row)] + totals[rest : rest + len(row)] - totals[: len(row)])


def trace_frames(demand: Demand) -> int | None:
    return None if demand.arrivals is None else demand.arrivals.shares(demand.frame_ms).shape[1]
