"""One run of PPO on any task, from its start to an ordinary Stable-Baselines3 model."""

import collections
import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from torch import Tensor
from torch.distributions import Distribution

from dmimo_agents.evolution import Evolution
from dmimo_agents.extra import one_torch_thread
from dmimo_agents.policies.training_range import mixed_tasks
from dmimo_agents.ppo.callbacks import Callbacks, StoppedError
from dmimo_agents.ppo.copies import Changes, Copies, changes_by_wrappers
from dmimo_agents.ppo.experience import Batch, Experience
from dmimo_agents.ppo.networks import GraphLearner, Learner, MlpLearner, graph_arguments, rule_of
from dmimo_agents.recipe import GRAPH, MLP, PPO_SETTINGS, STEERED, Recipe, TrainingPlan, recipe_for
from dmimo_agents.tensor_file import part_of
from dmimo_agents.training import BaseTrainer, CurvePoint, mean_point, open_logger, record, with_point
from dmimo_agents.vec_env import adapt
from dmimo_gym.checks import invalid
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.staleness import running_copies
from dmimo_gym.core.task import task_of
from dmimo_gym.evaluation.copies import AnyVectorEnv, episode_limit, native_copies, vectorise

# In this first part of a run, violations say that the policy is untrained, not that the penalty is light.
_UNTRAINED_SHARE = 0.08
_SEEDS_AN_UPDATE, _RESUMED_WARM_UP = 2**20, 50


