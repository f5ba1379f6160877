"""The reward behind `LagrangianReward`, and the dual ascent that moves its weights. docs/libraries.md explains both."""

import math
import warnings
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym import checks
from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.compiled.jit import lane_kernel, writable
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.probes import find_start, share_served_at_full_power
from dmimo_gym.paper.reward import risk
from dmimo_gym.paper.scenario import Scenario

FRAMES, VIOLATIONS, LATE_DATA, PACKETS, LATE_PACKETS = range(5)
# The three shares that the verdict judges: what was late, and out of what. Data is in frames of the load.
_SHARES = ((VIOLATIONS, FRAMES), (LATE_DATA, FRAMES), (LATE_PACKETS, PACKETS))
WINDOW_FRAMES = 8192  # Of all copies together. The weights take one step of dual ascent in each.
_LEAST_SERVED = 0.75  # Where all stations together serve less of the load, no scheduling makes up for it.
_WINDOWS_AT_THE_LIMIT = 30
# Above this share of late frames, a policy has not yet learned to serve, and a heavier penalty would only upset it.
_UNTRAINED_SHARE, _UNTRAINED_EXCESS = 0.05, 0.2


class Tuning(NamedTuple):
    """What differs between the families."""

    aim: float
    service_bonus: float
    rate: float
    # An excess is capped, since violations come in runs, and one run must not count as many.
    most_excess: float
    # The paper's users are charged for their risk. Above 1, that sets in closer to the bound than the task's own does.
    # With 0, users are charged for their violations.
    steepness: float
    first_weight: float
    weight_range: tuple[float, float]  # Above it, learning is unstable.


def tuning_for(task: Task) -> Tuning:
    if task.is_cell_free:
        return Tuning(0.6, 0.25, 0.025, 3.0, 0.0, 3.5, (0.3, 40.0))
    usual = task.scenario.station_count / 2
    first = task.scenario_as(Scenario).resolved_delay_weight or usual / 2
    aim, bonus, steepness = (0.1, 0.5, 2.0) if task.multi_user else (0.1, 0.7, 1.5)
    if task.scenario.is_mobile:  # Training meets few of the bad places, so short queues everywhere must be the habit.
        aim, steepness = 0.02, 0.8
    return Tuning(aim, bonus, 0.1, 1.0, steepness, first, (min(usual / 2, first), max(30 * usual, first)))


class _Terms(NamedTuple):
    """Each array has an entry for each user."""

    user_class: Ints
    bound: Floats  # In frames.
    qos_exponent: Floats
    load_kbps: Floats
    bonus: Floats  # For a frame of the load.
    frame_ms: float
    own_weight: float  # The task's.
    steepness: float


class _Frame(NamedTuple):
    """Each has the shape (copies, U). What a task does not have has no copies."""

    rate_kbps: Floats
    delay_ms: Floats
    dropped_bits: Floats
    violation: Bools
    present: Bools
    packets: Ints
    late_packets: Ints


_TYPES = _Frame._make([np.float64] * 3 + [np.bool_] * 2 + [np.int64] * 2)


