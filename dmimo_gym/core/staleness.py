"""Refuse to read an environment that stands still while its copies run.

`evaluate`, `record` and `train` step copies. A policy or a lambda that holds the user's own environment would see
one frame for ever, and get a wrong verdict.
"""

import contextlib
import uuid
from collections.abc import Iterator
from contextvars import ContextVar

# An environment notes this whenever it moves. It is 0 while no copies run.
current_run: ContextVar[int] = ContextVar("current_run", default=0)


@contextlib.contextmanager
def running_copies() -> Iterator[None]:
    token = current_run.set(uuid.uuid4().int)
    try:
        yield
    finally:
        current_run.reset(token)


def require_current(attribute: str, last_run: int) -> None:
    if current_run.get() not in (0, last_run):
        raise ValueError(
            f"env.unwrapped.{attribute} was read from an environment that is standing still: evaluate, record and "
            "train step copies of it. A policy must act from its observations: make the environment with "
            "observation='channel', and read Toolkit(env).fields(observations). A wrapper must be a class that reads "
            f"self.unwrapped.{attribute}, not a function that holds the original environment."
        )
