"""The network, written once for NumPy and torch. Its weights do not depend on the number or order of the nodes.

Stations and users pass messages along the links: once on LookAhead, which tells it most, and otherwise twice.
The heads then add to the prior's logits, for each station's mode, each user's power and each link.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmimo_agents.policies.agent import Agent
from dmimo_agents.policies.graph_features import (
    CHOICES,
    LOOK_AHEAD,
    MORE_USER_FEATURES,
    NO_RULE,
    QUEUE_AWARE,
    STATION_FEATURES,
    USER_FEATURES,
    Basis,
    Graph,
    GraphBuilder,
)
from dmimo_baselines.cell_free.active_set import ActiveSet
from dmimo_baselines.cell_free.look_ahead.constants import Constants
from dmimo_gym.arrays import Floats32
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.task import Task

_WIDTH, _MESSAGE = 32, 16
# A network on LookAhead keeps that rule's constants among its weights, so that a later fit does not change it.
# A network on no rule keeps none under this name, and one on QueueAware lacks the name.
CONSTANTS = "rule_constants"
# So that a layer's inputs stay in the processor's cache.
_NODES_AT_ONCE = 4096


class Operations(NamedTuple):
    linear: Callable[[Any, Any, Any], Any]  # Of inputs, a weight (outputs, inputs) and a bias.
    relu: Callable[[Any], Any]  # It may work in place.
    join: Callable[[list[Any]], Any]  # Along the last axis.


def basis_of(weights: Mapping[str, Any]) -> Basis:
    if CONSTANTS not in weights:
        return Basis(QUEUE_AWARE)
    return Basis(LOOK_AHEAD, Constants(*weights[CONSTANTS].tolist())) if len(weights[CONSTANTS]) else Basis(NO_RULE)


def layer_sizes(rule: str) -> dict[str, tuple[int, int]]:
    """Each layer's inputs and outputs. A network on QueueAware has only the head for the modes."""
    has_all_heads = rule != QUEUE_AWARE
    user_features = USER_FEATURES + MORE_USER_FEATURES if has_all_heads else USER_FEATURES
    sizes = {"station_in": (STATION_FEATURES, _WIDTH), "user_in": (user_features, _WIDTH)}
    for index in range(1 if rule == LOOK_AHEAD else 2):
        sizes |= {
            f"user_message_{index}": (_WIDTH, 2 * _MESSAGE),
            f"station_{index}": (_WIDTH + 2 * _MESSAGE, _WIDTH),
            f"station_message_{index}": (_WIDTH, _MESSAGE),
            f"user_{index}": (_WIDTH + _MESSAGE, _WIDTH),
        }
    sizes |= {
        "summary": (2 * _WIDTH, _WIDTH),
        "context": (_WIDTH, _WIDTH),
        "head": (_WIDTH, _WIDTH),
        "logits": (_WIDTH, CHOICES),
        "user_value": (_WIDTH, 1),
        "value": (_WIDTH, 1),
    }
    heads = {"user_context": (_WIDTH, _WIDTH), "user_head": (_WIDTH, _WIDTH), "logits_of_power": (_WIDTH, CHOICES)}
    heads |= {"logits_of_links": (_WIDTH, _MESSAGE), "link_key": (_WIDTH, _MESSAGE)}
    return sizes | heads if has_all_heads else sizes


