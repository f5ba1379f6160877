"""The arrays that the cell-free kernels work on. Shapes use K stations with T antennas in all, and U users."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Complexes, Floats, Floats32, Ints
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.compiled.lanes import LaneArray

# Where the power goes. A wake-up counts with its energy, and with the sleep power that is drawn meanwhile.
POWER_PARTS = ("sleeping", "waking", "ready", "transmitting")
SLEEPING, WAKING, READY, TRANSMITTING = range(4)


class Mode(IntEnum):
    DEEP_SLEEP = 0
    LIGHT_SLEEP = 1
    READY = 2
    TRANSMIT = 3


class Radio(NamedTuple):
    station_columns: Ints  # (K + 1,) where each station's antennas start
    loads_per_nat: Floats  # (U,)
    transmit_mw: float
    pilot_mw: float
    pilots: int
    subbands: int
    has_nr_link: bool
    has_micro_sleep: bool
    has_full_buffers: bool
    has_link_powers: bool


class PowerModel(NamedTuple):
    mode_w: Floats  # (4,)
    wake_frames: Ints  # (2,) by the mode of sleep
    wake_w: Floats  # (2,) the energy of a wake-up, spread over one frame
    load_w: float
    full_load_w: float


class Propagation(NamedTuple):
    is_umi: bool
    height_m: float
    lg_carrier: float
    breakpoint_m: float
    far_offset_db: float  # Of a line of sight beyond the breakpoint.
    shadowing_db: float
    noise_dbm: float


class Placement(NamedTuple):
    """How a layout is drawn."""

    stations: Complexes  # (K,) positions, or none where they are drawn
    users: Complexes  # (U,) likewise
    given_gain: Floats  # (U, K) over the noise; no rows where positions decide it
    corner: complex
    side_m: float
    propagation: Propagation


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
    link_power: Floats  # (copies, U, K); no users unless the policy sets them
    own_action: Floats  # (copies, m)


class Stations(NamedTuple):
    mode: Ints  # (copies, K) between frames: asleep, or ready
    waking: Ints  # (copies, K) the frames of a wake-up that are left
    power_w: Floats  # (copies, 4) of the last frame, in `POWER_PARTS`


class Service(NamedTuple):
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
    columns: Ints  # (K + 1,) where the antennas of each listed station start
    action: LaneArray  # (U,) the policy's power action
    strength: LaneArray  # (U,) each user's summed gain
    beam_power: LaneArray  # (U,) the factor on each beam's power
    load: LaneArray  # (K,) each station's share of its transmit limit


class CellFreeOutcome(NamedTuple):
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
    packets: Ints  # (copies, U) that arrived in the frame
    late_packets: Ints  # (copies, U) that became late in it
    present: Bools  # (copies, U); no copies, and not in the info, unless users come and go
    metrics: Floats  # (the user's own, copies), each an entry of the info


def build_radio(scenario: CellFreeScenario) -> Radio:
    return Radio(
        station_columns=np.cumsum((0, *scenario.station_antennas)),
        loads_per_nat=scenario.loads_per_nat,
        transmit_mw=scenario.transmit_mw,
        pilot_mw=scenario.pilot_mw,
        pilots=scenario.pilot_count,
        subbands=scenario.subbands,
        has_nr_link=scenario.link == "nr",
        has_micro_sleep=scenario.micro_sleep and scenario.has_target,
        has_full_buffers=not scenario.has_target,
        has_link_powers=scenario.has_link_powers,
    )


def build_power_model(scenario: CellFreeScenario) -> PowerModel:
    return PowerModel(
        mode_w=np.array(scenario.mode_power_w),
        wake_frames=np.array(scenario.wake_frames),
        wake_w=np.array(scenario.wake_energy_j) * 1000 / scenario.frame_ms,
        load_w=scenario.load_power_w,
        full_load_w=scenario.full_load_w,
    )


def propagation_of(scenario: CellFreeScenario) -> Propagation:
    height_m, carrier_ghz = scenario.height_m, scenario.carrier_ghz
    breakpoint_m = 4 * (1.5 + height_m - 1) * (1.5 - 1) * carrier_ghz / 0.3
    return Propagation(
        is_umi=scenario.path_loss == "umi",
        height_m=height_m,
        lg_carrier=math.log10(carrier_ghz),
        breakpoint_m=breakpoint_m,
        far_offset_db=9.5 * math.log10(breakpoint_m**2 + height_m**2),
        shadowing_db=scenario.shadowing_db,
        noise_dbm=scenario.noise_dbm,
    )


def build_placement(scenario: CellFreeScenario) -> Placement:
    stations, users = (
        np.zeros(0, np.complex128) if isinstance(sites, int) else np.array(sites) @ (1, 1j)
        for sites in (scenario.stations, scenario.users)
    )
    gain_db = np.zeros((0, 0)) if scenario.gain_db is None else np.array(scenario.gain_db)
    given_gain = 10 ** ((gain_db - scenario.noise_dbm) / 10)
    return Placement(stations, users, given_gain, scenario.square_corner, scenario.area_m, propagation_of(scenario))


def build_layouts(copies: int, stations: int, users: int) -> Layouts:
    return Layouts(
        stations=np.zeros((copies, stations), np.complex128),
        users=np.zeros((copies, users), np.complex128),
        gain=np.zeros((copies, stations, users)),
        log_snr=np.zeros((copies, stations * users), np.float32),
        shadow=np.zeros((copies, stations, users), np.complex128),
        phase=np.zeros((copies, users)),
        start=np.zeros(copies, np.int64),
    )


def build_control(scenario: CellFreeScenario, copies: int) -> Control:
    stations, users = scenario.station_count, scenario.user_count
    return Control(
        mode=np.full((copies, stations), Mode.TRANSMIT.value),
        power=np.ones((copies, users)),
        cluster=np.ones((copies, users if scenario.has_clusters else 0, stations), np.bool_),
        link_power=np.ones((copies, users if scenario.has_link_powers else 0, stations)),
        own_action=np.zeros((copies, scenario.own_action)),
    )


def build_stations(copies: int, stations: int) -> Stations:
    mode, waking = np.zeros((2, copies, stations), np.int64)
    return Stations(mode, waking, power_w=np.zeros((copies, len(POWER_PARTS))))


def build_service(scenario: CellFreeScenario, copies: int) -> Service:
    by_station, users = (copies, scenario.station_count), scenario.user_count
    return Service(
        mode=np.zeros(by_station, np.int64),
        is_waking=np.zeros(by_station, np.bool_),
        wake_w=np.zeros(by_station),
        served=np.zeros((copies, users), np.bool_),
        sinr=np.zeros((copies, users * scenario.subbands)),
        load=np.zeros(by_station),
        nats=np.zeros((copies, users)),
        airtime=np.ones(copies),
    )


def build_outcome(copies: int, stations: int, users: int, has_presence: bool, metrics: int) -> CellFreeOutcome:
    return CellFreeOutcome(
        reward=np.zeros(copies),
        power_w=np.zeros(copies),
        mode=np.zeros((copies, stations), np.int64),
        usage=np.zeros(copies),
        rate_kbps=np.zeros((copies, users)),
        delay_ms=np.zeros((copies, users)),
        violation=np.zeros((copies, users), np.bool_),
        dropped_bits=np.zeros((copies, users)),
        cost=np.zeros(copies),
        packets=np.zeros((copies, users), np.int64),
        late_packets=np.zeros((copies, users), np.int64),
        present=np.zeros((copies if has_presence else 0, users), np.bool_),
        metrics=np.zeros((metrics, copies)),
    )
