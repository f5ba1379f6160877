"""Drift-plus-penalty: each frame, minimise the usage plus a convex cost of each user's next backlog.

Every number of top-ranked stations is tried with both access methods, and with time sharing, and so
are some detours from the ranking. This runs in lanes, eight observations at a time.
"""

from typing import NamedTuple

import numpy as np

from dmimo_baselines.multi_user.allocation import Demand
from dmimo_baselines.offer import Offer
from dmimo_baselines.queue_aware.detours import Detours
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.compiled.jit import inline, lane_kernel, subroutine
from dmimo_gym.compiled.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    Mask,
    any_lane,
    fill,
    floats,
    lane_zeros,
    maximum,
    minimum,
    read_column,
    sqrt,
    where,
    write_column,
)
from dmimo_gym.radio.capacity import capacity
from dmimo_gym.simulator.subsets import Subsets

_HALVINGS = 14
_FEWEST_QUANTA, _QUANTA_PER_USER = 12, 3
# Serving past an empty queue is worth this share of its price. It only spreads spare power evenly.
_SPARE_WORTH = 1e-3
# A detour whose rates can fall this far short for every user is not worth the time to try.
_GAMBLE = 0.75
_BEST_ENTRIES = 5
_COST, _FRACTION, _INDEX, _ALWAYS, _DIAGONALISE = range(_BEST_ENTRIES)


class Costs(NamedTuple):
    """The slope of each user's cost of the backlog q: price + rise x q, plus wall x (1 + q - limit) past a limit."""

    price: Floats  # (U,) in stations per frame of backlog
    rise: Floats  # (U,)
    wall: Floats  # (U,)


class Service(NamedTuple):
    duty: Floats  # (rows, K)
    diagonalise: Floats  # (rows, 1) 1 or 0
    share: Floats  # (rows, U)
    left: Floats  # (rows, U) the next backlog


class _Room(NamedTuple):
    """The first eight have an entry for each user."""

    waiting: LaneArray
    limit: LaneArray
    share: LaneArray
    full: LaneArray  # The rates with L stations.
    fewer: LaneArray  # The rates in the rest of the frame.
    trial: LaneArray
    best_share: LaneArray
    best_left: LaneArray
    gain: LaneArray  # One entry a user antenna.
    best: LaneArray  # The best mode so far.


class _Choices(NamedTuple):
    """The top L stations, and then the detours, as tables with one row a frame."""

    rate: Floats32  # (rows, (K + detours) x U)
    gain: Floats32  # (rows, (K + detours) x N)
    detours: Subsets
    shortfall: Floats  # (detours, 2, U)


def serve_users(
    demand: Demand, costs: Costs, offer: Offer, detours: Detours, waiting: Floats, limit: Floats
) -> Service:
    """`waiting` (rows, U) is the data to choose from, and `limit` (rows, U) the backlog at which the wall stands."""
    rows, stations, users = offer.rate.shape
    service = Service(np.empty((rows, stations)), np.empty((rows, 1)), *np.empty((2, rows, users)))
    room = _Room._make([*lane_zeros((8, users)), lane_zeros(max(offer.gain.shape[2], 1)), lane_zeros(_BEST_ENTRIES)])
    rate, gain = (
        np.concatenate(pair, axis=1) for pair in zip((offer.rate, offer.gain), detours.estimate(offer), strict=True)
    )
    choices = _Choices(rate.reshape(rows, -1), gain.reshape(rows, gain[0].size), detours.subsets, detours.shortfall)
    _serve(demand, costs, choices, np.array(waiting, order="C"), np.array(limit, order="C"), room, service)
    return service


@inline
def _cost(costs: Costs, room: _Room, user: int, rate: Lanes) -> Lanes:
    left = room.waiting[user] - rate
    queued, beyond = maximum(left, 0.0), maximum(left - room.limit[user], 0.0)
    spare = _SPARE_WORTH * costs.price[user] * (left - queued) / (1.0 + queued - left)
    return (
        queued * (costs.price[user] + 0.5 * costs.rise[user] * queued)
        + costs.wall[user] * beyond * (1.0 + 0.5 * beyond)
        + spare
    )


@inline
def _slope(costs: Costs, room: _Room, user: int, rate: Lanes) -> Lanes:
    left = room.waiting[user] - rate
    wall = where(left > room.limit[user], costs.wall[user] * (1.0 + left - room.limit[user]), 0.0)
    return where(left > 0.0, costs.price[user] + costs.rise[user] * left + wall, 0.0)


@inline
def _backlog_worth(costs: Costs, room: _Room, user: int, slope: Lanes) -> Lanes:
    """The backlog at which the cost has this slope: the inverse of `_slope`."""
    price, rise, wall, limit = costs.price[user], costs.rise[user], costs.wall[user], room.limit[user]
    beyond = maximum((slope - price - rise * limit - wall) / (rise + wall), 0.0)
    return minimum(maximum((slope - price) / rise, 0.0), limit) + beyond


