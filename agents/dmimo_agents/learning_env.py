"""The environment as PPO sees it while it learns."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from dmimo_agents.penalty import AdaptivePenalty
from dmimo_agents.standardise import Standardiser
from dmimo_agents.vec_env import GymnasiumVecEnv
from dmimo_gym.envs.copies import AnyVectorEnv

_CENTRING_RATE = 0.01


class LearningEnv(GymnasiumVecEnv):
    """Observations are standardised, and rewards get the adaptive penalty and are centred and scaled."""

    def __init__(self, envs: AnyVectorEnv, standardiser: Standardiser, penalty: AdaptivePenalty, reward_scale: float) -> None:
        super().__init__(envs, step_info=False)
        self.last_rewards: Any = None
        self._standardiser, self._penalty, self._reward_scale = standardiser, penalty, reward_scale
        self._mean_reward = self._frames = 0.0

    def reset(self) -> VecEnvObs:
        return self._standardiser.apply(super().reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = super().step_wait()
        self.last_rewards = rewards
        rewards = rewards + self._penalty.correction(self.last_info["delay_ms"])
        for copy in np.flatnonzero(dones):
            infos[copy]["terminal_observation"] = self._standardiser.apply(infos[copy]["terminal_observation"])
        # Episodes never terminate, so a shift changes no preference. It spares the critic a large constant.
        self._frames += 1
        self._mean_reward += max(_CENTRING_RATE, 1 / self._frames) * (float(rewards.mean()) - self._mean_reward)
        return self._standardiser.apply(observations), (rewards - self._mean_reward) * self._reward_scale, dones, infos
