"""`net`, the view of the network that a stage is given."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dmimo_gym import checks
from dmimo_gym.arrays import Bools, Complexes, Floats, Ints
from dmimo_gym.cell_free.scenario import CellFreeScenario

Draw = Callable[[bool, tuple[int, ...]], Floats]  # It takes whether the numbers are normal, and a copy's shape.
# The stages in their order, each with what becomes known just before it.
_NEWS = {
    "placement": ("scenario", "copies"),
    "path_loss": ("stations", "users", "distance_m", "shadowing", "sight"),
    "traffic": ("frame", "phase"),
    "fading": ("gain", "station_of", "pilot", "present", "is_new", "action", "backlog_bytes", "age_ms"),
    "precoder": ("transmitting", "served", "cluster", "serving", "estimate", "channel", "error_variance"),
    "power_control": ("beams", "beam_length"),
    "link": ("sinr",),
    "power_model": ("mode", "radiated_mw", "airtime", "rate_kbps"),
    "metrics": ("power_w", "delivered_kbps", "violation"),
}
STAGES = tuple(_NEWS)
_FIRST_STAGE = {name: stage for stage, names in _NEWS.items() for name in names}
_KNOWN = {stage: [name for each in STAGES[: index + 1] for name in _NEWS[each]] for index, stage in enumerate(STAGES)}
_KNOWN["reward"] = _KNOWN["metrics"]
_KNOWN["pilots"] = [*_KNOWN["path_loss"], "gain", "present", "is_new"]
_KNOWN["clusters"] = [*_KNOWN["pilots"], "pilot"]
_METHODS = ("normal", "uniform", "memory")


class Network:
    """A read-only view of n copies of the network. A stage sees what is listed up to its own name.

    Attributes:
        scenario: the options, as a `CellFreeScenario`.
        copies: n. It can differ from call to call. **`placement` sees these.**
        stations: positions in metres, (n, K, 2).
        users: positions in metres, (n, U, 2).
        distance_m: along the ground, (n, U, K).
        shadowing: each link's unit Gaussian, (n, U, K). The environment adds `shadowing_db` times it to the gain.
        sight: a second unit Gaussian for each link, for a line of sight. **`path_loss`.**
        frame: the frames since the reset, (n,).
        phase: a uniform number for each user that stays for the episode, (n, U). **`traffic`.**
        gain: the mean gains over the noise, per mW, (n, U, K).
        station_of: each antenna's station, (A,).
        pilot: each user's pilot, counted from 0, (n, U).
        present: the slots that have a user, (n, U). It is all of them unless users come and go.
        is_new: the users who came in this frame, (n, U). In an episode's first frame, all who are present.
        action: the values of `own_action`, from -1 to 1, (n, m).
        backlog_bytes: what waits before this frame's service, with its arrivals, (n, U). A full buffer's is infinite.
        age_ms: of the oldest of that, (n, U). It is 0 for data that has just arrived. **`fading`.**
        transmitting: (n, K).
        served: the users who have data, are not left out, and have a transmitting station in their cluster, (n, U).
        cluster: the stations that may serve each user, (n, U, K).
        serving: the links in use: those of a served user's cluster whose station transmits, (n, U, K).
        channel: (n, U, A). A user hears `channel @ beams`, and |h|^2 x mW is a signal-to-noise ratio.
        estimate: of the channel. It is zero for users who are not served, and stations that do not transmit.
        error_variance: of an entry's estimate, (n, U, K). **`precoder`.**
        beams: of unit length, or zero, (n, A, U).
        beam_length: what it was before, (n, U). **`power_control`.**
        sinr: (n, U, S). From here on, the channel and the beams are those of the last sub-band. **`link`.**
        mode: as it is served, (n, K).
        radiated_mw: while on air, (n, K).
        airtime: the share of the frame that is on air, (n,).
        rate_kbps: while on air, (n, U). **`power_model`.**
        power_w: what the network draws in the frame, with the energy of waking, (n,).
        delivered_kbps: the data that is served, over the frame's length, (n, U).
        violation: who is late at the end of the frame, (n, U). **`metrics` and `reward`.**

    A function for `pilots` sees what `path_loss` does, and `gain`, `present` and `is_new`. One for `clusters` also sees
    `pilot`.
    """

    if TYPE_CHECKING:
        scenario: CellFreeScenario
        copies: int
        stations: Floats
        users: Floats
        distance_m: Floats
        shadowing: Floats
        sight: Floats
        phase: Floats
        gain: Floats
        error_variance: Floats
        beam_length: Floats
        sinr: Floats
        radiated_mw: Floats
        airtime: Floats
        rate_kbps: Floats
        action: Floats
        backlog_bytes: Floats
        age_ms: Floats
        power_w: Floats
        delivered_kbps: Floats
        frame: Ints
        station_of: Ints
        pilot: Ints
        mode: Ints
        transmitting: Bools
        present: Bools
        is_new: Bools
        violation: Bools
        served: Bools
        cluster: Bools
        serving: Bools
        channel: Complexes
        estimate: Complexes
        beams: Complexes

    def __init__(self, stage: str, values: Any, draw: Draw, recall: Any) -> None:
        vars(self).update(_stage=stage, _values=values, _draw=draw, _recall=recall)

    def normal(self, *shape: int) -> Floats:
        """Standard normal numbers of shape (n, *shape), from each copy's own stream. Every call gives new ones."""
        return self._random(True, shape)

    def uniform(self, *shape: int) -> Floats:
        """Like `normal`, but uniform between 0 and 1."""
        return self._random(False, shape)

    def memory(self, *shape: int, dtype: DTypeLike = float) -> NDArray[Any]:
        """An array of shape (n, *shape) to write into, which this stage finds again in its next call.

        It is zero after a reset, and each copy and each sub-band has its own. Change it in place, as in
        `level[:] = 0.9 * level + 0.1 * rate`. The same shape and `dtype` always give the same array, so for two alike
        write `first, second = net.memory(2, U).swapaxes(0, 1)`.
        """
        sizes = tuple(checks.whole_number("Each size of a memory, as in net.memory(U, K)", each, 0) for each in shape)
        array: NDArray[Any] = self._recall(sizes, np.dtype(dtype))
        return array

    def _random(self, is_normal: bool, shape: tuple[int, ...]) -> Floats:
        sizes = tuple(checks.whole_number("Each size of a draw, as in net.normal(U, K)", each, 0) for each in shape)
        drawn: Floats = self._draw(is_normal, sizes)
        return drawn

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in _KNOWN[self._stage]:
            cause = f"is known only from {_FIRST_STAGE[name]} on" if name in _FIRST_STAGE else "does not exist"
            raise AttributeError(f"net.{name} {cause}. In {self._stage}, net has {', '.join(_KNOWN[self._stage])}.")
        value = getattr(self._values, name)
        if isinstance(value, np.ndarray):
            value = value.view()
            value.flags.writeable = False
        return value

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"net is read-only, so net.{name} cannot be set. A stage returns its result.")

    def __dir__(self) -> list[str]:
        return [*_KNOWN[self._stage], *_METHODS]

    def __repr__(self) -> str:
        return f"<net in {self._stage}, of {self.copies} copies: {', '.join(_KNOWN[self._stage])}>"
