"""What follows from a scenario of the paper's family."""

import math

import numpy as np
from scipy import special

from dmimo_gym.arrays import Floats
from dmimo_gym.scenario.demand import has_packets
from dmimo_gym.scenario.paper import Scenario

_LIGHT_M_PER_S = 299_792_458.0
_KMH_PER_M_PER_S = 3.6


def ranking_of(scenario: Scenario) -> str:
    return scenario.ranking or ("incremental" if len(scenario.users) == 1 else "priority")


def delay_weight_of(scenario: Scenario) -> float:
    return len(scenario.stations) / 2 if scenario.delay_weight is None else scenario.delay_weight


def mean_gains(scenario: Scenario) -> Floats:
    """The mean power of each link's channel entries over the noise, shape (users, stations)."""
    return scenario._links.mean_gains()


def total_powers(scenario: Scenario) -> Floats:
    """The power that L stations share, for L = 0 to K (Eq. 3)."""
    return np.append(0.0, scenario.p_ref + scenario.kappa * np.arange(len(scenario.stations)))


def speeds_m_per_s(scenario: Scenario) -> Floats:
    return np.asarray(np.array(scenario.speed_kmh or (0.0,) * len(scenario.users)) / _KMH_PER_M_PER_S)


def is_mobile(scenario: Scenario) -> bool:
    return bool(speeds_m_per_s(scenario).any())


def doppler_cycles(scenario: Scenario) -> Floats:
    """Each user's Doppler shift times the frame. It is NaN for one with the paper's independent frames."""
    if scenario.doppler_hz is not None:
        return np.asarray(np.array(scenario.doppler_hz) * scenario.frame_ms / 1000)
    doppler_hz = speeds_m_per_s(scenario) * scenario.carrier_ghz * 1e9 / _LIGHT_M_PER_S
    return np.where(doppler_hz > 0, doppler_hz * scenario.frame_ms / 1000, np.nan)


def fading_correlations(scenario: Scenario) -> Floats:
    """Jakes' correlation J0(2 pi x Doppler x frame) between one frame's fading and the next, for each user."""
    return np.asarray(np.nan_to_num(special.j0(2 * np.pi * doppler_cycles(scenario))))


def channel_memory_frames(scenario: Scenario) -> float:
    """How long a bad channel lasts: a fade, or a metre of the slowest walk. It is 1 for independent frames."""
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


def link_snr_db(scenario: Scenario) -> Floats:
    return np.asarray(10 * np.log10(np.maximum(scenario.p_ref * mean_gains(scenario), 1e-40)))
