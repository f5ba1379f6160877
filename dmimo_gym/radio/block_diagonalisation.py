"""The stream gains that block diagonalisation leaves each user (Section V-A).

A user's channel, projected on the null space of all the others', has as its Gram matrix the Schur
complement of the others' block. So no precoder is ever formed.
"""

from dmimo_gym.arrays import Ints
from dmimo_gym.compiled.jit import inline, subroutine
from dmimo_gym.compiled.lanes import (
    LaneArray,
    Lanes,
    any_lane,
    complexes,
    conjugate,
    fill,
    floats,
    maximum,
    where,
)
from dmimo_gym.radio.hermitian import Workspace, at, block_eigenvalues, entry, invert_factor

# A pivot this far under it is rounding noise: the row adds no direction to avoid.
_DEPENDENT = 1e-15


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
