"""What follows from a cell-free scenario."""

import math

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.radio.path_loss import MICROCELL_AT_1_M_DB, MICROCELL_DB_PER_DECADE
from dmimo_gym.scenario import crowd
from dmimo_gym.scenario.cell_free import SYMBOLS_PER_BLOCK, CellFreeScenario, noise_dbm
from dmimo_gym.scenario.demand import delay_frames
from dmimo_gym.scenario.links import distances_m

_TURNOVERS, _LONGEST_WARM_UP, _WALKING_M_PER_S = 3, 6000, 1.0


def wake_frames(scenario: CellFreeScenario) -> tuple[int, ...]:
    """From deep and from light sleep."""
    return tuple(math.ceil(each / scenario.frame_ms - 1e-9) for each in scenario.wake_ms)


def full_load_w(scenario: CellFreeScenario) -> float:
    return scenario.mode_power_w[-1] + scenario.load_power_w


def square_corner(scenario: CellFreeScenario) -> complex:
    """The south-western one."""
    given = [np.array(sites) for sites in (scenario.stations, scenario.users) if not isinstance(sites, int)]
    given += [scenario.trajectories.extent] if scenario.trajectories else []
    return complex(*(given[0].min(axis=0) + given[0].max(axis=0) - scenario.area_m) / 2) if given else 0j


def pilot_count(scenario: CellFreeScenario) -> int:
    return scenario.pilots or len(scenario.load_kbps)


def shares_pilots(scenario: CellFreeScenario) -> bool:
    return pilot_count(scenario) < len(scenario.load_kbps)


def has_clusters(scenario: CellFreeScenario) -> bool:
    """Whether a user may be served by fewer than all stations."""
    return scenario.clusters != "all" or "cluster" in scenario.control


def radio_changes(scenario: CellFreeScenario) -> list[str]:
    """The options that set the radio apart from the default one, which the kernels and the expected rates assume."""
    changes = {
        "fading": scenario.fading != "rayleigh",
        "precoder": scenario.precoder != "mmse",
        "power_control": scenario.power_control != "fractional",
        "pilots": shares_pilots(scenario),
        "clusters": scenario.clusters != "all",
    }
    return [name for name, is_changed in changes.items() if is_changed]


def has_own_layouts(scenario: CellFreeScenario) -> bool:
    """Whether stages other than the default ones decide the gains."""
    return (scenario.placement, scenario.path_loss) != ("uniform", "microcell")


def data_share(scenario: CellFreeScenario) -> float:
    """Of the symbols. The pilots take the rest."""
    return 1 - pilot_count(scenario) / SYMBOLS_PER_BLOCK


def has_new_layouts(scenario: CellFreeScenario) -> bool:
    is_placed = isinstance(scenario.stations, int) or isinstance(scenario.users, int)
    return scenario.gain_db is None and (
        is_placed or scenario.shadowing_db > 0 or has_own_layouts(scenario) or crowd.changes(scenario)
    )


def layout_warm_up(scenario: CellFreeScenario) -> int:
    """Long enough for the stations to fall asleep and wake again, and for a queue that cannot keep up to show it."""
    queues = max(40, int(10 * delay_frames(scenario).max()) + 2 * max(wake_frames(scenario)))
    if scenario.gains_known == "all":
        return queues
    # At a reset every gain is measured, which would flatter a policy until those users have left or moved on.
    return max(queues, min(round(_TURNOVERS * turnover_frames(scenario)), _LONGEST_WARM_UP))


def turnover_frames(scenario: CellFreeScenario) -> float:
    """How long a user's gains last: its stay, or the walk over which the slowest one's shadowing is renewed."""
    speeds = [each / 3.6 for each in scenario.speed_kmh or () if each > 0]
    lasting_s = [crowd.SHADOWING_M / min(speeds)] if speeds else []
    lasting_s += [scenario.stay_s] if scenario.stay_s else []
    lasting_s += (
        [min(scenario.trajectories.stays_s.mean(), crowd.SHADOWING_M / _WALKING_M_PER_S)]
        if scenario.trajectories
        else []
    )
    return float(1000 * min(lasting_s, default=0.0) / scenario.frame_ms)


def link_snr_db(scenario: CellFreeScenario) -> Floats:
    """Where sites are placed at random, it is that of the nearest and of the farthest link that there can be.

    With another placement or path loss, nothing is known before a layout is drawn, and there are no rows.
    """
    if has_own_layouts(scenario) or scenario.trajectories:
        return np.zeros((0, 1))
    if isinstance(scenario.users, int) or isinstance(scenario.stations, int):
        distances = np.array([[0.0, math.sqrt(2) * scenario.area_m]])
    else:
        distances = distances_m(scenario.users, scenario.stations)
    gain_db = scenario.gain_db or MICROCELL_AT_1_M_DB - MICROCELL_DB_PER_DECADE * np.log10(
        np.hypot(distances, scenario.height_m)
    )
    return np.asarray(np.array(gain_db) + 10 * math.log10(scenario.transmit_mw) - noise_dbm(scenario))
