"""Standardised observations for learning, and a model that afterwards needs none of it."""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy

from dmimo_gym.arrays import Floats32
from dmimo_gym.envs import AnyVectorEnv
from dmimo_gym.seeding import Purpose, first_seed

_SAMPLE_FRAMES = 32


class Standardiser(NamedTuple):
    mean: Floats32
    spread: Floats32

    def apply(self, observations: Any) -> Floats32:
        return np.asarray((observations - self.mean) / self.spread, np.float32)

    def fold_into(self, policy: ActorCriticPolicy) -> None:
        """Move the standardisation into the first layers, so that the policy takes raw observations."""
        with torch.no_grad():
            for network in (policy.mlp_extractor.policy_net, policy.mlp_extractor.value_net):
                layer = network[0]
                assert isinstance(layer, torch.nn.Linear)
                layer.weight /= torch.from_numpy(self.spread.ravel())
                layer.bias.sub_(layer.weight @ torch.from_numpy(self.mean.ravel()))


def fit_standardiser(envs: AnyVectorEnv, backlog: slice | None) -> Standardiser:
    """From a short run with random actions. `backlog` is where the backlogs lie, if that is known."""
    seed = first_seed(Purpose.STANDARDISATION)
    envs.action_space.seed(seed)
    envs.reset(seed=seed, options={"steady_state": True})
    sample = np.concatenate([envs.step(envs.action_space.sample())[0] for _ in range(_SAMPLE_FRAMES)], dtype=np.float64)
    mean, spread = sample.mean(axis=0), sample.std(axis=0)
    spread = np.where(spread > 1e-3 * np.abs(mean) + 1e-9, spread, np.maximum(np.abs(mean), 1.0))
    if backlog is not None:  # Random actions say nothing about the queues of a good policy.
        mean[backlog], spread[backlog] = 0.3, 0.2
    return Standardiser(mean.astype(np.float32), spread.astype(np.float32))
