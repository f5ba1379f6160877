"""The policies and figures that the command knows by name."""

import difflib
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from dmimo_agents.files import has_shipped_agent, shipped_for
from dmimo_baselines import (
    IBSTS,
    OGBSPT,
    PBSBDPT,
    PBSTDMAPT,
    AlwaysOn,
    EqualPower,
    FixedCardinality,
    FractionalPower,
    HybridBDTDMA,
    LookAhead,
    MaxMinFairness,
    MaxSumRate,
    NearestStation,
    PartialFrameTDMA,
    QueueAware,
    SilentPBSBDPT,
    SwitchOff,
    tightened,
)
from dmimo_baselines.baseline import Baseline
from dmimo_baselines.paper.scheme import PaperScheme
from dmimo_cli.tasks import make_env
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.task import PRESETS, Task, make_task
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER

PPO, SHIPPED = "PPO", "Shipped agent"
# Reference learners for the cell-free family, which learn from nothing.
PLAIN_PPO, GRAPH_PPO = "Plain PPO", "Graph PPO"
# The settings of `train`. Graph PPO has a learner of its own, and takes these only where that does not fit.
TRAINED: dict[str, dict[str, Any]] = {PPO: {}, PLAIN_PPO: {"policy": "MlpPolicy"}, GRAPH_PPO: {"rule": "none"}}
_ALIASES = {
    "fixed": FixedCardinality.name,
    "hybrid": HybridBDTDMA.name,
    "partial": PartialFrameTDMA.name,
    "silent": SilentPBSBDPT.name,
    "shipped": SHIPPED,
    "pretrained": SHIPPED,
}
LOWER_BOUND, OPTIMAL, TIGHTENED = "Floor", "Optimal-TS", " (tightened)"
_ONE_USER_FRAMES, _SEVERAL_USERS_FRAMES, _MOST_FRAMES = 5_000_000, 2_500_000, 100_000_000
_TYPICAL_RUN_FRAMES, _RUNS_AT_TARGET = 8, 8
_CELL_FREE_FRAMES = 1_000_000  # For the default's target and users: 4000 layouts.
_FULL_BUFFER_FRAMES = 250_000  # There is no rare event to wait for.
_POWER_RULES = (EqualPower, FractionalPower, MaxMinFairness, MaxSumRate)
_DAY_FACTOR = 2  # The quiet hours have few users, and a verdict of their own.


def whole_frame_schemes(task: Task) -> list[str]:
    return [name for name in policies_for(task).schemes if name != IBSTS.name]


def usual_pair(task: Task) -> tuple[str, str]:
    """What an animation shows by default: a plain rule, and the best that we have."""
    known = policies_for(task)
    return known.plain, SHIPPED if has_shipped_agent(task) else known.usual[-1]


def default_policies(task: Task) -> list[str]:
    """The rows of a comparison."""
    known = policies_for(task)
    return [*known.usual, *([SHIPPED] if has_shipped_agent(task) else []), *known.bounds]


def is_trained(entry: object) -> TypeGuard[str]:
    return isinstance(entry, str) and entry in TRAINED


def reference_learners(task: Task) -> list[str]:
    """In the paper's family, the PPO row is one already."""
    return [PLAIN_PPO, GRAPH_PPO] if task.is_cell_free else []


def _names(task: Task) -> list[str]:
    known = policies_for(task)
    return [*known.baselines, PPO, *reference_learners(task), SHIPPED, *known.bounds, *known.other_figures]


def policy_name(text: str, task: Task) -> str:
    """The name as it is spelt here. Letter case and punctuation do not matter."""
    names = _names(task)
    by_letters = {_letters(name): name for name in names} | {
        alias: name for alias, name in _ALIASES.items() if name in names
    }
    if _letters(text) not in by_letters:
        others = [other for other in map(make_task, PRESETS) if other.is_cell_free != task.is_cell_free]
        for name in (name for other in others for name in _names(other) if _letters(name) == _letters(text)):
            raise ValueError(f"{name} does not apply to {task.env_id}. Its policies are: {', '.join(names)}.")
        nearest = difflib.get_close_matches(_letters(text), by_letters, n=1, cutoff=0.75)
        hint = f" Did you mean {by_letters[nearest[0]]!r}?" if nearest else ""
        raise ValueError(
            f"Unknown policy {text!r} for {task.env_id}.{hint} "
            f"Give a policy factory such as mine.py:make, a run folder, a model file, or one of: {', '.join(names)}."
        )
    return by_letters[_letters(text)]


def is_known(text: object, task: Task) -> bool:
    try:
        return isinstance(text, str) and bool(policy_name(text, task))
    except ValueError:
        return False


def label_of(name: str, task: Task) -> str:
    """As a report shows it. A baseline on another ranking than its own says so."""
    plain = name.removesuffix(TIGHTENED)
    baseline = policies_for(task).baselines.get(plain)
    return (
        name.replace(plain, baseline._name_for(task.scenario))
        if isinstance(baseline, type) and issubclass(baseline, Baseline)
        else name
    )


