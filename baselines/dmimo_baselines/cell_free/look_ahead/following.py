"""The active set where users move, come and go. It is changed from the stations that are awake now, a few at a time.

A member costs 1. A user who gets the summed signal-to-noise ratio S from the members costs

    airtime / sqrt(S + outage_snr) + risk x outage_snr / (S + outage_snr),

where `outage_snr` is about the S at which its data would be late. Newcomers who may appear on a grid over the square
add the second term, which keeps a station awake at night. A station is put to sleep only if those that are awake can do
without it, so its successor is always there first. Gains that were never measured are estimated optimistically, since a
wake-up is cheap and shows them.
"""

import math
from typing import NamedTuple

import numpy as np

from dmimo_baselines.cell_free.look_ahead.constants import AIRTIME, HOPE, OUTAGE_SNR, RISK, Constants, Steering
from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.cell_free.expected_rates import rate_model
from dmimo_gym.cell_free.layouts import losses_db, to_gain
from dmimo_gym.cell_free.scenario import RENEWAL_MS, CellFreeScenario
from dmimo_gym.cell_free.state import Mode, Propagation, propagation_of
from dmimo_gym.compiled.jit import inline, kernel, subroutine

_ASLEEP, _WAKING, _AWAKE = range(3)
_GRID_M, _MOST_GRID = 125.0, 8
_USUAL_SNR, _USUAL_BOUND_FRAMES, _USUAL_DEMAND = 100.0, 4.0, 0.5
# A gain falls at most as the fourth power of the distance, and the observation rounds it.
_STEEPEST, _ROUNDING = 4.0, 2e-4
_FASTEST_TRACK_KMH = 60.0


class _Needs(NamedTuple):
    """Of the users, and then of the grid's points."""

    airtime: Floats
    risk: Floats
    outage_snr: Floats


class _Prior(NamedTuple):
    """What tells a gain that was never measured: it is that of the path loss alone."""

    model: Propagation
    transmit_mw: float
    side_m: float
    drift_m: Floats  # (U,) how far a user may have moved since its gains were renewed
    grid: Floats  # (points, 2) as shares of the side


class _Inputs(NamedTuple):
    """All that an active set depends on. Where they are as in the last batch, so is the active set."""

    status: Ints  # (rows, K)
    signal: Floats32  # (rows, K, U + points) of all antennas together, and hopeful where it is not known
    steering: Steering
    members: Bools  # (rows, K) the result


class _Work(NamedTuple):
    """The users and points that count are packed to the front."""

    signal: Floats  # (K, U + points)
    needs: _Needs
    total: Floats
    trial_total: Floats
    terms: Floats
    member_cost: Floats  # (K,)
    kept: Bools  # (K,) the members that may yet be dropped
    trial_kept: Bools


class FollowingActiveSets:
    def __init__(self, scenario: CellFreeScenario, constants: Constants) -> None:
        self._constants, self._antennas = constants, np.array(scenario.station_antennas, np.float64)
        side = min(math.ceil(scenario.area_m / _GRID_M), _MOST_GRID) if scenario.users_come_and_go else 0
        steps = (np.arange(side) + 0.5) / max(side, 1)
        speeds = scenario.speed_kmh or [_FASTEST_TRACK_KMH if scenario.trajectories else 0.0] * scenario.user_count
        drift_m = np.array(speeds) / 3.6 * max(RENEWAL_MS, scenario.frame_ms) / 1000
        grid = np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2)
        self._prior = _Prior(propagation_of(scenario), scenario.transmit_mw, scenario.area_m, drift_m, grid)
        self._explores = scenario.gains_known == "awake" and "path_loss" not in scenario.stages_without_kernel
        self._needs = _needs(scenario, constants, len(grid))
        self._last: tuple[Floats32, _Inputs] | None = None

    def __call__(self, snr: Floats32, fields: dict[str, Floats32], steering: Steering) -> Bools:
        """Shape (rows, K), from the links' ratios (rows, K, U) and the observation's fields."""
        (rows, stations, users), width = snr.shape, len(self._needs.risk)
        is_deep = fields["mode"][..., Mode.DEEP_SLEEP] > 0
        status = np.where(is_deep, np.where(fields["waking"] > 0, _WAKING, _ASLEEP), _AWAKE)
        signal = np.empty((rows, stations, width), np.float32)
        now = _Inputs(status, signal, steering, np.zeros((rows, stations), np.bool_))
        sites = np.array(fields.get("station_position", np.zeros((rows, stations, 2))), np.float32, order="C")
        is_known = self._last is not None and len(self._last[0]) == rows
        last_sites, last = self._last if self._last and is_known else (sites, now)
        now.signal[..., :users] = snr * self._antennas[:, None].astype(np.float32)
        if "present" in fields:
            now.signal[..., users:] = last.signal[..., users:]
            moved = np.flatnonzero((sites != last_sites).any(axis=(1, 2)) | (not is_known))
            _reach_the_grid(self._prior, self._antennas, sites, moved, now.signal)
            if self._explores:
                positions = np.array(fields["user_position"], order="C")
                _hope(self._prior, self._constants, snr, sites, positions, now)
        by_user, kept = np.zeros((6, width)), np.zeros((2, stations), np.bool_)
        work = _Work._make([np.zeros((stations, width)), _Needs(*by_user[:3]), *by_user[3:], np.zeros(stations), *kept])
        _choose_active_sets(self._needs, self._constants.inertia, is_known, last, now, work)
        self._last = sites, now
        return now.members


