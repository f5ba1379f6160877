"""One run of an evolution strategy on the networks that steer a rule.

A steered rule's action comes from a search, so it has no probability that PPO could use. But two copies with one seed
meet the same channels and packets. So each pair of copies tries one random change of the weights, in both directions,
and the difference of their costs says which is better.
"""

import copy
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dmimo_agents.policies.steered_rule import (
    RULE,
    NodeKind,
    SteeredAgent,
    Steerer,
    Weights,
    steered_actions,
    steerer_class,
    steerer_for,
)
from dmimo_agents.policies.training_range import mixed_tasks
from dmimo_agents.recipe import STEERED, Recipe, TrainingPlan, recipe_for
from dmimo_agents.tensor_file import part_of
from dmimo_agents.training import (
    BaseTrainer,
    CurvePoint,
    mean_point,
    open_logger,
    rate_of_the_worst,
    record,
    with_point,
)
from dmimo_baselines.cell_free.tuning import parts_of_the_day
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import Task, task_of
from dmimo_gym.evaluation.copies import judged_counts, late_counts, native_copies, own_layers

_FIRST_PENALTY, _PENALTIES = 0.01, (3e-4, 0.3)  # The share of the cost that using up the whole target is worth.
_MOMENTUM, _MEMORY = 0.7, 0.95  # Adam's two rates.
_MOST_EXCESS = 2.0  # Violations come in runs, and one run must not count as many.
_LAST_NOISE = 0.5  # Of the first.
# A late burst makes a difference of over this many typical ones. That part moves only the outputs' biases, which are
# few enough to learn from such rare events.
_WIDEST_DIFFERENCE = 6.0
_RIDGE, _LEAST_SPREAD, _BIAS = 0.15, 0.05, 2.0
_SAMPLE_COPIES, _SAMPLE_FRAMES = 32, 80


