"""The constants of drift-plus-penalty for one scenario: first from a model of it, and then fitted to short runs."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from dmimo_baselines.paper.baseline import ChannelState, relative_size
from dmimo_baselines.paper.dual import maximise_dual
from dmimo_baselines.paper.modes import BOTH_METHODS
from dmimo_baselines.paper.multipliers import find_boundary
from dmimo_baselines.paper.queue_aware.drift_plus_penalty import LEAST_PRICE, Tuning
from dmimo_baselines.paper.queue_aware.dynamic_programming import INSIDE_THE_BOUND, Grid, condense, long_run_law
from dmimo_baselines.paper.queue_aware.search import OffRankSubsets
from dmimo_baselines.paper.subsets import SubsetRates
from dmimo_gym.arrays import Floats
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.copies import native_copies, waiting_data
from dmimo_gym.evaluation.policies import Policy
from dmimo_gym.paper.scenario import Scenario

_PRICING_FRAMES = 20_000
# The model aims at this share of the target, which leaves room for what it does not know.
MODEL_AIM = 0.1
# Under this target, trials can show too little. The reserve then also covers one frame without any service.
_LEAST_SHOWN_TARGET = 2e-5
# With packets, later frames are trusted to serve at most what all stations give in all but this share of frames.
_RARE_FRAMES = 1e-3
# Past its limit, a frame of backlog costs what all the stations do, times this over the target. Most late packets lack
# only a sliver that was not worth another station, so their share falls as this rises.
_BARRIER, _BARRIER_FACTORS = 0.1, (3.0, 1e4)
# The runs of the fit, for a scenario of the paper's size. Packets make a run's usage noisier.
_FRAMES, _FRAMES_WITH_PACKETS, _FEWEST_COPIES = 50_000, 120_000, 32
_STEPS_PER_BOUND, _STEPS, _UNMEASURED_SHARE = 25, (125, 500), 0.2


class Logarithms(NamedTuple):
    """Of the factors that are fitted. They are the same for all users."""

    price: float  # Of a backlog half way to its limit, over the lower bound's price.
    rise: float  # From an empty queue to the limit, likewise.
    trust: float  # In the estimated rates of subsets off the ranking.
    safe_rate: float


_START = Logarithms(0.03, -1.2, 0.01, -0.5)
_PROBES = Logarithms(0.07, 0.5, 0.03, 0.5)
_ROUNDS = (1.0, 0.7, 0.5)  # Each one's share of the probes.
_FARTHEST_PROBES = 2.0  # Of one round's move.


def all_on_rates(scenario: Scenario, sample: ChannelState) -> tuple[Floats, float]:
    """Rates (frames, U) that all stations can give the users together, and how much of the loads those carry."""
    if scenario.user_count == 1:
        return sample.rate[:, -1].astype(np.float64), 1.0
    boundary = find_boundary(scenario, BOTH_METHODS, sample)
    return boundary.rates, boundary.scale


def reserves(scenario: Scenario, all_on: Floats) -> Floats:
    """The part of each bound, in frames, to keep free for the fades that even all stations cannot bridge."""
    result = []
    for rates, bound, target in zip(all_on.T, scenario.delay_frames, scenario.violation_prob, strict=True):
        grid, (rates, weight) = Grid.up_to(bound), condense(rates, rates)
        if target >= _LEAST_SHOWN_TARGET:  # The fade that is too rare for the sample leaves half of its worst rate.
            rates[0] = rates[1] / 2
        transitions, _ = grid.chain(np.maximum(grid.backlog[:, None] + 1 - rates, 0.0), weight)
        beyond = np.cumsum(long_run_law(transitions)[::-1])[::-1][1:]
        result.append(min(grid.backlog[np.sum(beyond > MODEL_AIM * target)], bound))
    return np.array(result)


def modelled_tuning(scenario: Scenario, sample: ChannelState, all_on: Floats) -> Tuning:
    """Its prices are those of the lower bound. `with_factors` makes a usable rule of it."""
    stations, users, targets = scenario.station_count, scenario.user_count, np.array(scenario.violation_prob)
    limit = INSIDE_THE_BOUND * (scenario.delay_frames - reserves(scenario, all_on))
    off_rank, priced = OffRankSubsets.fit(scenario), sample.head(_PRICING_FRAMES)
    sizes = np.append(off_rank.subsets.size, np.arange(1, stations + 1))
    rate, gain = (np.concatenate(pair, axis=1) for pair in zip(off_rank.estimate(priced), priced[:2], strict=True))
    price = maximise_dual(scenario, SubsetRates(sizes, rate, gain), np.ones(users)).prices
    price = np.maximum(price, 0.05 / np.maximum(priced.rate[:, -1].mean(axis=0), 1e-9))
    return Tuning(
        price=price,
        rise=price / np.maximum(limit, 0.5),
        barrier=np.clip(_BARRIER / targets, *_BARRIER_FACTORS) * (stations + price),
        limit=limit,
        safe_rate=np.quantile(all_on, _RARE_FRAMES, axis=0),
        budget=np.ones(users),
        coefficients=off_rank.coefficients,
        shortfall=off_rank.shortfall,
    )


def with_factors(modelled: Tuning, logarithms: Iterable[float]) -> Tuning:
    price, rise, trust, safe_rate = map(math.exp, logarithms)
    return modelled._replace(
        price=modelled.price * max(price - rise / 2, LEAST_PRICE),
        rise=modelled.rise * rise,
        safe_rate=modelled.safe_rate * min(safe_rate, 1.0),
        coefficients=modelled.coefficients * np.float32(trust),
        shortfall=np.clip(1 - (1 - modelled.shortfall) / trust, 0.0, None),  # Urgent data is as safe as before.
    )


def fit_tuning(task: Task, modelled: Tuning, policy_with: Callable[[Tuning], Policy]) -> Tuning:
    """Each factor moves to the lowest point of a parabola through three runs on the same channels and packets.

    No step of this depends on which of two close costs is lower, so rounding cannot send it another way.
    """
    usage_with, point = _Runs(task, modelled, policy_with).usage, np.array(_START)
    applies = [True, True, len(modelled.shortfall) > 0, task.scenario.has_packets]
    for reach in _ROUNDS:
        middle, move = usage_with(point), np.zeros(len(point))
        for probe in reach * np.diag(_PROBES)[applies]:
            above, below = usage_with(point + probe) - middle, usage_with(point - probe) - middle
            curvature = max(above + below, abs(above - below) / (2 * _FARTHEST_PROBES), 1e-4 * middle, 1e-300)
            move += probe * (below - above) / (2 * curvature)
        point += move
    return with_factors(modelled, point)


class _Runs:
    """They all meet the same channels and packets."""

    def __init__(self, task: Task, modelled: Tuning, policy_with: Callable[[Tuning], Policy]) -> None:
        self._modelled, self._policy_with, scenario = modelled, policy_with, task.scenario
        self._steps = int(np.clip(_STEPS_PER_BOUND * scenario.delay_frames.max(), *_STEPS))
        frames = (_FRAMES_WITH_PACKETS if scenario.has_packets else _FRAMES) / max(relative_size(scenario), 1) ** 0.75
        self._envs = native_copies(task, max(int(frames / self._steps), _FEWEST_COPIES))

    def usage(self, logarithms: Iterable[float]) -> float:
        """What the measured frames add to the queues would have to be paid for later, and counts too."""
        envs, policy = self._envs, self._policy_with(with_factors(self._modelled, logarithms))
        observations = envs.reset(seed=first_seed(Purpose.TRIAL, 1), options={"steady_state": True})[0]
        for _ in range(int(_UNMEASURED_SHARE * self._steps)):
            observations = envs.step(policy.predict(observations)[0])[0]
        total = -np.mean(waiting_data(envs) @ self._modelled.price)
        for _ in range(self._steps):
            observations, _, _, _, info = envs.step(policy.predict(observations)[0])
            total += info["usage"].mean()
        return float(total + np.mean(waiting_data(envs) @ self._modelled.price)) / self._steps
