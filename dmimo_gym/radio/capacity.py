"""MIMO capacity from Gram matrices: H H* summed over the active stations is all that a rate needs."""

from dmimo_gym.compiled.jit import inline
from dmimo_gym.compiled.lanes import LaneArray, Lanes, complexes, conjugate, floats, log, maximum, where
from dmimo_gym.radio.hermitian import Workspace, at, block_eigenvalues

# So many factors cannot overflow, within the scenario's limits on gain and power.
_STREAMS_PER_LOGARITHM = 4


@inline
def fill_gram(channel: LaneArray, first: int, end: int, gram: LaneArray) -> None:
    """H H* over the columns `first` to `end` of `channel`."""
    for row in range(len(channel)):
        for other in range(row + 1):
            total = complexes(0.0, 0.0)
            for column in range(first, end):
                total += channel[row, column] * conjugate(channel[other, column])
            gram[at(row, other)] = total


@inline
def _water_level(gains: LaneArray, first: int, end: int, power: Lanes) -> Lanes:
    volume, covered = power, floats(0.0)
    for stream in range(first, end):
        is_covered = volume * gains[stream] > covered
        volume += where(is_covered, 1.0 / gains[stream], 0.0)
        covered += where(is_covered, 1.0, 0.0)
    return volume / maximum(covered, 1.0)


@inline
def capacity(gains: LaneArray, first: int, end: int, power: Lanes) -> Lanes:
    """Water-filling over the streams `first` to `end`, largest gain first (Eq. 12 and 36), in nats/s/Hz."""
    level, nats, product = _water_level(gains, first, end, power), floats(0.0), floats(1.0)
    for stream in range(first, end):
        product *= maximum(level * gains[stream], 1.0)
        if stream == end - 1 or (stream + 1 - first) & (_STREAMS_PER_LOGARITHM - 1) == 0:
            nats, product = nats + log(product), floats(1.0)
    return nats


@inline
def solo_capacity(gram: LaneArray, first: int, end: int, antennas: Lanes, power: Lanes, work: Workspace) -> Lanes:
    """The capacity of the user on rows `first` to `end`, served alone by `antennas` station antennas."""
    _solo_gains(gram, first, end, antennas, work)
    return capacity(work.values, 0, end - first, power)


@inline
def two_antenna_score(gram: LaneArray, antennas: Lanes, power: Lanes, work: Workspace) -> Lanes:
    """exp(`solo_capacity`) of a lone user with two antennas. It ranks alike, and spares the logarithm."""
    _solo_gains(gram, 0, 2, antennas, work)
    level = _water_level(work.values, 0, 2, power)
    return maximum(level * work.values[0], 1.0) * maximum(level * work.values[1], 1.0)


@inline
def _solo_gains(gram: LaneArray, first: int, end: int, antennas: Lanes, work: Workspace) -> None:
    block_eigenvalues(gram, first, end - first, work)
    for stream in range(1, end - first):
        # Eigenvalues beyond the rank are rounding noise, which a strong signal would turn into rate.
        work.values[stream] = where(antennas > stream, work.values[stream], 0.0)
