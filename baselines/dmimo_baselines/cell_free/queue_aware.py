"""QueueAware in the cell-free environment."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.cell_free.active_set import CheapestActiveSets
from dmimo_baselines.cell_free.tuning import Found, TunedBaseline, margin_search
from dmimo_baselines.tuning import lateness
from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.cell_free.expected_rates import Estimate, RateModel, expected_rates, rate_model
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.state import Mode
from dmimo_gym.compiled.jit import inline, kernel, subroutine
from dmimo_gym.core.spaces import deadlines, earliest_deadlines

# Each unit of safety margin multiplies the active set's margin and the price of late data by these.
_ACTIVE_SET_FACTOR, _URGENCY_FACTOR = 1.5, 1.4
_LEAST_MARGIN, _USUAL_MARGIN, _MOST_MARGIN = -3.0, 0.8, 7.0
_ALL_AWAKE = 1e4  # The active set's margin at the highest.
# With few antennas, none of those may do. From here on the margins start again, and count on less of the rates.
_DOUBTING, _TRUST_FACTOR = 20.0, 0.79
# Prices are in stations at full load. They were found by a search on the default scenario.
# That of a frame of 1 nat/s/Hz, for data that may wait 0, 1, ... quarters of the bound:
_PRICES = (2.9, 1.75, 0.35, 0.18, 0.18)
# That of leaving some data that may wait 0 or 1 frame:
_PENALTIES = (40.0, 5.0)
_NEXT_FRAME_FACTOR = 1.05
# The share of an expected rate that is counted on, and how far fading spreads a rate that is well above the steady one.
_TRUST, _SPREAD = 0.81, 0.5
_STEADY_RATE = 0.5
_MOST_ACTIVE = 48


class CellFreeQueueAware(TunedBaseline):
    """The active set sleeps lightly. A station of it transmits when the data that it would serve pays for that."""

    name = "QueueAware"
    _follows_users = False

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._warn_of_assumptions()
        self._model = rate_model(self._task.scenario_as(CellFreeScenario))
        self._tune()

    def _search(self) -> Found:
        margin, report = margin_search(self._task, self._at).cheapest(_LEAST_MARGIN, _MOST_MARGIN, _USUAL_MARGIN)
        if is_late := lateness(report, self._task).max() > 1:
            search = margin_search(self._task, self._at)
            margin, report = search.cheapest(_DOUBTING, _DOUBTING + _MOST_MARGIN + 1, start=_DOUBTING + 2)
        return Found(margin, self._task, report, must_beat_nearest=is_late)

    def _at(self, setting: float) -> Self:
        scenario, doubts = self._task.scenario_as(CellFreeScenario), setting > (_MOST_MARGIN + _DOUBTING) / 2
        margin = setting - _DOUBTING if doubts else setting
        keeps_all_awake = margin >= _MOST_MARGIN and not doubts
        self._active_sets = CheapestActiveSets(scenario, _ALL_AWAKE if keeps_all_awake else _ACTIVE_SET_FACTOR**margin)
        self._prices = prices_for(scenario, _URGENCY_FACTOR**margin, _TRUST_FACTOR**margin if doubts else 1.0)
        return self

    def _decide(self, observations: Floats32) -> NDArray[Any]:
        fields = self._kit.fields(observations)
        snr = np.expm1(fields["log_snr"], order="C")
        active_set = self._active_sets(snr).members
        decision = plan_two_frames(self._model, self._prices, snr, fields["mode"], fields["due"], active_set)
        return self._kit.action(mode=decision.actions)


# Which stations transmit now, and which get ready for the next frame.
#
# For each of the two frames, stations are added greedily while the data that they are expected to serve pays for their
# power. Data is priced by how soon it is due, and data that is due now also by the chance that some of it is left.


class Prices(NamedTuple):
    """In watts. The first axis is this frame and the next, and the last one the entries of `due`."""

    step: Floats  # (2, U, entries) of the data up to each entry, on top of the price of the entries after it
    penalty: Floats  # (2, U, entries)
    nats_per_load: Floats  # (U,)
    transmit_w: Floats  # (2,) what a transmitting station adds, before its load
    load_w: float
    trust: float
    spread: float
    idle_mode: int  # Of the active set's stations.
    wakes_at_once: bool


def can_doze(scenario: CellFreeScenario) -> bool:
    """Whether a station in light sleep can wake in time for every user's data."""
    return bool(scenario.wake_frames[1] < deadlines(scenario)[:, -1].min())


