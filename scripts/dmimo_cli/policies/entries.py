"""From what a user lists as policies to what a job runs."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Iterator
from typing import Any

from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile, is_agent_path, open_agent
from dmimo_cli.policies.makers import Maker, maker_from_object, maker_from_reference
from dmimo_cli.tasks import make_env
from dmimo_gym.own_code import is_reference
from dmimo_gym.scenario import Task

Entry = str | AgentFile | Maker


class Entries:
    """Opens each file and packs each maker once, however many tasks a study has."""

    def __init__(self, policies: Any) -> None:
        is_one = isinstance(policies, str | os.PathLike) or not isinstance(policies, Iterable)
        given = [
            os.fspath(each) if isinstance(each, os.PathLike) else each for each in ([policies] if is_one else policies)
        ]
        self._given = list({each if isinstance(each, str) else id(each): each for each in given}.values())
        self._opened: dict[int, AgentFile | Maker] = {}

    def __len__(self) -> int:
        return len(self._given)

    def for_task(self, task: Task) -> list[Entry]:
        return [self._entry(index, task) for index in range(len(self._given))]

    def _entry(self, index: int, task: Task) -> Entry:
        given = self._given[index]
        if name := next((name for name, make in named.offer_for(task).baselines.items() if make is given), None):
            return name
        if isinstance(given, str):
            try:
                return named.policy_name(given, task)  # A known name wins over a folder of the same name.
            except ValueError:
                if not is_reference(given) and not is_agent_path(given):
                    raise
        if index not in self._opened:
            self._opened[index] = self._with_own_name(_open(given), task)
        return self._opened[index]

    def _with_own_name(self, entry: AgentFile | Maker, task: Task) -> AgentFile | Maker:
        """Two lambdas must not share a row, and a user's model must not pass for one of ours."""
        taken = {each.name for each in self._opened.values()}
        taken |= {
            named.label_of(named.policy_name(each, task), task) for each in self._given if named.is_known(each, task)
        }
        names = (entry.name, *(f"{entry.name} ({number})" for number in range(2, len(self._given) + 2)))
        return dataclasses.replace(entry, name=next(name for name in names if name not in taken))


def _open(given: Any) -> AgentFile | Maker:
    if not isinstance(given, str):
        return maker_from_object(given)
    return maker_from_reference(given) if is_reference(given) else open_agent(given)


def label_of(entry: Entry, task: Task) -> str:
    return named.label_of(entry, task) if isinstance(entry, str) else entry.name


@contextlib.contextmanager
def ready(entry: Entry, task: Task) -> Iterator[tuple[Any, Any]]:
    """The policy, and the environment to run it on."""
    if isinstance(entry, str):
        yield named.ready_policy(entry, task)
    elif isinstance(entry, AgentFile):
        yield entry.policy_for(task), make_env(task)
    else:
        with entry.policy_for(env := make_env(task)) as policy:
            yield policy, env
