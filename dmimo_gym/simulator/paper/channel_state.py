"""The start of a frame: draw the channel, rank the stations, and tabulate the rates of the top L."""

from dmimo_gym.compiled.jit import inline, lane_kernel_variants, subroutine
from dmimo_gym.compiled.lanes import (
    LaneArray,
    Lanes,
    WordLanes,
    complexes,
    fill,
    floats,
)
from dmimo_gym.radio.block_diagonalisation import stream_gains
from dmimo_gym.radio.capacity import fill_gram, solo_capacity, two_antenna_score
from dmimo_gym.radio.fading import draw_channel, draw_lone_channel, random_word, uniform
from dmimo_gym.radio.hermitian import Workspace, at
from dmimo_gym.radio.ranking import take_best
from dmimo_gym.simulator.paper.state import Frames, Network, Ranking, Scratch, side_stream, switch_on
from dmimo_gym.simulator.state import Stream


@lane_kernel_variants
def measure_frames(first: int, end: int, network: Network, frames: Frames, scratch: Scratch) -> None:
    """For the blocks `first` to `end`. The result follows from the frame's number, so a repeat changes nothing."""
    for block in range(first, end):
        frame_key = random_word(frames.key[block], frames.number[block])
        if network.independent and network.is_lone:
            draw_lone_channel(frame_key, network.amplitude, frames.channel[block])
        elif network.independent:
            draw_channel(frame_key, network.amplitude, frames.channel[block])
        _measure_stations(network, frames.channel[block], frames.gram[block], frames.gain[block])
        _rank_stations(network, frames, scratch, block, side_stream(network, frame_key, Stream.SHUFFLE.value))
        if not network.multi_user:
            _tabulate_strongest_stations(network, frames, scratch, block)


@inline
def solo_nats(network: Network, gram: LaneArray, user: int, active: int, antennas: Lanes, work: Workspace) -> Lanes:
    """The capacity of a user whom `active` stations serve alone, in nats/s/Hz."""
    first, end = network.user_rows[user], network.user_rows[user + 1]
    return solo_capacity(gram, first, end, antennas, floats(network.power[active]), work)


@subroutine
def _measure_stations(network: Network, channel: LaneArray, gram: LaneArray, gain: LaneArray) -> None:
    for station in range(len(gram)):
        fill_gram(channel, network.station_columns[station], network.station_columns[station + 1], gram[station])
        for user in range(len(gain)):
            energy = floats(0.0)
            for row in range(network.user_rows[user], network.user_rows[user + 1]):
                energy += gram[station, at(row, row)].real
            gain[user, station] = energy / network.station_antennas[station]


@inline
def _rank_stations(network: Network, frames: Frames, scratch: Scratch, block: int, shuffle_key: WordLanes) -> None:
    gram, gain, users = frames.gram[block], frames.gain[block], len(network.priority)
    _score_once(network, gain, shuffle_key, scratch.score)
    fill(scratch.remaining, floats(1.0))
    fill(scratch.total, complexes(0.0, 0.0))
    antennas = floats(0.0)
    for place in range(len(gram)):
        scores = scratch.score
        if network.ranking == Ranking.PRIORITY.value:  # Users take turns to pick their strongest (Fig. 4).
            scores = gain[network.priority[place % users]]
        elif network.ranking == Ranking.INCREMENTAL.value and place < len(gram) - 1:
            _score_additions(network, gram, scratch, place + 1, antennas)
        station, _ = take_best(scores, scratch.remaining)
        frames.order[block, place] = station
        antennas += switch_on(network, gram, station, scratch.total)
        for user in range(users):
            nats = solo_nats(network, scratch.total, user, place + 1, antennas, scratch.algebra)
            frames.solo_rate[block, place, user] = nats * network.loads_per_nat[user]
        if network.multi_user:
            stream_gains(scratch.total, network.user_rows, antennas, scratch.algebra, frames.stream_gain[block, place])


@inline
def _score_once(network: Network, gain: LaneArray, shuffle_key: WordLanes, scores: LaneArray) -> None:
    """The rankings whose scores do not depend on the stations already taken. Equal scores keep the order."""
    for station in range(len(scores)):
        scores[station] = floats(0.0)
        if network.ranking == Ranking.RANDOM.value:
            scores[station] = uniform(random_word(shuffle_key, station))
        elif network.ranking == Ranking.GAIN.value:
            for user in range(len(gain)):
                scores[station] += gain[user, station]


@subroutine
def _score_additions(network: Network, gram: LaneArray, scratch: Scratch, active: int, antennas: Lanes) -> None:
    """The rate with each station added (Fig. 3); with several users, the sum of their rates alone."""
    is_papers_case, power = len(network.priority) == 1 and network.user_rows[1] == 2, floats(network.power[active])
    for station in range(len(gram)):
        for index in range(len(scratch.total)):
            scratch.trial[index] = scratch.total[index] + gram[station, index]
        score, with_station = floats(0.0), antennas + network.station_antennas[station]
        if is_papers_case:
            score = two_antenna_score(scratch.trial, 0, with_station, power)  # It ranks alike, without a logarithm.
        else:
            for user in range(len(network.priority)):
                score += solo_nats(network, scratch.trial, user, active, with_station, scratch.algebra)
        scratch.score[station] = score


@inline
def _tabulate_strongest_stations(network: Network, frames: Frames, scratch: Scratch, block: int) -> None:
    fill(scratch.remaining, floats(1.0))
    fill(scratch.total, complexes(0.0, 0.0))
    antennas = floats(0.0)
    for index in range(len(scratch.remaining)):
        station, _ = take_best(frames.gain[block, 0], scratch.remaining)
        antennas += switch_on(network, frames.gram[block], station, scratch.total)
        nats = solo_nats(network, scratch.total, 0, index + 1, antennas, scratch.algebra)
        frames.gain_rate[block, index] = nats * network.loads_per_nat[0]
