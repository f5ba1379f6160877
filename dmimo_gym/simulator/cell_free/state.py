"""The arrays that the cell-free kernels work on. Shapes use K stations with T antennas in all, and U users."""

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


class Stations(NamedTuple):
    action: Ints  # (copies, K) the modes that were asked for
    mode: Ints  # (copies, K) between frames: asleep, or ready
    waking: Ints  # (copies, K) the frames of a wake-up that are left
    power_w: Floats  # (copies, 4) of the last frame, in `POWER_PARTS`


class Selection(NamedTuple):
    """The transmitting stations and the served users of one block, each packed to the front of its lane."""

    stations: Ints  # (lanes, K)
    users: Ints  # (lanes, U)
    counts: Ints  # (lanes, 2) of each
    columns: Ints  # (K + 1,) where the antennas of each place start
    scale: LaneArray  # (U,) of each beam's power
    load: LaneArray  # (K,) each station's share of its transmit limit
    rate: LaneArray  # (U,) in nats/s/Hz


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
