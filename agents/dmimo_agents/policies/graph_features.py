"""What the graph network sees and chooses between: the rule's advice, the choices with their priors, and the graph."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dmimo_agents.policies.training_range import active_set_margin, require_usual_problem
from dmimo_baselines.cell_free.active_set import ActiveSet, CheapestActiveSets
from dmimo_baselines.cell_free.look_ahead.constants import Constants, Steering
from dmimo_baselines.cell_free.look_ahead.costs import CostModel
from dmimo_baselines.cell_free.look_ahead.policy import ActiveSets
from dmimo_baselines.cell_free.look_ahead.search import Seen, decide
from dmimo_baselines.cell_free.queue_aware import plan_two_frames, prices_for
from dmimo_gym import Toolkit
from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.cell_free.expected_rates import rate_model
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.state import Mode
from dmimo_gym.core.spaces import deadlines
from dmimo_gym.core.task import Task

LOOK_AHEAD, QUEUE_AWARE, NO_RULE = "LookAhead", "QueueAware", "none"
CHOICES = 4
_PREFERRED = {LOOK_AHEAD: 2.5, QUEUE_AWARE: 1.5, NO_RULE: 0.0}  # The logit of the rule's own choice.
# The logits that the network adds to: against starting or ending a deep sleep without the rule, and for a link.
_DEEP_CHANGE, _LINKED, _MEANINGLESS = -5.0, 5.0, -1e4
# By the station's mode. A sleeping station has one way to wake.
_MEANINGFUL = np.array([[1, 0, 1, 0], [1, 1, 1, 0], [1, 1, 1, 1]], np.float32)
_CHANGES_DEEP_SLEEP = np.array([[0, 1, 1, 1], [1, 0, 0, 0], [1, 0, 0, 0]], np.float32)
_POWER_FACTORS, _USUAL_POWER, _AS_ADVISED = np.array([0.0, 0.6, 1.0, 1.6]), 0.5, 2
STATION_FEATURES, USER_FEATURES, MORE_USER_FEATURES = 23, 25, 5
_DEFAULT_DEMAND, _DEFAULT_BOUND, _DEFAULT_TARGET = 4.62, 4, 1e-3  # The total load is in nats/s/Hz.
_DEADLINES = 5
_FEWEST_LISTED, _LISTED_A_USER = 6, 0.6


class Basis(NamedTuple):
    """What a network builds on."""

    rule: str
    constants: Constants | None = None  # LookAhead's.


class Advice(NamedTuple):
    mode: Ints  # (n, K)
    margins: Floats32  # (n, K, 2) the watts that a station saves by transmitting, in this frame and the next
    rates: Floats32  # (n, U, 2) in nats/s/Hz
    power: Floats | None  # (n, U)


class Adviser:
    """This one has no rule, so all that it says is zero. None of them runs trials."""

    active_set_margin = 1.0

    def active_set(self, snr: Floats32, fields: dict[str, Floats32]) -> ActiveSet:
        return ActiveSet(np.zeros(snr.shape[:2], np.bool_), np.zeros(snr.shape[:2], np.float32))

    def __call__(self, snr: Floats32, fields: dict[str, Floats32], active_set: ActiveSet) -> Advice:
        rows, stations, users = snr.shape
        details = (np.zeros((rows, count, 2), np.float32) for count in (stations, users))
        return Advice(np.zeros((rows, stations), np.int64), next(details), next(details), np.zeros((rows, users)))


class _QueueAware(Adviser):
    def __init__(self, scenario: CellFreeScenario) -> None:
        self.active_set_margin = active_set_margin(scenario)
        self._active_sets = CheapestActiveSets(scenario, self.active_set_margin)
        self._model, self._prices = rate_model(scenario), prices_for(scenario, 1.0)

    def active_set(self, snr: Floats32, fields: dict[str, Floats32]) -> ActiveSet:
        return self._active_sets(snr)

    def __call__(self, snr: Floats32, fields: dict[str, Floats32], active_set: ActiveSet) -> Advice:
        seen = _seen(snr, fields, active_set, follows_users=False)
        plan = plan_two_frames(self._model, self._prices, snr, seen.mode, seen.due, seen.active_set, explain=True)
        return _within(active_set, seen, Advice(*plan, None))


class _LookAhead(Adviser):
    def __init__(self, scenario: CellFreeScenario, constants: Constants) -> None:
        self.active_set_margin = active_set_margin(scenario)
        self._active_sets = ActiveSets(scenario, constants._replace(active_set_margin=self.active_set_margin))
        self._costs = CostModel.of(scenario, constants)

    def active_set(self, snr: Floats32, fields: dict[str, Floats32]) -> ActiveSet:
        return self._active_sets(snr, fields, Steering.none(*snr.shape))

    def __call__(self, snr: Floats32, fields: dict[str, Floats32], active_set: ActiveSet) -> Advice:
        seen = _seen(snr, fields, active_set, self._costs.active_set_changes)
        own = decide(self._costs, seen, Steering.none(*snr.shape), explain=True)
        return _within(active_set, seen, Advice(own.mode, own.margins, own.rates, own.power))


def _seen(snr: Floats32, fields: dict[str, Floats32], active_set: ActiveSet, follows_users: bool) -> Seen:
    """A rule with a fixed active set also plans with the other stations that the network has kept in light sleep."""
    mode, due = (np.array(fields[name], order="C") for name in ("mode", "due"))
    return Seen(
        snr, active_set.members if follows_users else active_set.members | (mode[..., Mode.LIGHT_SLEEP] > 0), mode, due
    )


def _within(active_set: ActiveSet, seen: Seen, advice: Advice) -> Advice:
    """The rule would keep only its own active set out of deep sleep."""
    modes = np.where(~active_set.members & (advice.mode == Mode.LIGHT_SLEEP), 0, advice.mode)
    return advice._replace(mode=np.where((seen.mode[..., Mode.DEEP_SLEEP] > 0) & active_set.members, Mode.READY, modes))


def adviser_for(scenario: CellFreeScenario, basis: Basis) -> Adviser:
    if basis.rule == NO_RULE:
        return Adviser()
    return _LookAhead(scenario, basis.constants) if basis.constants else _QueueAware(scenario)


class ActionChoices(NamedTuple):
    """Arrays of NumPy or torch. The parts are the listed stations' modes, the users' powers, and the links."""

    prior: Any  # (n, parts, 4) logits
    entries: Any  # (n, parts, 4) what each choice writes into the action
    columns: Any  # (n, parts) and where
    usual: Any  # (n, action's size) what holds in the other columns

    def action(self, choices: Ints) -> NDArray[Any]:
        actions, rows = np.array(self.usual), np.arange(len(choices))[:, None]
        actions[rows, self.columns] = self.entries[rows, np.arange(choices.shape[1]), choices]
        return actions

    def choices(self, actions: NDArray[Any]) -> Ints:
        taken = np.take_along_axis(actions, self.columns, axis=1)
        return np.asarray(np.abs(self.entries - taken[..., None]).argmin(axis=2))


class Situation(NamedTuple):
    """Of the listed stations, but for `all_advice`."""

    listed: Ints  # (n, M)
    mode: Floats32  # (n, M, 3)
    waking: Floats32  # (n, M, 1)
    active_set: Bools  # (n, M)
    advice: Floats32  # (n, M, 4)
    all_advice: Ints  # (n, K)
    power: Floats | None  # (n, U) as advised
    has_data: Bools  # (n, U)


class ChoiceBuilder:
    def __init__(self, task: Task, heads: tuple[str, ...], rule: str) -> None:
        self._kit, self._heads, control = Toolkit(task), heads, task.scenario_as(CellFreeScenario).control
        self._preferred = _PREFERRED[rule]
        self._must_wake_active_set = rule == LOOK_AHEAD
        self._stations, self._users = task.scenario.station_count, task.scenario.user_count
        self._first_power = self._stations if "mode" in control else 0
        self._first_link = self._first_power + (self._users if "power" in control else 0)
        self._links = np.array([-1 if isinstance(task.action_space, spaces.Box) else 0, 1, 1, 1])
        modes = np.arange(CHOICES)[:, None].repeat(self._stations, axis=1)
        self._modes = self._kit.action(mode=modes)[:, 0] if "mode" in heads else None

    def __call__(self, now: Situation) -> ActionChoices:
        builders = {"mode": self._mode_choices, "power": self._power_choices, "cluster": self._link_choices}
        priors, entries, columns = zip(*(builders[head](now) for head in self._heads), strict=True)
        rows = len(now.listed)
        usual = (
            self._kit.action(mode=now.all_advice) if "mode" in self._heads else np.tile(self._kit.action(), (rows, 1))
        )
        return ActionChoices(
            np.concatenate(priors, axis=1, dtype=np.float32),
            np.concatenate(
                [np.broadcast_to(each, prior.shape) for each, prior in zip(entries, priors, strict=True)], 1
            ).astype(usual.dtype),
            np.concatenate(columns, axis=1),
            np.asarray(usual),
        )

    def _mode_choices(self, now: Situation) -> tuple[Any, Any, Ints]:
        prior = self._preferred * now.advice + _DEEP_CHANGE * (now.mode @ _CHANGES_DEEP_SLEEP) * (1 - now.advice)
        # A station that is waking ignores its action.
        ignored = _MEANINGFUL[0] * _CHANGES_DEEP_SLEEP[0]
        meaningful = np.where(now.waking > 0, ignored, np.maximum(now.mode @ _MEANINGFUL, now.advice))
        # Or a short-sighted gradient leaves the active set asleep, and the late data that follow teach nothing.
        meaningful[..., 0] *= ~now.active_set | ((now.mode[..., 0] > 0) & (not self._must_wake_active_set))
        return prior + _MEANINGLESS * (1 - meaningful), self._modes, now.listed

    def _power_choices(self, now: Situation) -> tuple[Any, Any, Ints]:
        """To leave the user out, or a multiple of its advised power."""
        assert now.power is not None
        is_advised = (now.power > 0) & ("mode" in self._heads)
        is_left_out = ~now.has_data | (~is_advised & is_advised.any(axis=1, keepdims=True))
        powers = np.minimum(np.where(is_advised, now.power, _USUAL_POWER * now.has_data)[..., None] * _POWER_FACTORS, 1)
        preferred = np.eye(CHOICES)[np.where(is_left_out, 0, _AS_ADVISED)]
        prior = (self._preferred + 1) * preferred + _MEANINGLESS * (np.diff(powers, prepend=-1.0) <= 0)
        return prior, 2 * powers - 1, np.broadcast_to(self._first_power + np.arange(self._users), is_advised.shape)

    def _link_choices(self, now: Situation) -> tuple[Any, Any, Ints]:
        matters = (now.mode[..., 2:] > 0) & now.has_data[:, None]
        prior = np.full((len(matters), matters[0].size, CHOICES), _MEANINGLESS)
        prior[..., 0], prior[..., 1] = _MEANINGLESS * ~matters.reshape(len(matters), -1), _LINKED
        columns = self._first_link + self._stations * np.arange(self._users) + now.listed[..., None]
        return prior, self._links, columns.reshape(len(matters), -1)


# The graph that the network sees. It comes from the observation and the scenario's constants, in any order.
#
# A change here changes what stored weights mean, so it needs a new format version.


class Graph(NamedTuple):
    """Arrays of NumPy or torch, with the batch first. M stations are listed."""

    stations: Any  # (n, M, features)
    users: Any  # (n, U, features)
    # (n, M, U) twice: a station's share of a user's signal among the stations that are out of deep sleep, or would be
    # with it; and a link's strength.
    shares: Any
    strengths: Any
    awake: Any  # (n, M, 1) out of deep sleep


class GraphBuilder:
    """On QueueAware it decides the modes, and otherwise all of `control` that it has `learned`.

    Most stations just stay in deep sleep. So on LookAhead it lists only those that matter, and the rest do as advised.
    """

    def __init__(self, task: Task, basis: Basis, learned: tuple[str, ...] | None = None) -> None:
        require_usual_problem(task, "A graph agent")
        scenario = task.scenario_as(CellFreeScenario)
        stations = task.scenario.station_count
        users = task.scenario.user_count
        parts = ("mode",) if basis.rule == QUEUE_AWARE else learned or scenario.control
        self.heads = tuple(part for part in scenario.control if part in parts)
        if not self.heads:
            lacking = " or ".join(map(repr, parts))
            raise ValueError(
                f"This graph agent has nothing to choose, since control={scenario.control} has no {lacking}."
            )
        self._has_rule = basis.rule != NO_RULE
        # The rule must not count on powers that nobody sets.
        decided = task if self.heads == scenario.control else task.with_options(control=self.heads)
        self._kit, self._adviser = Toolkit(task), adviser_for(decided.scenario_as(CellFreeScenario), basis)
        self._allowed = ChoiceBuilder(task, self.heads, basis.rule)
        wanted = max(_FEWEST_LISTED, math.ceil(_LISTED_A_USER * users))
        self._listed = min(wanted, stations) if basis.rule == LOOK_AHEAD and "mode" in self.heads else stations
        self._demands = (1 / scenario.loads_per_nat).astype(np.float32)
        self._entries = np.linspace(0, deadlines(scenario).shape[1] - 1, _DEADLINES).round().astype(np.int64)
        self._unit_w, self._antennas = scenario.full_load_w, np.array(scenario.station_antennas, np.float64)
        counts = stations / 16, users / 8, self._demands.sum() / _DEFAULT_DEMAND
        self._sizes = np.log([*counts, self._adviser.active_set_margin], dtype=np.float32)
        bounds, targets = np.maximum(scenario.delay_frames, 1), np.array(scenario.violation_prob)
        self._needs = np.log10([bounds / _DEFAULT_BOUND, targets / _DEFAULT_TARGET]).T

    def active_set(self, observations: Floats32) -> ActiveSet:
        fields = self._kit.fields(observations)
        return self._adviser.active_set(np.expm1(fields["log_snr"], order="C"), fields)

    def __call__(self, observations: Floats32, known: ActiveSet | None = None) -> tuple[Graph, ActionChoices]:
        """`known` is their `active_set`, if the caller has it."""
        fields = self._kit.fields(observations)
        snr, all_awake = np.expm1(fields["log_snr"], order="C"), 1 - fields["mode"][..., :1]
        active_set = known or self._adviser.active_set(snr, fields)
        rule = self._adviser(snr, fields, active_set)
        all_advice = np.eye(CHOICES, dtype=np.float32)[rule.mode] * np.float32(self._has_rule)
        signal = snr * self._antennas.astype(np.float32)[:, None]
        groups = np.concatenate([all_awake, fields["mode"][..., 2:], all_advice[..., 3:], np.ones_like(all_awake)], 2)
        totals = signal.swapaxes(1, 2) @ groups  # (n, U, groups)
        all_shares = signal / (totals[:, None, :, 0] + signal * fields["mode"][..., :1] + 1e-6)
        all_reach = np.log1p(all_shares @ np.ones((snr.shape[2], 1), np.float32))
        listed = np.broadcast_to(np.arange(snr.shape[1]), snr.shape[:2])
        if self._listed < snr.shape[1]:
            importance = 20 * active_set.members + 10 * all_awake[..., 0] + all_reach[..., 0]
            listed = np.argsort(-importance, axis=1)[:, : self._listed]
        by_station = (
            fields["log_snr"],
            fields["mode"],
            fields["waking"][..., None],
            *active_set,
            all_advice,
            all_shares,
        )
        log_snr, mode, waking, members, worth, advice, shares, reach, margins = (
            each[np.arange(len(listed))[:, None], listed] for each in (*by_station, all_reach, rule.margins)
        )
        margins /= self._unit_w
        stations = [
            mode, waking, advice, members[..., None], np.tanh(worth[..., None] * np.array([2, 0.3], np.float32)),
            np.tanh(3 * margins), np.tanh(0.5 * margins), np.sign(margins),
            reach, np.log(self._antennas / 4)[listed, None], self._sizes,
        ]  # fmt: skip
        due = fields["due"][..., self._entries] * self._demands[:, None]
        users = [
            np.log1p(due), due > 0, fields["age"][..., None], np.log1p(totals) / 3, rule.rates / 2,
            np.tanh(due[..., [0, 1, -1]] - rule.rates[..., :1]),
            np.log(self._demands / _DEFAULT_DEMAND * 8)[:, None], self._sizes,
        ]  # fmt: skip
        if rule.power is not None:
            crowd = (fields.get(name, np.ones(1))[..., None] for name in ("present", "activity"))
            users += [rule.power[..., None], self._needs, *crowd]
        strengths = log_snr / np.float32(len(self._demands) ** 0.5 * 2)
        graph = Graph(_join(stations, listed.shape), _join(users, due.shape[:2]), shares, strengths, 1 - mode[..., :1])
        now = Situation(listed, mode, waking, members, advice, rule.mode, rule.power, due[..., -1] > 0)
        return graph, self._allowed(now)


def _join(parts: list[Any], shape: tuple[int, ...]) -> Floats32:
    return np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=2, dtype=np.float32)
