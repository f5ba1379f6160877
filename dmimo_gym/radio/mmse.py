"""The centralised MMSE precoder, on channel estimates.

With G the estimates and D diagonal, the beams are the columns of (G* G + D)^-1 G*. By the push-through identity that is
D^-1 G* (I + G D^-1 G*)^-1, which needs only a matrix of the users' size. A lane with fewer users or antennas than its
block has zeros in their place, which change nothing.
"""

from typing import NamedTuple

from dmimo_gym.compiled.jit import inline, subroutine
from dmimo_gym.compiled.lanes import LaneArray, Lanes, abs2, complexes, conjugate, floats, maximum
from dmimo_gym.radio.hermitian import Workspace, at, invert_factor


class Downlink(NamedTuple):
    """One frame, for up to T transmitting antennas and U served users."""

    estimate: LaneArray  # (T, U)
    channel: LaneArray  # (T, U)
    inverse_noise: LaneArray  # (T,) the diagonal of D^-1
    beams: LaneArray  # (T, U), not scaled
    gram: LaneArray  # a complex triangle of side U
    column: LaneArray  # (U,) complex
    algebra: Workspace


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
