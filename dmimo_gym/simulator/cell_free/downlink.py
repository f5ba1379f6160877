"""One frame's radio: draw the channels of the selected links, precode, share the power, and find the rates.

Each entry has its own place in the frame's random numbers, so links that are not selected need no draws.
"""

from dmimo_gym.arrays import Floats
from dmimo_gym.compiled.jit import inline, lane_kernel, subroutine
from dmimo_gym.compiled.lanes import (
    WIDTH,
    ComplexLanes,
    LaneArray,
    Lanes,
    WordLanes,
    abs2,
    floats,
    get_lane,
    maximum,
    sqrt,
    where,
    with_lane,
    words,
)
from dmimo_gym.radio.fading import gaussian, random_word
from dmimo_gym.radio.mmse import Downlink, estimate_variances, form_beams, sinr
from dmimo_gym.simulator.cell_free.state import Frame, Radio, Selection
from dmimo_gym.simulator.state import Stream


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
    radio: Radio, gain: Floats, block: int, frame_key: WordLanes, chosen: Selection, link: Downlink, frame: Frame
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
        for place in range(stations):
            _draw_station(radio, gain, block, key, chosen, place, users, link)
        antennas = chosen.columns[stations]
        form_beams(link, antennas, users)
        _share_power(radio, chosen, stations, users, link)
        for index in range(users):
            ratio = sinr(link, antennas, users, chosen.beam_power, index)
            for lane in range(WIDTH):
                if index < chosen.counts[lane, 1]:
                    column = chosen.users[lane, index] * radio.subbands + subband
                    frame.sinr[block * WIDTH + lane, column] = get_lane(ratio, lane)
        for lane in range(WIDTH):
            for place in range(chosen.counts[lane, 0]):
                load = get_lane(chosen.load[place], lane)
                frame.load[block * WIDTH + lane, chosen.stations[lane, place]] += load / radio.subbands


@inline
def _draw_station(
    radio: Radio,
    gain: Floats,
    block: int,
    frame_key: WordLanes,
    chosen: Selection,
    place: int,
    users: int,
    link: Downlink,
) -> None:
    """Draws the links of the station at `place`, and adds their gains to the users' strengths."""
    own_antennas, most, start = floats(0.0), 0, chosen.columns[place]
    for lane in range(WIDTH):
        if place < chosen.counts[lane, 0]:
            station = chosen.stations[lane, place]
            count = radio.station_columns[station + 1] - radio.station_columns[station]
            own_antennas, most = with_lane(own_antennas, count, lane), max(most, count)
    chosen.columns[place + 1], noise = start + most, floats(1.0 / radio.pilot_mw)
    for index in range(users):
        mean, first_entry = floats(0.0), words(0)
        for lane in range(WIDTH):
            if place < chosen.counts[lane, 0] and index < chosen.counts[lane, 1]:
                station, user = chosen.stations[lane, place], chosen.users[lane, index]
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
    for place in range(stations):
        power = floats(0.0)
        for antenna in range(chosen.columns[place], chosen.columns[place + 1]):
            for user in range(users):
                power += abs2(link.beams[antenna, user]) * chosen.beam_power[user]
        chosen.load[place], busiest = power, maximum(power, busiest)
    for place in range(stations):
        chosen.load[place] = level * maximum(chosen.load[place] / busiest, 0.0)
    for user in range(users):
        chosen.beam_power[user] *= where(busiest > 0.0, level * radio.transmit_mw / busiest, 0.0)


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
