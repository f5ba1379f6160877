"""Copies of a user's environment, wrappers included, that leave the original as it is."""

import copy
import math
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from dmimo_gym.arrays import Bools, Complexes, Floats, Floats32
from dmimo_gym.cell_free.env import CellFreeEnv, CellFreeVectorEnv
from dmimo_gym.core.env import NativeVectorEnv
from dmimo_gym.core.queues import LATE
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.core.simulator import copies_in
from dmimo_gym.core.task import PRESETS, Task, task_of
from dmimo_gym.core.watching import note_use_of, watcher_of
from dmimo_gym.paper.env import DistributedMimoEnv, DistributedMimoVectorEnv

AnyVectorEnv = VectorEnv[Any, Any, Any]
_OURS = (DistributedMimoEnv, DistributedMimoVectorEnv, CellFreeEnv, CellFreeVectorEnv)
_ADDED_BY_MAKE = (TimeLimit, OrderEnforcing, PassiveEnvChecker)
# Wrappers that only keep a record. In endless copies they would fill the memory, or write over the user's files.
# LagrangianReward is left out with them, so that a report has the task's own reward.
_RECORDERS = {
    "DataCollector": "minari",
    "HumanRendering": "gymnasium",
    "LagrangianReward": "dmimo_gym",
    "Monitor": "stable_baselines3",
    "RecordEpisodeStatistics": "gymnasium",
    "RecordVideo": "gymnasium",
    "RenderCollection": "gymnasium",
}
_SHARES = {"violation": "present", "late": "present", "late_packets": "packets"}


def copies_that_fit(scenario: BaseScenario, memory_bytes: int) -> int:
    return copies_in(memory_bytes, pkgutil.resolve_name(scenario.single_env)._bytes_per_block(scenario))


def native_copies(task: Task, copies: int, episode_frames: int | None = None) -> NativeVectorEnv:
    make: type[NativeVectorEnv] = pkgutil.resolve_name(task.scenario.vector_env)
    return make(task.env_id, copies, episode_frames, **task.options)


def vectorise(env: Any, copies: int, episode_frames: int | None) -> AnyVectorEnv:
    """A new vector environment that behaves as `env` does, but for its episode length.

    It is native where `env` has no wrappers of the user's. A wrapped vector environment keeps its size.
    """
    task = task_of(env)
    if type(env) is SyncVectorEnv:
        env = common_member(env.envs)
    elif type(env) is AsyncVectorEnv:
        require_plain_members(env)
        return native_copies(task, copies, episode_frames)
    if _is_plain(env):
        note_use_of(env)
        envs = native_copies(task, copies, episode_frames)
        envs._watcher = watcher_of(env)
        return envs
    if isinstance(env, gym.Env):
        return SyncVectorEnv([lambda: _with_limit(_deep_copy(env), episode_frames)] * copies)
    if isinstance(env, VectorWrapper) and isinstance(env.unwrapped, NativeVectorEnv | SyncVectorEnv):
        clone: AnyVectorEnv = _deep_copy(env)
        base: Any = clone.unwrapped
        if isinstance(base, SyncVectorEnv):
            base.envs = [_with_limit(member, episode_frames) for member in base.envs]
        else:
            base._episode_frames = episode_frames or math.inf
        return clone
    raise TypeError(
        f"A {type(env).__name__} cannot be copied with its wrappers. "
        "Pass the environment from gym.make, or from gym.make_vec without vectorization_mode='async', "
        "with any Gymnasium wrappers around it."
    )


def episode_limit(env: Any) -> int:
    """The frames after which `env` cuts an episode. Where it never does, those of its id."""
    limits = [vars(each).get(name) for each in layers_of(env) for name in ("_max_episode_steps", "_episode_frames")]
    finite = [int(each) for each in limits if each is not None and each < math.inf]
    return min(finite, default=PRESETS[task_of(env).env_id].episode_frames)


def simulators_of(envs: AnyVectorEnv) -> list[Any]:
    """Those behind a result of `vectorise`. Their copies, one after another, are its copies."""
    return [member._simulator for member in _members(envs)]


def _members(envs: AnyVectorEnv) -> list[Any]:
    base: Any = envs.unwrapped
    return [member.unwrapped for member in base.envs] if isinstance(base, SyncVectorEnv) else [base]


def waiting_data(envs: AnyVectorEnv) -> Floats:
    """What each copy's next action can serve, arrivals included. Shape (copies, U), in frames of the load."""
    return np.concatenate([simulator.traffic.waiting() for simulator in simulators_of(envs)])


def sample_links(envs: AnyVectorEnv, gain: Floats, served: Bools) -> tuple[Complexes, Complexes]:
    """Of a cell-free model: the first n copies' channels (n, U, A) and unit beams (n, A, U), with these gains."""
    links: tuple[Complexes, Complexes] = simulators_of(envs)[0].sample_links(gain, served)
    return links


def late_counts(envs: AnyVectorEnv, info: dict[str, Any]) -> dict[str, Any]:
    """A step's counts of frames, data and packets, each (copies, U). The late data is in frames of the load."""
    late = np.concatenate([simulator.traffic.queues.data[LATE] for simulator in simulators_of(envs)])
    counts = {name: info[name] for name in ("violation", "present", "packets", "late_packets") if name in info}
    return {"present": np.ones(late.shape, np.bool_), "late": late} | counts