class Penalty:
    """It has a weight for each class of users. Where episodes span a day, it has a row of them for each period."""

    def __init__(
        self, task: Task, aim: float | None, service_bonus: float | None, rate: float | None, max_weight: float | None
    ) -> None:
        scenario, tuning = task.scenario, tuning_for(task)
        if aim is not None:
            tuning = tuning._replace(aim=checks.number("aim", aim, 1e-3, 1.0))
        if service_bonus is not None:
            tuning = tuning._replace(service_bonus=checks.number("service_bonus", service_bonus, 0.0, 100.0))
        if rate is not None:
            tuning = tuning._replace(rate=checks.number("rate", rate, 0.0, 10.0))
        if max_weight is not None:
            most = checks.number("max_weight", max_weight, 1e-3, 1e6)
            limits = min(tuning.weight_range[0], most), most
            tuning = tuning._replace(first_weight=min(tuning.first_weight, most), weight_range=limits)
        self._task, self.tuning = task, tuning
        self._terms = _terms_of(task, tuning)
        self._allowed_share = tuning.aim * scenario.class_targets
        shape = 2 if scenario.spans_the_day else 1, len(scenario.class_targets)
        self._weights, self._window_start = np.full(shape, tuning.first_weight), np.full(shape, tuning.first_weight)
        self._counts = np.zeros((LATE_PACKETS + 1, *shape))
        lacking = {"present"} if not scenario.users_come_and_go else set()
        lacking |= set() if scenario.has_packets else {"packets", "late_packets"}
        self._entries = [
            (name, kind, np.zeros((0, 0), kind) if name in lacking else None)
            for name, kind in zip(_Frame._fields, _TYPES, strict=True)
        ]
        self._frames = self._windows_at_the_limit = 0
        self._has_probed = self._has_warned = False

    @property
    def weights(self) -> Floats:
        return np.array(self._weights if len(self._weights) > 1 else self._weights[0])

    @weights.setter
    def weights(self, weights: Any) -> None:
        values = np.asarray(weights, np.float64)
        if (
            values.shape not in ((), self._weights.shape[1:], self.weights.shape)
            or not np.all(values > 0)
            or np.isinf(values).any()
        ):
            raise checks.invalid("weights", weights, f"they must be positive numbers of the shape {self.weights.shape}")
        self._window_start[:] = values * (self._window_start / self._weights)  # Or the window would count twice.
        self._weights[:] = values

    def user_weights(self, is_quiet: Bools) -> Floats:
        periods = np.where(is_quiet, 0, len(self._weights) - 1)
        return self._weights[periods[:, None], self._terms.user_class]

    def reshape(
        self, rewards: Any, info: dict[str, Any], before: tuple[Floats, Bools], late: Floats, roles: Ints
    ) -> Floats:
        """The new rewards of one step, whose late frames, data and packets are counted.

        It only adds, and so keeps whatever else a wrapper has put into the reward. `roles` are of `Role`.
        """
        result = np.array(rewards, np.float64, ndmin=1)
        frame = _Frame._make(
            _entry(info, name, kind, late.shape) if none is None else none for name, kind, none in self._entries
        )
        _reshape(self._terms, self._weights, frame, *before, late, roles, result, self._counts)
        if self.tuning.rate and self._task.scenario.has_target:
            self._follow(len(result))
        return result

    def adapt(self, step: float) -> None:
        """One whole step of dual ascent, on all that was counted since the last."""
        self._ascend(step, self.tuning.most_excess)
        self.start_window()

    def _follow(self, frames: int) -> None:
        """The weights are always those that the window would end with, if it ended now."""
        self._ascend(self.tuning.rate, _UNTRAINED_EXCESS)
        if not self._has_probed:
            self._has_probed = True
            if (served := share_served_at_full_power(self._task)) < _LEAST_SERVED:
                self._warn(f"with every station on, only {served:.0%} of the data is served. Lower the load.")
        self._frames += frames
        if self._frames < WINDOW_FRAMES:
            return
        self.start_window()
        is_at_the_limit = self._weights.max() >= self.tuning.weight_range[1]
        self._windows_at_the_limit = self._windows_at_the_limit + 1 if is_at_the_limit else 0
        if self._windows_at_the_limit == _WINDOWS_AT_THE_LIMIT:
            self._warn(
                f"a weight has been at its limit of {self._weights.max():g} for "
                f"{_WINDOWS_AT_THE_LIMIT * WINDOW_FRAMES:,} frames, and too much is still late. Either the load is too "
                "high, or the policy is not learning."
            )

    def _ascend(self, step: float, untrained_excess: float) -> None:
        limits = self.tuning.most_excess, untrained_excess, *self.tuning.weight_range
        _ascend(self._counts, self._allowed_share, float(step), limits, self._window_start, self._weights)

    def start_window(self) -> None:
        """Keep the weights as they are, and forget what was counted."""
        self._window_start[:], self._counts[:], self._frames = self._weights, 0.0, 0

    def _warn(self, reason: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(f"The delay target is out of reach: {reason}", stacklevel=5)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))


class HasPenalty:
    _penalty: Penalty

    @property
    def weights(self) -> Floats:
        return self._penalty.weights

    @weights.setter
    def weights(self, weights: Any) -> None:
        self._penalty.weights = weights


class Role(IntEnum):
    """What a step is to a copy."""

    RESETS = 0  # It has no frame, so its reward stays as it is.
    UNCOUNTED = 1  # It does not move the weights.
    COUNTED = 2


