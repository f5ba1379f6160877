"""The calls that make up a frame, and how each copy moves on in it."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, Concatenate, ParamSpec

from dmimo_gym.arrays import Floats32, Ints
from dmimo_gym.compiled.jit import Call, bind

P = ParamSpec("P")
# A named tuple of arrays: the reward, and then the entries of a step's info.
AnyOutcome = Any


class Move(IntEnum):
    """How a copy gets to its next frame."""

    STAY = 0  # It keeps the frame that it has.
    STEP = 1
    RESTART = 2  # New fading, and a new layout where there is one; walkers go on.
    HOME = 3  # New fading; walkers start from the scenario's positions.
    SCATTER = 4  # New fading; walkers are placed as after a long walk.


class Stream(IntEnum):
    """A frame's random numbers besides its channel. The values are part of every seeded result."""

    SHUFFLE = 0
    PACKETS = 1
    WALK = 2
    LAYOUT = 3
    STAGES = 4
    SUBBANDS = 5
    VIDEO = 6
    CROWD = 7


class Calls(list[Call]):
    """One frame's calls for one thread's blocks of copies, in their order.

    They are collected before they run. A single environment can then keep the list, and run it for step after step
    with no Python in between.
    """

    def __init__(
        self, part: int, blocks: tuple[int, int], moves: Ints, outcome: AnyOutcome | None, observations: Floats32 | None
    ) -> None:
        self.part, self.blocks = part, blocks
        self.moves = moves  # (copies, 1) each copy's `Move`
        self.outcome = outcome  # To be filled. It is None at a reset, which serves no frame.
        self.observations = observations  # To be filled, unless nobody reads them.

    def kernel(
        self, function: Callable[Concatenate[int, int, P], object], *arguments: P.args, **keywords: P.kwargs
    ) -> None:
        """Add a `lane_kernel` whose first two arguments are the first block and the end."""
        first, end = self.blocks
        self.append(bind(function, first, end, *arguments, **keywords))

    def python(self, function: Callable[P, object], *arguments: P.args, **keywords: P.kwargs) -> None:
        self.append(partial(function, *arguments, **keywords))

    def run(self) -> None:
        for call in self:
            call()
