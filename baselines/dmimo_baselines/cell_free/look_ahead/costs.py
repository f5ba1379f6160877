"""What a choice of stations, users and powers is expected to cost, in watts, against sending nothing."""

import math
from typing import NamedTuple, Self

import numpy as np

from dmimo_baselines.cell_free.look_ahead.constants import CROWDING, MISS, POWER, PRICE, TRUST, Constants
from dmimo_baselines.cell_free.queue_aware import can_doze, slacks
from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.cell_free.expected_rates import Estimate, RateModel, rate_model, rates_at_level, solve_beams
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.state import Mode
from dmimo_gym.compiled.jit import inline

# In nats/s/Hz: the rate from the active set at which prices hold as they are, and that under which fading spreads less.
_USUAL_RATE, _STEADY_RATE = 4.0, 0.5
_USUAL_SNR = 100.0
_LATER_SPREAD = 0.2  # What not knowing the later frame's choice adds to the spread.


class CostModel(NamedTuple):
    """The constants, worked out for one scenario. The first axis is this frame and the next."""

    constants: Constants
    model: RateModel
    most_nats: float  # Of the link. `model` leaves this cap off, since a margin above it makes a rate safer.
    subbands: int
    nats_per_load: Floats  # (U,)
    # Each (2, U, entries), for the data up to each entry of `due`.
    slack: Ints
    linear: Floats  # On top of the price of the entries after it.
    quadratic: Floats
    miss: Floats
    # What a station draws on top of idling: to be ready, to be on air, at its limit, and to wake.
    ready_w: float
    on_air_w: float
    load_w: float
    wake_w: float
    idle_mode: int  # Of the active set's stations.
    wakes_at_once: bool
    sets_powers: bool
    has_micro_sleep: bool
    active_set_changes: bool

    @classmethod
    def of(cls, scenario: CellFreeScenario, constants: Constants) -> Self:
        c, slack, unit = constants, slacks(scenario), scenario.full_load_w
        prices = [
            [c.price_0, c.price_1, c.price_2, c.price_3, c.price_4],
            [c.next_price_0, c.next_price_1, c.next_price_2, c.next_price_3, c.price_4],
        ]
        frames = np.arange(2)[:, None, None]
        price = np.array(prices)[frames, np.minimum(slack, 4)] * (4 / np.maximum(slack, 4)) ** c.patience
        misses = np.array([[c.miss_0, c.miss_1, 0], [c.next_miss_0, c.next_miss_1, 0]])[frames, np.minimum(slack, 2)]
        misses *= (min(scenario.violation_prob) / np.array(scenario.violation_prob)[:, None]) ** c.leniency
        is_last_of_its_slack = np.diff(slack, append=slack.max() + 2) > 0
        crowding = np.array([c.crowding, c.next_crowding])[frames] / (slack + 1)
        idle_mode, watts = Mode.LIGHT_SLEEP if can_doze(scenario) else Mode.READY, scenario.mode_power_w
        model = rate_model(scenario)
        return cls(
            constants=constants,
            model=model._replace(most=math.inf),
            most_nats=model.most,
            subbands=scenario.subbands,
            nats_per_load=1 / scenario.loads_per_nat,
            slack=slack,
            linear=-np.diff(price, append=0.0) * unit,
            quadratic=crowding * is_last_of_its_slack * unit,
            miss=misses * is_last_of_its_slack * unit,
            ready_w=watts[Mode.READY] - watts[idle_mode],
            on_air_w=watts[Mode.TRANSMIT] - watts[Mode.READY],
            load_w=scenario.load_power_w,
            wake_w=1000 * scenario.wake_energy_j[1] / scenario.frame_ms if can_doze(scenario) else 0.0,
            idle_mode=idle_mode.value,
            wakes_at_once=scenario.wake_frames[1] == 0,
            sets_powers="power" in scenario.control,
            has_micro_sleep=scenario.micro_sleep,
            active_set_changes=scenario.is_mobile,
        )


class Choice(NamedTuple):
    """The workspace of one decision."""

    on: Bools  # (K,)
    served: Bools  # (U,)
    counts: Ints  # (2,) of the stations and the users that `estimate` lists
    estimate: Estimate
    fixed_w: Floats  # (K,) what each station costs, whatever its airtime
    due: Floats  # (U, entries) in frames of 1 nat/s/Hz
    solo_rate: Floats  # (U,) what the active set's awake stations give each user alone
    weight: Floats  # (U,) on its prices
    power: Floats  # (U,) on `level`, while choices are compared
    unserved_cost: Floats  # (U,)
    spread: Floats  # (U,) of each listed user's rate
    factors: Floats  # (U, 5) the steering of this plan

    @classmethod
    def of(cls, stations: int, users: int, entries: int) -> Self:
        flags = np.zeros(stations, np.bool_), np.zeros(users, np.bool_), np.zeros(2, np.int64)
        by_user = np.zeros((users, entries)), *np.zeros((5, users)), np.ones((users, 5))
        return cls(*flags, Estimate.of(stations, users), np.zeros(stations), *by_user)