def _terms_of(task: Task, tuning: Tuning) -> _Terms:
    """The bonus is a share of the price: about what a frame of a user's load costs to serve."""
    scenario = task.scenario
    if isinstance(scenario, CellFreeScenario):  # A frame of 1 nat/s/Hz takes about one station at full load.
        price = scenario.has_target / scenario.loads_per_nat  # Without a target there is nothing to add.
        own_weight = 0.0 if scenario.reward else scenario.delay_weight
    else:
        price = np.full(scenario.user_count, find_start(task).price)
        own_weight = task.scenario_as(Scenario).resolved_delay_weight
    by_user = scenario.delay_frames, scenario.qos_exponents, scenario.load_kbps, tuning.service_bonus * price
    arrays = (np.array(each, np.float64) for each in by_user)
    return _Terms._make(
        [np.array(scenario.user_classes), *arrays, float(scenario.frame_ms), float(own_weight), tuning.steepness]
    )


def _entry(info: Any, name: str, kind: Any, shape: tuple[int, ...]) -> Any:
    """In the very type and shape that the kernel was compiled for."""
    try:
        return np.ascontiguousarray(info[name], kind).reshape(shape)
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"LagrangianReward needs the environment's own info[{name!r}], and a wrapper inside it changes that. "
            "Put LagrangianReward first, around the environment itself."
        ) from None


@lane_kernel
def _reshape(
    terms: _Terms,
    weights: Floats,
    frame: _Frame,
    waiting: Floats,
    is_quiet: Bools,
    late: Floats,
    roles: Ints,
    rewards: Floats,
    counts: Floats,
) -> None:
    """Take the task's penalty out, and put in ours and the bonus.

    Every policy that drops nothing serves the same in the long run, so a bonus for service changes no preference
    among them. But it comes at once, and the benefit of serving many frames later.
    """
    for copy in range(len(rewards)):
        if roles[copy] == Role.RESETS.value:
            continue
        period = 0 if is_quiet[copy] else len(weights) - 1
        for user, group in enumerate(terms.user_class):
            own = charge = 1.0 * frame.violation[copy, user]
            if terms.steepness:
                age, bound = frame.delay_ms[copy, user] / terms.frame_ms, terms.bound[user]
                own = risk(age, bound, terms.qos_exponent[user])
                # A full queue costs the same whatever the action. Charging for what it drops still points the way out.
                dropped = frame.dropped_bits[copy, user] / (terms.load_kbps[user] * terms.frame_ms)
                charge = risk(age, bound, terms.steepness * terms.qos_exponent[user]) + dropped
            served = min(frame.rate_kbps[copy, user] / terms.load_kbps[user], waiting[copy, user])
            rewards[copy] += terms.own_weight * own - weights[period, group] * charge + terms.bonus[user] * served
            if roles[copy] == Role.COUNTED.value:
                counts[FRAMES, period, group] += frame.present[copy, user] if len(frame.present) else 1.0
                counts[VIOLATIONS, period, group] += frame.violation[copy, user]
                counts[LATE_DATA, period, group] += late[copy, user]
                if len(frame.packets):
                    counts[PACKETS, period, group] += frame.packets[copy, user]
                    counts[LATE_PACKETS, period, group] += frame.late_packets[copy, user]


@lane_kernel
def _ascend(
    counts: Floats,
    allowed_share: Floats,
    step: float,
    limits: tuple[float, float, float, float],
    start: Floats,
    weights: Floats,
) -> None:
    """In the weights' logarithms. The share that is furthest above its aim, or least under it, decides."""
    most_excess, untrained_excess, lightest, heaviest = limits
    for period in range(weights.shape[0]):
        for group in range(weights.shape[1]):
            own, excess = counts[:, period, group], -math.inf
            for late, whole in _SHARES:
                allowed = allowed_share[group] * own[whole]
                if own[whole] or own[late]:
                    excess = max(excess, (own[late] - allowed) / max(allowed, 1.0))
            is_untrained = own[VIOLATIONS] > max(_UNTRAINED_SHARE, 2 * allowed_share[group]) * own[FRAMES]
            excess = min(excess, untrained_excess if is_untrained else most_excess) if own[FRAMES] else 0.0
            weights[period, group] = min(max(start[period, group] * math.exp(step * excess), lightest), heaviest)
