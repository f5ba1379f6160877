"""A new layout for each copy that starts an episode."""

import math

from dmimo_gym.arrays import Complexes, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel
from dmimo_gym.compiled.lanes import WIDTH, LaneArray, WordLanes, any_lane, floats, get_lane, read_column
from dmimo_gym.radio.fading import gaussian, random_word, uniform
from dmimo_gym.radio.path_loss import MICROCELL_AT_1_M_DB, MICROCELL_DB_PER_DECADE
from dmimo_gym.simulator.cell_free.state import Layouts, Mode, Placement, Radio, Stations
from dmimo_gym.simulator.state import Move, Stream

# The bound of the observation's log(1 + SNR), which is 130 dB.
MOST_LOG_SNR = 30.0
# A pilot's signal-to-noise ratio is capped here, where the precoder's arithmetic would fail. No radio gets near it.
MOST_PILOT_SNR = 1e13


@lane_kernel
def draw_layouts(
    first: int,
    end: int,
    key: LaneArray,
    number: LaneArray,
    radio: Radio,
    placement: Placement,
    layouts: Layouts,
    stations: Stations,
    moves: Ints,
) -> None:
    """Every station starts ready."""
    _, count, users = layouts.gain.shape
    for block in range(first, end):
        if not any_lane(read_column(moves, block, 0) > Move.STEP.value):
            continue
        own_key = random_word(
            random_word(key[block], number[block]), 2 * users * radio.station_columns[-1] + Stream.LAYOUT.value
        )
        _place(placement, placement.stations, random_word(own_key, 0), block, moves, layouts.stations)
        _place(placement, placement.users, random_word(own_key, 1), block, moves, layouts.users)
        for user in range(users):
            phase = uniform(random_word(random_word(own_key, 3), user))
            for copy in range(block * WIDTH, min((block + 1) * WIDTH, len(moves))):
                if moves[copy, 0] > Move.STEP.value:
                    layouts.phase[copy, user] = get_lane(phase, copy - block * WIDTH)
                    layouts.start[copy] = get_lane(number[block], copy - block * WIDTH)
        for link in range(count * users):
            station, user = divmod(link, users)
            normals = gaussian(random_word(random_word(own_key, 2), link), floats(math.sqrt(2.0)))
            for copy in range(block * WIDTH, min((block + 1) * WIDTH, len(moves))):
                if moves[copy, 0] > Move.STEP.value:
                    shadowing = get_lane(normals.real, copy - block * WIDTH)
                    layouts.shadow[copy, station, user] = complex(
                        shadowing, get_lane(normals.imag, copy - block * WIDTH)
                    )
                    gain = _mean_gain(placement, layouts, copy, station, user, shadowing)
                    layouts.gain[copy, station, user] = gain = min(gain, MOST_PILOT_SNR / radio.pilot_mw)
                    layouts.log_snr[copy, link] = min(math.log1p(gain * radio.transmit_mw), MOST_LOG_SNR)
                    stations.mode[copy, station] = Mode.READY.value
                    stations.waking[copy, station] = 0


@inline
def _place(
    placement: Placement, given: Complexes, key: WordLanes, block: int, moves: Ints, positions: Complexes
) -> None:
    for site in range(positions.shape[1]):
        east, north = uniform(random_word(key, 2 * site)), uniform(random_word(key, 2 * site + 1))
        for lane in range(min(WIDTH, len(moves) - block * WIDTH)):
            if moves[block * WIDTH + lane, 0] > Move.STEP.value:
                drawn = placement.corner + placement.side_m * complex(get_lane(east, lane), get_lane(north, lane))
                positions[block * WIDTH + lane, site] = given[site] if len(given) else drawn


@inline
def _mean_gain(placement: Placement, layouts: Layouts, copy: int, station: int, user: int, normal: float) -> float:
    if len(placement.given_gain):
        return float(placement.given_gain[user, station])
    offset = layouts.stations[copy, station] - layouts.users[copy, user]
    loss_db = 0.5 * MICROCELL_DB_PER_DECADE * math.log10(offset.real**2 + offset.imag**2 + placement.height_m**2)
    return math.exp(
        0.1 * math.log(10.0) * (MICROCELL_AT_1_M_DB - loss_db + placement.shadowing_db * normal - placement.noise_dbm)
    )
