"""What follows from a cell-free scenario."""

import math

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.radio.path_loss import MICROCELL_AT_1_M_DB, MICROCELL_DB_PER_DECADE
from dmimo_gym.scenario.cell_free import SYMBOLS_PER_BLOCK, CellFreeScenario, noise_dbm
from dmimo_gym.scenario.links import distances_m


def wake_frames(scenario: CellFreeScenario) -> tuple[int, ...]:
    """From deep and from light sleep."""
    return tuple(math.ceil(each / scenario.frame_ms - 1e-9) for each in scenario.wake_ms)


def full_load_w(scenario: CellFreeScenario) -> float:
    return scenario.mode_power_w[-1] + scenario.load_power_w


def square_corner(scenario: CellFreeScenario) -> complex:
    """The south-western one."""
    given = [np.array(sites) for sites in (scenario.stations, scenario.users) if not isinstance(sites, int)]
    return complex(*(given[0].min(axis=0) + given[0].max(axis=0) - scenario.area_m) / 2) if given else 0j


def data_share(scenario: CellFreeScenario) -> float:
    """Of the symbols. The pilots take the rest."""
    return 1 - len(scenario.load_kbps) / SYMBOLS_PER_BLOCK


def has_new_layouts(scenario: CellFreeScenario) -> bool:
    is_placed = isinstance(scenario.stations, int) or isinstance(scenario.users, int)
    return scenario.gain_db is None and (is_placed or scenario.shadowing_db > 0)


def link_snr_db(scenario: CellFreeScenario) -> Floats:
    """Where sites are placed at random, it is that of the nearest and of the farthest link that there can be."""
    if isinstance(scenario.users, int) or isinstance(scenario.stations, int):
        distances = np.array([[0.0, math.sqrt(2) * scenario.area_m]])
    else:
        distances = distances_m(scenario.users, scenario.stations)
    gain_db = scenario.gain_db or MICROCELL_AT_1_M_DB - MICROCELL_DB_PER_DECADE * np.log10(
        np.hypot(distances, scenario.height_m)
    )
    return np.asarray(np.array(gain_db) + 10 * math.log10(scenario.transmit_mw) - noise_dbm(scenario))