class Trainer(BaseTrainer):
    method = "PPO"

    @running_copies()
    def __init__(self, env: Any, plan: TrainingPlan, callback: Any = None) -> None:
        super().__init__(plan)
        task = task_of(env)
        recipe, changes = recipe_for(task, plan.settings), changes_by_wrappers(env)
        recipe = _allow_for(changes, recipe, plan, has_packets=task.scenario.has_packets)
        count = -(-recipe.n_envs // self._at_once)
        self._plan_updates(plan, recipe, count * recipe.n_steps)
        recipe = self.recipe
        explores = not (changes.observations or task.scenario.has_packets)
        exploring, episode_frames = int(recipe.exploring_share * count) if explores else 0, episode_limit(env)
        own = Copies(env, count, recipe, exploring, full_infos=callback is not None)
        with one_torch_thread():
            self._model = _new_model(vectorise(env, count, episode_frames), recipe, plan)
            self._learner: Learner = (
                GraphLearner(self.model, plan.weights)
                if recipe.policy == GRAPH
                else MlpLearner(self.model, own, changes)
            )
        self._callbacks = Callbacks(callback, self.model, count, episode_frames, plan.mixed)
        self._updater = Updater(self.model, self._learner, recipe)
        mix = [Copies(native_copies(each, 1), count, recipe) for each in mixed_tasks(task)] if plan.mixed else [own]
        self._experiences = [Experience(each, self._learner, recipe) for each in mix]
        self._keep(None)
        if plan.state:
            self.restore(dict(plan.state))

    @property
    def model(self) -> PPO:
        return self._model

    @property
    def penalty_weights(self) -> list[float]:
        return [weight for each in self._experiences for weight in each.penalty.weights.ravel().tolist()]

    def run(
        self, on_update: Callable[[CurvePoint], None] = lambda point: None, log: str | os.PathLike[str] | None = None
    ) -> None:
        done = len(self.curve)
        with one_torch_thread(), running_copies(), _unchecked_distributions(), self._logging(log):
            # A run that goes on has new channels, and no state of the old ones.
            first = first_seed(Purpose.TRAINING, self._seed) + done * _SEEDS_AN_UPDATE
            torch.manual_seed(first)
            for index, experience in enumerate(self._experiences):
                experience.start(first + index * self.recipe.n_envs, _RESUMED_WARM_UP if done else 0)
            self._callbacks.on_training_start(self.recipe.steps)
            try:
                for update in range(done, self._updates):
                    on_update(self._update(update))
            except StoppedError:
                pass
            finally:
                self.restore(self.state)  # An interruption can come in the middle of an update.
            self._callbacks.on_training_end()

    def _update(self, update: int) -> CurvePoint:
        model, recipe, updates, callbacks = self.model, self.recipe, self._updates, self._callbacks
        turns = [self._experiences[turn] for turn in self._turns(update, len(self._experiences))]
        penalty_step = self._penalty_step(len(self._experiences)) if update > _UNTRAINED_SHARE * updates else 0.0
        callbacks.on_rollout_start()
        batches, meters = zip(*(each.collect(penalty_step, callbacks.on_step) for each in turns), strict=True)
        points = [meter.point(model.num_timesteps, float(np.mean(self.penalty_weights))) for meter in meters]
        record(model.logger, point := mean_point(points))
        learned_from = callbacks.on_rollout_end(batches)
        model._current_progress_remaining = 1 - update / updates
        self._updater.learn(learned_from, is_critic_only=update < min(recipe.critic_only_updates, updates - 1))
        self._require_sound(each.detach().numpy() for each in self._learner.network.parameters())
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


def trainer_for(env: Any, plan: TrainingPlan, callback: Any = None) -> BaseTrainer:
    return (Evolution if plan.settings.get("policy") == STEERED else Trainer)(env, plan, callback)


def _allow_for(changes: Changes, recipe: Recipe, plan: TrainingPlan, has_packets: bool) -> Recipe:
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
        if changes.observations and not has_packets:
            lacking.append("exploring starts")
        if changes.actions:
            lacking.append("a first action that carries the load")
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


def _new_model(envs: AnyVectorEnv, recipe: Recipe, plan: TrainingPlan) -> PPO:
    """`envs` are not those that it learns from. They are for the user, and have episodes that end."""
    settings = {name: getattr(recipe, name) for name in PPO_SETTINGS}
    policy, own = MLP, {"activation_fn": torch.nn.ReLU, "log_std_init": -0.5}
    if recipe.policy == GRAPH:
        policy, own = graph_arguments(task_of(envs), recipe)
    settings["policy_kwargs"] = own | dict(recipe.policy_kwargs)
    for name, module in (("activation_fn", torch.nn), ("optimizer_class", torch.optim)):  # A file gives them by name.
        if isinstance(text := settings["policy_kwargs"].get(name), str):
            if not isinstance(getattr(module, text, None), type):
                raise invalid(name, text, f"it must name a class of {module.__name__}")
            settings["policy_kwargs"][name] = getattr(module, text)
    with warnings.catch_warnings():  # The model's own environment and buffer are not those that learn here.
        warnings.filterwarnings("ignore", "You have specified a mini-batch size")
        try:
            model = PPO(policy, adapt(envs), **settings, seed=plan.seed, device="cpu")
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


class Updater:
    """All parameters become views of one tensor. On networks this small, a loop over them costs as much as the sums."""

    def __init__(self, model: PPO, learner: Learner, recipe: Recipe) -> None:
        self._model, self._learner, self._recipe = model, learner, recipe
        parameters = list(learner.network.parameters())
        flat = torch.nn.utils.parameters_to_vector(parameters).detach().requires_grad_()
        self._gradient = flat.grad = torch.zeros_like(flat)
        sizes = [each.numel() for each in parameters]
        for each, data, gradient in zip(parameters, flat.data.split(sizes), self._gradient.split(sizes), strict=True):  # type: ignore[no-untyped-call]
            each.data, each.grad = data.view_as(each), gradient.view_as(each)
        kind: Any = model.policy.optimizer_class
        self.optimizer = kind(
            [flat], **({"fused": True} if kind is torch.optim.Adam else {}) | model.policy.optimizer_kwargs
        )

    def learn(self, batches: Sequence[Batch], is_critic_only: bool) -> None:
        """The settings are read from the model, where a callback may have changed them."""
        model = self._model
        model._update_learning_rate(self.optimizer)
        if model.normalize_advantage:
            centred = [batch.advantages - batch.advantages.mean() for batch in batches]
            spread = torch.cat(centred).std(correction=0) + 1e-8
            batches = [batch._replace(advantages=each / spread) for batch, each in zip(batches, centred, strict=True)]
        orders = (torch.randperm(len(batches[0].returns)).split(model.batch_size) for _ in range(model.n_epochs))  # type: ignore[no-untyped-call]
        for part in (batch.rows(rows) for order in orders for rows in order for batch in batches):
            loss, changes, figures = self._loss(part, is_critic_only)
            if model.target_kl is not None and _divergence(changes) > 1.5 * model.target_kl:
                break
            self._gradient.zero_()
            loss.backward()  # type: ignore[no-untyped-call]
            self._gradient.mul_(min(model.max_grad_norm / (float(self._gradient.norm()) + 1e-6), 1.0))
            self.optimizer.step()
        model._n_updates += model.n_epochs
        for name, value in (figures | {"approx_kl": _divergence(changes)}).items():
            model.logger.record(f"train/{name}", value.item())

    def _loss(self, batch: Batch, is_critic_only: bool) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """With the changes of the log-probabilities, and figures for the log."""
        model: Any = self._model
        remaining, clip = model._current_progress_remaining, model.clip_range(model._current_progress_remaining)
        log_probs, entropy, values = self._learner.judge(batch.inputs, batch.choices)
        if model.clip_range_vf is not None:
            reach = model.clip_range_vf(remaining)
            values = batch.values + (values - batch.values).clamp(-reach, reach)
        value_loss = torch.nn.functional.huber_loss(values, batch.returns, delta=self._recipe.huber_delta)
        ratios, advantages = torch.exp(changes := log_probs - batch.log_probs), batch.advantages[:, None]
        policy_loss = -torch.min(advantages * ratios, advantages * ratios.clamp(1 - clip, 1 + clip)).sum() / len(ratios)
        bonus = model.ent_coef * max(1 - (1 - remaining) / self._recipe.entropy_share, 0.0)
        loss = model.vf_coef * self._recipe.critic_weight * value_loss
        if not is_critic_only:
            loss = loss + (policy_loss - bonus * entropy if bonus else policy_loss)
        return loss, changes, {"policy_gradient_loss": policy_loss, "value_loss": value_loss, "entropy": entropy}


def _divergence(changes: Tensor) -> Tensor:
    return (torch.expm1(changes.detach()) - changes.detach()).sum() / len(changes)
