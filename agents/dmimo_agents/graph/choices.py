"""What a graph network chooses between. Each part of an action has four choices, and a prior on them."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dmimo_agents.graph.advice import LOOK_AHEAD, NO_RULE, QUEUE_AWARE
from dmimo_gym import Toolkit
from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.envs import action_space
from dmimo_gym.scenario import Task

CHOICES = 4
_PREFERRED = {LOOK_AHEAD: 2.5, QUEUE_AWARE: 1.5, NO_RULE: 0.0}  # The logit of the rule's own choice.
# The logits that the network adds to: against starting or ending a deep sleep without the rule, and for a link.
_DEEP_CHANGE, _LINKED, _MEANINGLESS = -5.0, 5.0, -1e4
# By the station's mode. A sleeping station has one way to wake.
_MEANINGFUL = np.array([[1, 0, 1, 0], [1, 1, 1, 0], [1, 1, 1, 1]], np.float32)
_CHANGES_DEEP_SLEEP = np.array([[0, 1, 1, 1], [1, 0, 0, 0], [1, 0, 0, 0]], np.float32)
_POWER_FACTORS, _USUAL_POWER, _AS_ADVISED = np.array([0.0, 0.6, 1.0, 1.6]), 0.5, 2


class Menu(NamedTuple):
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
    cover: Bools  # (n, M)
    advice: Floats32  # (n, M, 4)
    all_advice: Ints  # (n, K)
    power: Floats | None  # (n, U) as advised
    has_data: Bools  # (n, U)


class MenuMaker:
    def __init__(self, task: Task, heads: tuple[str, ...], rule: str) -> None:
        self._kit, self._heads, control = Toolkit(task), heads, task.cell_free.control
        self._preferred = _PREFERRED[rule]
        self._must_wake_cover = rule == LOOK_AHEAD
        self._stations, self._users = len(task.scenario.station_antennas), len(task.scenario.load_kbps)
        self._first_power = self._stations * ("mode" in control)
        self._first_link = self._first_power + self._users * ("power" in control)
        self._links = np.array([-1 if isinstance(action_space(task), spaces.Box) else 0, 1, 1, 1])
        modes = np.arange(CHOICES)[:, None].repeat(self._stations, axis=1)
        self._modes = self._kit.action(mode=modes)[:, 0] if "mode" in heads else None

    def __call__(self, now: Situation) -> Menu:
        makers = {"mode": self._mode_choices, "power": self._power_choices, "cluster": self._link_choices}
        priors, entries, columns = zip(*(makers[head](now) for head in self._heads), strict=True)
        rows = len(now.listed)
        usual = (
            self._kit.action(mode=now.all_advice) if "mode" in self._heads else np.tile(self._kit.action(), (rows, 1))
        )
        return Menu(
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
        # Or a short-sighted gradient leaves the cover asleep, and the late data that follow teach nothing.
        meaningful[..., 0] *= ~now.cover | ((now.mode[..., 0] > 0) & (not self._must_wake_cover))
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
