"""The stream gains that block diagonalisation leaves each user (Section V-A).

A user's channel, projected on the null space of all the others', has as its Gram matrix the Schur
complement of the others' block. So no precoder is ever formed.
"""

from dmimo_gym.arrays import Ints
from dmimo_gym.compiled.jit import inline, subroutine
from dmimo_gym.compiled.lanes import (
    LaneArray,
    Lanes,
    Mask,
    abs2,
    any_lane,
    complexes,
    conjugate,
    fill,
    floats,
    maximum,
    negate,
    sqrt,
    where,
)
from dmimo_gym.radio.hermitian import Workspace, at, block_eigenvalues, entry

# A pivot this far under its diagonal entry makes the shared inverse too coarse for the other users.
_ILL_CONDITIONED = 1e-7
# A pivot this far under it is rounding noise: the row adds no direction to avoid.
_DEPENDENT = 1e-15


@subroutine
def stream_gains(gram: LaneArray, user_rows: Ints, antennas: Lanes, work: Workspace, gains: LaneArray) -> None:
    """Fill `gains` (one entry a user antenna) with each user's eigenvalues, largest first.

    `gram` comes from `antennas` station antennas. Streams that a small null space lacks get zero.
    """
    size, users = len(gains), len(user_rows) - 1
    fill(gains, floats(0.0))
    full_rank = antennas >= size
    if any_lane(full_rank):
        full_rank &= _invert_factor(gram, size, work)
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
def _invert_factor(gram: LaneArray, size: int, work: Workspace) -> Mask:
    """Put in `work.factor` the inverse W of the Cholesky factor, so that gram^-1 = W* W. Gives the sound lanes."""
    inverse, factor_row = work.factor, work.block
    unsound = floats(0.0) > 0.0
    for row in range(size):
        pivot = gram[at(row, row)].real
        for column in range(row):
            total = complexes(0.0, 0.0)
            for k in range(column + 1):
                total += gram[at(row, k)] * conjugate(inverse[at(column, k)])
            factor_row[column] = total
            pivot -= abs2(total)
        unsound = unsound | negate(pivot > _ILL_CONDITIONED * gram[at(row, row)].real)
        scale = 1.0 / sqrt(pivot)
        for column in range(row):
            total = complexes(0.0, 0.0)
            for k in range(column, row):
                total -= factor_row[k] * inverse[at(k, column)]
            inverse[at(row, column)] = total * scale
        inverse[at(row, row)] = complexes(scale, 0.0)
    return negate(unsound)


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
