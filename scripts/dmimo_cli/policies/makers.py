"""A user's own policy in a study. A *maker* takes the environment and returns a policy, as a baseline's class does."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

from dmimo_gym.own_code import Code, importable

_FORM = "A maker takes the environment and returns a policy: `def make(env): return lambda observations: actions`."


class Maker(Code):
    @contextlib.contextmanager
    def policy_for(self, env: Any) -> Iterator[Any]:
        """The policy must be used inside the context, where its own modules can be imported."""
        with importable(self.sources):
            made = self.load()
            if isinstance(made, type) or not hasattr(made, "predict"):
                made = self._call(made, env)
            yield made

    def _call(self, make: Any, env: Any) -> Any:
        try:
            policy = make(env)
        except Exception as error:
            first = next(iter(inspect.signature(make).parameters), "") if inspect.isfunction(make) else "env"
            if isinstance(error, TypeError | AttributeError) and "env" not in first:
                raise TypeError(f"{self.name} could not take the environment ({error}). {_FORM}") from error
            raise
        if not callable(policy) and not hasattr(policy, "predict"):
            raise TypeError(f"{self.name} returned a {type(policy).__name__}. {_FORM}")
        return policy


def maker_from_reference(text: str) -> Maker:
    """It is imported once here, so that a mistake shows before any run."""
    maker, loaded = Maker.from_reference(text, _FORM)
    if not callable(loaded) and not hasattr(loaded, "predict"):
        raise ValueError(f"{text} is a {type(loaded).__name__}. {_FORM}")
    return maker


def maker_from_object(value: Any) -> Maker:
    """A maker, or a ready policy with `predict`, such as a model."""
    if not callable(value) and not hasattr(value, "predict"):
        raise TypeError(f"A policy must be a name, a file, a maker or an object with predict, not {value!r}. {_FORM}")
    return Maker.from_object(value, f"Create that object inside a maker. {_FORM}")
