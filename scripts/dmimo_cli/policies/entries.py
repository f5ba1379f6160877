"""From what a user lists as policies to what a job runs: a name, an agent's file, or a policy factory."""

import contextlib
import dataclasses
import functools
import inspect
import os
from collections.abc import Iterable, Iterator
from typing import Any

from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile, is_agent_path, open_agent
from dmimo_cli.tasks import make_env
from dmimo_gym.core.own_code import Code, importable, is_reference
from dmimo_gym.core.task import Task

_FORM = (
    "A policy factory takes the environment and returns a policy: `def make(env): return lambda observations: actions`."
)


class PolicyFactory(Code):
    @contextlib.contextmanager
    def policy_for(self, env: Any, seed: int) -> Iterator[Any]:
        """The policy must be used inside the context, where its own modules can be imported."""
        with importable(self.sources):
            made = self.load()
            if isinstance(made, type) or not hasattr(made, "predict"):
                made = self._call(made, env, seed)
            yield made

    def _call(self, make: Any, env: Any, seed: int) -> Any:
        try:
            policy = make(env, seed=seed) if _takes_seed(make) else make(env)
        except Exception as error:
            first = next(iter(inspect.signature(make).parameters), "") if inspect.isfunction(make) else "env"
            if isinstance(error, TypeError | AttributeError) and "env" not in first:
                raise TypeError(f"{self.name} could not take the environment ({error}). {_FORM}") from error
            raise
        if not callable(policy) and not hasattr(policy, "predict"):
            raise TypeError(f"{self.name} returned a {type(policy).__name__}. {_FORM}")
        return policy


def _takes_seed(make: Any) -> bool:
    """A seed that the user has bound with `functools.partial` stays."""
    try:
        parameters = list(inspect.signature(make).parameters.values())[1:]
    except ValueError:  # Compiled callables may have no signature.
        return False
    is_bound = isinstance(make, functools.partial) and "seed" in make.keywords
    return not is_bound and any(each.name == "seed" and each.kind is not each.POSITIONAL_ONLY for each in parameters)


def factory_from_reference(text: str) -> PolicyFactory:
    """It is imported once here, so that a mistake shows before any run."""
    factory, loaded = PolicyFactory.from_reference(text, _FORM)
    if not callable(loaded) and not hasattr(loaded, "predict"):
        raise ValueError(f"{text} is a {type(loaded).__name__}. {_FORM}")
    return factory


def factory_from_object(value: Any) -> PolicyFactory:
    """A policy factory, or a ready policy with `predict`, such as a model."""
    if not callable(value) and not hasattr(value, "predict"):
        raise TypeError(
            f"A policy must be a name, a file, a policy factory or an object with predict, not {value!r}. {_FORM}"
        )
    return PolicyFactory.from_object(value, f"Create that object inside a policy factory. {_FORM}")


Entry = str | AgentFile | PolicyFactory


class Entries:
    """Opens each file and packs each policy factory once, however many tasks a study has."""

    def __init__(self, policies: Any) -> None:
        is_one = isinstance(policies, str | os.PathLike) or not isinstance(policies, Iterable)
        given = [
            os.fspath(each) if isinstance(each, os.PathLike) else each for each in ([policies] if is_one else policies)
        ]
        self._given = list({each if isinstance(each, str) else id(each): each for each in given}.values())
        self._opened: dict[int, AgentFile | PolicyFactory] = {}

    def __len__(self) -> int:
        return len(self._given)

    def for_task(self, task: Task) -> list[Entry]:
        return [self._entry(index, task) for index in range(len(self._given))]

    def _entry(self, index: int, task: Task) -> Entry:
        given = self._given[index]
        if name := next((name for name, make in named.policies_for(task).baselines.items() if make is given), None):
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

    def _with_own_name(self, entry: AgentFile | PolicyFactory, task: Task) -> AgentFile | PolicyFactory:
        """Two lambdas must not share a row, and a user's model must not pass for one of ours."""
        taken = {each.name for each in self._opened.values()}
        taken |= {
            named.label_of(named.policy_name(each, task), task) for each in self._given if named.is_known(each, task)
        }
        names = (entry.name, *(f"{entry.name} ({number})" for number in range(2, len(self._given) + 2)))
        return dataclasses.replace(entry, name=next(name for name in names if name not in taken))


def _open(given: Any) -> AgentFile | PolicyFactory:
    if not isinstance(given, str):
        return factory_from_object(given)
    return factory_from_reference(given) if is_reference(given) else open_agent(given)


def label_of(entry: Entry, task: Task) -> str:
    return named.label_of(entry, task) if isinstance(entry, str) else entry.name


@contextlib.contextmanager
def ready(entry: Entry, task: Task, seed: int) -> Iterator[tuple[Any, Any]]:
    """The policy, and the environment to run it on. `seed` is for a policy factory that takes one."""
    if isinstance(entry, str):
        yield named.ready_policy(entry, task)
    elif isinstance(entry, AgentFile):
        yield entry.policy_for(task), make_env(task)
    else:
        with entry.policy_for(env := make_env(task), seed) as policy:
            yield policy, env
