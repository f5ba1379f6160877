"""A Gymnasium vector environment as a Stable-Baselines3 `VecEnv`."""

import itertools
from copy import deepcopy
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from dmimo_gym.arrays import Bools
from dmimo_gym.evaluation.copies import AnyVectorEnv, autoreset_mode, layers_of, masks_of, with_final_info


def adapt(envs: AnyVectorEnv) -> VecEnv:
    return VecMonitor(GymnasiumVecEnv(envs))


class GymnasiumVecEnv(VecEnv):
    """Gymnasium resets a finished copy on the next step; Stable-Baselines3 expects that in the same step."""

    def __init__(self, envs: AnyVectorEnv, step_info: bool = True) -> None:
        """Without `step_info`, the copies' infos hold only what Stable-Baselines3 needs, which is faster."""
        self.vector_env = envs
        self.last_info: dict[str, Any] = {}
        self.restart_options: dict[str, Any] = {}
        self._step_info = step_info
        self._actions: NDArray[Any] | None = None
        self._resets_itself = autoreset_mode(envs) is AutoresetMode.SAME_STEP
        self._is_started = False
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata |= {name: value for name, value in envs.metadata.items() if name == "render_fps"}

    def reset(self) -> VecEnvObs:
        # `seed` gives the copies consecutive seeds, as Gymnasium does from the first.
        seed, first = self._seeds[0], self._options[0] or {}
        if len(self._options) != self.num_envs:
            raise ValueError(f"set_options takes one dict, or a list of {self.num_envs}, not {len(self._options)}.")
        are_alike = all(data_equivalence(options or {}, first) for options in self._options)
        if are_alike or not self._is_started:
            observations = self.restart(np.ones(self.num_envs, np.bool_), first, seed)
        for copy, options in enumerate([] if are_alike else self._options):
            observations = self.restart(np.arange(self.num_envs) == copy, options or {}, seed)
        self._is_started = True
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, self.last_info = self.vector_env.step(self._actions)
        dones, last = terminated | truncated, observations
        if self._resets_itself and dones.any():
            last, self.last_info = self.last_info["final_obs"], with_final_info(self.last_info, dones)
        infos = self._by_copy(self.last_info)
        for info, flag in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = flag
        if dones.any():
            for copy in np.flatnonzero(dones).tolist():
                infos[copy]["terminal_observation"] = _row(last, copy)
            if not self._resets_itself:
                observations = self.restart(dones, self.restart_options)
        return observations, rewards.astype(np.float32), dones, infos

    def restart(self, chosen: Bools, options: dict[str, Any], seed: int | None = None) -> VecEnvObs:
        mask = {} if chosen.all() else {"reset_mask": chosen.copy()}
        observations, info = self.vector_env.reset(seed=seed, options=options | mask or None)
        for copy, own in enumerate(self._by_copy(info)):
            if chosen[copy]:
                self.reset_infos[copy] = own
        return cast(VecEnvObs, observations)

    def _by_copy(self, batched: dict[str, Any]) -> list[dict[str, Any]]:
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for name, values in batched.items() if self._step_info else ():
            if isinstance(values, np.ndarray) and not name.startswith("_"):
                for info, value in zip(infos, values.tolist() if values.ndim == 1 else values, strict=True):
                    info[name] = value
        return infos

    def get_images(self) -> list[Any]:
        return list(self.vector_env.render() or [None] * self.num_envs)

    def close(self) -> None:
        self.vector_env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Each copy's, or that of the whole vector environment or its outermost wrapper that has it."""
        base: Any = self.vector_env.unwrapped
        name = f"single_{attr_name}" if attr_name.endswith("_space") else attr_name
        wrappers = itertools.takewhile(lambda each: each is not base, layers_of(self.vector_env))
        if attr_name == "action_masks" and (masks := masks_of(self.vector_env)):
            values = [masks]
        elif wrapper := next((each for each in wrappers if hasattr(each, name)), None):
            values = [getattr(wrapper, name)]
        elif isinstance(base, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv):
            if not base.call("has_wrapper_attr", attr_name)[0]:  # An error would end a worker's process.
                raise AttributeError(f"The environment has no attribute {attr_name!r}.")
            values = list(base.get_attr(attr_name))
        elif attr_name in ("channel", "channel_estimate", "gain_db", "order", "station_positions", "user_positions"):
            values = list(getattr(base, attr_name))
        else:
            values = [getattr(base, name)]
        return [values[copy * len(values) // self.num_envs] for copy in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"Cannot set {attr_name!r}: the copies share one frozen scenario. Make a new environment.")

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        if method_name not in ("render", "action_masks"):
            raise AttributeError(f"Cannot call {method_name!r} on single copies: they run in one compiled loop.")
        results = self.get_images() if method_name == "render" else self.get_attr(method_name, 0)[0]()
        return [results[copy * len(results) // self.num_envs] for copy in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _row(batch: Any, copy: int) -> Any:
    if isinstance(batch, dict):
        return {name: _row(each, copy) for name, each in batch.items()}
    return deepcopy(batch[copy])
