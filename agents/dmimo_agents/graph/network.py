"""The network, written once for NumPy and torch. Its weights do not depend on the number or order of the nodes.

Stations and users pass messages along the links, twice. Each station then adds four numbers to the prior's logits.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dmimo_agents.graph.features import STATION_FEATURES, USER_FEATURES, Graph

_WIDTH, _MESSAGE, _ROUNDS = 32, 16, 2


class Operations(NamedTuple):
    linear: Callable[[Any, Any, Any], Any]  # Of inputs, a weight (outputs, inputs) and a bias.
    relu: Callable[[Any], Any]  # It may work in place.
    join: Callable[[list[Any]], Any]  # Along the last axis.


def layer_sizes() -> dict[str, tuple[int, int]]:
    """Each layer's inputs and outputs."""
    sizes = {"station_in": (STATION_FEATURES, _WIDTH), "user_in": (USER_FEATURES, _WIDTH)}
    for index in range(_ROUNDS):
        sizes |= {
            f"user_message_{index}": (_WIDTH, 2 * _MESSAGE),
            f"station_{index}": (_WIDTH + 2 * _MESSAGE, _WIDTH),
            f"station_message_{index}": (_WIDTH, _MESSAGE),
            f"user_{index}": (_WIDTH + _MESSAGE, _WIDTH),
        }
    return sizes | {
        "summary": (2 * _WIDTH, _WIDTH),
        "context": (_WIDTH, _WIDTH),
        "head": (_WIDTH, _WIDTH),
        "logits": (_WIDTH, 4),
        "user_value": (_WIDTH, 1),
        "value": (_WIDTH, 1),
    }


def run_network(weights: Mapping[str, Any], graph: Graph, using: Operations) -> tuple[Any, Any]:
    """The logits (n, K, 4) and the value (n,). `weights` has `NAME.weight` and `NAME.bias` for each layer."""

    def linear(name: str, inputs: Any) -> Any:
        return using.linear(inputs, weights[f"{name}.weight"], weights[f"{name}.bias"])

    def layer(name: str, *inputs: Any) -> Any:
        return using.relu(linear(name, inputs[0] if len(inputs) == 1 else using.join(list(inputs))))

    stations, users = layer("station_in", graph.stations), layer("user_in", graph.users)
    serving = (graph.shares * graph.awake).swapaxes(1, 2)
    for index in range(_ROUNDS):
        sent = linear(f"user_message_{index}", users)
        received = 0.5 * (graph.shares @ sent[..., :_MESSAGE]), 0.5 * (graph.strengths @ sent[..., _MESSAGE:])
        stations = stations + layer(f"station_{index}", stations, *received)
        users = users + layer(f"user_{index}", users, linear(f"station_message_{index}", serving @ stations))
    summary = layer("summary", (graph.awake.swapaxes(1, 2) @ stations)[:, 0] / 4, users.sum(1) / 8)
    hidden = using.relu(linear("head", stations) + linear("context", summary)[:, None])
    value = linear("value", summary)[:, 0] + linear("user_value", users).sum(1)[:, 0] / 4
    return linear("logits", hidden) + graph.prior, value