def _needs(scenario: CellFreeScenario, constants: Constants, points: int) -> _Needs:
    model, demand, bounds = rate_model(scenario), 1 / scenario.loads_per_nat, scenario.delay_frames
    # The rate that carries the load, and a burst on top of it within the bound.
    nats = demand * (1 + scenario.burst_frames / (bounds + 1))
    outage_snr = model.gap * np.expm1(np.minimum(nats / model.goodput, 30.0))
    haste = (_USUAL_BOUND_FRAMES / np.maximum(bounds, 1)) ** constants.haste
    airtime = constants.airtime_weight * demand / _USUAL_DEMAND * haste
    standby = constants.standby * (scenario.area_m / _GRID_M / 4) ** 2 / max(points, 1)
    return _Needs(
        airtime=np.append(airtime, np.zeros(points)),
        risk=np.append(constants.risk_weight * haste, np.full(points, standby)),
        outage_snr=np.append(
            constants.outage_snr_factor * outage_snr, np.full(points, constants.standby_snr_factor * outage_snr.mean())
        ),
    )


@inline
def _plain_snr(prior: _Prior, site: Floats32, x: float, y: float) -> tuple[float, float]:
    """By the path loss alone, and the distance."""
    ground_m = prior.side_m * math.sqrt((site[0] - x) ** 2 + (site[1] - y) ** 2)
    return prior.transmit_mw * to_gain(prior.model, losses_db(prior.model, ground_m)[1]), ground_m


@kernel
def _reach_the_grid(prior: _Prior, antennas: Floats, sites: Floats32, rows: Ints, signal: Floats32) -> None:
    users = len(prior.drift_m)
    for row in rows:
        for station in range(len(antennas)):
            for point in range(len(prior.grid)):
                snr, _ = _plain_snr(prior, sites[row, station], prior.grid[point, 0], prior.grid[point, 1])
                signal[row, station, users + point] = antennas[station] * snr


@kernel
def _hope(
    prior: _Prior, constants: Constants, snr: Floats32, sites: Floats32, positions: Floats32, now: _Inputs
) -> None:
    """A station that is waking already gets less of the benefit of the doubt, so that others may be tried too."""
    rows, stations, users = snr.shape
    for row in range(rows):
        for station in range(stations):
            status = now.status[row, station]
            if status == _AWAKE:
                continue
            for user in range(users):
                seen = snr[row, station, user]
                if seen <= 0.0:
                    continue
                plain, ground_m = _plain_snr(
                    prior, sites[row, station], positions[row, user, 0], positions[row, user, 1]
                )
                tolerance = _ROUNDING + _STEEPEST * prior.drift_m[user] / (ground_m + prior.model.height_m / 2)
                if abs(seen - plain) <= tolerance * plain:
                    hope = constants.hope * (seen / _USUAL_SNR) ** (constants.hope_power - 1.0)
                    hope *= now.steering.needs[row, user, HOPE]
                    now.signal[row, station, user] *= hope * (constants.waking_hope if status == _WAKING else 1.0)


@kernel
def _choose_active_sets(
    needs: _Needs, inertia: float, has_last: bool, last: _Inputs, now: _Inputs, work: _Work
) -> None:
    rows, stations, width = now.signal.shape
    for row in range(rows):
        changes = (not has_last) + (now.steering.standby[row] != last.steering.standby[row])
        for user in range(now.steering.needs.shape[1]):
            for need in (AIRTIME, RISK, OUTAGE_SNR):
                changes += now.steering.needs[row, user, need] != last.steering.needs[row, user, need]
        for station in range(stations):
            changes += now.status[row, station] != last.status[row, station]
            work.member_cost[station] = now.steering.members[row, station]
            changes += work.member_cost[station] != last.steering.members[row, station]
            now.members[row, station] = last.members[row, station]
            for user in range(width):
                changes += now.signal[row, station, user] != last.signal[row, station, user]
        if changes:
            count = _pack(needs, now.signal[row], now.steering.needs[row], now.steering.standby[row], work)
            _choose_active_set(now.status[row], inertia, count, work, now.members[row])