@inline
def _times_at(costs: Costs, room: _Room, time_price: Lanes) -> Lanes:
    """Put in `room.trial` the time that each user would buy at this price, and return their sum."""
    total = floats(0.0)
    for user in range(len(room.full)):
        rate = maximum(room.full[user], 1e-30)
        room.trial[user] = (
            maximum(room.waiting[user] - _backlog_worth(costs, room, user, time_price / rate), 0.0) / rate
        )
        total += room.trial[user]
    return total


@subroutine
def _split_time(costs: Costs, room: _Room, time_price: float) -> None:
    """TDMA at the rates in `room.full`: fill `room.share`. Time costs `time_price`, or more if it runs out."""
    low, high = floats(time_price), floats(time_price)
    for user in range(len(room.full)):
        high = maximum(high, _slope(costs, room, user, floats(0.0)) * room.full[user])
    is_short = _times_at(costs, room, low) > 1.0
    for _ in range(_HALVINGS if any_lane(is_short) else 0):
        middle = sqrt(low * high)
        is_over = is_short & (_times_at(costs, room, middle) > 1.0)
        low, high = where(is_over, middle, low), where(is_over, high, middle)
    # Between the two ends of the bracket the times add up to exactly 1.
    under = _times_at(costs, room, where(is_short, high, low))
    for user in range(len(room.full)):
        room.share[user] = room.trial[user]
    over = _times_at(costs, room, low)
    blend, total = (
        where(is_short, (1.0 - under) / (over - under), 0.0),
        where(is_short, 1.0, maximum(under, 1e-30)),
    )
    for user in range(len(room.full)):
        room.share[user] = (room.share[user] + blend * (room.trial[user] - room.share[user])) / total


@inline
def _diagonalised_rate(demand: Demand, room: _Room, user: int, active: int, share: Lanes) -> Lanes:
    nats = capacity(room.gain, demand.user_rows[user], demand.user_rows[user + 1], share * demand.power[active])
    return nats * demand.loads_per_nat[user]


@subroutine
def _split_power(demand: Demand, costs: Costs, room: _Room, active: int) -> None:
    """Hand out the power in quanta, each to the user who gains most: fill `room.share` and `room.full`."""
    users = len(room.share)
    quanta = max(_FEWEST_QUANTA, _QUANTA_PER_USER * users)
    fill(room.share, floats(0.0))
    fill(room.full, floats(0.0))
    for _ in range(quanta):
        winner, best = floats(-1.0), floats(-1.0)
        for user in range(users):
            room.trial[user] = _diagonalised_rate(demand, room, user, active, room.share[user] + 1.0 / quanta)
            saving = _cost(costs, room, user, room.full[user]) - _cost(costs, room, user, room.trial[user])
            winner, best = where(saving > best, user, winner), maximum(saving, best)
        for user in range(users):
            room.share[user] += where(winner == user, 1.0 / quanta, 0.0)
            room.full[user] = where(winner == user, room.trial[user], room.full[user])


@subroutine
def _share_frame(costs: Costs, room: _Room, extra_stations: int) -> tuple[Lanes, Lanes]:
    """The best fraction of the frame at the rates `full`, with the rest at `fewer`, and its cost.

    The cost leaves out `fewer`'s stations. Leaves the resulting rates in `room.trial`.
    """
    low, high = floats(0.0), floats(1.0)
    for _ in range(_HALVINGS):
        middle, saving = 0.5 * (low + high), floats(0.0)
        for user in range(len(room.full)):
            gained = room.full[user] - room.fewer[user]
            saving += gained * _slope(costs, room, user, room.fewer[user] + middle * gained)
        low, high = where(saving > extra_stations, middle, low), where(saving > extra_stations, high, middle)
    cost = high * extra_stations
    for user in range(len(room.full)):
        room.trial[user] = room.fewer[user] + high * (room.full[user] - room.fewer[user])
        cost += _cost(costs, room, user, room.trial[user])
    return high, cost


@inline
def _load_gains(gain: Floats32, block: int, index: int, room: _Room) -> None:
    for row in range(len(room.gain)):
        room.gain[row] = read_column(gain, block, index * len(room.gain) + row)


