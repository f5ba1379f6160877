"""One decision: who transmits to whom now and at what power, and who gets ready for the next frame.

For each of the two frames, it starts from all usable stations and all users with data, and drops them while that pays.
"""

from typing import NamedTuple

import numpy as np

from dmimo_baselines.cell_free.look_ahead.constants import Steering
from dmimo_baselines.cell_free.look_ahead.costs import (
    Choice,
    CostModel,
    cost_at_powers,
    cost_of,
    cost_of_what_is_left,
    usual_level,
    usual_power,
    weigh_user,
)
from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.cell_free.state import Mode
from dmimo_gym.compiled.jit import inline, kernel, subroutine
from dmimo_gym.compiled.lanes import fill

# A user who gets more than this share of its signal from a station may be dropped together with it.
_DEPENDENT = 0.6
_POWER_STEP, _POWER_ROUNDS, _LEAST_LEVEL = 0.55, 3, 0.01


class Seen(NamedTuple):
    """Of a batch. The last two are the observation's fields."""

    snr: Floats32  # (rows, K, U)
    active_set: Bools  # (rows, K) the stations to keep out of deep sleep
    mode: Floats32
    due: Floats32


class Decision(NamedTuple):
    mode: Ints  # (rows, K)
    power: Floats  # (rows, U)
    # The rest explains it, for a policy that builds on this rule. It has no rows unless it is asked for.
    margins: Floats32  # (rows, K, 2) the watts that a station saves by transmitting, in this frame and the next
    rates: Floats32  # (rows, U, 2) in nats/s/Hz: that expected in this frame, and that from the whole active set


class _Search(NamedTuple):
    """A move drops a station, a station with the users who depend on it, a user, or all users with long queues."""

    saving: Floats  # Of each move, when it was last tried.
    is_fresh: Bools  # Whether that was after the last drop.
    was_served: Bools  # (U,)
    factor: Floats  # (U,) on each listed user's share of the power
    margin: Floats  # (K,) as in `Decision`


def decide(costs: CostModel, seen: Seen, steering: Steering, explain: bool = False) -> Decision:
    rows, stations, users = seen.snr.shape
    details = (np.zeros((rows if explain else 0, count, 2), np.float32) for count in (stations, users))
    decision = Decision(np.zeros((rows, stations), np.int64), np.zeros((rows, users)), *details)
    moves = 2 * stations + users + 1
    search = _Search(
        np.zeros(moves), np.zeros(moves, np.bool_), np.zeros(users, np.bool_), np.ones(users), np.zeros(stations)
    )
    _decide(costs, seen, steering, Choice.of(stations, users, seen.due.shape[2]), search, decision)
    return decision


@kernel
def _decide(
    costs: CostModel, seen: Seen, steering: Steering, choice: Choice, search: _Search, decision: Decision
) -> None:
    (rows, stations, _), constants = seen.snr.shape, costs.constants
    for row in range(rows):
        snr, modes = seen.snr[row], decision.mode[row]
        _take_stock(costs, seen, row, choice)
        for station in range(stations):
            modes[station] = costs.idle_mode if seen.active_set[row, station] else Mode.DEEP_SLEEP.value
            is_dozing = seen.mode[row, station, Mode.LIGHT_SLEEP.value] > 0.0
            is_ready = seen.mode[row, station, Mode.READY.value] > 0.0 or (is_dozing and costs.wakes_at_once)
            # One that leaves the active set may still be needed for what was planned in the last frame.
            choice.on[station] = is_ready and (seen.active_set[row, station] or costs.active_set_changes)
            ready_w = costs.ready_w if seen.active_set[row, station] else 2 * costs.ready_w
            choice.fixed_w[station] = ready_w + (costs.wake_w if is_dozing else 0.0)
        _steer(steering, row, 0, choice)
        sends = _choose(costs, snr, 0, choice, search)
        if sends:
            _serve(costs, snr, choice, search, modes, decision.power[row])
        if len(decision.margins):
            _explain_margins(search, decision.margins[row], 0)
            _explain_rates(choice, sends, seen.due[row], decision.rates[row])
        if costs.wakes_at_once or costs.idle_mode == Mode.READY.value:
            continue
        for station in range(stations):
            choice.on[station] = seen.active_set[row, station] and seen.mode[row, station, Mode.DEEP_SLEEP.value] == 0.0
            choice.fixed_w[station] = costs.ready_w
            if seen.mode[row, station, Mode.LIGHT_SLEEP.value] > 0.0:
                choice.fixed_w[station] += constants.wake_cost * costs.wake_w
            elif modes[station] != Mode.TRANSMIT.value:
                choice.fixed_w[station] += constants.hold_cost * costs.ready_w
        _steer(steering, row, 1, choice)
        if _choose(costs, snr, 1, choice, search):
            for station in range(stations):
                if choice.on[station]:
                    modes[station] = max(modes[station], Mode.READY.value)
        if len(decision.margins):
            _explain_margins(search, decision.margins[row], 1)


