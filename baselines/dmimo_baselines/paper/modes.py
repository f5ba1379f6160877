"""Choose each frame's mode: idle, or L stations with an access method (Eq. 41 and 52)."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dmimo_baselines.paper.allocation import Problem, Split, split_power, split_time
from dmimo_baselines.paper.baseline import ChannelState
from dmimo_baselines.paper.constraint import LARGEST_EXPONENT
from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.compiled.jit import inline, kernel, subroutine
from dmimo_gym.paper.scenario import Scenario

BOTH_METHODS = (True, False)  # Block diagonalisation and TDMA, as `AccessModes.methods` lists them.
# A mode that costs this many temperatures more than the best has no weight worth counting.
_NEGLIGIBLE = 25.0


class Choice(NamedTuple):
    """The mode of each frame."""

    active: Ints  # (frames,)
    diagonalise: Bools  # (frames,)
    share: Floats  # (frames, U)
    rate: Floats  # (frames, U) as a multiple of the load


class Smoothed(NamedTuple):
    """The mean cost when modes are picked by a soft minimum, and its derivatives in the log multipliers."""

    cost: float
    gradient: Floats  # (U,) the mean of multiplier x exp(-theta R)
    curvature: Floats  # (U, U) minus the Hessian in the multipliers, scaled by them on both sides


class _Table(NamedTuple):
    """One frame's modes that could be the best. Row 0 is idle."""

    cost: Floats  # (modes,)
    marginal: Floats  # (modes,)
    active: Ints  # (modes,)
    diagonalise: Bools  # (modes,)
    share: Floats  # (modes, U)
    rate: Floats  # (modes, U)
    response: Floats  # (modes, U)
    penalty: Floats  # (modes, U) multiplier x exp(-theta R)


@dataclass(frozen=True)
class AccessModes:
    """The modes open to a scheme."""

    problem: Problem
    methods: Bools  # For each access method, whether it is block diagonalisation.
    fewest: int = 0  # Stations.

    @classmethod
    def of(cls, scenario: Scenario, methods: tuple[bool, ...], load_scale: float = 1.0, fewest: int = 0) -> Self:
        """Rates stay multiples of the scenario's own loads, whatever `load_scale`."""
        exponents, loads_per_nat = scenario.qos_exponents / load_scale, scenario.loads_per_nat
        rows, power = np.cumsum((0, *scenario.user_antennas)), scenario.total_powers
        return cls(
            Problem(exponents, loads_per_nat, np.log(exponents * loads_per_nat), rows, power),
            np.array(methods, np.bool_),
            fewest,
        )

    def choose(self, csi: ChannelState, log_multipliers: Floats) -> Choice:
        """`log_multipliers` has one row, or one for each frame."""
        frames, _, users = csi.rate.shape
        choice = Choice(np.zeros(frames, np.int64), np.zeros(frames, np.bool_), *np.zeros((2, frames, users)))
        _choose(self.problem, self.methods, self.fewest, csi, log_multipliers, self._table(csi), choice)
        return choice

    def smooth(self, csi: ChannelState, log_multiplier: Floats, temperature: float) -> Smoothed:
        frames, _, users = csi.rate.shape
        costs, gradient, curvature = np.empty(frames), np.zeros(users), np.zeros((users, users))
        _smooth(
            self.problem,
            self.methods,
            self.fewest,
            csi,
            log_multiplier,
            temperature,
            self._table(csi),
            costs,
            np.empty(users),
            gradient,
            curvature,
        )
        return Smoothed(float(costs.mean()), gradient / frames, curvature / frames)

    def _table(self, csi: ChannelState) -> _Table:
        modes, users = 1 + csi.rate.shape[1] * len(self.methods), csi.rate.shape[2]
        active, diagonalise = np.zeros(modes, np.int64), np.zeros(modes, np.bool_)
        return _Table._make([*np.zeros((2, modes)), active, diagonalise, *np.zeros((4, modes, users))])


@inline
def _cost(problem: Problem, log_multiplier: Floats, price: float, table: _Table, mode: int) -> float:
    cost = table.active[mode] * price
    for user in range(len(log_multiplier)):
        exponent = log_multiplier[user] - problem.qos_exponent[user] * table.rate[mode, user]
        table.penalty[mode, user] = math.exp(min(exponent, LARGEST_EXPONENT))
        cost += table.penalty[mode, user]
    return float(cost)


