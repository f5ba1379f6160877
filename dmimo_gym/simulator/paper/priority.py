"""The order in which users pick stations under priority ranking (Section V-B)."""

import functools

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.compiled.jit import lane_kernel
from dmimo_gym.compiled.lanes import (
    COMPLEX_LANES,
    WIDTH,
    WORD_LANES,
    LaneArray,
    blocks_for,
    floats,
    lane_zeros,
)
from dmimo_gym.radio.capacity import fill_gram, solo_capacity
from dmimo_gym.radio.fading import draw_channel, random_word
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.seeding import Purpose, first_seed, stream_key
from dmimo_gym.simulator.paper.build import build_scratch, entry_gains
from dmimo_gym.simulator.paper.state import Scratch
from dmimo_gym.traffic.effective_capacity import effective_capacity

_FRAMES = 40_000
# Very large arrays get fewer frames. Their capacity hardly varies, so fewer are as precise.
_MOST_PRODUCTS = 4e9
_FEWEST_FRAMES = 20


@functools.lru_cache(maxsize=64)
def user_priority(scenario: Scenario) -> tuple[int, ...]:
    """Users by falling load over the effective capacity that all stations could give them alone (Eq. 31)."""
    if len(scenario.users) == 1 or derived.ranking_of(scenario) != "priority":
        return tuple(range(len(scenario.users)))
    products = sum(scenario.station_antennas) * sum(antennas**2 for antennas in scenario.user_antennas)
    frames = int(np.clip(_MOST_PRODUCTS / products, _FEWEST_FRAMES, _FRAMES))
    # All users meet the same fading, so that sampling error cancels between them.
    keys = lane_zeros(1, WORD_LANES)
    keys["lanes"] = [stream_key(first_seed(Purpose.PRIORITY) + lane) for lane in range(WIDTH)]
    amplitudes = np.split(np.sqrt(entry_gains(scenario)), np.cumsum(scenario.user_antennas)[:-1])
    power, scratch = float(derived.total_powers(scenario)[-1]), build_scratch(scenario)
    capacities, headroom = lane_zeros(blocks_for(frames)), []
    for amplitude, loads_per_nat, exponent in zip(
        amplitudes, derived.loads_per_nat(scenario), derived.qos_exponents(scenario), strict=True
    ):
        _sample_capacities(keys, amplitude, power, lane_zeros(amplitude.shape, COMPLEX_LANES), scratch, capacities)
        headroom.append(effective_capacity(capacities["lanes"] * loads_per_nat, exponent))
    return tuple(np.argsort(headroom, kind="stable").tolist())


@lane_kernel
def _sample_capacities(
    keys: LaneArray,
    amplitude: Floats,
    power: float,
    channel: LaneArray,
    scratch: Scratch,
    capacities: LaneArray,
) -> None:
    rows, columns = channel.shape
    for frame in range(len(capacities)):
        draw_channel(random_word(keys[0], frame), amplitude, channel)
        fill_gram(channel, 0, columns, scratch.total)
        capacities[frame] = solo_capacity(scratch.total, 0, rows, floats(columns), floats(power), scratch.algebra)