@inline
def _pack(needs: _Needs, signal: Floats32, factors: Floats32, standby: float, work: _Work) -> int:
    """An empty slot hears nothing, and is left out."""
    count = 0
    for user in range(signal.shape[1]):
        heard = 0.0
        for station in range(len(signal)):
            work.signal[station, count] = signal[station, user]
            heard += signal[station, user]
        work.needs.airtime[count], work.needs.risk[count] = needs.airtime[user], needs.risk[user]
        work.needs.outage_snr[count] = needs.outage_snr[user]
        if user < len(factors):
            work.needs.airtime[count] *= factors[user, AIRTIME]
            work.needs.outage_snr[count] *= factors[user, OUTAGE_SNR]
        work.needs.risk[count] *= factors[user, RISK] if user < len(factors) else standby
        count += heard > 0.0
    return count


@subroutine
def _choose_active_set(status: Ints, inertia: float, count: int, work: _Work, members: Bools) -> None:
    """Drop what the awake stations can do without. Then wake those that would lower the cost by over `inertia`."""
    stations, total, kept = len(status), work.total, work.kept
    for user in range(count):
        total[user] = 0.0
    for station in range(stations):
        kept[station] = status[station] == _AWAKE
        if kept[station]:
            _add(work, count, total, station, 1.0)
    _prune(work, count, total, kept)
    for station in range(stations):
        members[station] = kept[station] or status[station] == _WAKING
        if status[station] == _WAKING:
            _add(work, count, total, station, 1.0)
    for _ in range(stations):
        best, lowest = -1, _prune(work, count, total, kept) - inertia
        for station in range(stations):
            if status[station] != _ASLEEP or members[station]:
                continue
            for user in range(count):
                work.trial_total[user] = total[user] + work.signal[station, user]
            for other in range(stations):
                work.trial_kept[other] = kept[other]
            cost = work.member_cost[station] + _prune(work, count, work.trial_total, work.trial_kept)
            if cost < lowest:
                best, lowest = station, cost
        if best < 0:
            break
        members[best] = True
        _add(work, count, total, best, 1.0)
    _bridge(status, count, work, members)


@inline
def _bridge(status: Ints, count: int, work: _Work, members: Bools) -> None:
    """If no member is awake yet, the best awake station stays until one is, though it is not worth its cost."""
    best, lowest, has_members = -1, np.inf, False
    for station in range(len(status)):
        if members[station] and status[station] == _AWAKE:
            return
        has_members |= members[station]
    if not has_members:
        return
    for user in range(count):
        work.total[user] = 0.0
    for station in range(len(status)):
        cost = _users_cost(work, count, work.total, station, -1.0) if status[station] == _AWAKE else np.inf
        if cost < lowest:
            best, lowest = station, cost
    if best >= 0:
        members[best] = True


@inline
def _add(work: _Work, count: int, total: Floats, station: int, factor: float) -> None:
    for user in range(count):
        total[user] = max(total[user] + factor * work.signal[station, user], 0.0)


@subroutine
def _prune(work: _Work, count: int, total: Floats, kept: Bools) -> float:
    """Drop the `kept` stations that are not worth their cost, the least useful first. Returns the cost that is left."""
    cost = _users_cost(work, count, total, 0, 0.0)
    while True:
        best, lowest, size = -1, cost, 0.0
        for station in range(len(kept)):
            if kept[station]:
                size += work.member_cost[station]
                without = _users_cost(work, count, total, station, 1.0) - work.member_cost[station]
                if without < lowest:
                    best, lowest = station, without
        if best < 0:
            return cost + size
        kept[best], cost = False, lowest + work.member_cost[best]
        _add(work, count, total, best, -1.0)


@inline
def _users_cost(work: _Work, count: int, total: Floats, station: int, taken_off: float) -> float:
    """The sum has a loop of its own, so that the compiler can take several roots at once."""
    (airtime, risk, outage_snr), signal, terms, cost = work.needs, work.signal[station], work.terms, 0.0
    for user in range(count):
        root = 1.0 / math.sqrt(max(total[user] - taken_off * signal[user], 0.0) + outage_snr[user])
        terms[user] = (airtime[user] + risk[user] * outage_snr[user] * root) * root
    for user in range(count):
        cost += terms[user]
    return cost