@subroutine
def _tabulate(
    problem: Problem,
    methods: Bools,
    fewest: int,
    csi: ChannelState,
    frame: int,
    log_multiplier: Floats,
    slack: float,
    table: _Table,
) -> tuple[int, int]:
    """Fill the table with every mode that may come within `slack` of the best. Returns their number, and the best."""
    price = float(csi.station_price[frame]) if fewest == 0 else 0.0
    table.cost[0] = _cost(problem, log_multiplier, price, table, 0) if fewest == 0 else math.inf
    mode, best = 1, 0
    for active in range(max(fewest, 1), csi.rate.shape[1] + 1):
        if active * price >= table.cost[best] + slack:
            break
        for diagonalise in methods:
            split = Split(table.share[mode], table.rate[mode], table.response[mode])
            if diagonalise:
                gain, log_gain = csi.gain[frame, active - 1], csi.log_gain[frame, active - 1]
                table.marginal[mode] = split_power(
                    problem, gain, log_gain, problem.power[active], log_multiplier, split
                )
            else:
                table.marginal[mode] = split_time(problem, csi.rate[frame, active - 1], log_multiplier, split)
            table.active[mode], table.diagonalise[mode] = active, diagonalise
            table.cost[mode] = _cost(problem, log_multiplier, price, table, mode)
            best = mode if table.cost[mode] < table.cost[best] else best
            mode += 1
    return mode, best


@kernel
def _choose(
    problem: Problem,
    methods: Bools,
    fewest: int,
    csi: ChannelState,
    log_multipliers: Floats,
    table: _Table,
    choice: Choice,
) -> None:
    for frame in range(len(choice.active)):
        log_multiplier = log_multipliers[min(frame, len(log_multipliers) - 1)]
        _, best = _tabulate(problem, methods, fewest, csi, frame, log_multiplier, 0.0, table)
        choice.active[frame], choice.diagonalise[frame] = table.active[best], table.diagonalise[best]
        for user in range(len(log_multiplier)):
            choice.share[frame, user] = table.share[best, user]
            choice.rate[frame, user] = table.rate[best, user]


@kernel
def _smooth(
    problem: Problem,
    methods: Bools,
    fewest: int,
    csi: ChannelState,
    log_multiplier: Floats,
    temperature: float,
    table: _Table,
    costs: Floats,
    mean: Floats,
    gradient: Floats,
    curvature: Floats,
) -> None:
    for frame in range(len(costs)):
        modes, best = _tabulate(problem, methods, fewest, csi, frame, log_multiplier, _NEGLIGIBLE * temperature, table)
        lowest, total, weight = table.cost[best], 0.0, table.cost
        for mode in range(modes):
            gap = (table.cost[mode] - lowest) / temperature
            weight[mode] = math.exp(-gap) if gap < _NEGLIGIBLE else 0.0
            total += weight[mode]
        costs[frame] = lowest - temperature * math.log(total)
        for user in range(len(mean)):
            mean[user] = 0.0
            for mode in range(modes):
                mean[user] += weight[mode] / total * table.penalty[mode, user]
            gradient[user] += mean[user]
        for mode in range(modes):
            if weight[mode] > 0.0:
                _add_curvature(table, mode, weight[mode] / total, mean, temperature, curvature)


@inline
def _add_curvature(
    table: _Table, mode: int, weight: float, mean: Floats, temperature: float, curvature: Floats
) -> None:
    """A higher multiplier wins its user a better mode, and a larger share within the mode."""
    response, penalty = table.response[mode], table.penalty[mode]
    total = 0.0
    for user in range(len(mean)):
        total += response[user]
    marginal = weight * math.exp(min(table.marginal[mode], LARGEST_EXPONENT)) if total > 0.0 else 0.0
    for user in range(len(mean)):
        curvature[user, user] += marginal * response[user]
        taken = marginal * response[user] / total if total > 0.0 else 0.0
        switched = weight * (penalty[user] - mean[user]) / temperature
        for other in range(len(mean)):
            curvature[user, other] += switched * (penalty[other] - mean[other]) - taken * response[other]
