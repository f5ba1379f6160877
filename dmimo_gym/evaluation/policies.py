"""Getting a batch of actions from a policy of any form or library, as that library would."""

import contextlib
import copy
import inspect
import random
import reprlib
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces

from dmimo_gym.arrays import Floats32
from dmimo_gym.core.own_code import are_our_masks, masks_learned_with
from dmimo_gym.core.task import Task, task_of
from dmimo_gym.evaluation.copies import (
    AnyVectorEnv,
    common_member,
    is_native,
    masks_of,
    native_copies,
    require_plain_members,
)

# A batch of observations in, a batch of actions out.
PolicyFunction = Callable[[Any], Any]

_RECORDERS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder")
_GIVE_STATISTICS = (
    "Give its statistics: evaluate(model, VecNormalize.load('stats.pkl', venv)), or in a command, "
    "--agent 'model.zip?vec_normalize=stats.pkl'."
)
_FORMS = (
    "A policy is a function, `def policy(observations): return actions`, or an object with "
    "`def predict(self, observation, state=None, episode_start=None, deterministic=False): return actions, state`."
)


class Policy(Protocol):
    """Stable-Baselines3's `predict`. It is given batches of observations."""

    def predict(
        self, observation: Any, /, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Any, Any]: ...


class SharedAction(np.ndarray[Any, Any]):
    """One action that is meant for every row of a batch. Any other result without the batch's axis is a mistake."""


class PolicyError(TypeError, ValueError):
    """A policy does not have the right form."""


def as_batch(observation: Any, space: spaces.Box, owner: str) -> Floats32:
    """One observation or a batch, checked, with shape (rows, size)."""
    observations, (size,) = np.asarray(observation, np.float32), space.shape
    if observations.ndim not in (1, 2) or observations.shape[-1] != size or observations.size == 0:
        raise ValueError(f"{owner} takes observations of shape ({size},) or (n, {size}), not {observations.shape}.")
    if not np.isfinite(observations).all():
        raise ValueError(f"{owner} was given an observation that holds NaN or infinity.")
    return observations.reshape(-1, size)


