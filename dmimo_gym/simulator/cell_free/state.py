"""The arrays that the cell-free kernels work on. Shapes use K stations with T antennas in all, and U users."""

import collections
from enum import IntEnum
from typing import NamedTuple

from dmimo_gym.arrays import Bools, Complexes, Floats, Floats32, Ints
from dmimo_gym.compiled.lanes import LaneArray


class Mode(IntEnum):
    DEEP_SLEEP = 0
    LIGHT_SLEEP = 1
    READY = 2
    TRANSMIT = 3


# Where the power goes. A wake-up counts with its energy, and with the sleep power that is drawn meanwhile.
POWER_PARTS = ("sleeping", "waking", "ready", "transmitting")
SLEEPING, WAKING, READY, TRANSMITTING = range(4)


class Radio(NamedTuple):
    station_columns: Ints  # (K + 1,) where each station's antennas start
    loads_per_nat: Floats  # (U,)
    transmit_mw: float
    pilot_mw: float
    pilots: int
    subbands: int
    has_nr_link: bool
    has_micro_sleep: bool


class PowerModel(NamedTuple):
    mode_w: Floats  # (4,)
    wake_frames: Ints  # (2,) by the mode of sleep
    wake_w: Floats  # (2,) the energy of a wake-up, spread over one frame
    load_w: float
    full_load_w: float


class Placement(NamedTuple):
    """How a layout is drawn."""

    stations: Complexes  # (K,) positions, or none where they are drawn
    users: Complexes  # (U,) likewise
    given_gain: Floats  # (U, K) over the noise; no rows where positions decide it
    corner: complex
    side_m: float
    height_m: float
    shadowing_db: float
    noise_dbm: float


class Layouts(NamedTuple):
    stations: Complexes  # (copies, K)
    users: Complexes  # (copies, U)
    gain: Floats  # (copies, K, U) over the noise, per mW
    log_snr: Floats32  # (copies, K x U) as it is observed
    shadow: Complexes  # (copies, K, U) two unit Gaussians: for the shadowing, and for a line of sight
    phase: Floats  # (copies, U) of periodic traffic
    start: Ints  # (copies,) the number of the episode's first frame


class Control(NamedTuple):
    """What the policy asked for, or what holds where it is not asked."""

    mode: Ints  # (copies, K)
    power: Floats  # (copies, U)
    cluster: Bools  # (copies, U, K); no users where all stations serve everyone


class Stations(NamedTuple):
    mode: Ints  # (copies, K) between frames: asleep, or ready
    waking: Ints  # (copies, K) the frames of a wake-up that are left
    power_w: Floats  # (copies, 4) of the last frame, in `POWER_PARTS`


class Frame(NamedTuple):
    """What the steps of serving a frame hand on to each other."""

    mode: Ints  # (copies, K) as served
    is_waking: Bools  # (copies, K)
    wake_w: Floats  # (copies, K) the energy of a wake-up that starts, spread over the frame
    served: Bools  # (copies, U)
    sinr: Floats  # (copies, U x S)
    load: Floats  # (copies, K) each station's share of its transmit limit, while on air
    nats: Floats  # (copies, U) a second and hertz
    airtime: Floats  # (copies,)


class Selection(NamedTuple):
    """The transmitting stations and the served users of one block, each packed to the front of its lane."""

    stations: Ints  # (lanes, K)
    users: Ints  # (lanes, U)
    counts: Ints  # (lanes, 2) of each
    columns: Ints  # (K + 1,) where the antennas of each place start
    action: LaneArray  # (U,) the policy's power action
    strength: LaneArray  # (U,) each user's summed gain
    beam_power: LaneArray  # (U,) the factor on each beam's power
    load: LaneArray  # (K,) each station's share of its transmit limit


class Outcome(NamedTuple):
    """The reward, and then the entries of a step's info."""

    reward: Floats  # (copies,)
    power_w: Floats  # (copies,)
    mode: Ints  # (copies, K) as served
    usage: Floats  # (copies,)
    rate_kbps: Floats  # (copies, U)
    delay_ms: Floats  # (copies, U)
    violation: Bools  # (copies, U)
    dropped_bits: Floats  # (copies, U)
    cost: Floats  # (copies,)


# Where users come and go, the info also says who was present in the frame, (copies, U).
OutcomeWithPlaces = collections.namedtuple("OutcomeWithPlaces", [*Outcome._fields, "present"])  # type: ignore[misc]
