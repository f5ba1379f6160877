"""The checks that every action goes through."""

import math
import reprlib
from typing import Any

import numpy as np
from gymnasium import spaces

from dmimo_gym.arrays import Floats
from dmimo_gym.compiled.jit import writable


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