def slacks(scenario: CellFreeScenario) -> Ints:
    """The frames that each entry of `due` may wait: now, and once a dozing station is awake. Shape (2, U, entries)."""
    slack, wake = earliest_deadlines(scenario), scenario.wake_frames[1]
    return np.stack([slack, np.maximum(slack - (max(wake, 1) if can_doze(scenario) else 1), 0)])


def prices_for(scenario: CellFreeScenario, urgency: float, trust: float = 1.0) -> Prices:
    """`urgency` multiplies the penalties, and its root the prices. `trust` multiplies the expected rates."""
    last, wake, unit = deadlines(scenario), scenario.wake_frames[1], scenario.full_load_w
    slack, dozes = slacks(scenario), can_doze(scenario)
    quarters = slack * np.minimum((len(_PRICES) - 1) / last[:, -1:], 1)
    price = np.exp(np.interp(quarters, range(len(_PRICES)), np.log(_PRICES))) * unit * urgency**0.5
    is_last_of_its_slack = np.diff(slack, append=slack.max() + 2) > 0
    penalty = np.select([slack == 0, slack == 1], list(_PENALTIES)) * is_last_of_its_slack * unit * urgency
    ahead, idle_mode = np.array([1.0, _NEXT_FRAME_FACTOR])[:, None, None], Mode.LIGHT_SLEEP if dozes else Mode.READY
    extra_w = scenario.mode_power_w[Mode.TRANSMIT] - scenario.mode_power_w[idle_mode]
    wake_w = 1000 * scenario.wake_energy_j[1] / scenario.frame_ms if dozes else 0.0
    return Prices(
        step=-np.diff(price, append=0.0) * ahead,
        penalty=penalty * ahead,
        nats_per_load=1 / scenario.loads_per_nat,
        transmit_w=np.array([extra_w, extra_w + wake_w]),
        load_w=scenario.load_power_w,
        trust=_TRUST * trust,
        spread=_SPREAD,
        idle_mode=idle_mode.value,
        wakes_at_once=wake == 0,
    )


class _Workspace(NamedTuple):
    due: Floats  # (U, entries) in frames of 1 nat/s/Hz
    candidates: Ints  # (K,)
    estimate: Estimate


class Decision(NamedTuple):
    actions: Ints  # (rows, K)
    # The rest explains it, for a policy that builds on this rule. It has no rows unless it is asked for.
    margins: Floats32  # (rows, K, 2) the watts that each candidate saves by transmitting in this frame and the next
    rates: Floats32  # (rows, U, 2) the expected nats/s/Hz in those frames


def plan_two_frames(
    model: RateModel,
    prices: Prices,
    snr: Floats32,
    mode: Floats32,
    due: Floats32,
    active_set: Bools,
    explain: bool = False,
) -> Decision:
    """`mode` and `due` are the observation's fields."""
    rows, stations, users = snr.shape
    details = (np.zeros((rows if explain else 0, count, 2), np.float32) for count in (stations, users))
    decision = Decision._make([np.zeros(active_set.shape, np.int64), *details])
    plan = _Workspace(np.zeros(due.shape[1:]), np.zeros(stations, np.int64), Estimate.of(stations, users))
    _plan_two_frames(
        model, prices, snr, np.array(mode, order="C"), np.array(due, order="C"), active_set, plan, decision
    )
    return decision


