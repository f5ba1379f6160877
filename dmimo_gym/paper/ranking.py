"""The start of a frame: draw the channel, rank the stations, and tabulate the rates of the top L."""

import functools

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.compiled.jit import inline, lane_kernel, lane_kernel_variants, subroutine
from dmimo_gym.compiled.lanes import LaneArray, Lanes, WordLanes, blocks_for, fill, lane_zeros
from dmimo_gym.compiled.vector_types import COMPLEX_LANES, WIDTH, WORD_LANES, complexes, floats, where, words
from dmimo_gym.core.calls import Stream
from dmimo_gym.core.hermitian import Workspace, at
from dmimo_gym.core.seeding import (
    Purpose,
    draw_channel,
    draw_lone_channel,
    first_seed,
    random_word,
    stream_key,
    uniform,
)
from dmimo_gym.paper.capacity import fill_gram, solo_capacity, stream_gains, two_antenna_score
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.state import Frames, Network, Ranking, Scratch, build_scratch, entry_gains, side_stream, switch_on

_FRAMES = 40_000
# Very large arrays get fewer frames. Their capacity hardly varies, so fewer are as precise.
_MOST_PRODUCTS = 4e9
_FEWEST_FRAMES = 20


@inline
def take_best(scores: LaneArray, remaining: LaneArray) -> tuple[WordLanes, Lanes]:
    """The index and the score of the best entry whose `remaining` is 1, which becomes 0.

    Scores are not negative, and the first of equals wins.
    """
    best, best_score = words(0), floats(-1.0)
    for index in range(len(remaining)):
        is_better = (remaining[index] > 0.0) & (scores[index] > best_score)
        best, best_score = where(is_better, index, best), where(is_better, scores[index], best_score)
    for index in range(len(remaining)):
        remaining[index] = where(best == index, 0.0, remaining[index])
    return best, best_score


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
    for rank in range(len(gram)):
        scores = scratch.score
        if network.ranking == Ranking.PRIORITY.value:  # Users take turns to pick their strongest (Fig. 4).
            scores = gain[network.priority[rank % users]]
        elif network.ranking == Ranking.INCREMENTAL.value and rank < len(gram) - 1:
            _score_additions(network, gram, scratch, rank + 1, antennas)
        station, _ = take_best(scores, scratch.remaining)
        frames.order[block, rank] = station
        antennas += switch_on(network, gram, station, scratch.total)
        for user in range(users):
            nats = solo_nats(network, scratch.total, user, rank + 1, antennas, scratch.algebra)
            frames.solo_rate[block, rank, user] = nats * network.loads_per_nat[user]
        if network.multi_user:
            stream_gains(scratch.total, network.user_rows, antennas, scratch.algebra, frames.stream_gain[block, rank])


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


def effective_capacity(rates: Floats, qos_exponent: float) -> float:
    """-log E[exp(-theta R)] / theta over a sample of rates (Eq. 10). The target is met from 1 upwards."""
    lowest = rates.min()  # Factored out, since exp(-theta R) underflows at low load.
    return float(lowest - np.log1p(np.expm1(-qos_exponent * (rates - lowest)).mean()) / qos_exponent)


@functools.lru_cache(maxsize=64)
def user_priority(scenario: Scenario) -> tuple[int, ...]:
    """Users by falling load over the effective capacity that all stations could give them alone (Eq. 31)."""
    if scenario.user_count == 1 or scenario.resolved_ranking != "priority":
        return tuple(range(scenario.user_count))
    products = sum(scenario.station_antennas) * sum(antennas**2 for antennas in scenario.user_antennas)
    frames = int(np.clip(_MOST_PRODUCTS / products, _FEWEST_FRAMES, _FRAMES))
    # All users meet the same fading, so that sampling error cancels between them.
    keys = lane_zeros(1, WORD_LANES)
    keys["lanes"] = [stream_key(first_seed(Purpose.PRIORITY) + lane) for lane in range(WIDTH)]
    amplitudes = np.split(np.sqrt(entry_gains(scenario)), np.cumsum(scenario.user_antennas)[:-1])
    power, scratch = float(scenario.total_powers[-1]), build_scratch(scenario)
    capacities, headroom = lane_zeros(blocks_for(frames)), []
    for amplitude, loads_per_nat, exponent in zip(
        amplitudes, scenario.loads_per_nat, scenario.qos_exponents, strict=True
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
