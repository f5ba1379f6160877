"""The networks, and what they need of the rule that they steer.

Each kind of node, such as a user or a station, has one network. All nodes of a kind share it, so it fits any size.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Floats32

Weights = Mapping[str, NDArray[Any]]
_LARGEST_LOG_FACTOR = 6.0


class Kind(NamedTuple):
    hidden: int
    gains: Floats32  # On its outputs, so that each matters about as much. That of one that does not apply is 0.
    traits: int = 1  # So many of its last features stay the same in every frame.


class Sight(NamedTuple):
    """Of a batch of observations. The dictionaries have an entry for each kind of node."""

    features: dict[str, Floats32]  # (rows, nodes, features), of which the last is 1
    matters: dict[str, Bools]  # (rows, nodes) not for an empty place, say
    act: Callable[[dict[str, Floats32]], NDArray[Any]]  # From the outputs (rows, nodes, outputs) to the actions.


class Steerer(Protocol):
    """One rule in one scenario. Changing what it sees or does changes what stored weights mean."""

    kinds: dict[str, Kind]

    def look(self, observations: Floats32) -> Sight: ...


def decide(steerer: Steerer, weights: Weights, observations: Floats32) -> NDArray[Any]:
    """`KIND.first` gives the outputs and the hidden units, and `KIND.second` adds the latter to the former.

    The weights may have a first axis, with a network for each row.
    """
    sight, outputs = steerer.look(observations), {}
    for name, (_, gains, _) in steerer.kinds.items():
        first = sight.features[name] @ weights[f"{name}.first"]
        hidden = np.maximum(first[..., len(gains) :], 0)
        outputs[name] = (first[..., : len(gains)] + hidden @ weights[f"{name}.second"]) * gains
    return sight.act(outputs)


def factors(outputs: Floats32) -> Floats32:
    return np.exp(np.clip(outputs, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR), order="C")


def features_of(parts: list[Any], rows: int, nodes: int) -> Floats32:
    whole = (np.broadcast_to(part, (rows, nodes, part.shape[-1])) for part in [*parts, np.ones(1, np.float32)])
    return np.concatenate(list(whole), axis=2, dtype=np.float32)
