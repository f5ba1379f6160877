"""MIMO capacity from Gram matrices: H H* summed over the active stations is all that a rate needs."""

from dmimo_gym.compiled.jit import inline, subroutine
from dmimo_gym.compiled.lanes import LaneArray, Lanes, abs2, complexes, conjugate, floats, log, maximum, sqrt, where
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
    if end - first == 2:
        return log(two_antenna_score(gram, first, antennas, power))
    return _any_capacity(work.block, gram, first, end - first, antennas, power, work)


@inline
def two_antenna_score(gram: LaneArray, first: int, antennas: Lanes, power: Lanes) -> Lanes:
    """exp(`solo_capacity`) of a user with two antennas: water-filling in closed form, from trace and determinant."""
    upper, lower = gram[at(first, first)].real, gram[at(first + 1, first + 1)].real
    coupling = abs2(gram[at(first + 1, first)])
    gap = sqrt((upper - lower) * (upper - lower) + 4.0 * coupling)  # Between the eigenvalues.
    determinant = upper * lower - coupling
    total = power * determinant + upper + lower
    has_two_streams = (antennas > 1.0) & (power * determinant > gap)
    return where(has_two_streams, total * (0.25 * total / determinant), 1.0 + 0.5 * power * (upper + lower + gap))


@subroutine
def _any_capacity(
    block: LaneArray | None, gram: LaneArray, first: int, size: int, antennas: Lanes, power: Lanes, work: Workspace
) -> Lanes:
    if block is None:  # Numba leaves out what follows only if the test is of an argument.
        return floats(0.0)
    block_eigenvalues(gram, first, size, work)
    for stream in range(1, size):
        # Eigenvalues beyond the rank are rounding noise, which a strong signal would turn into rate.
        work.values[stream] = where(antennas > stream, work.values[stream], 0.0)
    return capacity(work.values, 0, size, power)
