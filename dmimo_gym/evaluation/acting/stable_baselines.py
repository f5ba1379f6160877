"""What Stable-Baselines3 keeps outside `predict`: its vector environments, and `VecNormalize`'s statistics.

Its classes are known by their names, since this package does not import it.
"""

import warnings
from typing import Any

import numpy as np

from dmimo_gym.envs.copies import common_member, native_copies, require_plain_members
from dmimo_gym.envs.families import observation_layout
from dmimo_gym.scenario.tasks import Task, task_of

_RECORDERS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder")
_GIVE_STATISTICS = (
    "Give its statistics: evaluate(model, VecNormalize.load('stats.pkl', venv)), or in a command, "
    "--agent 'model.zip?vec_normalize=stats.pkl'."
)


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
    fields, shapes, low, _ = observation_layout(task)
    if not is_plain or space.shape != low.shape:
        return True
    return all(  # More stations never give less.
        np.all(np.diff(observations[:, fields[name]].reshape(-1, *shapes[name]), axis=1) > -1e-4)
        for name in fields.keys() & {"rate", "gain_rate", "tdma_rate"}
    )