def run_network(weights: Mapping[str, Any], graph: Graph, heads: Sequence[str], using: Operations) -> tuple[Any, Any]:
    """What to add to the prior's logits, (n, parts, 4), and the value (n,).

    `weights` has `NAME.weight` and `NAME.bias` for each layer.
    """

    def linear(name: str, inputs: Any) -> Any:
        return using.linear(inputs, weights[f"{name}.weight"], weights[f"{name}.bias"])

    def layer(name: str, *inputs: Any) -> Any:
        return using.relu(linear(name, inputs[0] if len(inputs) == 1 else using.join(list(inputs))))

    stations, users = layer("station_in", graph.stations), layer("user_in", graph.users)
    serving = (graph.shares * graph.awake).swapaxes(1, 2)
    for index in range(2 if "user_1.weight" in weights else 1):
        sent = linear(f"user_message_{index}", users)
        received = 0.5 * (graph.shares @ sent[..., :_MESSAGE]), 0.5 * (graph.strengths @ sent[..., _MESSAGE:])
        stations = stations + layer(f"station_{index}", stations, *received)
        users = users + layer(f"user_{index}", users, linear(f"station_message_{index}", serving @ stations))
    summary = layer("summary", (graph.awake.swapaxes(1, 2) @ stations)[:, 0] / 4, users.sum(1) / 8)
    hidden = using.relu(linear("head", stations) + linear("context", summary)[:, None])
    value = linear("value", summary)[:, 0] + linear("user_value", users).sum(1)[:, 0] / 4
    logits = [linear("logits", hidden)] if "mode" in heads else []
    if "power" in heads:
        own = using.relu(linear("user_head", users) + linear("user_context", summary)[:, None])
        logits.append(linear("logits_of_power", own))
    if "cluster" in heads:
        links = (linear("logits_of_links", hidden) @ linear("link_key", users).swapaxes(1, 2))[..., None]
        logits.append(using.join([0 * links, links, 0 * links, 0 * links]))
    return using.join([each.reshape(len(each), -1) for each in logits]).reshape(len(value), -1, CHOICES), value


def _linear(inputs: Floats32, weight: Floats32, bias: Floats32) -> Floats32:
    outputs = inputs.reshape(-1, inputs.shape[-1]) @ weight.T
    outputs += bias
    return outputs.reshape(*inputs.shape[:-1], -1)


_NUMPY = Operations(
    _linear, lambda values: np.maximum(values, 0, out=values), lambda parts: np.concatenate(parts, axis=-1)
)


class GraphAgent(Agent):
    """A trained graph network, set up for `scenario`."""

    def __init__(
        self,
        task: Task,
        weights: Mapping[str, Floats32],
        training: dict[str, Any],
        can_sample: bool = False,
        learned: tuple[str, ...] | None = None,
    ) -> None:
        """An exported agent always takes the most likely action. One that stands for a model `can_sample` too.

        `learned` is the `control` of its training, if that was not `task`'s. It leaves any other part at the default.
        """
        task.require(CellFreeScenario, "A graph agent")
        basis = basis_of(weights)
        expected = {
            f"{name}.{part}": shape
            for name, (inputs, outputs) in layer_sizes(basis.rule).items()
            for part, shape in (("weight", (outputs, inputs)), ("bias", (outputs,)))
        }
        if {name: array.shape for name, array in weights.items() if name != CONSTANTS} != expected:
            raise ValueError("its layers are not those of the graph network")
        super().__init__(task, weights, training)
        self._can_sample, self._learned = can_sample, learned or task.scenario_as(CellFreeScenario).control
        self._build_graph = GraphBuilder(task, basis, self._learned)
        self.builds_on = None if basis.rule == NO_RULE else basis.rule

    def _for_task(self, task: Task) -> "GraphAgent":
        return GraphAgent(task, self._weights, self._training, learned=self._learned)

    def __repr__(self) -> str:
        sizes = f"{self.scenario.station_count} stations and {self.scenario.user_count} users"
        return f"<Graph agent, set up for {sizes}: {sum(array.size for array in self._weights.values()):,} weights>"

    def _act(self, observations: Floats32, deterministic: bool) -> NDArray[Any]:
        rows = max(_NODES_AT_ONCE // self.scenario.station_count, 1)
        active_set, parts = self._build_graph.active_set(observations), []
        for part in (np.s_[start : start + rows] for start in range(0, len(observations), rows)):
            graph, allowed = self._build_graph(
                observations[part], ActiveSet(active_set.members[part], active_set.worth[part])
            )
            logits = run_network(self._weights, graph, self._build_graph.heads, _NUMPY)[0] + allowed.prior
            if self._can_sample and not deterministic:  # From the global generator, which `evaluate` seeds.
                logits = logits + np.random.gumbel(size=logits.shape)  # noqa: NPY002
            parts.append(allowed.action(logits.argmax(axis=2)))
        return np.concatenate(parts)
