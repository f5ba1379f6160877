"""What follows from a scenario, in the units of the paper's equations: frames, nats, and multiples of the load.

The functions that are defined here take a scenario of either family.
"""

import math

import numpy as np

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.scenario.cell_free import noise_dbm as noise_dbm
from dmimo_gym.scenario.cell_free_derived import full_load_w as full_load_w
from dmimo_gym.scenario.cell_free_derived import has_clusters as has_clusters
from dmimo_gym.scenario.cell_free_derived import has_own_layouts as has_own_layouts
from dmimo_gym.scenario.cell_free_derived import pilot_count as pilot_count
from dmimo_gym.scenario.cell_free_derived import radio_changes as radio_changes
from dmimo_gym.scenario.cell_free_derived import shares_pilots as shares_pilots
from dmimo_gym.scenario.cell_free_derived import square_corner as square_corner
from dmimo_gym.scenario.cell_free_derived import wake_frames as wake_frames
from dmimo_gym.scenario.crowd import RENEWAL_MS as RENEWAL_MS
from dmimo_gym.scenario.crowd import activities as activities
from dmimo_gym.scenario.crowd import has_day as has_day
from dmimo_gym.scenario.crowd import quiet_slots as quiet_slots
from dmimo_gym.scenario.demand import burst_frames as burst_frames
from dmimo_gym.scenario.demand import delay_frames as delay_frames
from dmimo_gym.scenario.demand import has_packets as has_packets
from dmimo_gym.scenario.demand import packets_per_frame as packets_per_frame
from dmimo_gym.scenario.demand import qos_exponents as qos_exponents
from dmimo_gym.scenario.demand import trace_frames
from dmimo_gym.scenario.demand import trace_rows as trace_rows
from dmimo_gym.scenario.demand import users_with as users_with
from dmimo_gym.scenario.demand import window_sums as window_sums
from dmimo_gym.scenario.families import AnyScenario, family_of
from dmimo_gym.scenario.paper_derived import delay_weight_of as delay_weight_of
from dmimo_gym.scenario.paper_derived import doppler_cycles as doppler_cycles
from dmimo_gym.scenario.paper_derived import fading_correlations as fading_correlations
from dmimo_gym.scenario.paper_derived import has_memory as has_memory
from dmimo_gym.scenario.paper_derived import mean_gains as mean_gains
from dmimo_gym.scenario.paper_derived import ranking_of as ranking_of
from dmimo_gym.scenario.paper_derived import speeds_m_per_s as speeds_m_per_s
from dmimo_gym.scenario.paper_derived import total_powers as total_powers


def has_path_loss(scenario: AnyScenario) -> bool:
    """Whether the positions decide the gains."""
    return scenario.gain_db is None and family_of(scenario).recording(scenario) is None


def loads_per_nat(scenario: AnyScenario) -> Floats:
    """The multiple of each user's load that one nat per second and hertz carries."""
    useful_hz = family_of(scenario).data_share(scenario) * scenario.bandwidth_hz
    return np.asarray(useful_hz / (np.array(scenario.load_kbps) * 1000 * math.log(2)))


def is_mobile(scenario: AnyScenario) -> bool:
    return family_of(scenario).is_mobile(scenario)


def has_places(scenario: AnyScenario) -> bool:
    """Whether users come and go."""
    return family_of(scenario).has_places(scenario)


def spans_the_day(scenario: AnyScenario) -> bool:
    """Whether each episode draws an hour."""
    return family_of(scenario).spans_the_day(scenario)


def channel_memory_frames(scenario: AnyScenario) -> float:
    """How long a bad channel lasts. It is 1 for independent frames."""
    return family_of(scenario).channel_memory_frames(scenario)


def replay_frames(scenario: AnyScenario) -> int | None:
    """The length of what is replayed, which is all the evidence that a run can have."""
    recording = family_of(scenario).recording(scenario)
    return min(filter(None, (recording.frames if recording else None, trace_frames(scenario))), default=None)


def link_snr_db(scenario: AnyScenario) -> Floats:
    """Each link's mean signal-to-noise ratio when its station is on alone, without shadowing. Shape (U, K)."""
    return family_of(scenario).link_snr_db(scenario)


def users_without_a_path(scenario: AnyScenario) -> list[int]:
    """Those whose best link is too weak for anything: 60 dB under the noise, and 100 dB under the best user's."""
    best = link_snr_db(scenario).max(axis=1)
    return np.flatnonzero((best < -60) & (best < best.max(initial=-np.inf) - 100)).tolist()


def has_new_layouts(scenario: AnyScenario) -> bool:
    """Whether the mean gains change at each reset."""
    return family_of(scenario).has_new_layouts(scenario)


def interchangeable_users(scenario: AnyScenario) -> Ints:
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
            scenario._packet_sources,
            scenario.packet_bytes or [0] * users,
            strict=True,
        )
    )
    return np.array([list(dict.fromkeys(demands)).index(each) for each in demands])