@kernel
def _plan_two_frames(
    model: RateModel,
    prices: Prices,
    snr: Floats32,
    mode: Floats32,
    due: Floats32,
    active_set: Bools,
    plan: _Workspace,
    decision: Decision,
) -> None:
    (rows, stations, users), work, actions = snr.shape, plan.estimate, decision.actions
    for row in range(rows):
        for user in range(users):
            for entry in range(due.shape[2]):
                plan.due[user, entry] = due[row, user, entry] * prices.nats_per_load[user]
        for station in range(stations):
            actions[row, station] = prices.idle_mode if active_set[row, station] else Mode.DEEP_SLEEP.value
        for frame in range(2):
            count = 0
            for station in range(stations):
                is_ready = mode[row, station, Mode.READY.value] > 0.0 or prices.wakes_at_once
                plan.candidates[count] = station
                count += (
                    active_set[row, station]
                    and mode[row, station, Mode.DEEP_SLEEP.value] == 0.0
                    and (is_ready or frame == 1)
                )
            served = _list_users(plan)
            active = _choose(model, prices, snr[row], frame, count, served, plan)
            for station in plan.candidates[:active]:
                actions[row, station] = max(actions[row, station], Mode.TRANSMIT.value - frame)
            if len(decision.margins):
                _explain(model, prices, snr[row], frame, count, active, served, plan, decision.margins[row])
            if active and (frame == 0 or len(decision.rates)):
                _list_stations(plan, active, -1)
                expected_rates(model, snr[row], active, served, work)
                for index in range(served):
                    for entry in range(due.shape[2]):
                        plan.due[work.users[index], entry] -= prices.trust * work.nats[index]
                    if len(decision.rates):
                        decision.rates[row, work.users[index], frame] = work.nats[index]


@inline
def _list_stations(plan: _Workspace, active: int, toggled: int) -> int:
    """The first `active` candidates, with the one at the index `toggled` taken out or added. Returns their number."""
    count = 0
    for listed in range(max(active, toggled + 1)):
        if (listed < active) != (listed == toggled):
            plan.estimate.stations[count] = plan.candidates[listed]
            count += 1
    return count


@subroutine
def _explain(
    model: RateModel,
    prices: Prices,
    snr: Floats32,
    frame: int,
    count: int,
    active: int,
    users: int,
    plan: _Workspace,
    margins: Floats32,
) -> None:
    chosen = _cost(model, prices, snr, frame, _list_stations(plan, active, -1), users, plan)
    for listed in range(count):
        other = _cost(model, prices, snr, frame, _list_stations(plan, active, listed), users, plan)
        margins[plan.candidates[listed], frame] = other - chosen if listed < active else chosen - other


@subroutine
def _cost(
    model: RateModel, prices: Prices, snr: Floats32, frame: int, stations: int, users: int, plan: _Workspace
) -> float:
    """Of the listed stations' power, and of the data that they leave."""
    work, cost = plan.estimate, 0.0
    if stations:
        cost = stations * prices.transmit_w[frame] + prices.load_w * expected_rates(model, snr, stations, users, work)
    for index in range(users):
        rate = prices.trust * work.nats[index] if stations else 0.0
        cost += _cost_of_what_is_left(prices, frame, work.users[index], plan.due, rate)
    return cost


@inline
def _list_users(plan: _Workspace) -> int:
    """Those with data."""
    count = 0
    for user in range(len(plan.due)):
        plan.estimate.users[count] = user
        count += plan.due[user, -1] > 0.0
    return count


@subroutine
def _choose(
    model: RateModel, prices: Prices, snr: Floats32, frame: int, count: int, users: int, plan: _Workspace
) -> int:
    """Put the best stations at the front of `plan.candidates`, and return their number."""
    work, best, lowest = plan.estimate, 0, _cost(model, prices, snr, frame, 0, users, plan)
    # One station may not pay where two do, so the search goes on past one that does not.
    for size in range(min(count, _MOST_ACTIVE)):
        if size > best + 1 or (size + 1) * prices.transmit_w[frame] + prices.load_w >= lowest:
            break
        choice, cheapest = size, np.inf
        for listed in range(size, count):
            work.stations[size] = plan.candidates[listed]
            cost = _cost(model, prices, snr, frame, size + 1, users, plan)
            if cost < cheapest:
                choice, cheapest = listed, cost
        plan.candidates[size], plan.candidates[choice] = plan.candidates[choice], plan.candidates[size]
        work.stations[size] = plan.candidates[size]
        if cheapest < lowest:
            best, lowest = size + 1, cheapest
    return best


@inline
def _cost_of_what_is_left(prices: Prices, frame: int, user: int, due: Floats, rate: float) -> float:
    cost, spread = 0.0, prices.spread * rate / (rate + _STEADY_RATE) + 1e-9
    for entry in range(due.shape[1]):
        data = due[user, entry]
        if data > 0.0:
            cost += prices.step[frame, user, entry] * max(data - rate, 0.0)
            if prices.penalty[frame, user, entry] > 0.0:  # Times the chance that the fading leaves the rate short.
                cost += prices.penalty[frame, user, entry] / (1.0 + math.exp(min((rate - data) / spread, 50.0)))
    return cost
