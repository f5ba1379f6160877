"""A queue as a Markov chain on a grid of backlogs."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Floats
from dmimo_gym.toolkit.kernels import DROP_BOUNDS, is_late, kernel

_STEPS_TO_THE_BOUND = 96
_WORST_FRAMES, _ORDINARY_FRAMES = 1000, 3000


class Grid(NamedTuple):
    backlog: Floats  # (points,) evenly spaced, from empty to full
    bound: float

    @classmethod
    def up_to(cls, bound: float) -> Self:
        return cls(np.linspace(0.0, DROP_BOUNDS * bound, int(DROP_BOUNDS * _STEPS_TO_THE_BOUND) + 1), bound)

    def chain(self, following: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """The transition matrix, and each point's chance that the frame is a violation.

        `following` (points, frames) is the next backlog from each point in each weighted frame.
        """
        transitions, late = np.zeros((len(self.backlog),) * 2), np.zeros(len(self.backlog))
        _spread(following, weight, self.backlog[1], self.bound, transitions, late)
        return transitions, late


def long_run_law(transitions: Floats) -> Floats:
    """From an empty queue. Squaring has no subtraction, so tiny chances stay accurate."""
    for _ in range(24):
        transitions = transitions @ transitions
        transitions[transitions < 1e-100] = 0.0
        transitions /= transitions.sum(axis=1, keepdims=True)
    return np.asarray(transitions[0])


def violation_rate(transitions: Floats, late: Floats) -> float:
    return float(long_run_law(transitions) @ late)


def condense(sample: NDArray[Any], strength: NDArray[Any]) -> tuple[NDArray[Any], Floats]:
    """A few thousand weighted frames that stand for the sample, chosen by their `strength`.

    The weakest frames cause the violations, so all of them are kept. One frame that serves nothing is
    added, for the fades too rare to be in the sample.
    """
    order = np.argsort(strength)
    worst, rest = np.split(order, [min(_WORST_FRAMES, len(order) - 1)])
    ordinary = rest[((np.arange(_ORDINARY_FRAMES) + 0.5) * len(rest) / _ORDINARY_FRAMES).astype(int)]
    frames = np.concatenate([np.zeros_like(sample[:1]), sample[worst], sample[ordinary]])
    weight = np.concatenate([np.ones(1 + len(worst)), np.full(len(ordinary), len(rest) / len(ordinary))])
    return frames, weight / weight.sum()


@kernel
def _spread(following: Floats, weight: Floats, step: float, bound: float, transitions: Floats, late: Floats) -> None:
    """A backlog between two points is shared between them, which keeps its mean."""
    last = len(transitions) - 1
    for point in range(len(following)):
        for frame in range(len(weight)):
            position = min(following[point, frame] / step, last)
            below = min(int(position), last - 1)
            transitions[point, below] += weight[frame] * (below + 1 - position)
            transitions[point, below + 1] += weight[frame] * (position - below)
            late[point] += weight[frame] * is_late(following[point, frame], bound)
