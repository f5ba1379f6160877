"""Pairs of copies on which an evolution strategy tries changes, for one scenario."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dmimo_agents.steering.network import Steerer, Weights, decide
from dmimo_agents.training.curve import CurvePoint, rate_of_the_worst
from dmimo_agents.training.recipe import Recipe
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.envs import late_data, native_copies
from dmimo_gym.scenario import Task, derived
from dmimo_gym.seeding import Purpose, first_seed

_SAMPLE_COPIES, _SAMPLE_FRAMES = 32, 80


class Outcome(NamedTuple):
    """A lateness is 1 at the target. It is given for each group of like users."""

    dearer: Floats  # (pairs,) how much more the first of a pair costs than the second, over the mean cost
    later: Floats  # (pairs, groups)
    excess: Floats  # (groups,) by what share the lateness is above its aim
    point: CurvePoint


class Arena:
    """A run's first frames are not measured. Otherwise it would pay to leave work in the queues at its end."""

    def __init__(self, task: Task, steerer: Steerer, pairs: int, recipe: Recipe) -> None:
        self._task, self.steerer, self.pairs, self._recipe = task, steerer, pairs, recipe
        self._group = derived.interchangeable_users(task.scenario)
        self._unmeasured = int(derived.delay_frames(task.scenario).max()) + recipe.settling_frames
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

    def play(self, usual: Weights, both: Sequence[Weights], generator: np.random.Generator) -> Outcome:
        """`both` have a network for each pair: for its first copy, and for its second."""
        observations, scenario = self._start(usual, generator), self._task.scenario
        runs = [
            self._run(envs, observations.copy(), weights)
            for envs, weights in zip((copy.deepcopy(self._envs), self._envs), both, strict=True)
        ]
        figures = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        means = {name: each.mean(axis=(0, 1)) for name, each in figures.items()}
        members = np.eye(self.groups)[self._group]
        present = np.maximum(means.get("present", np.ones(len(members))) @ members, 1e-9)
        allowed = present * (scenario.violation_prob @ members) / members.sum(axis=0)
        violations, late = (figures[name] @ members / allowed for name in ("violation", "late"))
        later, costs = (violations + late) / 2, figures[self._task.family.cost]
        worst = rate_of_the_worst(scenario, means["violation"] @ members / present)
        lateness = np.maximum(violations.mean(axis=(0, 1)), late.mean(axis=(0, 1)))
        return Outcome(
            dearer=(costs[0] - costs[1]) / (costs.mean() + 1e-9),
            later=later[0] - later[1],
            excess=np.minimum(lateness / self._recipe.aim - 1, self._recipe.most_excess),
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
            observations = self._envs.step(decide(self.steerer, usual, observations))[0]
        return np.asarray(observations)

    def _run(self, envs: Any, observations: Floats32, weights: Weights) -> dict[str, Floats]:
        """Each copy's means."""
        totals: dict[str, Any] = {}
        for frame in range(-self._unmeasured, self._recipe.n_steps):
            observations, rewards, _, _, info = envs.step(decide(self.steerer, weights, observations))
            if frame >= 0:
                figures = {name: info[name] for name in ("usage", "power_w", "violation", "present") if name in info}
                for name, each in (figures | {"reward": rewards, "late": late_data(envs)}).items():
                    totals[name] = totals.get(name, 0.0) + each
        return {name: each / self._recipe.n_steps for name, each in totals.items()}
