"""From what a user lists as learners to code that a job can run."""

import dataclasses
import inspect
import reprlib
from typing import Any

from dmimo_agents.extra import require_train_extra
from dmimo_gym.core.own_code import Code, is_reference, name_of
from dmimo_gym.wrappers import unwrap_policy

# Those in dmimo_agents.learners, by their names in a table.
REFERENCES = {"PPO": "ppo", "Lagrangian PPO": "lagrangian_ppo", "SAC": "sac", "Graph PPO": "graph_ppo"}
FORM = "A learner is a function that returns a policy: `def learn(make_envs, frames, seed): return policy`."


class Learner(Code):
    """A function `learn(make_envs, frames, seed)`."""


class NoPolicyError(TypeError, ValueError):
    """A learner has the wrong form, so that none of its runs could succeed."""


def learner_from(given: Any, name: str | None = None) -> Learner:
    """From a function, from its place such as `mine.py:learn`, or from a reference learner's name."""
    if reference := _reference_named(given):
        require_train_extra()
        given, name = f"dmimo_agents.learners.{REFERENCES[reference]}:learn", name or reference
    if not isinstance(given, str):
        _check_form(given, name_of(given))
        learner = Learner.from_object(given, f"Create that object inside the function. {FORM}")
    elif is_reference(given):
        learner, loaded = Learner.from_reference(given, FORM)
        _check_form(loaded, given)
    else:
        raise ValueError(
            f"Unknown learner {given!r}. Give a function such as mine.py:learn, a results file, or one of: "
            f"{', '.join(REFERENCES.values())}."
        )
    return learner if name is None else dataclasses.replace(learner, name=str(name))


def _reference_named(given: Any) -> str | None:
    for name, module in REFERENCES.items():
        is_its_name = isinstance(given, str) and given.lower().replace("-", "_").replace(" ", "_") == module
        if is_its_name or getattr(given, "__module__", None) == f"dmimo_agents.learners.{module}":
            return name
    return None


def _check_form(function: Any, name: str) -> None:
    if not callable(function):
        raise NoPolicyError(f"{name} is not a function. {FORM}")
    try:
        (signature := inspect.signature(function)).bind(None, None, None)
    except TypeError as error:
        raise NoPolicyError(f"{name}{signature} cannot be called: {error}. {FORM}") from None


def checked_policy(policy: Any, learner: Learner) -> Any:
    """What a learner returned. A Stable-Baselines3 model takes the wrappers of its environment along."""
    if isinstance(policy, type) or not (callable(policy) or callable(getattr(policy, "predict", None))):
        raise NoPolicyError(f"{learner.name} returned {reprlib.repr(policy)}, which is no policy. {FORM}")
    model = policy.__self__ if inspect.ismethod(policy) and policy.__name__ == "predict" else policy
    has_env = hasattr(model, "get_env") and model.get_env() is not None
    return unwrap_policy(model) if has_env else policy
