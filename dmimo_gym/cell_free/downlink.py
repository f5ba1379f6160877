"""One frame's radio: draw the channels of the selected links, precode, share the power, and find the rates.

Each entry has its own place in the frame's random numbers, so links that are not selected need no draws.
"""

from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.cell_free.state import Radio, Selection, Service
from dmimo_gym.compiled.jit import inline, lane_kernel, subroutine
from dmimo_gym.compiled.lanes import (
    ComplexLanes,
    LaneArray,
    Lanes,
    WordLanes,
    abs2,
    conjugate,
    lane_zeros,
    maximum,
    minimum,
)
from dmimo_gym.compiled.vector_types import (
    COMPLEX_LANES,
    WIDTH,
    complexes,
    floats,
    get_lane,
    sqrt,
    where,
    with_lane,
    words,
)
from dmimo_gym.core.calls import Stream
from dmimo_gym.core.hermitian import Workspace, at, invert_factor, triangle_size
from dmimo_gym.core.seeding import gaussian, random_word


class Downlink(NamedTuple):
    """One frame, for up to T transmitting antennas and U served users."""

    estimate: LaneArray  # (T, U)
    channel: LaneArray  # (T, U)
    inverse_noise: LaneArray  # (T,) the diagonal of D^-1
    beams: LaneArray  # (T, U), not scaled
    gram: LaneArray  # a complex triangle of side U
    column: LaneArray  # (U,) complex
    algebra: Workspace


def build_workspace(stations: int, users: int, antennas: int) -> tuple[Selection, Downlink]:
    indices = (np.zeros(shape, np.int64) for shape in ((WIDTH, stations), (WIDTH, users), (WIDTH, 2), stations + 1))
    estimate, channel, beams = (lane_zeros((antennas, users), COMPLEX_LANES) for _ in range(3))
    gram, factor, block = (lane_zeros(triangle_size(users), COMPLEX_LANES) for _ in range(3))
    return (
        Selection._make([*indices, *map(lane_zeros, (users, users, users, stations))]),
        Downlink(
            estimate,
            channel,
            lane_zeros(antennas),
            beams,
            gram,
            lane_zeros(users, COMPLEX_LANES),
            Workspace(factor, block, lane_zeros(users)),
        ),
    )


@inline
def _draw_entry(
    frame_key: WordLanes, entry: WordLanes, known: Lanes, unknown: Lanes
) -> tuple[ComplexLanes, ComplexLanes]:
    """An entry's estimate and its true value, from the amplitudes of the estimate and of its error."""
    estimate = gaussian(random_word(frame_key, entry * 2), known)
    return estimate, estimate + gaussian(random_word(frame_key, entry * 2 + 1), unknown)


@inline
def subband_key(radio: Radio, users: int, frame_key: WordLanes, subband: int) -> WordLanes:
    if subband == 0:
        return frame_key
    return random_word(random_word(frame_key, 2 * users * radio.station_columns[-1] + Stream.SUBBANDS.value), subband)


@subroutine
def transmit(
    radio: Radio,
    gain: Floats,
    link_power: Floats,
    block: int,
    frame_key: WordLanes,
    chosen: Selection,
    link: Downlink,
    service: Service,
) -> None:
    """Adds each sub-band to the frame's `sinr` and `load`. `gain` is that of `Layouts`."""
    stations = users = 0
    for lane in range(WIDTH):
        stations, users = max(stations, chosen.counts[lane, 0]), max(users, chosen.counts[lane, 1])
    if users == 0:
        return
    for subband in range(radio.subbands):
        key = subband_key(radio, gain.shape[2], frame_key, subband)
        for user in range(users):
            chosen.strength[user] = floats(0.0)
        for listed in range(stations):
            _draw_station(radio, gain, block, key, chosen, listed, users, link)
        antennas = chosen.columns[stations]
        form_beams(link, antennas, users)
        if radio.has_link_powers:
            _give_link_powers(radio, link_power, block, chosen, stations, users, link)
        else:
            _share_power(radio, chosen, stations, users, link)
        for index in range(users):
            ratio = sinr(link, antennas, users, chosen.beam_power, index)
            for lane in range(WIDTH):
                if index < chosen.counts[lane, 1]:
                    column = chosen.users[lane, index] * radio.subbands + subband
                    service.sinr[block * WIDTH + lane, column] = get_lane(ratio, lane)
        for lane in range(WIDTH):
            for listed in range(chosen.counts[lane, 0]):
                load = get_lane(chosen.load[listed], lane)
                service.load[block * WIDTH + lane, chosen.stations[lane, listed]] += load / radio.subbands


