"""The graph that the network sees. It comes from the observation and the scenario's constants, in any order.

A change here changes what stored weights mean, so it needs a new format version.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmimo_agents.graph.advice import LOOK_AHEAD, NO_RULE, QUEUE_AWARE, Basis, adviser_for
from dmimo_agents.graph.choices import CHOICES, Menu, MenuMaker, Situation
from dmimo_baselines.cell_free import Cover
from dmimo_gym import Toolkit
from dmimo_gym.arrays import Floats32
from dmimo_gym.envs import deadlines
from dmimo_gym.scenario import Task, derived

STATION_FEATURES, USER_FEATURES, MORE_USER_FEATURES = 23, 25, 5
_DEFAULT_DEMAND, _DEFAULT_BOUND, _DEFAULT_TARGET = 4.62, 4, 1e-3  # The total load is in nats/s/Hz.
_DEADLINES = 5
_FEWEST_LISTED, _LISTED_A_USER = 6, 0.6


class Graph(NamedTuple):
    """Arrays of NumPy or torch, with the batch first. M stations are listed."""

    stations: Any  # (n, M, features)
    users: Any  # (n, U, features)
    # (n, M, U) twice: a station's share of a user's signal among the stations that are out of deep sleep, or would be
    # with it; and a link's strength.
    shares: Any
    strengths: Any
    awake: Any  # (n, M, 1) out of deep sleep


class GraphMaker:
    """On QueueAware it decides the modes, and otherwise all of `control` that it has `learned`.

    Most stations just stay in deep sleep. So on LookAhead it lists only those that matter, and the rest do as advised.
    """

    def __init__(self, task: Task, basis: Basis, learned: tuple[str, ...] | None = None) -> None:
        scenario, stations, users = task.cell_free, len(task.scenario.station_antennas), len(task.scenario.load_kbps)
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
        self._kit, self._adviser = Toolkit(task), adviser_for(decided.cell_free, basis)
        self._menu = MenuMaker(task, self.heads, basis.rule)
        wanted = max(_FEWEST_LISTED, math.ceil(_LISTED_A_USER * users))
        self._listed = min(wanted, stations) if basis.rule == LOOK_AHEAD and "mode" in self.heads else stations
        self._demands = (1 / derived.loads_per_nat(scenario)).astype(np.float32)
        self._entries = np.linspace(0, deadlines(scenario).shape[1] - 1, _DEADLINES).round().astype(np.int64)
        self._unit_w, self._antennas = derived.full_load_w(scenario), np.array(scenario.station_antennas, np.float64)
        counts = stations / 16, users / 8, self._demands.sum() / _DEFAULT_DEMAND
        self._sizes = np.log([*counts, self._adviser.cover_margin], dtype=np.float32)
        bounds, targets = np.maximum(derived.delay_frames(scenario), 1), np.array(scenario.violation_prob)
        self._needs = np.log10([bounds / _DEFAULT_BOUND, targets / _DEFAULT_TARGET]).T

    def cover(self, observations: Floats32) -> Cover:
        fields = self._kit.fields(observations)
        return self._adviser.cover(np.expm1(fields["log_snr"], order="C"), fields)

    def __call__(self, observations: Floats32, known: Cover | None = None) -> tuple[Graph, Menu]:
        """`known` is their `cover`, if the caller has it."""
        fields = self._kit.fields(observations)
        snr, all_awake = np.expm1(fields["log_snr"], order="C"), 1 - fields["mode"][..., :1]
        cover = known or self._adviser.cover(snr, fields)
        rule = self._adviser(snr, fields, cover)
        all_advice = np.eye(CHOICES, dtype=np.float32)[rule.mode] * np.float32(self._has_rule)
        signal = snr * self._antennas.astype(np.float32)[:, None]
        groups = np.concatenate([all_awake, fields["mode"][..., 2:], all_advice[..., 3:], np.ones_like(all_awake)], 2)
        totals = signal.swapaxes(1, 2) @ groups  # (n, U, groups)
        all_shares = signal / (totals[:, None, :, 0] + signal * fields["mode"][..., :1] + 1e-6)
        all_reach = np.log1p(all_shares @ np.ones((snr.shape[2], 1), np.float32))
        listed = np.broadcast_to(np.arange(snr.shape[1]), snr.shape[:2])
        if self._listed < snr.shape[1]:
            importance = 20 * cover.members + 10 * all_awake[..., 0] + all_reach[..., 0]
            listed = np.argsort(-importance, axis=1)[:, : self._listed]
        by_station = (fields["log_snr"], fields["mode"], fields["waking"][..., None], *cover, all_advice, all_shares)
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
        return graph, self._menu(now)


def _join(parts: list[Any], shape: tuple[int, ...]) -> Floats32:
    return np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=2, dtype=np.float32)
