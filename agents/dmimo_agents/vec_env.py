"""A Gymnasium vector environment as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from dmimo_gym.envs import AnyVectorEnv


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
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> VecEnvObs:
        # `seed` gives the copies consecutive seeds, as Gymnasium does from the first.
        observations: VecEnvObs = self.vector_env.reset(seed=self._seeds[0], options=self._options[0] or None)[0]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, self.last_info = self.vector_env.step(self._actions)
        infos = [{"TimeLimit.truncated": flag} for flag in (truncated & ~terminated).tolist()]
        for name, values in self.last_info.items() if self._step_info else ():
            if isinstance(values, np.ndarray) and not name.startswith("_"):
                for info, value in zip(infos, values.tolist() if values.ndim == 1 else values, strict=True):
                    info[name] = value
        dones = terminated | truncated
        if dones.any():
            for copy in np.flatnonzero(dones):
                infos[copy]["terminal_observation"] = observations[copy].copy()
            observations, _ = self.vector_env.reset(options=self.restart_options | {"reset_mask": dones.copy()})
        return observations, rewards.astype(np.float32), dones, infos

    def get_images(self) -> list[Any]:
        return list(self.vector_env.render() or [None] * self.num_envs)

    def close(self) -> None:
        self.vector_env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        base = self.vector_env.unwrapped
        if isinstance(base, gym.vector.SyncVectorEnv):
            values = list(base.get_attr(attr_name))
        elif attr_name == "channel":
            values = list(getattr(base, attr_name))
        else:
            values = [
                getattr(base, f"single_{attr_name}" if attr_name.endswith("_space") else attr_name)
            ] * self.num_envs
        return [values[copy] for copy in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"Cannot set {attr_name!r}: the copies share one frozen scenario. Make a new environment.")

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        raise AttributeError(f"Cannot call {method_name!r} on single copies: they run in one compiled loop.")

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