@lane_kernel
def _serve(
    demand: Demand,
    costs: Costs,
    choices: _Choices,
    waiting: Floats,
    limit: Floats,
    room: _Room,
    service: Service,
) -> None:
    users, stations, best = len(room.share), service.duty.shape[1], room.best
    for block in range((len(waiting) + WIDTH - 1) // WIDTH):
        fill(best, floats(0.0))  # Idle: the top station, for none of the frame.
        for user in range(users):
            room.waiting[user], room.limit[user] = (
                read_column(waiting, block, user),
                read_column(limit, block, user),
            )
            room.best_share[user], room.best_left[user] = floats(1.0), room.waiting[user]
            best[_COST] += _cost(costs, room, user, floats(0.0))
        for index in range(stations):
            if not any_lane(best[_COST] > index):
                break
            _try_top_stations(demand, costs, choices, block, index, room)
        for detour in range(len(choices.shortfall)):
            _try_detour(demand, costs, choices, limit, block, detour, room)
        for place in range(stations):
            is_used = (best[_INDEX] >= place) & (stations > best[_INDEX])
            for detour in range(len(choices.shortfall)):
                is_used = is_used | ((best[_INDEX] == stations + detour) & choices.detours.members[detour, place])
            write_column(
                service.duty,
                block,
                place,
                where(best[_ALWAYS] > place, 1.0, where(is_used, best[_FRACTION], 0.0)),
            )
        write_column(service.diagonalise, block, 0, best[_DIAGONALISE])
        for user in range(users):
            write_column(service.share, block, user, room.best_share[user])
            write_column(service.left, block, user, maximum(room.best_left[user], 0.0))


@inline
def _try_top_stations(demand: Demand, costs: Costs, choices: _Choices, block: int, index: int, room: _Room) -> None:
    users, could_win = len(room.share), room.best[_COST] > index
    for method in range(2 if choices.gain.shape[1] else 1):
        _split(demand, costs, choices, block, index, index + 1, method, room)
        for fewer in range(0, index + 1, max(index, 1)):  # The rest of the frame is idle, or has one station less.
            if fewer and method:
                _load_gains(choices.gain, block, fewer - 1, room)
            for user in range(users):
                if not fewer:
                    room.fewer[user] = floats(0.0)
                elif method:
                    room.fewer[user] = _diagonalised_rate(demand, room, user, fewer, room.share[user])
                else:
                    room.fewer[user] = room.share[user] * read_column(choices.rate, block, (fewer - 1) * users + user)
            _keep_if_better(costs, room, could_win, index, fewer, index + 1 - fewer, method)


@inline
def _try_detour(
    demand: Demand, costs: Costs, choices: _Choices, limit: Floats, block: int, detour: int, room: _Room
) -> None:
    index, size = len(demand.power) - 1 + detour, choices.detours.size[detour]
    for method in range(2):
        is_gamble = True
        for user in range(len(room.share)):
            # The rate is an estimate, so data that must go is served with room for its worst error.
            shortfall, true_limit = choices.shortfall[detour, method, user], read_column(limit, block, user)
            room.limit[user] = true_limit - maximum(room.waiting[user] - true_limit, 0.0) * (
                shortfall / (1.0 - shortfall)
            )
            room.fewer[user] = floats(0.0)
            is_gamble &= shortfall > _GAMBLE
        if is_gamble:
            continue
        _split(demand, costs, choices, block, index, size, method, room)
        _keep_if_better(costs, room, floats(1.0) > 0.0, index, 0, size, method)


@subroutine
def _split(
    demand: Demand,
    costs: Costs,
    choices: _Choices,
    block: int,
    index: int,
    stations: int,
    method: int,
    room: _Room,
) -> None:
    """For entry `index` of the tables: fill `room.share`, and `room.full` with the rates that it gives."""
    if method:
        _load_gains(choices.gain, block, index, room)
        _split_power(demand, costs, room, stations)
        return
    for user in range(len(room.full)):
        room.full[user] = read_column(choices.rate, block, index * len(room.full) + user)
    _split_time(costs, room, float(stations))
    for user in range(len(room.full)):
        room.full[user] *= room.share[user]


@inline
def _keep_if_better(
    costs: Costs, room: _Room, eligible: Mask, index: int, always: int, others: int, method: int
) -> None:
    """Of entry `index`, the top `always` stations are on throughout, and the `others` for the best fraction."""
    fraction, cost = _share_frame(costs, room, others)
    best, wins = room.best, eligible & (room.best[_COST] > cost + always)
    best[_COST], best[_FRACTION] = (
        where(wins, cost + always, best[_COST]),
        where(wins, fraction, best[_FRACTION]),
    )
    best[_INDEX], best[_ALWAYS] = where(wins, index, best[_INDEX]), where(wins, always, best[_ALWAYS])
    best[_DIAGONALISE] = where(wins, method, best[_DIAGONALISE])
    for user in range(len(room.share)):
        room.best_share[user] = where(wins, room.share[user], room.best_share[user])
        room.best_left[user] = where(wins, room.waiting[user] - room.trial[user], room.best_left[user])
