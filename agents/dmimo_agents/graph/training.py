"""PPO for the graph network, on one scenario or a mix of them.

Stable-Baselines3's own loop takes one shape of observation and one ratio an action. Here scenarios of several sizes
share the weights, and each station has a clipped ratio of its own on the shared advantage.
"""

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import configure_logger

from dmimo_agents.extra import one_torch_thread, require_train_extra
from dmimo_agents.graph.experience import Batch, Experience, Means
from dmimo_agents.graph.policy import GraphPolicy
from dmimo_agents.graph.training_range import mixed_tasks
from dmimo_agents.training.lean_ppo import FlatAdam, clipped_objective
from dmimo_agents.training.recipe import MAX_SEED, CurvePoint, GraphRecipe
from dmimo_agents.vec_env import adapt
from dmimo_gym.arrays import Floats32
from dmimo_gym.envs import native_copies, running_copies, vectorise
from dmimo_gym.options import whole_number
from dmimo_gym.scenario import own_stages, task_of
from dmimo_gym.seeding import Purpose, first_seed

_CRITIC_ONLY_UPDATES = 4
# Over a whole run of nothing but misses, a penalty's logarithm rises by about this much.
_TOTAL_RISE = 15.0
_SCENARIOS_AN_UPDATE = 4


class GraphTraining:
    """Call `run`, then `finish`. After an interruption, `finish` gives the model so far."""

    @running_copies()
    def __init__(
        self,
        env: Any,
        seed: int,
        steps: int | None,
        tensorboard_log: str | os.PathLike[str] | None = None,
        weights: Mapping[str, Floats32] | None = None,
        mixed: bool = False,
        recipe: GraphRecipe | None = None,
    ) -> None:
        """`weights` are those to go on from. If `mixed`, it learns on the shipped agent's whole range."""
        seed, recipe = whole_number("seed", seed, 0, MAX_SEED), recipe or GraphRecipe()
        if tensorboard_log is not None:
            require_train_extra("tensorboard")
        if (scenario := task_of(env).cell_free).control != ("mode",):
            raise ValueError(
                f"train learns only the modes, not control={scenario.control}. Stable-Baselines3's PPO and SAC take "
                "this environment as it is: PPO('MlpPolicy', make_sb3_env(...))."
            )
        # The policy needs only the constants, and a saved model must not hold the stages' code.
        scenario = scenario.replace(None, **{name: stage.to_json() for name, stage in own_stages(scenario).items()})
        own = vectorise(env, recipe.copies, None)
        with one_torch_thread():
            self._model = PPO(
                GraphPolicy,
                adapt(own),
                n_steps=recipe.rollout_frames,
                batch_size=math.gcd(recipe.batch_size, recipe.rollout_frames * own.num_envs),
                n_epochs=recipe.epochs,
                gamma=recipe.gamma,
                gae_lambda=recipe.gae_lambda,
                policy_kwargs={"scenario": scenario},
                seed=seed,
                device="cpu",
            )
        self._network = cast(GraphPolicy, self._model.policy).network
        if weights is not None:
            self._network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
            recipe = dataclasses.replace(recipe, learning_rate=recipe.learning_rate / 3)
        if mixed and (changed := own_stages(scenario)):
            raise ValueError(f"The mix of networks has the built-in model, so it cannot use your {', '.join(changed)}.")
        all_envs = (
            [native_copies(task, recipe.copies // _SCENARIOS_AN_UPDATE) for task in mixed_tasks()] if mixed else [own]
        )
        first = first_seed(Purpose.TRAINING, seed)
        self._experiences = [
            Experience(envs, recipe, first + index * recipe.copies) for index, envs in enumerate(all_envs)
        ]
        self._at_once = _SCENARIOS_AN_UPDATE if mixed else 1
        self._update_frames = self._at_once * all_envs[0].num_envs * recipe.rollout_frames
        wanted = recipe.steps if steps is None else whole_number("steps", steps, 1)
        self.recipe = dataclasses.replace(
            recipe, steps=math.ceil(wanted / self._update_frames) * self._update_frames, mixed=mixed
        )
        self._adam, self.curve = FlatAdam(self._network, self._model.max_grad_norm), list[CurvePoint]()
        self._log_folder = None if tensorboard_log is None else os.fspath(tensorboard_log)

    @property
    def penalty_weights(self) -> list[float]:
        return [each.penalty for each in self._experiences]

    def run(self, on_update: Callable[[CurvePoint], None] = lambda point: None) -> None:
        updates, turns = self.recipe.steps // self._update_frames, itertools.cycle(self._experiences)
        step = min(_TOTAL_RISE * len(self._experiences) / self._at_once / updates, 0.04)
        logger = configure_logger(0, self._log_folder, "PPO")
        with one_torch_thread(), running_copies(), contextlib.closing(logger):
            for update in range(updates):
                # Until the critic has learned, and the first noise is gone, violations say nothing about the penalty.
                batches, means = zip(
                    *(next(turns).collect(self._network, step * (update > updates / 20)) for _ in range(self._at_once)),
                    strict=True,
                )
                self._learn(
                    batches, 1 - update / updates, is_critic_only=update < min(_CRITIC_ONLY_UPDATES, updates - 1)
                )
                self._model.num_timesteps += self._update_frames
                self.curve.append(point := CurvePoint(self._model.num_timesteps, *np.mean(means, axis=0).tolist()))
                for name in Means._fields:
                    logger.record(f"rollout/{name}", getattr(point, name))
                logger.dump(point.steps)
                on_update(point)

    def finish(self) -> PPO:
        self._adam.release()
        return self._model

    def _learn(self, batches: Sequence[Batch], remaining: float, is_critic_only: bool) -> None:
        recipe, count = self.recipe, len(batches[0].returns)
        self._adam.optimizer.param_groups[0]["lr"] = recipe.learning_rate * remaining
        spread = torch.cat([batch.advantages - batch.advantages.mean() for batch in batches]).std() + 1e-8
        batches = [
            batch._replace(advantages=(batch.advantages - batch.advantages.mean()) / spread) for batch in batches
        ]
        for _ in range(recipe.epochs):
            for rows in torch.split(torch.randperm(count), recipe.batch_size):
                for batch in batches:
                    self._adam.descend(self._loss(batch.rows(rows), recipe.entropy_bonus * remaining, is_critic_only))

    def _loss(self, batch: Batch, entropy_bonus: float, is_critic_only: bool) -> torch.Tensor:
        logits, values = self._network(batch.graph)
        loss = self._model.vf_coef * torch.nn.functional.huber_loss(
            values, batch.returns, delta=self.recipe.huber_delta
        )
        if is_critic_only:
            return loss
        # The softmax is far quicker along an axis that is not the last and shortest.
        log_probs = torch.log_softmax(logits.transpose(1, 2), dim=1)
        changes = log_probs.gather(1, batch.actions.transpose(1, 2))[:, 0] - batch.log_probs
        entropy = -(log_probs.exp() * log_probs).sum() / len(values)
        return (
            loss
            - clipped_objective(changes, batch.advantages[:, None], self.recipe.clip_range)
            - entropy_bonus * entropy
        )