class Evolution(BaseTrainer):
    method = "a steered rule"

    def __init__(self, env: Any, plan: TrainingPlan, callback: Any = None) -> None:
        super().__init__(plan)
        self._task = task_of(env)
        if layers := own_layers(env):
            raise ValueError(f"A {STEERED} learns from the bare environment, so it cannot keep {', '.join(layers)}.")
        if callback is not None:
            raise ValueError(f"A {STEERED} does not learn with Stable-Baselines3, so it takes no callback.")
        recipe, start = recipe_for(self._task, plan.settings), part_of(plan.state or {}, "weights.") or plan.weights
        if not start:
            start = {RULE + name: each for name, each in steerer_class(self._task).tuned_rule(self._task).items()}
        pairs = math.ceil(recipe.n_envs / 2 / self._at_once)
        self._arenas = [  # A steered rule learns nothing in the quiet part of a day.
            Arena(parts_of_the_day(task)[-1][1], steerer_for(task, start), pairs, recipe)
            for task in (mixed_tasks(self._task) if plan.mixed else [self._task])
        ]
        self._plan_updates(plan, recipe, self._arenas[0].frames)
        self._kinds = self._arenas[0].steerer.kinds
        self.state = dict(plan.state or self._first_state(start))

    @property
    def model(self) -> SteeredAgent:
        training = {"seed": self._seed, "steps": self.steps, "recipe": self.recipe.to_json()}
        return SteeredAgent(self._task, part_of(self.state, "weights."), training)

    @property
    def penalty_weights(self) -> list[float]:
        return [weight for each in part_of(self.state, "penalty.").values() for weight in each.tolist()]

    def run(
        self, on_update: Callable[[CurvePoint], None] = lambda point: None, log: str | os.PathLike[str] | None = None
    ) -> None:
        done = len(self.state["curve"])
        generator = np.random.default_rng([first_seed(Purpose.TRAINING, self._seed), done])
        with open_logger(self.recipe.verbose, log, "ES", self.steps) as logger:
            for update in range(done, self._updates):
                state, point = self._updated(update, generator)
                self.state = with_point(state, point)
                record(logger, point)
                logger.dump(point.steps)
                on_update(point)

    def _first_state(self, start: Weights) -> dict[str, Any]:
        """With no second layer and no direct outputs, the agent acts as the rule does."""
        generator = np.random.default_rng(first_seed(Purpose.TRAINING, self._seed))
        state: dict[str, Any] = {
            f"penalty.{index}": np.full(arena.groups, _FIRST_PENALTY) for index, arena in enumerate(self._arenas)
        }
        samples = [arena.sample() for arena in self._arenas]
        for name, kind in self._kinds.items():
            sample = np.concatenate([each[name] for each in samples])
            if self.recipe.constants_only:
                sample[:, : -kind.traits] = 0
            state[f"whitening.{name}"] = whitening = _whitening(sample)
            first = whitening @ generator.normal(size=(len(whitening), len(kind.gains) + kind.hidden))
            first[:, : len(kind.gains)] = 0
            for layer, weights in (("first", first), ("second", np.zeros((kind.hidden, len(kind.gains))))):
                state[f"weights.{name}.{layer}"] = weights.astype(np.float32)
                state[f"moments.{name}.{layer}"] = np.zeros((2, *weights.shape))
        return state | {f"weights.{name}": each for name, each in start.items()} | with_point({}, None)

    def _updated(self, update: int, generator: np.random.Generator) -> tuple[dict[str, Any], CurvePoint]:
        state, left = dict(self.state), 1 - update / self._updates
        weights, moments = part_of(state, "weights."), part_of(state, "moments.")
        gradients, points = {name: np.zeros(each.shape[1:]) for name, each in moments.items()}, []
        noise = self.recipe.noise * (_LAST_NOISE + (1 - _LAST_NOISE) * left)
        step = self._penalty_step(len(self._arenas))
        for turn in self._turns(update, len(self._arenas)):
            arena, penalty = self._arenas[turn], f"penalty.{turn}"
            draws = {name: generator.normal(size=(arena.pairs, *each.shape)) for name, each in gradients.items()}
            changes = self._changes(draws, noise)
            both = [{name: weights[name] + sign * each for name, each in changes.items()} for sign in (1, -1)]
            outcome = arena.play(weights, both, generator)
            self._add_gradients(gradients, draws, (outcome.dearer + outcome.later @ state[penalty]) / noise)
            state[penalty] = np.clip(state[penalty] * np.exp(step * outcome.excess), *_PENALTIES)  # Dual ascent.
            points.append(outcome.point)
        steps = {}
        for name, gradient in gradients.items():
            rates = np.array([_MOMENTUM, _MEMORY])[:, None, None]
            state[f"moments.{name}"] = moment = rates * moments[name] + (1 - rates) * [gradient, gradient**2]
            steps[name] = moment[0] / np.sqrt(moment[1] / (1 - _MEMORY ** (update + 1)) + 1e-30)
        rate = self.recipe.learning_rate
        changes = self._changes(steps, rate(left) if callable(rate) else rate * left)
        changed = {f"weights.{name}": weights[name] - each for name, each in changes.items()}
        self._require_sound(changed.values())
        state |= changed
        point = mean_point(points)._replace(
            steps=self.steps + self.update_frames, penalty=float(np.mean(self.penalty_weights))
        )
        return state, point

    def _changes(self, draws: dict[str, Floats], size: float) -> Weights:
        """Of the weights. Unit Gaussian `draws` move each output by about `size` times its gain."""
        changes: dict[str, Floats] = {}
        for name, kind in self._kinds.items():
            first = self.state[f"whitening.{name}"] @ draws[f"{name}.first"]
            second = draws[f"{name}.second"] / kind.hidden**0.5
            changes |= {f"{name}.first": first * _in_use(kind), f"{name}.second": second * (kind.gains != 0)}
        return {name: (size * each).astype(np.float32) for name, each in changes.items()}

    def _add_gradients(self, gradients: dict[str, Floats], draws: dict[str, Floats], differences: Floats) -> None:
        widest = _WIDEST_DIFFERENCE * np.median(np.abs(differences[differences != 0])) if differences.any() else 0.0
        usual = np.clip(differences, -widest, widest)
        for name, each in draws.items():
            gradients[name] += np.tensordot(usual, each, 1) / len(each)
        for name, kind in self._kinds.items():
            biases = np.s_[..., -1, : len(kind.gains)]
            gradients[f"{name}.first"][biases] += (differences - usual) @ draws[f"{name}.first"][biases] / len(usual)


def _in_use(kind: NodeKind) -> Any:
    """An output that does not apply here must stay 0, for a scenario in which it does."""
    return np.append(kind.gains != 0, np.ones(kind.hidden))


def _whitening(sample: Floats32) -> Floats:
    """From weights on uncorrelated features of like size to weights on the features as they are, whose last is 1.

    Random changes would otherwise try few directions. A feature that never varied gets no weight.
    """
    whitening = np.zeros((sample.shape[1],) * 2)
    if len(sample):
        mean, spread = sample[:, :-1].mean(axis=0, dtype=float), sample[:, :-1].std(axis=0, dtype=float)
        scale = (varies := spread > 1e-3) / (spread + _LEAST_SPREAD)
        standard = (sample[:, :-1] - mean) * scale
        values, vectors = np.linalg.eigh(standard.T @ standard / len(sample))
        whitening[:-1, :-1] = scale[:, None] * ((vectors / np.sqrt(values + _RIDGE)) @ vectors.T)
        whitening[-1] = np.append(-mean @ whitening[:-1, :-1], _BIAS)
        whitening /= np.sqrt(varies.sum() + 1)
    return whitening