@inline
def _draw_station(
    radio: Radio,
    gain: Floats,
    block: int,
    frame_key: WordLanes,
    chosen: Selection,
    listed: int,
    users: int,
    link: Downlink,
) -> None:
    """Draws the links of the station at `listed`, and adds their gains to the users' strengths."""
    own_antennas, most, start = floats(0.0), 0, chosen.columns[listed]
    for lane in range(WIDTH):
        if listed < chosen.counts[lane, 0]:
            station = chosen.stations[lane, listed]
            count = radio.station_columns[station + 1] - radio.station_columns[station]
            own_antennas, most = with_lane(own_antennas, count, lane), max(most, count)
    chosen.columns[listed + 1], noise = start + most, floats(1.0 / radio.pilot_mw)
    for index in range(users):
        mean, first_entry = floats(0.0), words(0)
        for lane in range(WIDTH):
            if listed < chosen.counts[lane, 0] and index < chosen.counts[lane, 1]:
                station, user = chosen.stations[lane, listed], chosen.users[lane, index]
                mean = with_lane(mean, gain[block * WIDTH + lane, station, user], lane)
                first_entry = with_lane(
                    first_entry, user * radio.station_columns[-1] + radio.station_columns[station], lane
                )
        known, unknown = estimate_variances(mean, radio.pilot_mw * radio.pilots)
        noise += unknown
        chosen.strength[index] += mean
        known, unknown = sqrt(known), sqrt(unknown)
        for antenna in range(most):
            exists = own_antennas > antenna
            link.estimate[start + antenna, index], link.channel[start + antenna, index] = _draw_entry(
                frame_key, first_entry + antenna, where(exists, known, 0.0), where(exists, unknown, 0.0)
            )
    for antenna in range(start, start + most):
        link.inverse_noise[antenna] = 1.0 / noise


@inline
def _share_power(radio: Radio, chosen: Selection, stations: int, users: int, link: Downlink) -> None:
    """A user's power goes as its action over the root of its strength. The largest action sets the level."""
    level = floats(0.0)
    for user in range(users):
        length = floats(0.0)
        for antenna in range(chosen.columns[stations]):
            length += abs2(link.beams[antenna, user])
        weight = chosen.action[user] / (sqrt(chosen.strength[user]) * length)
        chosen.beam_power[user] = where(length > 0.0, weight, 0.0)
        level = maximum(chosen.action[user], level)
    busiest = floats(0.0)
    for listed in range(stations):
        power = floats(0.0)
        for antenna in range(chosen.columns[listed], chosen.columns[listed + 1]):
            for user in range(users):
                power += abs2(link.beams[antenna, user]) * chosen.beam_power[user]
        chosen.load[listed], busiest = power, maximum(power, busiest)
    for listed in range(stations):
        chosen.load[listed] = level * maximum(chosen.load[listed] / busiest, 0.0)
    for user in range(users):
        chosen.beam_power[user] *= where(busiest > 0.0, level * radio.transmit_mw / busiest, 0.0)


