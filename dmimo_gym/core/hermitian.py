"""Small Hermitian matrices, stored as their lower triangle, row after row."""

from typing import NamedTuple

from dmimo_gym.compiled.jit import inline, subroutine
from dmimo_gym.compiled.lanes import ComplexLanes, LaneArray, Mask, abs2, conjugate, maximum, minimum, negate
from dmimo_gym.compiled.vector_types import any_lane, complexes, floats, sqrt, where

_SQUARED_ROUNDING = 2.0**-106
_MAX_SWEEPS = 40
# A pivot this far under its diagonal entry makes the inverse too coarse for a weak user beside strong ones.
_ILL_CONDITIONED = 1e-7


class Workspace(NamedTuple):
    """Workspace for the linear algebra of one frame. N is the number of user antennas in all.

    A triangle that a scenario never needs is None. The code that would use it is then not even compiled.
    """

    factor: LaneArray  # a complex triangle of side N, for block diagonalisation
    block: LaneArray  # a complex triangle of side N, for that and for Jacobi's method
    values: LaneArray  # (N,)


def triangle_size(side: int) -> int:
    return side * (side + 1) // 2


@inline
def at(row: int, column: int) -> int:
    """Where an entry on or under the diagonal is stored."""
    return (row * (row + 1) >> 1) + column


@inline
def entry(matrix: LaneArray, row: int, column: int) -> ComplexLanes:
    return matrix[at(row, column)] if column <= row else conjugate(matrix[at(column, row)])


@inline
def _set_entry(matrix: LaneArray, row: int, column: int, value: ComplexLanes) -> None:
    matrix[at(max(row, column), min(row, column))] = value if column <= row else conjugate(value)


@inline
def block_eigenvalues(matrix: LaneArray, first: int, size: int, work: Workspace) -> None:
    """Put the eigenvalues of the diagonal block that starts at `first` in `work.values`, largest first."""
    if size != 2:
        _jacobi_eigenvalues(matrix, first, size, work.block, work.values)
        return
    upper, lower = matrix[at(first, first)].real, matrix[at(first + 1, first + 1)].real
    coupling = abs2(matrix[at(first + 1, first)])
    large = 0.5 * (upper + lower + sqrt((upper - lower) * (upper - lower) + 4.0 * coupling))
    work.values[0] = large
    # From the determinant, since the quadratic's other root cancels.
    work.values[1] = where(large > 0.0, (upper * lower - coupling) / large, 0.0)


@subroutine
def _jacobi_eigenvalues(matrix: LaneArray, first: int, size: int, block: LaneArray, values: LaneArray) -> None:
    """Jacobi's method takes the same steps in every lane, and keeps small eigenvalues accurate."""
    if block is None:
        return
    for row in range(size):
        for column in range(row + 1):
            block[at(row, column)] = matrix[at(first + row, first + column)]
        values[row] = block[at(row, row)].real
    for _ in range(_MAX_SWEEPS):
        rotated = False
        for q in range(size):
            for p in range(q):
                rotated |= _rotate(block, values, size, p, q)
        if not rotated:
            break
    for end in range(1, size):
        for index in range(end, 0, -1):
            above, below = values[index - 1], values[index]
            values[index - 1], values[index] = maximum(above, below), minimum(above, below)


@inline
def _rotate(block: LaneArray, diagonal: LaneArray, size: int, p: int, q: int) -> bool:
    """Turn entry (q, p) to zero in the lanes where it still matters, and say whether there were any."""
    corner = block[at(q, p)]
    coupling, product = abs2(corner), diagonal[p] * diagonal[q]
    matters = coupling > _SQUARED_ROUNDING * maximum(product, 0.0 - product)
    if not any_lane(matters):
        return False
    half_gap = 0.5 * (diagonal[q] - diagonal[p])
    radius = sqrt(half_gap * half_gap + coupling)
    tangent_per_corner = where(matters, 1.0 / where(half_gap >= 0.0, half_gap + radius, half_gap - radius), 0.0)
    shift = tangent_per_corner * coupling
    cosine = 1.0 / sqrt(1.0 + tangent_per_corner * shift)
    sine = corner * (cosine * tangent_per_corner)
    diagonal[p] -= shift
    diagonal[q] += shift
    block[at(q, p)] = complexes(where(matters, 0.0, corner.real), where(matters, 0.0, corner.imag))
    for k in range(size):
        if k != p and k != q:
            left, right = entry(block, k, p), entry(block, k, q)
            _set_entry(block, k, p, left * cosine - sine * right)
            _set_entry(block, k, q, right * cosine + conjugate(sine) * left)
    return True


@inline
def invert_factor(gram: LaneArray, size: int, work: Workspace) -> Mask:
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
