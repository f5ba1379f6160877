"""What the actions of all families share."""

import math
import reprlib
from typing import Any

import numpy as np
from gymnasium import spaces

from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.compiled.jit import writable


def to_box(fractions: Floats) -> Floats32:
    """From 0 to 1, to a Box's -1 to 1."""
    # Single precision resolves a fraction to 2^-24. Rounding up keeps the sliver that a light user needs.
    return np.asarray(np.ceil(np.clip(fractions, 0.0, 1.0) * 2.0**24) * 2.0**-23 - 1.0, np.float32)


class ActionBuffer:
    """Brings one action, or a batch, into rows of floats that a kernel can take."""

    def __init__(self, space: spaces.Space[Any], batch_shape: tuple[int, ...]) -> None:
        self._shape = batch_shape + (space.shape or ())
        self._buffer = np.empty((math.prod(batch_shape), math.prod(space.shape or ())))
        self._shaped = self._buffer.reshape(self._shape)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))
        self._shaped = self._buffer.reshape(self._shape)  # A copy of a view is no longer one.

    def rows(self, actions: Any) -> Floats:
        try:
            array = np.asarray(actions)
        except ValueError:  # Ragged lists.
            array = np.asarray(None)
        if array.dtype.kind not in "fiub":
            raise ValueError(f"The action must hold real numbers, not {reprlib.repr(actions)}.")
        if array.shape != self._shape:
            raise ValueError(f"The action has shape {array.shape}, and this environment takes {self._shape}.")
        self._shaped[...] = array
        return self._buffer