@subroutine
def _give_link_powers(
    radio: Radio, link_power: Floats, block: int, chosen: Selection, stations: int, users: int, link: Downlink
) -> None:
    """Each station's part of a beam gets the length that radiates its user's share of that station's limit."""
    shares = chosen.beam_power  # Of one station at a time.
    for listed in range(stations):
        antennas, total = range(chosen.columns[listed], chosen.columns[listed + 1]), floats(0.0)
        for index in range(users):
            share = floats(0.0)
            for lane in range(WIDTH):
                if listed < chosen.counts[lane, 0] and index < chosen.counts[lane, 1]:
                    asked = link_power[block * WIDTH + lane, chosen.users[lane, index], chosen.stations[lane, listed]]
                    share = with_lane(share, asked, lane)
            shares[index] = share
            total += share
        chosen.load[listed], scale = minimum(total, 1.0), radio.transmit_mw / maximum(total, 1.0)
        for index in range(users):
            length = floats(0.0)
            for antenna in antennas:
                length += abs2(link.beams[antenna, index])
            factor = where(length > 0.0, sqrt(shares[index] * scale / length), 0.0)
            for antenna in antennas:
                link.beams[antenna, index] = link.beams[antenna, index] * factor
    for index in range(users):
        chosen.beam_power[index] = floats(1.0)


@lane_kernel
def draw_all_links(
    key: LaneArray, number: LaneArray, radio: Radio, gain: Floats, subband: int, estimate: LaneArray, channel: LaneArray
) -> None:
    """The next frame of every link, shape (blocks, U, T), for the stages and for a user who asks."""
    copies, stations, users = gain.shape
    for block in range(len(key)):
        frame_key = subband_key(radio, users, random_word(key[block], number[block]), subband)
        for link in range(stations * users):
            (station, user), mean = divmod(link, users), floats(0.0)
            for lane in range(min(WIDTH, copies - block * WIDTH)):
                mean = with_lane(mean, gain[block * WIDTH + lane, station, user], lane)
            known, unknown = estimate_variances(mean, radio.pilot_mw * radio.pilots)
            for column in range(radio.station_columns[station], radio.station_columns[station + 1]):
                entry = words(user * radio.station_columns[-1] + column)
                estimate[block, user, column], channel[block, user, column] = _draw_entry(
                    frame_key, entry, sqrt(known), sqrt(unknown)
                )


# The centralised MMSE precoder, on channel estimates.
#
# With G the estimates and D diagonal, the beams are the columns of (G* G + D)^-1 G*. By the push-through identity that
# is D^-1 G* (I + G D^-1 G*)^-1, which needs only a matrix of the users' size. A lane with fewer users or antennas than
# its block has zeros in their place, which change nothing.


@inline
def estimate_variances(gain: Lanes, pilot_energy: float) -> tuple[Lanes, Lanes]:
    """Of an entry's MMSE estimate, and of its error. Together they are `gain`."""
    error = gain / (pilot_energy * gain + 1.0)
    return error * (pilot_energy * gain), error


@subroutine
def form_beams(link: Downlink, antennas: int, users: int) -> None:
    for row in range(users):
        for other in range(row + 1):
            total = complexes(floats(1.0 if row == other else 0.0), 0.0)
            for antenna in range(antennas):
                total += (
                    link.estimate[antenna, row] * conjugate(link.estimate[antenna, other]) * link.inverse_noise[antenna]
                )
            link.gram[at(row, other)] = total
    invert_factor(link.gram, users, link.algebra)
    inverse = link.algebra.factor
    for antenna in range(antennas):
        for row in range(users):
            total = complexes(0.0, 0.0)
            for other in range(row + 1):
                total += inverse[at(row, other)] * link.estimate[antenna, other]
            link.column[row] = conjugate(total) * link.inverse_noise[antenna]
        for user in range(users):
            total = complexes(0.0, 0.0)
            for row in range(user, users):
                total += inverse[at(row, user)] * link.column[row]
            link.beams[antenna, user] = total


@subroutine
def sinr(link: Downlink, antennas: int, users: int, scales: LaneArray, user: int) -> Lanes:
    """With the true channel and unit noise. `scales` (U,) multiply the beams' powers."""
    own, others = floats(0.0), floats(1.0)
    for beam in range(users):
        total = complexes(0.0, 0.0)
        for antenna in range(antennas):
            total += link.channel[antenna, user] * link.beams[antenna, beam]
        if beam == user:
            own = abs2(total) * scales[beam]
        else:
            others += abs2(total) * scales[beam]
    return maximum(own / others, 0.0)
