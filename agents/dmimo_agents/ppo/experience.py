"""Roll-outs on one scenario, with the reward that PPO learns from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from torch import Tensor

from dmimo_agents.ppo.copies import Copies, Step
from dmimo_agents.ppo.networks import Inputs, Learner, find_start
from dmimo_agents.recipe import Recipe
from dmimo_agents.training import Meter
from dmimo_gym.arrays import Floats
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.copies import judged_counts
from dmimo_gym.paper.reward import risk
from dmimo_gym.paper.scenario import Scenario

_CENTRING_RATE = 0.2
_WIDEST_SPREAD = 10.0  # Of one copy's advantages, over that of a typical copy.


class Batch(NamedTuple):
    inputs: Inputs
    choices: Tensor
    log_probs: Tensor
    values: Tensor
    advantages: Tensor
    returns: Tensor

    def rows(self, rows: Tensor) -> "Batch":
        inputs = [part.index_select(0, rows) for part in self.inputs]
        return Batch(inputs, *(part.index_select(0, rows) for part in self[1:]))


class Experience:
    """The first `exploring` copies start every roll-out from a random backlog, and are left out of the curve.

    A good policy is seldom near its bound, so it would otherwise never learn what to do there.
    """

    def __init__(self, copies: Copies, learner: Learner, recipe: Recipe, exploring: int) -> None:
        self._copies, self._learner, self._recipe, self._exploring = copies, learner, recipe, exploring
        self.penalty, self.mean_reward = AdaptivePenalty(copies.task, recipe), np.full(1, np.nan)
        unused = spaces.Discrete(1)
        self._buffer = RolloutBuffer(
            recipe.n_steps, unused, unused, "cpu", recipe.gae_lambda, recipe.gamma, n_envs=copies.count
        )

    @torch.no_grad()
    def start(self, seed: int, warm_up: int) -> None:
        self._read, self._generator = self._learner.reader(self._copies.task), np.random.default_rng(seed)
        self._observations = self._copies.reset(seed)
        for step in range(warm_up):
            self._observations = self._copies.step(self._act(self._observations, step)[0]).observations

    @torch.no_grad()
    def collect(self, penalty_step: float, on_step: Callable[[Any, Step], None]) -> tuple[Batch, Meter]:
        self._restart_some()
        buffer, meter, steps, ordinary = self._buffer, Meter(self._copies.task.scenario), [], np.s_[self._exploring :]
        ends, cut_values = np.zeros((2, *buffer.rewards.shape))
        for index in range(self._recipe.n_steps):
            inputs = self._read(self._observations)
            actions, *taken = self._learner.act(inputs, index)
            step = self._copies.step(actions)
            on_step(actions, step)
            steps.append((*inputs, *taken))
            self._observations, ends[index] = step.observations, step.dones
            buffer.rewards[index] = self.penalty.reshape(step.rewards, step.info)
            meter.add(step.rewards[ordinary], {name: values[ordinary] for name, values in step.info.items()})
            # Only a wrapper ends an episode here.
            if cut := [copy for copy in np.flatnonzero(step.dones) if step.infos[copy]["TimeLimit.truncated"]]:
                last = np.stack([step.infos[copy]["terminal_observation"] for copy in cut])
                cut_values[index, cut] = self._act(last)[3].numpy()
        *inputs, choices, log_probs, values = map(torch.cat, zip(*steps, strict=True))
        self.penalty.adapt(meter.counts_by_group(), penalty_step)
        return Batch(inputs, choices, log_probs, values, *self._advantages(values, ends, cut_values)), meter

    def _act(self, observations: Any, step: int = 0) -> tuple[Any, ...]:
        return self._learner.act(self._read(observations), step)

    def _advantages(self, values: Tensor, ends: Any, cut_values: Any) -> tuple[Tensor, Tensor]:
        # Episodes never terminate, so a shift changes no preference. It spares the critic a large constant.
        buffer, mean = self._buffer, self._buffer.rewards.mean()
        before = np.nan_to_num(self.mean_reward, nan=mean)
        self.mean_reward = before + _CENTRING_RATE * (mean - before)
        buffer.rewards[:] = (buffer.rewards - self.mean_reward) * self._recipe.reward_scale
        buffer.rewards += self._recipe.gamma * cut_values
        buffer.values[:], buffer.episode_starts[1:] = values.reshape(buffer.values.shape).numpy(), ends[:-1]
        buffer.compute_returns_and_advantage(self._act(self._observations)[3], ends[-1])
        # In a bad layout the critic errs hugely, which must not drown out all other copies.
        spread = np.sqrt(np.mean(buffer.advantages**2, axis=0)) + 1e-8
        spread[: self._exploring] = np.median(spread)
        advantages = buffer.advantages * np.minimum(_WIDEST_SPREAD * np.median(spread) / spread, 1)
        return torch.tensor(advantages).flatten(), torch.tensor(buffer.returns).flatten()

    def _restart_some(self) -> None:
        """Between roll-outs, where the returns are cut off anyway."""
        copies, recipe = self._copies, self._recipe
        if recipe.episode_frames:
            chosen = self._generator.random(copies.count) < recipe.n_steps / recipe.episode_frames
            self._observations = copies.restart(chosen, self._observations)
        if self._exploring:
            shares = self._generator.random((self._exploring, copies.task.scenario.user_count))
            self._observations = copies.fill_queues(shares, self._observations)


class _Terms(NamedTuple):
    """What a family says of its reward."""

    # From a step's info: the environment's own penalty (copies,), and what each user is charged for (copies, U).
    charges: Callable[[dict[str, Any]], tuple[Floats, Floats]]
    first_weight: float
    weight_range: tuple[float, float]  # Above it, learning is unstable.
    price: Floats | float  # About what one frame of each user's load costs to serve.


def _papers_terms(task: Task, recipe: Recipe) -> _Terms:
    scenario = task.scenario_as(Scenario)
    own_weight = task.scenario_as(Scenario).resolved_delay_weight
    usual = len(task.scenario_as(Scenario).stations) / 2
    bounds, exponents = scenario.delay_frames, scenario.qos_exponents
    bits_per_frame = np.array(scenario.load_kbps) * scenario.frame_ms

    def charges(info: dict[str, Any]) -> tuple[Floats, Floats]:
        # A full queue costs the same whatever the action. Charging for what it drops still points the way out.
        own, charged = np.zeros(len(info["delay_ms"])), info["dropped_bits"] / bits_per_frame
        _add_risks(info["delay_ms"] / scenario.frame_ms, bounds, exponents, recipe.penalty_steepness, own, charged)
        return own_weight * own, charged

    first = own_weight or usual / 2
    return _Terms(charges, first, (min(usual / 2, first), max(30 * usual, first)), find_start(task).price)


@kernel
def _add_risks(ages: Floats, bounds: Floats, exponents: Floats, steepness: float, own: Floats, steep: Floats) -> None:
    for copy in range(len(ages)):
        for user in range(len(bounds)):
            own[copy] += risk(ages[copy, user], bounds[user], exponents[user])
            steep[copy, user] += risk(ages[copy, user], bounds[user], steepness * exponents[user])


def _cell_free_terms(task: Task) -> _Terms:
    """In stations at full load, of which a frame of 1 nat/s/Hz takes about one."""
    weight, nats = task.scenario_as(CellFreeScenario).delay_weight, 1 / task.scenario.loads_per_nat
    return _Terms(lambda info: (weight * info["violation"].sum(axis=1), info["violation"]), 3.5, (0.3, 40.0), nats)


class AdaptivePenalty:
    """Each group of like users has one weight."""

    def __init__(self, task: Task, recipe: Recipe) -> None:
        self._scenario, self._recipe = task.scenario, recipe
        self._terms = _cell_free_terms(task) if task.is_cell_free else _papers_terms(task, recipe)
        self._group = task.scenario.user_classes
        self.weights = np.full(self._group.max() + 1, self._terms.first_weight)

    def reshape(self, rewards: Floats, info: dict[str, Any]) -> Floats:
        """It only adds, and so keeps whatever else a wrapper has put into the reward.

        Every policy that drops nothing serves the same in the long run, so a bonus for service changes no preference
        among them. But it comes at once, and the benefit of serving many frames later.
        """
        own, charged = self._terms.charges(info)
        served = np.minimum(info["rate_kbps"] / self._scenario.load_kbps, info["waiting"]) * self._terms.price
        bonus = self._recipe.service_bonus * served.sum(axis=1)
        return np.asarray(rewards + own - charged @ self.weights[self._group] + bonus)

    def adapt(self, counts: dict[str, Floats], step: float) -> None:
        """One step of dual ascent, in the weights' logarithms. The `late_counts` are summed for each group."""
        excesses = []
        for late, whole in judged_counts(counts):
            allowed = self._recipe.aim * self._scenario.class_targets * whole
            excesses.append((late - allowed) / np.maximum(allowed, 1.0))
        excess = np.minimum(np.max(excesses, axis=0), self._recipe.most_excess)
        self.weights = np.clip(self.weights * np.exp(step * excess), *self._terms.weight_range)
