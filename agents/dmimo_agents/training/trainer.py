"""One run of PPO on any task, from its start to an ordinary Stable-Baselines3 model."""

import collections
import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule
from torch.distributions import Distribution

from dmimo_agents.extra import one_torch_thread
from dmimo_agents.tensor_file import part_of
from dmimo_agents.training.base import BaseTrainer, with_point
from dmimo_agents.training.copies import Changes, Copies, Step, changes_by_wrappers
from dmimo_agents.training.curve import CurvePoint, mean_point, open_logger, record
from dmimo_agents.training.evolution import Evolution
from dmimo_agents.training.experience import Experience
from dmimo_agents.training.graph_learner import GraphLearner, graph_arguments, rule_of
from dmimo_agents.training.learner import Learner, MlpLearner
from dmimo_agents.training.recipe import (
    GRAPH,
    MLP,
    PPO_SETTINGS,
    STEERED,
    Plan,
    Recipe,
    recipe_for,
)
from dmimo_agents.training.update import Updater
from dmimo_agents.training_range import mixed_tasks
from dmimo_agents.vec_env import adapt
from dmimo_gym.envs import native_copies, running_copies
from dmimo_gym.options import invalid
from dmimo_gym.scenario import derived, task_of
from dmimo_gym.seeding import Purpose, first_seed

# In this first part of a run, violations say that the policy is untrained, not that the penalty is light.
_UNTRAINED_SHARE = 0.08
_SEEDS_AN_UPDATE, _RESUMED_WARM_UP = 2**20, 50


class _StoppedError(Exception):
    """A callback asked for it."""


