"""The graph network on NumPy alone, for one scenario."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_agents.graph.advice import NO_RULE
from dmimo_agents.graph.features import GraphMaker
from dmimo_agents.graph.network import CONSTANTS, Operations, basis_of, layer_sizes, run_network
from dmimo_baselines.cell_free import Cover
from dmimo_gym.arrays import Floats32
from dmimo_gym.envs import action_space, observation_space
from dmimo_gym.evaluation import as_batch
from dmimo_gym.scenario import CELL_FREE_FAMILY, Task

# So that a layer's inputs stay in the processor's cache.
_NODES_AT_ONCE = 4096


def _linear(inputs: Floats32, weight: Floats32, bias: Floats32) -> Floats32:
    outputs = inputs.reshape(-1, inputs.shape[-1]) @ weight.T
    outputs += bias
    return outputs.reshape(*inputs.shape[:-1], -1)


_NUMPY = Operations(
    _linear, lambda values: np.maximum(values, 0, out=values), lambda parts: np.concatenate(parts, axis=-1)
)


class GraphAgent:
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
        task.require(CELL_FREE_FAMILY, "A graph agent")
        basis = basis_of(weights)
        expected = {
            f"{name}.{part}": shape
            for name, (inputs, outputs) in layer_sizes(basis.rule).items()
            for part, shape in (("weight", (outputs, inputs)), ("bias", (outputs,)))
        }
        if {name: array.shape for name, array in weights.items() if name != CONSTANTS} != expected:
            raise ValueError("its layers are not those of the graph network")
        self._task, self._weights, self._training = task, dict(weights), training
        self._can_sample, self._learned = can_sample, learned or task.cell_free.control
        self._make_graph = GraphMaker(task, basis, self._learned)
        self.builds_on = None if basis.rule == NO_RULE else basis.rule
        self.env_id, self.scenario = task.env_id, task.scenario
        self.observation_space, self.action_space = observation_space(task), action_space(task)

    @property
    def trained_on(self) -> Task:
        """`evaluate` warns when it is given another."""
        return self._task

    def _for_task(self, task: Task) -> "GraphAgent":
        return GraphAgent(task, self._weights, self._training, learned=self._learned)

    def __repr__(self) -> str:
        sizes = f"{len(self.scenario.station_antennas)} stations and {len(self.scenario.load_kbps)} users"
        return f"<Graph agent, set up for {sizes}: {sum(array.size for array in self._weights.values()):,} weights>"

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[Any], None]:
        """The action for one observation or a batch."""
        batch = as_batch(observation, self.observation_space, "The agent")
        rows = max(_NODES_AT_ONCE // len(self.scenario.station_antennas), 1)
        cover, parts = self._make_graph.cover(batch), []
        for part in (np.s_[start : start + rows] for start in range(0, len(batch), rows)):
            graph, menu = self._make_graph(batch[part], Cover(cover.members[part], cover.worth[part]))
            logits = run_network(self._weights, graph, self._make_graph.heads, _NUMPY)[0] + menu.prior
            if self._can_sample and not deterministic:  # From the global generator, which `evaluate` seeds.
                logits = logits + np.random.gumbel(size=logits.shape)  # noqa: NPY002
            parts.append(menu.action(logits.argmax(axis=2)))
        actions = np.concatenate(parts)
        return (actions if np.ndim(observation) == 2 else actions[0]), None
