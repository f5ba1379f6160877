"""Set the backlog costs of drift-plus-penalty from a sample of channels."""

import numpy as np
from scipy import optimize

from dmimo_baselines.bounds.dual import maximise_dual
from dmimo_baselines.bounds.profit import SubsetRates
from dmimo_baselines.channel_state import ChannelState
from dmimo_baselines.paper.multi_user.allocation import Problem
from dmimo_baselines.paper.multi_user.feasibility import find_boundary
from dmimo_baselines.paper.multi_user.modes import BOTH_METHODS
from dmimo_baselines.queue_aware.drift_plus_penalty.cost import BacklogCosts
from dmimo_baselines.queue_aware.drift_plus_penalty.off_rank import OffRankSubsets
from dmimo_baselines.queue_aware.drift_plus_penalty.search import serve_users
from dmimo_baselines.queue_aware.markov_chain import Grid, condense, long_run_law
from dmimo_gym import Scenario
from dmimo_gym.arrays import Floats
from dmimo_gym.scenario import derived

_PRICING_FRAMES = 20_000
_QUEUES, _MOST_STEPS, _FEWEST_STEPS, _MOST_WORK = 128, 240, 40, 20_000
_TRIALS = 16
# Past its limit, a frame of backlog costs this many times what all the stations do.
_BARRIER = 30.0


def all_on_rates(scenario: Scenario, sample: ChannelState) -> tuple[Floats, float]:
    """Rates (frames, U) that all stations can give the users together, and how much of the loads those carry."""
    if len(scenario.users) == 1:
        return sample.rate[:, -1].astype(np.float64), 1.0
    boundary = find_boundary(scenario, BOTH_METHODS, sample)
    return boundary.rates, boundary.scale


def reserves(scenario: Scenario, all_on: Floats, aims: Floats) -> Floats:
    """The part of each bound, in frames, to keep free for the fades that even all stations cannot bridge."""
    result = []
    for rates, bound, aim in zip(all_on.T, derived.delay_frames(scenario), aims, strict=True):
        grid, (rates, weight) = Grid.up_to(bound), condense(rates, rates)
        transitions, _ = grid.chain(np.maximum(grid.backlog[:, None] + 1 - rates, 0.0), weight)
        beyond = np.cumsum(long_run_law(transitions)[::-1])[::-1][1:]
        result.append(min(grid.backlog[np.sum(beyond > aim)], bound))
    return np.array(result)


def tune_costs(
    scenario: Scenario, problem: Problem, sample: ChannelState, off_rank: OffRankSubsets, limits: Floats
) -> BacklogCosts:
    """Prices start from those of the floor. Their level and their rise are then fitted to short runs."""
    stations, users = len(scenario.stations), len(scenario.users)
    priced = sample.head(_PRICING_FRAMES)
    sizes = np.append(off_rank.subsets.size, np.arange(1, stations + 1))
    rate, gain = (np.concatenate(pair, axis=1) for pair in zip(off_rank.estimate(priced), priced[:2], strict=True))
    prices = maximise_dual(scenario, SubsetRates(sizes, rate, gain), np.ones(users)).prices
    prices = np.maximum(prices, 0.05 / np.maximum(priced.rate[:, -1].mean(axis=0), 1e-9))
    steps = int(np.clip(_MOST_WORK // (stations * users**2), _FEWEST_STEPS, _MOST_STEPS))
    rows = np.arange(steps * _QUEUES).reshape(steps, _QUEUES) % len(sample.rate)
    batches = [ChannelState(*(array[step] for array in sample)) for step in rows]

    def costs_at(point: Floats) -> BacklogCosts:
        price, rise = prices * np.exp(point[:, None])
        return BacklogCosts(price, rise / np.maximum(limits, 0.5), _BARRIER * (stations + prices))

    def usage_at(point: Floats) -> float:
        costs, backlog, total = costs_at(point), np.tile(limits / 2, (_QUEUES, 1)), 0.0
        for csi in batches:
            service = serve_users(problem, costs, csi, off_rank, backlog + 1, limits)
            backlog, total = service.left, total + service.duty.sum()
        # What the run leaves in the queues would have to be paid for later.
        return float(total + np.sum(prices * (backlog - limits / 2))) / rows.size

    start = np.log([0.95, 0.25])
    simplex = start + np.array([[0, 0], [-0.15, 0], [0, 0.6]])
    return costs_at(
        optimize.minimize(
            usage_at, start, method="Nelder-Mead", options={"maxfev": _TRIALS, "initial_simplex": simplex}
        ).x
    )
