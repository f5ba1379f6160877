"""One run of PPO, from its start to a self-contained model."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule
from torch.distributions import Distribution

from dmimo_agents.extra import one_torch_thread, require_train_extra
from dmimo_agents.training.exploring_starts import ExploringStarts
from dmimo_agents.training.lean_ppo import LeanPPO
from dmimo_agents.training.learning_env import LearningEnv
from dmimo_agents.training.penalty import AdaptivePenalty
from dmimo_agents.training.recipe import MAX_SEED, CurvePoint, Recipe, recipe_for
from dmimo_agents.training.standardise import fit_standardiser
from dmimo_agents.training.warm_start import find_start
from dmimo_agents.vec_env import adapt
from dmimo_gym.envs import is_native, late_data, observation_layout, running_copies, vectorise
from dmimo_gym.options import whole_number
from dmimo_gym.scenario import task_of
from dmimo_gym.seeding import Purpose, first_seed

# In this first part of a run, violations say that the policy is untrained, not that the penalty is light.
_UNTRAINED_SHARE = 0.1
# The entropy bonus lasts for this share of a run. The rest sharpens the policy.
_EXPLORING_SHARE = 0.8


class Training:
    """Call `run`, then `finish`. After an interruption, `finish` gives the model so far."""

    @running_copies()
    def __init__(
        self,
        env: Any,
        seed: int,
        steps: int | None,
        tensorboard_log: str | os.PathLike[str] | None = None,
        recipe: Recipe | None = None,
    ) -> None:
        task = task_of(env)
        seed = whole_number("seed", seed, 0, MAX_SEED)
        recipe = recipe or recipe_for(task)
        wanted = recipe.steps if steps is None else whole_number("steps", steps, 1)
        if tensorboard_log is not None:
            require_train_extra("tensorboard")
        self._envs = vectorise(env, recipe.copies, recipe.episode_frames)
        if not isinstance(self._envs.single_observation_space, spaces.Box):
            raise TypeError(
                f"train needs a Box observation, and the wrappers give {self._envs.single_observation_space}."
            )
        rollout_frames = max(recipe.rollout_frames * recipe.copies // self._envs.num_envs, 8)
        update = rollout_frames * self._envs.num_envs
        self.recipe = dataclasses.replace(
            recipe,
            steps=math.ceil(wanted / update) * update,
            copies=self._envs.num_envs,
            rollout_frames=rollout_frames,
        )
        self.curve: list[CurvePoint] = []
        is_plain = is_native(self._envs)
        self._standardiser = fit_standardiser(
            self._envs, observation_layout(task).fields["backlog"] if is_plain else None
        )
        self.penalty = AdaptivePenalty(task.paper, self.recipe.steps // update, recipe.penalty_steepness, recipe.aim)
        exploring_starts = ExploringStarts(self._envs, recipe.exploring_copies, seed)
        start = find_start(task)
        self._learning_env = LearningEnv(
            self._envs,
            self._standardiser,
            self.penalty,
            recipe.service_bonus * start.price,
            recipe.reward_scale,
            exploring_starts,
        )
        with one_torch_thread():
            self._model = _new_model(self._learning_env, self.recipe, seed, tensorboard_log)
        if is_plain and not task.discrete:
            start.centre(self._model.policy)
        self._learning_env.seed(first_seed(Purpose.TRAINING, seed))

    @property
    def penalty_weights(self) -> list[float]:
        return list(self.penalty.weights.tolist())

    def run(self, on_update: Callable[[CurvePoint], None] = lambda point: None) -> None:
        def record(point: CurvePoint) -> None:
            self.curve.append(point)
            left_to_explore = max(1 - point.steps / self.recipe.steps / _EXPLORING_SHARE, 0.0)
            self._model.ent_coef = self.recipe.entropy_bonus * left_to_explore
            on_update(point)

        with one_torch_thread(), running_copies(), _unchecked_distributions():
            self._model.learn(self.recipe.steps, callback=_AfterRollout(self._learning_env, self.penalty, record))

    def finish(self) -> PPO:
        model = self._model.to_plain()
        self._standardiser.fold_into(model.policy)
        model.set_env(adapt(self._envs))
        return model


@contextlib.contextmanager
def _unchecked_distributions() -> Iterator[None]:
    """The environment checks the actions anyway."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _new_model(env: LearningEnv, recipe: Recipe, seed: int, tensorboard_log: str | os.PathLike[str] | None) -> LeanPPO:
    return LeanPPO(
        "MlpPolicy",
        env,
        learning_rate=LinearSchedule(recipe.learning_rate, 0.0, 1.0),
        n_steps=recipe.rollout_frames,
        batch_size=recipe.batch_size,
        n_epochs=recipe.epochs,
        gamma=recipe.gamma,
        gae_lambda=recipe.gae_lambda,
        policy_kwargs={
            "net_arch": list(recipe.layers),
            "log_std_init": recipe.log_std_init,
            "activation_fn": torch.nn.ReLU,
        },
        tensorboard_log=None if tensorboard_log is None else os.fspath(tensorboard_log),
        seed=seed,
        device="cpu",
    )


class _AfterRollout(BaseCallback):
    """Adds a point to the curve, and adapts the penalty."""

    def __init__(self, env: LearningEnv, penalty: AdaptivePenalty, record: Callable[[CurvePoint], None]) -> None:
        super().__init__()
        self._env, self._penalty, self._record = env, penalty, record
        self._frames: list[tuple[Any, Any, Any, Any]] = []

    def _on_step(self) -> bool:
        info, ordinary = self._env.last_info, slice(self._env.exploring_starts.count, None)
        self._frames.append(
            (
                info["usage"][ordinary],
                info["violation"][ordinary],
                self._env.last_rewards[ordinary],
                late_data(self._env.vector_env)[ordinary],
            )
        )
        return True

    def _on_rollout_end(self) -> None:
        usage, violation, reward, late = map(np.concatenate, zip(*self._frames, strict=True))
        self._frames.clear()
        point = CurvePoint(
            self.num_timesteps, float(usage.mean()), float(violation.mean(axis=0).max()), float(reward.mean())
        )
        for name in ("usage", "violation_rate", "reward"):
            self.logger.record(f"rollout/{name}", getattr(point, name))
        if self.num_timesteps > _UNTRAINED_SHARE * self.locals["total_timesteps"]:
            self._penalty.adapt(np.maximum(violation.mean(axis=0), late.mean(axis=0)), len(violation))
        self._record(point)