@inline
def _steer(steering: Steering, row: int, frame: int, choice: Choice) -> None:
    for station in range(len(choice.on)):
        choice.fixed_w[station] += steering.stations[row, station, frame]
    for user in range(len(choice.factors)):
        for factor in range(choice.factors.shape[1]):
            choice.factors[user, factor] = steering.users[row, user, frame, factor]


@inline
def _explain_margins(search: _Search, margins: Floats32, frame: int) -> None:
    for station in range(len(margins)):
        margins[station, frame] = search.margin[station]


@inline
def _explain_rates(choice: Choice, sends: bool, due: Floats32, rates: Floats32) -> None:
    for index in range(choice.counts[1] if sends else 0):
        rates[choice.estimate.users[index], 0] = choice.estimate.nats[index]
    for user in range(len(rates)):
        rates[user, 1] = choice.solo_rate[user] if due[user, -1] > 0.0 else 0.0


@inline
def _take_stock(costs: CostModel, seen: Seen, row: int, choice: Choice) -> None:
    for user in range(len(choice.due)):
        for entry in range(choice.due.shape[1]):
            choice.due[user, entry] = seen.due[row, user, entry] * costs.nats_per_load[user]
        if choice.due[user, -1] > 0.0:
            usable = whole = 0.0
            for station in range(len(choice.on)):
                if seen.active_set[row, station]:
                    signal = seen.snr[row, station, user] * costs.model.antennas[station]
                    usable += signal if seen.mode[row, station, Mode.DEEP_SLEEP.value] == 0.0 else 0.0
                    whole += signal
            weigh_user(costs, choice, user, usable, whole)


@subroutine
def _choose(costs: CostModel, snr: Floats32, frame: int, choice: Choice, search: _Search) -> bool:
    """Narrow `choice.on` and `choice.served` down, and say whether what is left beats sending nothing.

    A move seldom saves more after another drop, so only the most promising one is tried again (lazy greedy).
    """
    stations, users = snr.shape
    for user in range(users):
        choice.served[user] = choice.due[user, -1] > 0.0
        if choice.served[user]:
            choice.unserved_cost[user] = cost_of_what_is_left(costs, frame, choice, user, 0.0, 0.0)
    fill(search.margin, 0.0)
    cost = cost_of(costs, snr, frame, choice)
    if choice.counts[0] == 0:
        return False
    moves = 2 * stations + users + costs.has_micro_sleep if costs.sets_powers else stations
    for move in range(moves):
        search.saving[move] = cost - _cost_after(costs, snr, frame, choice, search, move, False)
        search.is_fresh[move] = True
    while True:
        best = 0
        for move in range(moves):
            best = move if search.saving[move] > search.saving[best] else best
        if not search.saving[best] > 0.0:
            for station in range(stations):
                if choice.on[station]:
                    search.margin[station] = -max(search.saving[station], cost)
            return cost < 0.0
        if search.is_fresh[best]:
            cost -= search.saving[best]
            if best < 2 * stations:
                search.margin[best % stations] = -search.saving[best]
            _cost_after(costs, snr, frame, choice, search, best, True)
            search.saving[best] = -np.inf
            fill(search.is_fresh, False)
        else:
            search.saving[best] = cost - _cost_after(costs, snr, frame, choice, search, best, False)
            search.is_fresh[best] = True


