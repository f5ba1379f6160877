"""What follows from a scenario, in the units of the paper's equations: frames, nats, and multiples of the load."""

import math

import numpy as np
from scipy import special

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.radio.path_loss import MICROCELL_AT_1_M_DB, MICROCELL_DB_PER_DECADE
from dmimo_gym.scenario.cell_free import SYMBOLS_PER_BLOCK, CellFreeScenario
from dmimo_gym.scenario.cell_free import noise_dbm as noise_dbm
from dmimo_gym.scenario.demand import burst_frames as burst_frames
from dmimo_gym.scenario.demand import delay_frames as delay_frames
from dmimo_gym.scenario.demand import has_packets as has_packets
from dmimo_gym.scenario.demand import packets_per_frame as packets_per_frame
from dmimo_gym.scenario.demand import qos_exponents as qos_exponents
from dmimo_gym.scenario.demand import trace_frames
from dmimo_gym.scenario.demand import trace_rows as trace_rows
from dmimo_gym.scenario.demand import window_sums as window_sums
from dmimo_gym.scenario.links import distances_m
from dmimo_gym.scenario.paper import Scenario

_LIGHT_M_PER_S = 299_792_458.0
_KMH_PER_M_PER_S = 3.6


def ranking_of(scenario: Scenario) -> str:
    return scenario.ranking or ("incremental" if len(scenario.users) == 1 else "priority")


def delay_weight_of(scenario: Scenario) -> float:
    return len(scenario.stations) / 2 if scenario.delay_weight is None else scenario.delay_weight


def has_path_loss(scenario: Scenario | CellFreeScenario) -> bool:
    """Whether the positions decide the gains."""
    return scenario.gain_db is None and getattr(scenario, "channels", None) is None


def mean_gains(scenario: Scenario) -> Floats:
    """The mean power of each link's channel entries over the noise, shape (users, stations)."""
    return scenario._links.mean_gains()


def total_powers(scenario: Scenario) -> Floats:
    """The power that L stations share, for L = 0 to K (Eq. 3)."""
    return np.append(0.0, scenario.p_ref + scenario.kappa * np.arange(len(scenario.stations)))


def loads_per_nat(scenario: Scenario | CellFreeScenario) -> Floats:
    """The multiple of each user's load that one nat per second and hertz carries."""
    # In a cell-free network, the pilots take their share.
    useful = 1 - len(scenario.load_kbps) / SYMBOLS_PER_BLOCK if isinstance(scenario, CellFreeScenario) else 1.0
    return np.asarray(useful * scenario.bandwidth_hz / (np.array(scenario.load_kbps) * 1000 * math.log(2)))


def speeds_m_per_s(scenario: Scenario) -> Floats:
    return np.asarray(np.array(scenario.speed_kmh or (0.0,) * len(scenario.users)) / _KMH_PER_M_PER_S)


def is_mobile(scenario: Scenario | CellFreeScenario) -> bool:
    return isinstance(scenario, Scenario) and bool(speeds_m_per_s(scenario).any())


def doppler_cycles(scenario: Scenario) -> Floats:
    """Each user's Doppler shift times the frame. It is NaN for one with the paper's independent frames."""
    if scenario.doppler_hz is not None:
        return np.asarray(np.array(scenario.doppler_hz) * scenario.frame_ms / 1000)
    doppler_hz = speeds_m_per_s(scenario) * scenario.carrier_ghz * 1e9 / _LIGHT_M_PER_S
    return np.where(doppler_hz > 0, doppler_hz * scenario.frame_ms / 1000, np.nan)


def fading_correlations(scenario: Scenario) -> Floats:
    """Jakes' correlation J0(2 pi x Doppler x frame) between one frame's fading and the next, for each user."""
    return np.asarray(np.nan_to_num(special.j0(2 * np.pi * doppler_cycles(scenario))))