class Trainer(BaseTrainer):
    method = "PPO"

    @running_copies()
    def __init__(self, env: Any, plan: Plan, callback: Any = None) -> None:
        super().__init__(plan)
        task = task_of(env)
        recipe, changes = recipe_for(task, plan.settings), changes_by_wrappers(env)
        recipe = _allow_for(changes, recipe, plan, has_packets=derived.has_packets(task.scenario))
        count = -(-recipe.n_envs // self._at_once)
        self._plan_updates(plan, recipe, count * recipe.n_steps)
        recipe = self.recipe
        own = Copies(env, count, full_infos=callback is not None)
        with one_torch_thread():
            self._model = _new_model(own, recipe, plan)
            self._learner: Learner = (
                GraphLearner(self.model, plan.weights)
                if recipe.policy == GRAPH
                else MlpLearner(self.model, own, changes)
            )
        if not isinstance(callback, BaseCallback | list | None) and (
            isinstance(callback, type) or not callable(callback)
        ):
            raise TypeError(f"callback must be a Stable-Baselines3 callback, or a list of them, not {callback!r}.")
        self._callback, self._updater = callback, Updater(self.model, self._learner, recipe)
        explores = not (changes.observations or derived.has_packets(task.scenario))
        all_copies = [Copies(native_copies(each, 1), count) for each in mixed_tasks(task)] if plan.mixed else [own]
        exploring = int(explores * recipe.exploring_share * count)
        self._experiences = [Experience(each, self._learner, recipe, exploring) for each in all_copies]
        self._keep(None)
        if plan.state:
            self.restore(dict(plan.state))

    @property
    def model(self) -> PPO:
        return self._model

    @property
    def penalty_weights(self) -> list[float]:
        return [weight for each in self._experiences for weight in each.penalty.weights.tolist()]

    def run(
        self, on_update: Callable[[CurvePoint], None] = lambda point: None, log: str | os.PathLike[str] | None = None
    ) -> None:
        model, done = self.model, len(self.curve)
        with one_torch_thread(), running_copies(), _unchecked_distributions(), self._logging(log):
            # A run that goes on has new channels, and no state of the old ones.
            first = first_seed(Purpose.TRAINING, self._seed) + done * _SEEDS_AN_UPDATE
            torch.manual_seed(first)
            for index, experience in enumerate(self._experiences):
                experience.start(first + index * self.recipe.n_envs, _RESUMED_WARM_UP if done else 0)
            callback = model._init_callback(self._callback)
            callback.on_training_start({"self": model, "total_timesteps": self.recipe.steps}, {})
            try:
                for update in range(done, self._updates):
                    on_update(self._update(update, callback))
            except _StoppedError:
                pass
            finally:
                self.restore(self.state)  # An interruption can come in the middle of an update.
            callback.on_training_end()

    def _update(self, update: int, callback: BaseCallback) -> CurvePoint:
        model, recipe, updates = self.model, self.recipe, self._updates

        def on_step(actions: Any, step: Step) -> None:
            model.num_timesteps += len(actions)
            names = {"actions": actions, "new_obs": step.observations, "rewards": step.rewards}
            callback.update_locals(names | {"dones": step.dones, "infos": step.infos})
            if not callback.on_step():
                raise _StoppedError

        turns = [self._experiences[turn] for turn in self._turns(update, len(self._experiences))]
        penalty_step = self._penalty_step(len(self._experiences)) * (update > _UNTRAINED_SHARE * updates)
        callback.on_rollout_start()
        batches, meters = zip(*(each.collect(penalty_step, on_step) for each in turns), strict=True)
        points = [meter.point(model.num_timesteps, float(np.mean(self.penalty_weights))) for meter in meters]
        record(model.logger, point := mean_point(points))
        callback.on_rollout_end()
        model._current_progress_remaining = 1 - update / updates
        self._updater.learn(batches, is_critic_only=update < min(recipe.critic_only_updates, updates - 1))
        self._keep(point)
        model.dump_logs(update + 1)
        return point

    def _keep(self, point: CurvePoint | None) -> None:
        optimiser = self._updater.optimizer.state_dict()["state"].get(0, {})
        tensors = {f"network.{name}": each for name, each in self._learner.network.state_dict().items()}
        tensors |= {f"optimiser.{name}": each for name, each in optimiser.items() if each is not None}
        state = {name: torch.as_tensor(each).numpy().copy() for name, each in tensors.items()}
        for index, each in enumerate(self._experiences):
            state |= {f"penalty.{index}": each.penalty.weights, f"mean_reward.{index}": each.mean_reward}
        self.state = with_point(self.state | state, point)
        self._learner.publish()

    def restore(self, state: dict[str, Any]) -> None:
        def part(prefix: str) -> dict[str, torch.Tensor]:
            return {name: torch.tensor(each) for name, each in part_of(state, prefix).items()}

        self._learner.network.load_state_dict(part("network."))
        optimiser = self._updater.optimizer
        optimiser.load_state_dict(optimiser.state_dict() | {"state": {0: own} if (own := part("optimiser.")) else {}})
        for index, each in enumerate(self._experiences):
            each.penalty.weights, each.mean_reward = state[f"penalty.{index}"], state[f"mean_reward.{index}"]
        self.state, self.model.num_timesteps = state, len(state["curve"]) * self.update_frames
        self._learner.publish()

    @contextlib.contextmanager
    def _logging(self, log: str | os.PathLike[str] | None) -> Iterator[None]:
        model = self.model
        model.start_time, model._num_timesteps_at_start = time.time_ns(), model.num_timesteps
        model.ep_info_buffer, model.ep_success_buffer = collections.deque(maxlen=100), collections.deque(maxlen=100)
        with open_logger(model.verbose, log, "PPO", self.steps) as model._logger:
            yield


def trainer_for(env: Any, plan: Plan, callback: Any = None) -> BaseTrainer:
    return (Evolution if plan.settings.get("policy") == STEERED else Trainer)(env, plan, callback)


def _allow_for(changes: Changes, recipe: Recipe, plan: Plan, has_packets: bool) -> Recipe:
    goes_on = plan.weights is not None or plan.mixed
    if recipe.policy == MLP and goes_on:
        raise ValueError(f"Only a {GRAPH} can go on from an earlier agent, or learn on the mix of networks.")
    lacking = []
    if recipe.policy == GRAPH and changes.hides_the_network:
        if goes_on or plan.settings.get("policy"):
            raise ValueError(
                f"A {GRAPH} needs the environment's own observations and actions, and a wrapper changes them."
            )
        recipe, lacking = dataclasses.replace(recipe, policy=MLP), ["the graph policy and the rule that it builds on"]
    elif recipe.exploring_share:
        lacking = ["exploring starts"] * (changes.observations and not has_packets)
        lacking += ["a first action that carries the load"] * changes.actions
    if lacking:
        warnings.warn(
            f"A wrapper changes the observations or the actions, so training does without {' and '.join(lacking)}. "
            "That is a weaker recipe, and may need more steps.",
            stacklevel=6,
        )
    if plan.weights is None:
        return recipe
    if plan.settings.get("rule", rule := rule_of(plan.weights)) != rule:
        raise ValueError(f"The agent to go on from builds on {rule}, so rule cannot be {recipe.rule}.")
    gentler = recipe.learning_rate if "learning_rate" in plan.settings else recipe.learning_rate / 3
    return dataclasses.replace(recipe, rule=rule, learning_rate=gentler)


def _new_model(copies: Copies, recipe: Recipe, plan: Plan) -> PPO:
    settings = {name: getattr(recipe, name) for name in PPO_SETTINGS}
    policy, own = MLP, {"activation_fn": torch.nn.ReLU, "log_std_init": -0.5}
    if recipe.policy == GRAPH:
        policy, own = graph_arguments(copies.task, recipe)
    settings["policy_kwargs"] = own | dict(recipe.policy_kwargs)
    for name, module in (("activation_fn", torch.nn), ("optimizer_class", torch.optim)):  # A file gives them by name.
        if isinstance(text := settings["policy_kwargs"].get(name), str):
            if not isinstance(getattr(module, text, None), type):
                raise invalid(name, text, f"it must name a class of {module.__name__}")
            settings["policy_kwargs"][name] = getattr(module, text)
    with warnings.catch_warnings():  # The model's own environment and buffer are not those that learn here.
        warnings.filterwarnings("ignore", "You have specified a mini-batch size")
        try:
            model = PPO(policy, adapt(copies.parts[0].vector_env), **settings, seed=plan.seed, device="cpu")
        except (TypeError, AssertionError) as error:
            raise ValueError(f"PPO refuses these settings: {error}") from error
    if not callable(recipe.learning_rate):
        model.lr_schedule = LinearSchedule(recipe.learning_rate, 0.0, 1.0)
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