@inline
def weigh_user(costs: CostModel, choice: Choice, user: int, usable_snr: float, active_snr: float) -> None:
    """A user whose station is still waking is not weak: what can wait for that station should."""
    choice.solo_rate[user] = _lone_rate(costs, usable_snr)
    rate = choice.solo_rate[user] if active_snr == usable_snr else _lone_rate(costs, active_snr)
    choice.weight[user] = (rate / _USUAL_RATE) ** -costs.constants.weakness
    choice.power[user] = 1.0
    if costs.sets_powers and costs.constants.power_slope > 0.0:
        choice.power[user] = min((_USUAL_SNR / usable_snr) ** costs.constants.power_slope, 1 / costs.constants.level)


@inline
def _lone_rate(costs: CostModel, snr: float) -> float:
    return min(costs.model.goodput * math.log1p(snr / costs.model.gap), costs.most_nats) + 0.01


@inline
def cost_of(costs: CostModel, snr: Floats32, frame: int, choice: Choice) -> float:
    """Of the stations that are `on` and the users who are `served`, at their usual powers."""
    work, stations, users = choice.estimate, 0, 0
    for station in range(len(choice.on)):
        work.stations[stations] = station
        stations += choice.on[station]
    for user in range(len(choice.served)):
        work.users[users] = user
        users += choice.served[user]
    choice.counts[0], choice.counts[1] = (stations, users) if stations and users else (0, 0)
    if choice.counts[0] == 0:
        return 0.0
    solve_beams(costs.model, snr, stations, users, work)
    _find_spreads(costs, snr, choice)
    for index in range(users):
        work.weight[index] *= usual_power(choice, index)
    return cost_at_powers(costs, snr, frame, choice, usual_level(costs, choice))


@inline
def usual_power(choice: Choice, index: int) -> float:
    user = choice.estimate.users[index]
    return float(choice.power[user] * choice.factors[user, POWER])


@inline
def usual_level(costs: CostModel, choice: Choice) -> float:
    """As with the power action, the largest of the listed users' powers counts."""
    largest = 0.0
    for index in range(choice.counts[1]):
        largest = max(largest, usual_power(choice, index))
    return min(costs.constants.level * largest, 1.0) if costs.sets_powers else 1.0


@inline
def _find_spreads(costs: CostModel, snr: Floats32, choice: Choice) -> None:
    """A rate spreads as one over the root of its diversity: its antennas, less those that the others use."""
    work, (stations, users) = choice.estimate, choice.counts
    for index in range(users):
        choice.spread[index] = 0.0
    for listed in range(stations):
        links, free, taken = snr[work.stations[listed]], work.free[listed], 0.0
        for index in range(users):
            taken += links[work.users[index]] * free / (1.0 + work.sinr[index])
        for index in range(users):
            signal = links[work.users[index]] * free
            left = max(1.0 - taken + signal / (1.0 + work.sinr[index]), 1.0 / work.load[listed])
            choice.spread[index] += work.load[listed] * signal * signal / left
    for index in range(users):
        relative = math.sqrt(choice.spread[index] / costs.subbands) / (work.sinr[index] + 1e-300)
        choice.spread[index] = costs.constants.spread * relative


@inline
def cost_at_powers(costs: CostModel, snr: Floats32, frame: int, choice: Choice, level: float) -> float:
    """After `cost_of`, with the shares in `choice.estimate.weight`."""
    work, (stations, users) = choice.estimate, choice.counts
    load, cost, airtime = rates_at_level(costs.model, snr, stations, users, work, level), 0.0, 0.0
    for listed in range(stations):
        cost += choice.fixed_w[work.stations[listed]]
    for index in range(users):
        user = work.users[index]
        rate = costs.constants.trust * choice.factors[user, TRUST] * work.nats[index]
        spread = choice.spread[index] * rate / (rate + _STEADY_RATE)
        cost += cost_of_what_is_left(costs, frame, choice, user, rate, spread) - choice.unserved_cost[user]
        airtime = max(airtime, choice.due[user, -1] / (min(work.nats[index], costs.most_nats) + 1e-9))
    airtime = min(costs.constants.airtime * airtime, 1.0) if costs.has_micro_sleep else 1.0
    return float(cost + airtime * (stations * costs.on_air_w + load * costs.load_w))


@inline
def cost_of_what_is_left(costs: CostModel, frame: int, choice: Choice, user: int, rate: float, spread: float) -> float:
    smoothing, carried = (costs.constants.smoothing * spread) ** 2, min(rate, costs.most_nats)
    priced = misses = left = before = 0.0
    for entry in range(choice.due.shape[1]):
        data = choice.due[user, entry]
        if data <= 0.0:
            continue
        if data != before:  # A smooth form of max(data - carried, 0).
            left = min(0.5 * (data - carried + math.sqrt((data - carried) ** 2 + smoothing)), data)
            before = data
        crowded = choice.factors[user, CROWDING] * costs.quadratic[frame, user, entry] * left / choice.solo_rate[user]
        priced += (costs.linear[frame, user, entry] + crowded) * left
        if costs.miss[frame, user, entry] > 0.0:
            later = costs.slack[frame, user, entry]
            need = data - later * costs.constants.carried_later * choice.solo_rate[user]
            surplus = ((rate if need < costs.most_nats else carried) - need) / (spread + later * _LATER_SPREAD + 1e-9)
            misses += costs.miss[frame, user, entry] / (1.0 + math.exp(min(surplus, 50.0)))
    return float(choice.factors[user, PRICE] * choice.weight[user] * priced + choice.factors[user, MISS] * misses)