class PairedDifferences(NamedTuple):
    """A lateness is 1 at the target. It is given for each group of like users."""

    dearer: Floats  # (pairs,) how much more the first of a pair costs than the second, over the mean cost
    later: Floats  # (pairs, groups)
    excess: Floats  # (groups,) by what share the lateness is above its aim
    point: CurvePoint


class Arena:
    """A run's first frames are not measured. Otherwise it would pay to leave work in the queues at its end."""

    def __init__(self, task: Task, steerer: Steerer, pairs: int, recipe: Recipe) -> None:
        self._task, self.steerer, self.pairs, self._recipe = task, steerer, pairs, recipe
        self._group = task.scenario.user_classes
        self._unmeasured = int(task.scenario.delay_frames.max()) + recipe.settling_frames
        self.frames = 2 * pairs * (self._unmeasured + recipe.n_steps)
        self.groups = int(self._group.max()) + 1
        self._envs: Any = None

    def sample(self) -> dict[str, Floats32]:
        """The features of the nodes that matter, while the rule acts unsteered."""
        envs, parts = native_copies(self._task, _SAMPLE_COPIES), []
        observations = envs.reset(seed=first_seed(Purpose.STANDARDISATION), options={"steady_state": True})[0]
        for _ in range(self._unmeasured + _SAMPLE_FRAMES):
            features, matters, act = self.steerer.look(observations)
            parts.append({name: each[matters[name]] for name, each in features.items()})
            kinds = self.steerer.kinds.items()
            nothing = {name: np.zeros((*matters[name].shape, len(kind.gains)), np.float32) for name, kind in kinds}
            observations = envs.step(act(nothing))[0]
        return {name: np.concatenate([each[name] for each in parts[self._unmeasured :]]) for name in parts[0]}

    def play(self, usual: Weights, both: Sequence[Weights], generator: np.random.Generator) -> PairedDifferences:
        """`both` have a network for each pair: for its first copy, and for its second."""
        observations, scenario = self._start(usual, generator), self._task.scenario
        runs = [
            self._run(envs, observations.copy(), weights)
            for envs, weights in zip((copy.deepcopy(self._envs), self._envs), both, strict=True)
        ]
        figures = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        means = {name: each.mean(axis=(0, 1)) for name, each in figures.items()}
        members, costs = np.eye(self.groups)[self._group], figures[scenario.cost]
        lateness = np.array(  # (judged figures, 2, pairs, groups)
            [
                late @ members / np.maximum(whole.mean(axis=(0, 1)) @ members, 1e-9) / scenario.class_targets
                for late, whole in judged_counts(figures)
            ]
        )
        later, used = lateness.mean(axis=0), lateness.mean(axis=(1, 2))
        worst = rate_of_the_worst(scenario, used[0] * scenario.class_targets)
        return PairedDifferences(
            dearer=(costs[0] - costs[1]) / (costs.mean() + 1e-9),
            later=later[0] - later[1],
            excess=np.minimum(used.max(axis=0) / self._recipe.aim - 1, _MOST_EXCESS),
            point=CurvePoint(0, means["usage"], worst, means["reward"], means.get("power_w"), 0.0),
        )

    def _start(self, usual: Weights, generator: np.random.Generator) -> Floats32:
        """Where users come and go, a network takes long to settle. So only a few copies start anew."""
        episode, options = self._recipe.episode_frames, {"steady_state": True}
        if self._envs is not None and episode:
            chosen = generator.random(self.pairs) < self.frames / self.pairs / 2 / episode
            return np.asarray(self._envs.reset(options=options | {"reset_mask": chosen})[0])
        self._envs = self._envs or native_copies(self._task, self.pairs)
        observations = self._envs.reset(seed=int(generator.integers(2**62)), options=options)[0]
        for _ in range(int(episode or 0) // 10):
            observations = self._envs.step(steered_actions(self.steerer, usual, observations))[0]
        return np.asarray(observations)

    def _run(self, envs: Any, observations: Floats32, weights: Weights) -> dict[str, Floats]:
        """Each copy's means."""
        totals: dict[str, Any] = {}
        for frame in range(-self._unmeasured, self._recipe.n_steps):
            observations, rewards, _, _, info = envs.step(steered_actions(self.steerer, weights, observations))
            if frame >= 0:
                figures = {name: info[name] for name in ("usage", "power_w") if name in info}
                for name, each in (figures | {"reward": rewards} | late_counts(envs, info)).items():
                    totals[name] = totals.get(name, 0.0) + each
        return {name: each / self._recipe.n_steps for name, each in totals.items()}