def judged_counts(counts: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """Of `late_counts`, or their sums: for each share that the verdict judges, what was late and out of what."""
    return [(counts[late], counts[whole]) for late, whole in _SHARES.items() if late in counts and whole in counts]


def with_final_info(info: dict[str, Any], dones: Bools) -> dict[str, Any]:
    """Under same-step autoreset, a finished copy's own entries are those of its reset. Put those of its step back."""
    merged = {name: values for name, values in info.items() if not name.lstrip("_").startswith("final_")}
    for name, final in info["final_info"].items():
        if isinstance(final, np.ndarray):
            merged[name] = merged.get(name, final).copy()
            merged[name][dones] = final[dones]
    return merged


def set_backlogs(envs: AnyVectorEnv, shares: Floats) -> Floats32:
    """Fill the first copies' queues to `shares` (copies, U) of their bounds. Returns their unwrapped observations."""
    observations, left = [], shares
    for member in _members(envs):
        own, left = np.split(left, [member._simulator.copies])
        if len(own):
            member._simulator.traffic.set_backlogs(np.arange(len(own)), own)
            observations.append(member._simulator.observations()[: len(own)])
    return np.concatenate(observations)


def is_native(envs: AnyVectorEnv) -> bool:
    """Whether a result of `vectorise` has no wrappers."""
    return type(envs) in _OURS


def autoreset_mode(envs: AnyVectorEnv) -> AutoresetMode:
    return AutoresetMode(envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))


def masks_of(envs: Any) -> Callable[[], Bools] | None:
    """A function that gives each copy's `action_masks()`, from the outermost layer that has them."""
    while not hasattr(envs, "action_masks") and isinstance(envs, VectorWrapper):
        envs = envs.env
    if not isinstance(envs, SyncVectorEnv | AsyncVectorEnv):
        return getattr(envs, "action_masks", None)
    if not envs.call("has_wrapper_attr", "action_masks")[0]:
        return None

    def stacked() -> Bools:
        return np.stack(envs.call("action_masks"))

    if isinstance(envs, SyncVectorEnv):  # The module shows whose masks they are.
        stacked.__module__ = getattr(envs.envs[0].get_wrapper_attr("action_masks"), "__module__", "")
    return stacked


def common_member(members: Sequence[Any]) -> Any:
    if len({(task_of(member), str(member)) for member in members}) > 1:
        raise ValueError("The environments in this vector environment differ. Pass one of them.")
    return members[0]


def require_plain_members(envs: Any) -> None:
    """For environments in other processes, whose wrappers and their state cannot be copied from here."""
    if len(set(envs.get_attr("_task"))) > 1:
        raise ValueError("The environments in this vector environment differ. Pass one of them.")
    names = {wrapper.name for spec in envs.get_attr("spec") if spec for wrapper in spec.additional_wrappers}
    if names := names - _RECORDERS.keys():
        raise TypeError(
            f"The wrappers inside this {type(envs).__name__} ({', '.join(sorted(names))}) live in other processes, so "
            "they cannot be copied. Pass one such environment, with its wrappers; it is then run in many copies."
        )


def _is_recorder(env: Any) -> bool:
    return any(_RECORDERS.get(kind.__name__) == kind.__module__.partition(".")[0] for kind in type(env).__mro__)


def layers_of(env: Any) -> list[Any]:
    """The environment and all inside it, outermost first."""
    if isinstance(env, SyncVectorEnv):
        return [env, *(layer for member in env.envs for layer in layers_of(member))]
    return [env, *layers_of(env.env)] if isinstance(env, gym.Wrapper | VectorWrapper) else [env]


def own_layers(env: Any) -> list[str]:
    """The classes in and around `env` that are neither ours nor Gymnasium's usual ones, and may change it."""
    if type(env) is AsyncVectorEnv:
        require_plain_members(env)
        return []
    return list(dict.fromkeys(type(each).__name__ for each in layers_of(env) if may_change(each)))


def may_change(layer: Any) -> bool:
    return type(layer) not in (*_OURS, *_ADDED_BY_MAKE, SyncVectorEnv) and not _is_recorder(layer)


def _is_plain(env: Any) -> bool:
    *wrappers, base = layers_of(env)
    is_ours = type(base) in _OURS
    return is_ours and all(type(each) in _ADDED_BY_MAKE or _is_recorder(each) for each in wrappers)


def _deep_copy(env: Any) -> Any:
    """Without the recorders. Specs are shared, since their arguments may hold a whole recording."""
    layers = layers_of(env)
    specs = [vars(layer).get(name) for layer in layers for name in ("spec", "_spec", "_cached_spec")]
    copied: dict[int, Any] = {id(spec): spec for spec in specs if spec is not None}
    try:
        for recorder in filter(_is_recorder, reversed(layers)):
            copied[id(recorder)] = copy.deepcopy(recorder.env, copied)
        clone = copy.deepcopy(env, copied)
    except TypeError as error:
        raise TypeError(f"The wrappers of {env} must allow copy.deepcopy, and one does not: {error}.") from error
    if clone.unwrapped.render_mode == "human":  # Hundreds of copies must not each open a window.
        clone.unwrapped.render_mode = "rgb_array"
    return clone


def _with_limit(env: Any, episode_frames: int | None) -> Any:
    """Take every time limit out of the stack, and put the new one innermost, where gym.make puts it."""
    if isinstance(env, TimeLimit):
        return _with_limit(env.env, episode_frames)
    if isinstance(env, gym.Wrapper):
        env.env = _with_limit(env.env, episode_frames)
        return env
    return env if episode_frames is None else TimeLimit(env, episode_frames)
