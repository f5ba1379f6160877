"""The environment as PPO sees it while it learns."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from dmimo_agents.training.exploring_starts import ExploringStarts
from dmimo_agents.training.penalty import AdaptivePenalty
from dmimo_agents.training.standardise import Standardiser
from dmimo_agents.vec_env import GymnasiumVecEnv
from dmimo_gym.envs import AnyVectorEnv, waiting_data
from dmimo_gym.scenario import task_of

_CENTRING_RATE = 0.01


class LearningEnv(GymnasiumVecEnv):
    """Observations are standardised. Rewards are reshaped, centred and scaled."""

    def __init__(
        self,
        envs: AnyVectorEnv,
        standardiser: Standardiser,
        penalty: AdaptivePenalty,
        price: float,
        reward_scale: float,
        exploring_starts: ExploringStarts,
    ) -> None:
        self.exploring_starts = exploring_starts
        super().__init__(envs, step_info=False)
        self.restart_options = {"steady_state": True}  # Walkers are met all over their area.
        self.last_rewards: Any = None
        self._standardiser, self._penalty, self._price, self._reward_scale = (
            standardiser,
            penalty,
            price,
            reward_scale,
        )
        self._load_kbps = np.array(task_of(envs).scenario.load_kbps)
        self._mean_reward = self._frames = 0.0

    def reset(self) -> VecEnvObs:
        self.set_options(self.restart_options)
        return self._standardiser.apply(super().reset())

    def step_wait(self) -> VecEnvStepReturn:
        waiting = waiting_data(self.vector_env)
        observations, self.last_rewards, dones, infos = super().step_wait()
        observations = self.exploring_starts.restart_some(observations, dones, infos)
        for copy in np.flatnonzero(dones):
            infos[copy]["terminal_observation"] = self._standardiser.apply(infos[copy]["terminal_observation"])
        # Reward shaping. Every policy that drops nothing serves the same in the long run, so a bonus for
        # service changes no preference among them. But it comes at once, and the benefit many frames later.
        served = np.minimum(self.last_info["rate_kbps"] / self._load_kbps, waiting).sum(axis=1)
        rewards = (
            self.last_rewards
            + self._price * served
            + self._penalty.correction(self.last_info["delay_ms"], self.last_info["dropped_bits"])
        )
        # Episodes never terminate, so a shift changes no preference either. It spares the critic a large constant.
        self._frames += 1
        self._mean_reward += max(_CENTRING_RATE, 1 / self._frames) * (float(rewards.mean()) - self._mean_reward)
        return (
            self._standardiser.apply(observations),
            (rewards - self._mean_reward) * self._reward_scale,
            dones,
            infos,
        )
