"""Read observations from the simulator."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.compiled.jit import Call, bind, lane_kernel, writable
from dmimo_gym.compiled.lanes import WIDTH
from dmimo_gym.envs.observations.layout import Layout, deadlines
from dmimo_gym.scenario.tasks import Task
from dmimo_gym.simulator.core import Reader, Simulator, run_calls


class Observer(ABC):
    """Writes the queues' fields. A subclass adds those of its radio."""

    def __init__(self, task: Task, layout: Layout, simulator: Simulator, clips: bool) -> None:
        self._low, self._high = layout.low, layout.high
        self._shape, self._traffic, self._clips = (simulator.copies, len(self._low)), simulator.traffic, clips
        self._starts = {name: field.start for name, field in layout.fields.items()}
        self._deadlines, self._blocks = deadlines(task.scenario), len(simulator.key)

    def prepare(self) -> tuple[Floats32, Reader]:
        """A new array of shape (copies, size), and the function with which the simulator fills it."""
        result = np.empty(self._shape, np.float32)
        return result, partial(self._calls, result)

    def observe(self) -> Floats32:
        """The frames as they stand."""
        result, read = self.prepare()
        run_calls(read(0, self._blocks))
        return result

    @abstractmethod
    def _radio_calls(self, result: Floats32, first: int, end: int) -> Iterator[Call]: ...

    def _calls(self, result: Floats32, first: int, end: int) -> Iterator[Call]:
        queues = self._traffic.queues
        yield bind(_write_backlogs, first, end, queues.backlog, queues.bound, self._starts["backlog"], result)
        yield from self._radio_calls(result, first, end)
        if self._traffic.has_packets:
            yield bind(
                _write_ages,
                first,
                end,
                self._traffic.packets.waiting,
                queues.bound,
                self._deadlines,
                self._starts["age"],
                result,
            )
        if self._clips:
            yield bind(_clip, first, end, self._low, self._high, result)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))


@lane_kernel
def _write_backlogs(first: int, end: int, backlog: Floats, bound: Floats, start: int, result: Floats32) -> None:
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        for user in range(len(bound)):
            result[copy, start + user] = backlog[copy, user] / bound[user]


@lane_kernel
def _write_ages(
    first: int, end: int, waiting: Floats, bound: Floats, deadlines: Ints, start: int, result: Floats32
) -> None:
    users, entries = deadlines.shape
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        for user in range(users):
            oldest, due, age = 0, 0.0, waiting.shape[2] - 1
            for entry in range(entries):
                # The last deadline is that of the data that has just arrived.
                while age >= deadlines[user, -1] - deadlines[user, entry]:
                    due += waiting[copy, user, age]
                    oldest = max(oldest, age if due > 0.0 else 0)
                    age -= 1
                result[copy, start + users + user * entries + entry] = due
            result[copy, start + user] = oldest / bound[user]


@lane_kernel
def _clip(first: int, end: int, low: Floats32, high: Floats32, result: Floats32) -> None:
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        for column in range(len(low)):
            result[copy, column] = min(max(result[copy, column], low[column]), high[column])
