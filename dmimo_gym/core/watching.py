"""Watching the steps of a vector environment, and those of every copy that is made of it.

A wrapper would miss the steps of `envs.unwrapped`, and would make `evaluate` and `train` copy it at its own size.
"""

import os
import uuid
import weakref
from typing import Any

from dmimo_gym.arrays import Bools

_WATCHERS: "weakref.WeakValueDictionary[str, Watcher]" = weakref.WeakValueDictionary()
_ELSEWHERE = (
    "An environment from make_envs cannot run in another process, where its frames would not be counted. For more "
    "speed, ask for more copies, or give make_envs num_threads."
)


class Watcher:
    def __init__(self) -> None:
        self.saw_another_env = False
        self._process, self._token = os.getpid(), uuid.uuid4().hex
        _WATCHERS[self._token] = self

    def stepped(self, simulator: Any, outcome: Any, running: Bools) -> None:
        """The copies that are not `running` were reset, and had no frame."""
        if os.getpid() != self._process:
            raise RuntimeError(_ELSEWHERE)

    def seeds_for(self, seeds: list[int | None], is_first_reset: bool) -> list[int | None]:
        """Those that a reset is to use in place of `seeds`."""
        return seeds

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of an environment, or a pickle of one, has this very watcher."""
        return _watcher_with, (self._token,)


def _watcher_with(token: str) -> Watcher:
    if (watcher := _WATCHERS.get(token)) is None:
        raise RuntimeError(_ELSEWHERE)
    return watcher


def watch(env: Any, watcher: Watcher) -> None:
    env.unwrapped._watcher = watcher


def watcher_of(env: Any) -> Watcher | None:
    return getattr(env.unwrapped, "_watcher", None)


def note_use_of(env: Any) -> None:
    """Tell the watchers of an environment that a user has made for themselves. Those that we make have no spec."""
    if _WATCHERS and env.spec is not None and watcher_of(env) is None:
        for watcher in _WATCHERS.values():
            watcher.saw_another_env = True
