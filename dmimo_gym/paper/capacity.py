"""MIMO capacity from Gram matrices: H H* summed over the active stations is all that a rate needs."""

from dmimo_gym.arrays import Ints
from dmimo_gym.compiled.jit import inline, subroutine
from dmimo_gym.compiled.lanes import LaneArray, Lanes, abs2, conjugate, fill, log, maximum
from dmimo_gym.compiled.vector_types import any_lane, complexes, floats, sqrt, where
from dmimo_gym.core.hermitian import Workspace, at, block_eigenvalues, entry, invert_factor

# So many factors cannot overflow, within the scenario's limits on gain and power.
_STREAMS_PER_LOGARITHM = 4
# A pivot this far under it is rounding noise: the row adds no direction to avoid.
_DEPENDENT = 1e-15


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


# The stream gains that block diagonalisation leaves each user (Section V-A).
#
# A user's channel, projected on the null space of all the others', has as its Gram matrix the Schur
# complement of the others' block. So no precoder is ever formed.


@inline
def stream_gains(gram: LaneArray, user_rows: Ints, antennas: Lanes, work: Workspace, gains: LaneArray) -> None:
    """Fill `gains` (one entry a user antenna) with each user's eigenvalues, largest first.

    `gram` comes from `antennas` station antennas. Streams that a small null space lacks get zero.
    """
    _stream_gains(work.factor, gram, user_rows, antennas, work, gains)


@subroutine
def _stream_gains(
    factor: LaneArray | None, gram: LaneArray, user_rows: Ints, antennas: Lanes, work: Workspace, gains: LaneArray
) -> None:
    if factor is None:  # Numba leaves out what follows only if the test is of an argument.
        return
    size, users = len(gains), len(user_rows) - 1
    fill(gains, floats(0.0))
    full_rank = antennas >= size
    if any_lane(full_rank):
        full_rank &= invert_factor(gram, size, work)
        for user in range(users):
            first, end = user_rows[user], user_rows[user + 1]
            _inverse_block_eigenvalues(first, end, size, work)
            for stream in range(end - first):
                gains[end - 1 - stream] = where(full_rank, 1.0 / work.values[stream], 0.0)
    for user in range(users):
        first, own = user_rows[user], user_rows[user + 1] - user_rows[user]
        null_dimensions = where(full_rank, 0.0, antennas - (size - own))
        if any_lane(null_dimensions > 0.0):
            _eliminate_others(gram, first, own, size, work.factor)
            block_eigenvalues(work.factor, size - own, own, work)
            for stream in range(own):
                gains[first + stream] += where(null_dimensions > stream, maximum(work.values[stream], 0.0), 0.0)


@inline
def _inverse_block_eigenvalues(first: int, end: int, size: int, work: Workspace) -> None:
    """The user's block of gram^-1 is the inverse of its Schur complement."""
    for row in range(first, end):
        for column in range(first, row + 1):
            total = complexes(0.0, 0.0)
            for k in range(row, size):
                total += conjugate(work.factor[at(k, row)]) * work.factor[at(k, column)]
            work.block[at(row - first, column - first)] = total
    block_eigenvalues(work.block, 0, end - first, work)


@inline
def _eliminate_others(gram: LaneArray, first: int, own: int, size: int, matrix: LaneArray) -> None:
    """Leave the user's Schur complement in the last rows and columns of `matrix`."""
    offset = first + own  # Rows are rotated, so that the user comes last.
    for row in range(size):
        for column in range(row + 1):
            matrix[at(row, column)] = entry(gram, (offset + row) % size, (offset + column) % size)
    for k in range(size - own):
        pivot, source = matrix[at(k, k)].real, (offset + k) % size
        reciprocal = where(pivot > _DEPENDENT * gram[at(source, source)].real, 1.0 / pivot, 0.0)
        for row in range(k + 1, size):
            ratio = matrix[at(row, k)] * reciprocal
            for column in range(k + 1, row + 1):
                matrix[at(row, column)] -= ratio * conjugate(matrix[at(column, k)])
