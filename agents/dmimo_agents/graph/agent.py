"""The graph network on NumPy alone, for one scenario."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_agents.graph.features import GraphMaker
from dmimo_agents.graph.network import Operations, layer_sizes, run_network
from dmimo_baselines.cell_free import Cover
from dmimo_gym import Toolkit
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


def decides_modes(task: Task) -> bool:
    return "mode" in task.cell_free.control


class GraphAgent:
    """A trained graph network, set up for `scenario`."""

    def __init__(self, task: Task, weights: Mapping[str, Floats32], training: dict[str, Any]) -> None:
        task.require(CELL_FREE_FAMILY, "A graph agent")
        if not decides_modes(task):
            raise ValueError(
                f"A graph agent chooses the stations' modes, and control={task.cell_free.control} has no 'mode'."
            )
        self._kit = Toolkit(task)
        expected = {
            f"{name}.{part}": shape
            for name, (inputs, outputs) in layer_sizes().items()
            for part, shape in (("weight", (outputs, inputs)), ("bias", (outputs,)))
        }
        if {name: array.shape for name, array in weights.items()} != expected:
            raise ValueError("its layers are not those of the graph network")
        self._task, self._weights, self._training, self._make_graph = task, dict(weights), training, GraphMaker(task)
        self.env_id, self.scenario = task.env_id, task.scenario
        self.observation_space, self.action_space = observation_space(task), action_space(task)

    @property
    def trained_on(self) -> Task:
        """`evaluate` warns when it is given another."""
        return self._task

    def _for_task(self, task: Task) -> "GraphAgent":
        return GraphAgent(task, self._weights, self._training)

    def __repr__(self) -> str:
        sizes = f"{len(self.scenario.station_antennas)} stations and {len(self.scenario.load_kbps)} users"
        return f"<Graph agent, set up for {sizes}: {sum(array.size for array in self._weights.values()):,} weights>"

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[Any], None]:
        """The action for one observation or a batch. It is always the most likely one."""
        batch = as_batch(observation, self.observation_space, "The agent")
        rows = max(_NODES_AT_ONCE // len(self.scenario.station_antennas), 1)
        cover, slices = (
            self._make_graph.cover(batch),
            (np.s_[start : start + rows] for start in range(0, len(batch), rows)),
        )
        parts = (self._make_graph(batch[part], Cover(cover.members[part], cover.worth[part])) for part in slices)
        actions = np.concatenate([run_network(self._weights, graph, _NUMPY)[0].argmax(axis=2) for graph in parts])
        actions = self._kit.action(mode=actions)
        return (actions if np.ndim(observation) == 2 else actions[0]), None