@inline
def _cost_after(
    costs: CostModel, snr: Floats32, frame: int, choice: Choice, search: _Search, move: int, keep: bool
) -> float:
    """Infinite for a move that does not apply. With `keep`, the move is made, and its cost is not worked out."""
    stations, users = snr.shape
    station = move % stations if move < 2 * stations else -1
    if station >= 0 and not choice.on[station]:
        return np.inf
    drops_users = False
    for user in range(users):
        search.was_served[user] = choice.served[user]
        if move >= stations and choice.served[user]:
            choice.served[user] = not _drops(costs, snr, choice, move - stations, user)
            drops_users |= not choice.served[user]
    if move >= stations and not drops_users:
        return np.inf
    if station >= 0:
        choice.on[station] = False
    if keep:
        return 0.0
    cost = cost_of(costs, snr, frame, choice)
    if station >= 0:
        choice.on[station] = True
    for user in range(users):
        choice.served[user] = search.was_served[user]
    # Sending nothing is compared only at the end: a first step to it would hide a cheaper choice on the way.
    return cost if choice.counts[0] else np.inf


@inline
def _drops(costs: CostModel, snr: Floats32, choice: Choice, move: int, user: int) -> bool:
    """`move` counts from the first that drops users."""
    stations, users = snr.shape
    if move == stations + users:  # The longest queue sets the airtime, so leaving out just one of them saves nothing.
        return bool(choice.due[user, -1] > costs.constants.long_frames * choice.solo_rate[user])
    if move >= stations:
        return bool(user == move - stations)
    total = 0.0
    for station in range(stations):
        total += choice.on[station] * snr[station, user]
    return bool(snr[move, user] > _DEPENDENT * total)


@subroutine
def _serve(costs: CostModel, snr: Floats32, choice: Choice, search: _Search, modes: Ints, power: Floats) -> None:
    """Put the choice into the decision, and take what it is expected to carry off the queues."""
    work, cost = choice.estimate, cost_of(costs, snr, 0, choice)
    level = usual_level(costs, choice)
    for index in range(choice.counts[1]):
        search.factor[index] = usual_power(choice, index)
    if costs.sets_powers:
        level = _fit_powers(costs, snr, choice, search.factor, level, cost)
    for station in work.stations[: choice.counts[0]]:
        modes[station] = Mode.TRANSMIT.value
    largest = 0.0
    for index in range(choice.counts[1]):
        largest = max(largest, search.factor[index])
    for index in range(choice.counts[1]):
        user = work.users[index]
        power[user] = level * search.factor[index] / largest
        for entry in range(choice.due.shape[1]):
            choice.due[user, entry] -= min(costs.constants.carried_now * work.nats[index], costs.most_nats)


@inline
def _fit_powers(costs: CostModel, snr: Floats32, choice: Choice, factor: Floats, level: float, cost: float) -> float:
    """Step each user's share, and then the common level, down or up while that pays. Returns the level."""
    weight, users = choice.estimate.weight, choice.counts[1]
    for _ in range(_POWER_ROUNDS):
        before = cost
        for index in range(users if users > 1 else 0):
            for step in (_POWER_STEP, 1 / _POWER_STEP):
                weight[index] *= step
                tried = cost_at_powers(costs, snr, 0, choice, level)
                if tried < cost:
                    cost = tried
                    factor[index] *= step
                    break
                weight[index] /= step
        for step in (_POWER_STEP**0.7, _POWER_STEP**-0.7):
            other = min(max(level * step, _LEAST_LEVEL), 1.0)
            while other != level:
                tried = cost_at_powers(costs, snr, 0, choice, other)
                if tried >= cost:
                    break
                cost, level = tried, other
                other = min(max(level * step, _LEAST_LEVEL), 1.0)
        if cost == before:
            break
    cost_at_powers(costs, snr, 0, choice, level)
    return level
