"""The reward that PPO learns from: a penalty whose weights adapt (a Lagrangian scheme), and a bonus for service."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dmimo_agents.training.recipe import Recipe
from dmimo_agents.training.warm_start import find_start
from dmimo_gym.arrays import Floats
from dmimo_gym.scenario import CELL_FREE_FAMILY, PAPER_FAMILY, Task, derived
from dmimo_gym.toolkit.kernels import kernel, risk


class _Terms(NamedTuple):
    """What a family says of its reward."""

    # From a step's info: the environment's own penalty (copies,), and what each user is charged for (copies, U).
    charges: Callable[[dict[str, Any]], tuple[Floats, Floats]]
    first_weight: float
    weight_range: tuple[float, float]  # Above it, learning is unstable.
    price: Floats | float  # About what one frame of each user's load costs to serve.


def _papers_terms(task: Task, recipe: Recipe) -> _Terms:
    scenario, own_weight, usual = task.paper, derived.delay_weight_of(task.paper), len(task.paper.stations) / 2
    bounds, exponents = derived.delay_frames(scenario), derived.qos_exponents(scenario)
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


def _cell_free_terms(task: Task, recipe: Recipe) -> _Terms:
    """In stations at full load, of which a frame of 1 nat/s/Hz takes about one."""
    weight, nats = task.cell_free.delay_weight, 1 / derived.loads_per_nat(task.scenario)
    return _Terms(lambda info: (weight * info["violation"].sum(axis=1), info["violation"]), 3.5, (0.3, 40.0), nats)


_TERMS = {PAPER_FAMILY: _papers_terms, CELL_FREE_FAMILY: _cell_free_terms}


class AdaptivePenalty:
    """Each group of like users has one weight."""

    def __init__(self, task: Task, recipe: Recipe) -> None:
        self._scenario, self._recipe, self._terms = task.scenario, recipe, _TERMS[task.family](task, recipe)
        self._group = derived.interchangeable_users(task.scenario)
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

    def adapt(self, late_frames: Floats, frames: Floats, step: float) -> None:
        """One step of dual ascent, in the weights' logarithms. The counts are for each group."""
        targets = np.bincount(self._group, self._scenario.violation_prob) / np.bincount(self._group)
        allowed = self._recipe.aim * targets * frames
        excess = np.minimum((late_frames - allowed) / np.maximum(allowed, 1.0), self._recipe.most_excess)
        self.weights = np.clip(self.weights * np.exp(step * excess), *self._terms.weight_range)
