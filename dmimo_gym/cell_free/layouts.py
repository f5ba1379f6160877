"""A new layout for each copy that starts an episode, and the built-in path losses as kernels need them."""

import math

from dmimo_gym.arrays import Complexes, Ints
from dmimo_gym.cell_free.scenario import MICROCELL_AT_1_M_DB, MICROCELL_DB_PER_DECADE
from dmimo_gym.cell_free.state import Layouts, Mode, Placement, Propagation, Radio, Stations
from dmimo_gym.compiled.jit import inline, lane_kernel
from dmimo_gym.compiled.lanes import LaneArray, WordLanes, read_column
from dmimo_gym.compiled.vector_types import WIDTH, any_lane, floats, get_lane
from dmimo_gym.core.calls import Move, Stream
from dmimo_gym.core.seeding import gaussian, random_word, uniform

_NEPERS_PER_DB = math.log(10.0) / 10
# The bound of the observation's log(1 + SNR), which is 130 dB.
MOST_LOG_SNR = 30.0
# A pilot's signal-to-noise ratio is capped here, where the precoder's arithmetic would fail. No radio gets near it.
MOST_PILOT_SNR = 1e13


@inline
def losses_db(model: Propagation, ground_m: float) -> tuple[float, float]:
    """With a line of sight, and without. Both have no shadowing."""
    lg_direct = math.log(ground_m * ground_m + model.height_m**2) * (0.5 / math.log(10.0))
    if not model.is_umi:
        loss = MICROCELL_DB_PER_DECADE * lg_direct - MICROCELL_AT_1_M_DB
        return loss, loss
    slope = 21.0 * lg_direct if ground_m < model.breakpoint_m else 40.0 * lg_direct - model.far_offset_db
    los = 32.4 + slope + 20.0 * model.lg_carrier
    return los, max(los, 22.4 + 35.3 * lg_direct + 21.3 * model.lg_carrier)


@inline
def to_gain(model: Propagation, loss_db: float) -> float:
    """Over the noise, per mW."""
    return math.exp(-_NEPERS_PER_DB * (loss_db + model.noise_dbm))


@inline
def mean_gains(model: Propagation, ground_m: float, shadow: complex) -> tuple[float, float]:
    """The link's true gain, and that of the path loss alone. `shadow` holds the Gaussians for shadowing and sight."""
    los, nlos = losses_db(model, ground_m)
    loss = nlos - model.shadowing_db * shadow.real
    if model.is_umi:
        close = 18.0 / max(ground_m, 18.0)
        has_sight = 0.5 * math.erfc(-shadow.imag / math.sqrt(2.0)) < close + math.exp(-ground_m / 36.0) * (1.0 - close)
        loss = los - 4.0 * shadow.real if has_sight else nlos - 7.82 * shadow.real
    return to_gain(model, loss), to_gain(model, nlos)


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
    """With umi, a later step of the reset puts the gain with its line of sight in the place of this one."""
    if len(placement.given_gain):
        return float(placement.given_gain[user, station])
    model, offset = placement.propagation, layouts.stations[copy, station] - layouts.users[copy, user]
    _, loss_db = losses_db(model, math.sqrt(offset.real**2 + offset.imag**2))
    return to_gain(model, loss_db - model.shadowing_db * normal)