def published_task(name: str, task: Task) -> Task | None:
    """The task with the baseline's own ranking, if this one's makes it another policy."""
    return task.with_options(ranking=None) if label_of(name, task) != name else None


def baseline_env(task: Task) -> Any:
    """The same world and channels, with the Box action and the observation that baselines need."""
    return make_env(policies_for(task).baseline_task)


def ready_policy(name: str, task: Task) -> tuple[Any, Any]:
    """A baseline or the shipped agent, and the environment to run it on."""
    if name == SHIPPED:
        return shipped_for(task), make_env(task)
    if name not in policies_for(task).baselines:
        raise ValueError(
            f"{name} is not a ready-made policy. Give a baseline, the shipped agent, a run folder or a policy factory."
        )
    env = baseline_env(task)
    return policies_for(task).baselines[name](env), env


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())


class KnownPolicies(NamedTuple):
    """For one task."""

    baselines: dict[str, Callable[[Any], Any]]
    usual: list[str]  # The baselines of a comparison.
    plain: str  # What an animation shows beside the best policy.
    baseline_task: Task  # The same world and channels, with the action and the observation that baselines need.
    frames: int  # Enough for a policy with no violations to be seen to meet the target.
    schemes: dict[str, type[PaperScheme]]
    bounds: tuple[str, ...] = ()  # Those that every comparison has.
    other_figures: tuple[str, ...] = ()
    has_range: bool = False  # Whether the interfering range can be measured.


def _for_the_paper(task: Task) -> KnownPolicies:
    scenario = task.scenario_as(Scenario)
    published = (PBSBDPT, PBSTDMAPT) if task.multi_user else (IBSTS, OGBSPT, FixedCardinality)
    baselines: dict[str, Callable[[Any], Any]] = {}
    for schemes in (published, (SilentPBSBDPT, PartialFrameTDMA) if task.multi_user else ()):
        baselines |= {scheme.name: scheme for scheme in schemes}
        baselines |= {scheme.name + TIGHTENED: partial(tightened, scheme) for scheme in schemes}
    baselines |= ({HybridBDTDMA.name: HybridBDTDMA} if task.multi_user else {}) | {QueueAware.name: QueueAware}
    run = max(scenario.channel_memory_frames, _TYPICAL_RUN_FRAMES)
    needed = min(_RUNS_AT_TARGET * run / min(scenario.violation_prob), _MOST_FRAMES)
    least = _ONE_USER_FRAMES if scenario.user_count == 1 else _SEVERAL_USERS_FRAMES
    return KnownPolicies(
        baselines,
        # The schemes appear twice where their assumptions do not hold.
        usual=[name for name in baselines if not name.endswith(TIGHTENED) or scenario.has_memory],
        plain=published[0].name,
        baseline_task=Task(MULTI_USER if task.multi_user else SINGLE_USER, scenario),
        frames=int(max(least, np.ceil(needed / 1e6) * 1e6)),
        schemes={scheme.name: scheme for scheme in published},
        bounds=(LOWER_BOUND,),
        other_figures=() if task.multi_user else (OPTIMAL,),
        has_range=scenario.has_path_loss,
    )


def _for_cell_free(task: Task) -> KnownPolicies:
    scenario = task.scenario_as(CellFreeScenario)
    if not (scenario.has_target or scenario.has_link_powers or "power" in scenario.control):
        task = task.with_options(control=(*scenario.control, "power"))  # For the power rules. The others leave it at 1.
        scenario = task.scenario_as(CellFreeScenario)
    rules = (AlwaysOn, SwitchOff, NearestStation, QueueAware, LookAhead)
    baselines: dict[str, Any] = {each.name: each for each in (*rules, *_POWER_RULES)}
    fewest_pooled = np.bincount(scenario.user_classes).min()
    scale = 1e-3 / min(scenario.violation_prob) * (max(4 / fewest_pooled, 1) if scenario.has_new_layouts else 1)
    frames = int(np.clip(np.ceil(scale), 1, _MOST_FRAMES / _CELL_FREE_FRAMES) * _CELL_FREE_FRAMES)
    frames *= _DAY_FACTOR if scenario.spans_the_day else 1
    listed: list[Any] = [*rules]
    if not scenario.has_target:
        listed, frames = [*rules, *_POWER_RULES], _FULL_BUFFER_FRAMES
    elif scenario.has_link_powers:
        listed = [FractionalPower, *rules]
    usual = [each.name for each in listed if each._refusal(scenario) is None]
    if EqualPower.name in usual:  # AlwaysOn is then one of the power rules.
        usual.remove(AlwaysOn.name)
    plain = next(name for name in (NearestStation.name, AlwaysOn.name, EqualPower.name) if name in usual)
    return KnownPolicies(baselines, usual, plain, task, frames, schemes={})


def policies_for(task: Task) -> KnownPolicies:
    return _for_cell_free(task) if task.is_cell_free else _for_the_paper(task)