def check_policy(policy: Any, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
    """Refuse a policy that declares other spaces.

    An observation's bounds follow from the scenario, and trying a model on another scenario is fair, so
    they may differ.
    """
    for name, expected in (("observation", observation_space), ("action", action_space)):
        declared = getattr(policy, f"{name}_space", None)
        if isinstance(declared, spaces.Space) and _outline(declared, name) != _outline(expected, name):
            raise ValueError(
                f"The policy was made for another {name} space: its own is {_outline(declared, name)}, "
                f"and the environment's is {_outline(expected, name)}. If it learned behind wrappers, give "
                "dmimo_gym.wrappers.unwrap_policy(policy, wrapped_env)."
            )


def _outline(space: spaces.Space[Any], name: str) -> str:
    if not isinstance(space, spaces.Box):
        size = f" of shape {space.shape}" if space.shape else ""
        return str(space) if isinstance(space, spaces.Discrete) else f"a {type(space).__name__}{size}"
    limits = f" from {np.min(space.low):g} to {np.max(space.high):g}" if name == "action" else ""
    return f"a Box of shape {space.shape}{limits}"


@contextlib.contextmanager
def seeded_generators(seed: int, *owners: Any) -> Iterator[None]:
    """The global ones of Python, NumPy and torch, and those of the `owners`' action spaces."""
    seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        if torch := sys.modules.get("torch"):  # A policy that uses it has imported it.
            devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
            stack.enter_context(torch.random.fork_rng(devices))
            torch.default_generator.manual_seed(seed)
            if torch.cuda.is_initialized():
                torch.cuda.manual_seed_all(seed)
        for owner in owners:
            for name in ("action_space", "single_action_space"):
                if isinstance(space := getattr(owner, name, None), spaces.Space):
                    stack.callback(vars(space).update, copy.copy(vars(space)))
                    space.seed(seed)
        yield


# What Stable-Baselines3 keeps outside `predict`: its vector environments, and `VecNormalize`'s statistics.
#
# Its classes are known by their names, since this package does not import it.


def _is_a(value: Any, *names: str) -> bool:
    return any(
        kind.__name__ in names and kind.__module__.startswith("stable_baselines3.") for kind in type(value).__mro__
    )


def unwrap_vec_env(env: Any) -> tuple[Any, Any]:
    """The Gymnasium environment behind a `VecEnv`, and its `VecNormalize` if it has one."""
    statistics = None
    while _is_a(env, "VecEnvWrapper"):
        if _is_a(env, "VecNormalize") and statistics is None:
            statistics = env
        elif not _is_a(env, *_RECORDERS):
            raise TypeError(
                f"A {type(env).__name__} cannot be copied. Pass the environment from gym.make, with Gymnasium "
                "wrappers that do the same. Of Stable-Baselines3's wrappers, VecNormalize is honoured."
            )
        env = env.venv
    if _is_a(env, "DummyVecEnv"):
        return common_member(env.envs), statistics
    if _is_a(env, "SubprocVecEnv"):
        require_plain_members(env)
        return native_copies(task_of(env), 1), statistics
    return (getattr(env, "vector_env", env) if _is_a(env, "VecEnv") else env), statistics


def statistics_for(policy: Any, given: Any, task: Task, is_plain: bool) -> Any:
    """The `VecNormalize` to apply to the observations, or None. A model that lacks its own is refused."""
    own = getattr(policy, "_vec_normalize_env", None)
    if given is not None and own is not None and _frames_seen(given) < 1 <= _frames_seen(own):
        given = None  # A new VecNormalize, made only to wrap the environment.
    statistics = own if given is None else given
    if statistics is None:
        _refuse_if_normalised(policy, task, is_plain)
    elif statistics.norm_obs and _frames_seen(statistics) < 1 and getattr(policy, "num_timesteps", 0):
        raise ValueError(
            f"This VecNormalize is new, so it is not the one that the model learned with. {_GIVE_STATISTICS}"
        )
    return statistics


def _frames_seen(statistics: Any) -> float:
    running = statistics.obs_rms if statistics.norm_obs else {}
    return float(
        min((each.count for each in running.values()), default=0) if isinstance(running, dict) else running.count
    )


def _refuse_if_normalised(model: Any, task: Task, is_plain: bool) -> None:
    """A saved model keeps the last observations that it saw, but not whether they were normalised."""
    if getattr(model, "_last_original_obs", None) is None:
        return
    # Off-policy algorithms always keep the original observations; the others only under VecNormalize.
    is_certain, last = not hasattr(model, "buffer_size"), getattr(model, "_last_obs", None)
    if is_certain if last is None else not _could_be_raw(last, model.observation_space, task, is_plain):
        raise ValueError(
            f"The model was trained under VecNormalize, and would be scored on raw observations. {_GIVE_STATISTICS} "
            "If only its rewards were normalised, give it the same way."
        )
    if is_certain:
        warnings.warn(
            "The model was trained under VecNormalize. Its last observations look raw, so it gets raw ones. "
            f"If it normalised them, this result is wrong. {_GIVE_STATISTICS}",
            stacklevel=2,
        )


def _could_be_raw(observations: Any, space: Any, task: Task, is_plain: bool) -> bool:
    if not isinstance(observations, np.ndarray) or not hasattr(space, "low"):
        return True
    if np.any(observations < space.low - 1e-4) or np.any(observations > space.high + 1e-4):
        return False
    fields, shapes, low, _ = task.observation_layout
    if not is_plain or space.shape != low.shape:
        return True
    return all(  # More stations never give less.
        np.all(np.diff(observations[:, fields[name]].reshape(-1, *shapes[name]), axis=1) > -1e-4)
        for name in fields.keys() & {"rate", "gain_rate", "tdma_rate"}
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
        _check_signature(self._call, self._keywords)
        check_policy(policy, envs.single_observation_space, envs.single_action_space)
        self._statistics = statistics_for(policy, statistics, task_of(envs), is_native(envs))
        self._masks = _mask_source(policy, envs) if takes_masks(policy) else None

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
                raise PolicyError(
                    f"predict must return a pair, (actions, state), not {_outline_of_actions(result)}. {_FORMS}"
                )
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
            f"shape {self._shape}, one a row. It returned {_outline_of_actions(actions)}. {_FORMS}"
        )


def _outline_of_actions(value: Any) -> str:
    if isinstance(value, tuple):
        return f"a tuple of {len(value)}"
    return f"an array of shape {tuple(value.shape)}" if hasattr(value, "shape") else reprlib.repr(value)


def _check_signature(call: Any, keywords: dict[str, Any]) -> None:
    if not callable(call):
        raise PolicyError(f"{reprlib.repr(call)} is not a policy. {_FORMS}")
    try:
        signature = inspect.signature(call)
    except ValueError:  # Compiled callables may have none.
        return
    masks = {"action_masks": None} if "action_masks" in signature.parameters else {}
    try:
        signature.bind(None, **keywords, **masks)
    except TypeError as error:
        raise PolicyError(
            f"{getattr(call, '__name__', 'The policy')}{signature} cannot be called: {error}. {_FORMS}"
        ) from None


def takes_masks(policy: Any) -> bool:
    with contextlib.suppress(TypeError, ValueError):  # Compiled callables may have no signature.
        return "action_masks" in inspect.signature(getattr(policy, "predict", policy)).parameters
    return False


def _mask_source(policy: Any, envs: AnyVectorEnv) -> Any:
    """A function that gives each copy's `action_masks()`. Ours must not pass for those that a model learned with."""
    masks, learned_with = masks_of(envs), masks_learned_with(policy)
    if masks is not None and not are_our_masks(masks):
        return masks
    advice = "Evaluate it in Python, on the environment with the wrapper that has action_masks(), such as ActionMasker."
    if learned_with == "own":
        raise ValueError(
            f"The model was trained with action masks of your own, and this environment lacks them. {advice}"
        )
    # Our masks rule out nothing in the paper's tasks, so a model that takes masks there most likely had others.
    if learned_with is None and (masks is None or not task_of(envs).is_cell_free):
        warnings.warn(
            "The policy takes action masks, and this environment rules out no action. "
            f"If it was trained with masks of your own, this result is wrong. {advice}",
            stacklevel=2,
        )
    return None if learned_with == "none" else masks
