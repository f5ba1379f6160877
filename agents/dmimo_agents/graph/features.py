"""The graph that the network sees. It comes from the observation and the scenario's constants, in any order.

A change here changes what stored weights mean, so it needs a new format version.
"""

from typing import Any, NamedTuple

import numpy as np

from dmimo_agents.graph.training_range import spare_spacing_m
from dmimo_baselines.cell_free import CheapestCovers, Cover, plan_two_frames, prices_for
from dmimo_gym import Toolkit
from dmimo_gym.arrays import Floats32
from dmimo_gym.envs import deadlines
from dmimo_gym.scenario import Task, derived
from dmimo_gym.toolkit.kernels import Mode, rate_model

STATION_FEATURES, USER_FEATURES = 23, 25
_DEFAULT_DEMAND = 4.62  # The default scenario's total load, in nats/s/Hz.
# Where stations are sparse, bad layouts use up most of the target, so the cover must be larger in all others.
_SPARE_SPACINGS_M, _MARGINS, _MARGIN_WITH_GAINS = (-15.0, 4.0, 26.0, 40.0), (3.0, 1.6, 0.9, 0.7), 1.3
# However dense they are, a cover that is too small for the total load falls behind in every layout.
_TOTAL_LOADS_KBPS, _LEAST_MARGINS = (80_000, 128_000, 256_000, 384_000), (0.7, 0.9, 1.2, 1.4)
_DEADLINES = 5
# The logits that the network adds to: of the rule's own action, and against starting or ending a deep sleep without it.
_PREFERRED, _DEEP_CHANGE, _MEANINGLESS = 1.5, -5.0, -1e4
# By the station's mode. A sleeping station has one way to wake.
_MEANINGFUL = np.array([[1, 0, 1, 0], [1, 1, 1, 0], [1, 1, 1, 1]], np.float32)
_CHANGES_DEEP_SLEEP = np.array([[0, 1, 1, 1], [1, 0, 0, 0], [1, 0, 0, 0]], np.float32)


class Graph(NamedTuple):
    """Arrays of NumPy or torch, with the batch first."""

    stations: Any  # (n, K, STATION_FEATURES)
    users: Any  # (n, U, USER_FEATURES)
    # (n, K, U) twice: a station's share of a user's signal among the stations that are out of deep sleep, or would be
    # with it; and a link's strength.
    shares: Any
    strengths: Any
    awake: Any  # (n, K, 1) out of deep sleep
    prior: Any  # (n, K, 4) logits


class GraphMaker:
    def __init__(self, task: Task) -> None:
        scenario = task.cell_free
        self._kit, self._model, self._prices = Toolkit(task), rate_model(scenario), prices_for(scenario, 1.0)
        self._demands = (1 / derived.loads_per_nat(scenario)).astype(np.float32)
        cover_margin = float(np.interp(spare_spacing_m(scenario), _SPARE_SPACINGS_M, _MARGINS))
        cover_margin = cover_margin if scenario.gain_db is None else _MARGIN_WITH_GAINS
        cover_margin = max(cover_margin, float(np.interp(sum(scenario.load_kbps), _TOTAL_LOADS_KBPS, _LEAST_MARGINS)))
        self._covers = CheapestCovers(scenario, cover_margin)
        self._entries = np.linspace(0, deadlines(scenario).shape[1] - 1, _DEADLINES).round().astype(np.int64)
        self._unit_w = derived.full_load_w(scenario)
        counts = len(scenario.station_antennas) / 16, len(scenario.load_kbps) / 8, self._demands.sum() / _DEFAULT_DEMAND
        self._sizes = np.log([*counts, cover_margin], dtype=np.float32)

    def cover(self, observations: Floats32) -> Cover:
        return self._covers(np.expm1(self._kit.fields(observations)["log_snr"], order="C"))

    def __call__(self, observations: Floats32, known: Cover | None = None) -> Graph:
        """`known` is their `cover`, if the caller has it."""
        fields = self._kit.fields(observations)
        log_snr, mode, waking = fields["log_snr"], fields["mode"], fields["waking"][..., None]
        snr, awake = np.expm1(log_snr, order="C"), 1 - mode[..., :1]
        cover, worth = known or self._covers(snr)
        # The rule also plans with the stations that the network has kept in light sleep, but would not keep them
        # itself.
        rule = plan_two_frames(
            self._model, self._prices, snr, mode, fields["due"], cover | (mode[..., 1] > 0), explain=True
        )
        advice = np.where(~cover & (rule.actions == Mode.LIGHT_SLEEP), 0, rule.actions)
        advice = np.eye(len(Mode), dtype=np.float32)[np.where((awake[..., 0] == 0) & cover, Mode.READY, advice)]
        signal = snr * self._model.antennas.astype(np.float32)[:, None]
        groups = np.concatenate([awake, mode[..., 2:], advice[..., 3:], np.ones_like(awake)], axis=2)
        totals = signal.swapaxes(1, 2) @ groups  # (n, U, groups)
        shares = signal / (totals[:, None, :, 0] + signal * mode[..., :1] + 1e-6)
        margins = rule.margins / self._unit_w
        stations = [
            mode, waking, advice, cover[..., None], np.tanh(worth[..., None] * np.array([2, 0.3], np.float32)),
            np.tanh(3 * margins), np.tanh(0.5 * margins), np.sign(margins),
            np.log1p(shares @ np.ones((snr.shape[2], 1), np.float32)),
            np.log(self._model.antennas / 4)[:, None], self._sizes,
        ]  # fmt: skip
        due = fields["due"][..., self._entries] * self._demands[:, None]
        users = [
            np.log1p(due), due > 0, fields["age"][..., None], np.log1p(totals) / 3, rule.rates / 2,
            np.tanh(due[..., [0, 1, -1]] - rule.rates[..., :1]),
            np.log(self._demands / _DEFAULT_DEMAND * 8)[:, None], self._sizes,
        ]  # fmt: skip
        prior = _PREFERRED * advice + _DEEP_CHANGE * (mode @ _CHANGES_DEEP_SLEEP) * (1 - advice)
        # A station that is waking ignores its action.
        meaningful = np.where(
            waking > 0, _MEANINGFUL[0] * _CHANGES_DEEP_SLEEP[0], np.maximum(mode @ _MEANINGFUL, advice)
        )
        # Or a short-sighted gradient puts the cover to sleep, and the late data that follow teach nothing.
        meaningful[..., 0] *= ~cover | (awake[..., 0] == 0)
        strengths = log_snr / np.float32(len(self._demands) ** 0.5 * 2)
        return Graph(
            _join(stations, mode.shape[:2]),
            _join(users, due.shape[:2]),
            shares,
            strengths,
            awake,
            prior + _MEANINGLESS * (1 - meaningful),
        )


def _join(parts: list[Any], shape: tuple[int, ...]) -> Floats32:
    return np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=2, dtype=np.float32)
