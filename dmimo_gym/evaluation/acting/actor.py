"""One call from a batch of observations to a batch of actions, whatever the policy's form."""

import inspect
import reprlib
import warnings
from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorWrapper

from dmimo_gym.envs.copies import AnyVectorEnv, is_native
from dmimo_gym.evaluation.acting.stable_baselines import statistics_for
from dmimo_gym.evaluation.policy import PolicyError, SharedAction, check_policy
from dmimo_gym.scenario.tasks import task_of

_FORMS = (
    "A policy is a function, `def policy(observations): return actions`, or an object with "
    "`def predict(self, observation, state=None, episode_start=None, deterministic=False): return actions, state`."
)


class Actor:
    """It carries the policy's state from frame to frame, and hands it the environment's action masks."""

    def __init__(self, policy: Any, envs: AnyVectorEnv, deterministic: bool, statistics: Any = None) -> None:
        if isinstance(policy, type):
            raise PolicyError(
                f"{policy.__name__} is a class. Pass an instance, such as {policy.__name__}(env). {_FORMS}"
            )
        self._envs, self._shape = envs, envs.action_space.shape
        self._is_function = not callable(getattr(policy, "predict", None))
        self._call = policy if self._is_function else policy.predict
        self._keywords: dict[str, Any] = {}
        if not self._is_function:
            self._keywords = {
                "state": None,
                "episode_start": np.ones(envs.num_envs, np.bool_),
                "deterministic": deterministic,
            }
        parameters = _checked_parameters(self._call, self._keywords)
        check_policy(policy, envs.single_observation_space, envs.single_action_space)
        self._statistics = statistics_for(policy, statistics, task_of(envs), is_native(envs))
        self._masks = _mask_source(policy, envs) if "action_masks" in parameters else None

    def start_episode(self) -> None:
        if not self._is_function:
            self._keywords["episode_start"] = np.ones(self._envs.num_envs, np.bool_)

    def act(self, observations: Any) -> Any:
        if self._statistics is not None:
            observations = self._statistics.normalize_obs(observations)
        if self._masks is not None:
            self._keywords["action_masks"] = self._masks()
        result = self._call(observations, **self._keywords)
        if not self._is_function:
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise PolicyError(f"predict must return a pair, (actions, state), not {_outline(result)}. {_FORMS}")
            result, self._keywords["state"] = result
            self._keywords["episode_start"] = np.zeros(self._envs.num_envs, np.bool_)
        return result if type(result) is np.ndarray and result.shape == self._shape else self._as_batch(result)

    def _as_batch(self, actions: Any) -> Any:
        if self._shape is None:  # A wrapper's Dict or Tuple space.
            return actions
        if isinstance(actions, SharedAction) and actions.shape == self._shape[1:]:
            return np.broadcast_to(np.asarray(actions), self._shape)
        try:
            array = np.asarray(actions.detach().cpu() if hasattr(actions, "detach") else actions)
        except ValueError:  # Ragged.
            array = np.asarray(None)
        # A wrapper may take other actions than its space declares.
        if array.shape == self._shape or (not is_native(self._envs) and array.shape[:1] == self._shape[:1]):
            return array
        raise PolicyError(
            f"The policy was given a batch of {self._shape[0]} observations, one a row, so it must return actions of "
            f"shape {self._shape}, one a row. It returned {_outline(actions)}. {_FORMS}"
        )


def _outline(value: Any) -> str:
    if isinstance(value, tuple):
        return f"a tuple of {len(value)}"
    return f"an array of shape {tuple(value.shape)}" if hasattr(value, "shape") else reprlib.repr(value)


def _checked_parameters(call: Any, keywords: dict[str, Any]) -> list[str]:
    if not callable(call):
        raise PolicyError(f"{reprlib.repr(call)} is not a policy. {_FORMS}")
    try:
        signature = inspect.signature(call)
    except ValueError:  # Compiled callables may have none.
        return []
    masks = {"action_masks": None} if "action_masks" in signature.parameters else {}
    try:
        signature.bind(None, **keywords, **masks)
    except TypeError as error:
        raise PolicyError(
            f"{getattr(call, '__name__', 'The policy')}{signature} cannot be called: {error}. {_FORMS}"
        ) from None
    return list(signature.parameters)


def _mask_source(policy: Any, envs: Any) -> Any:
    """A function that gives each copy's `action_masks()`, as sb3-contrib defines them."""
    while not hasattr(envs, "action_masks") and isinstance(envs, VectorWrapper):
        envs = envs.env
    if hasattr(envs, "action_masks"):
        return envs.action_masks
    if isinstance(envs, SyncVectorEnv) and envs.envs[0].has_wrapper_attr("action_masks"):
        return lambda: np.stack(envs.call("action_masks"))
    advice = "Evaluate it in Python, on the environment with the wrapper that has action_masks(), such as ActionMasker."
    trained_in = getattr(policy, "env", None)
    had_masks = trained_in is not None and hasattr(trained_in, "has_attr") and trained_in.has_attr("action_masks")
    if had_masks or getattr(policy, "_needs_action_masks", False):
        raise ValueError(f"The model was trained with action masks, and this environment gives none. {advice}")
    warnings.warn(
        f"The policy takes action masks, and this environment gives none. "
        f"If it was trained with them, this result is wrong. {advice}",
        stacklevel=2,
    )
    return None