def channel_memory_frames(scenario: Scenario | CellFreeScenario) -> float:
    """How long a bad channel lasts: a fade, or a metre of the slowest walk. It is 1 for independent frames."""
    if isinstance(scenario, CellFreeScenario):
        return 1.0
    recording, speeds = scenario.channels, speeds_m_per_s(scenario)
    correlation = np.abs(fading_correlations(scenario)).max() if recording is None else recording.correlation
    fade = 1 / (1 - correlation**2) if correlation < 1 else math.inf
    if scenario.fading == "clarke" and fade < math.inf:  # Its correlation falls with the square of the lag.
        fade = max(2 * math.sqrt(fade), 2.0)
    return float(np.max(1000 / (speeds[speeds > 0] * scenario.frame_ms), initial=fade))


def has_memory(scenario: Scenario) -> bool:
    """Whether the paper's assumptions of independent frames and constant arrivals are gone."""
    is_plain_fading = scenario.channels is None and not fading_correlations(scenario).any() and not is_mobile(scenario)
    return not is_plain_fading or has_packets(scenario)


def replay_frames(scenario: Scenario | CellFreeScenario) -> int | None:
    """The length of what is replayed, which is all the evidence that a run can have."""
    recording = scenario.channels if isinstance(scenario, Scenario) else None
    return min(filter(None, (recording.frames if recording else None, trace_frames(scenario))), default=None)


def link_snr_db(scenario: Scenario | CellFreeScenario) -> Floats:
    """Each link's mean signal-to-noise ratio when its station is on alone, without shadowing. Shape (users, stations).

    Where sites are placed at random, it is that of the nearest and of the farthest link that there can be.
    """
    if isinstance(scenario, Scenario):
        return np.asarray(10 * np.log10(np.maximum(scenario.p_ref * mean_gains(scenario), 1e-40)))
    if isinstance(scenario.users, int) or isinstance(scenario.stations, int):
        distances = np.array([[0.0, math.sqrt(2) * scenario.area_m]])
    else:
        distances = distances_m(scenario.users, scenario.stations)
    gain_db = scenario.gain_db or MICROCELL_AT_1_M_DB - MICROCELL_DB_PER_DECADE * np.log10(
        np.hypot(distances, scenario.height_m)
    )
    return np.asarray(np.array(gain_db) + 10 * math.log10(scenario.transmit_mw) - noise_dbm(scenario))


def users_without_a_path(scenario: Scenario | CellFreeScenario) -> list[int]:
    """Those whose best link is too weak for anything: 60 dB under the noise, and 100 dB under the best user's."""
    best = link_snr_db(scenario).max(axis=1)
    return np.flatnonzero((best < -60) & (best < best.max() - 100)).tolist()


def wake_frames(scenario: CellFreeScenario) -> tuple[int, ...]:
    """From deep and from light sleep."""
    return tuple(math.ceil(each / scenario.frame_ms - 1e-9) for each in scenario.wake_ms)


def full_load_w(scenario: CellFreeScenario) -> float:
    return scenario.mode_power_w[-1] + scenario.load_power_w


def has_new_layouts(scenario: Scenario | CellFreeScenario) -> bool:
    """Whether the mean gains change at each reset."""
    if isinstance(scenario, Scenario):
        return False
    is_placed = isinstance(scenario.stations, int) or isinstance(scenario.users, int)
    return scenario.gain_db is None and (is_placed or scenario.shadowing_db > 0)


def square_corner(scenario: CellFreeScenario) -> complex:
    """The south-western one."""
    given = [np.array(sites) for sites in (scenario.stations, scenario.users) if not isinstance(sites, int)]
    return complex(*(given[0].min(axis=0) + given[0].max(axis=0) - scenario.area_m) / 2) if given else 0j


def interchangeable_users(scenario: Scenario | CellFreeScenario) -> Ints:
    """The group of each user. Users who are placed at random and ask for the same form one group."""
    users = len(scenario.load_kbps)
    if (
        not has_new_layouts(scenario)
        or not isinstance(scenario.users, int)
        or (scenario.arrivals and scenario.arrivals.users > 1)
    ):
        return np.arange(users)
    demands = list(
        zip(
            scenario.load_kbps,
            scenario.delay_ms,
            scenario.violation_prob,
            scenario.packet_bytes or [0] * users,
            strict=True,
        )
    )
    return np.array([list(dict.fromkeys(demands)).index(each) for each in demands])
