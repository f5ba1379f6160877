"""What the commands offer for each family of environments."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmimo_baselines import (
    IBSTS,
    OGBSPT,
    PBSBDPT,
    PBSTDMAPT,
    AlwaysOn,
    FixedCardinality,
    HybridBDTDMA,
    LookAhead,
    NearestStation,
    PartialFrameTDMA,
    QueueAware,
    SilentPBSBDPT,
    SwitchOff,
    tightened,
)
from dmimo_baselines.paper.common.scheme import PaperScheme
from dmimo_gym.scenario import CELL_FREE_FAMILY, MULTI_USER, PAPER_FAMILY, SINGLE_USER, Task, derived

FLOOR, OPTIMAL, TIGHTENED = "Floor", "Optimal-TS", " (tightened)"
_ONE_USER_FRAMES, _SEVERAL_USERS_FRAMES, _MOST_FRAMES = 5_000_000, 2_500_000, 100_000_000
_TYPICAL_RUN_FRAMES, _RUNS_AT_TARGET = 8, 8
_CELL_FREE_FRAMES = 1_000_000  # For the default's target and users: 4000 layouts.
_DAY_FACTOR = 2  # The quiet hours have few users, and a verdict of their own.


class Offer(NamedTuple):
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


def _paper(task: Task) -> Offer:
    scenario = task.paper
    published = (PBSBDPT, PBSTDMAPT) if task.multi_user else (IBSTS, OGBSPT, FixedCardinality)
    baselines: dict[str, Callable[[Any], Any]] = {}
    for schemes in (published, (SilentPBSBDPT, PartialFrameTDMA) if task.multi_user else ()):
        baselines |= {scheme.name: scheme for scheme in schemes}
        baselines |= {scheme.name + TIGHTENED: partial(tightened, scheme) for scheme in schemes}
    baselines |= ({HybridBDTDMA.name: HybridBDTDMA} if task.multi_user else {}) | {QueueAware.name: QueueAware}
    run = max(derived.channel_memory_frames(scenario), _TYPICAL_RUN_FRAMES)
    needed = min(_RUNS_AT_TARGET * run / min(scenario.violation_prob), _MOST_FRAMES)
    least = _ONE_USER_FRAMES if len(scenario.users) == 1 else _SEVERAL_USERS_FRAMES
    return Offer(
        baselines,
        # The schemes appear twice where their assumptions do not hold.
        usual=[name for name in baselines if not name.endswith(TIGHTENED) or derived.has_memory(scenario)],
        plain=published[0].name,
        baseline_task=Task(MULTI_USER if task.multi_user else SINGLE_USER, scenario),
        frames=int(max(least, np.ceil(needed / 1e6) * 1e6)),
        schemes={scheme.name: scheme for scheme in published},
        bounds=(FLOOR,),
        other_figures=() if task.multi_user else (OPTIMAL,),
        has_range=derived.has_path_loss(scenario),
    )


def _cell_free(task: Task) -> Offer:
    scenario = task.cell_free
    baselines: dict[str, Any] = {
        each.name: each for each in (AlwaysOn, SwitchOff, NearestStation, QueueAware, LookAhead)
    }
    fewest_pooled = np.bincount(derived.interchangeable_users(scenario)).min()
    scale = (
        1e-3 / min(scenario.violation_prob) * (max(4 / fewest_pooled, 1) if derived.has_new_layouts(scenario) else 1)
    )
    frames = int(np.clip(np.ceil(scale), 1, _MOST_FRAMES / _CELL_FREE_FRAMES) * _CELL_FREE_FRAMES)
    frames *= _DAY_FACTOR if derived.spans_the_day(scenario) else 1
    usual = [name for name, each in baselines.items() if each._refusal(scenario) is None]
    plain = NearestStation.name if NearestStation.name in usual else AlwaysOn.name
    return Offer(baselines, usual, plain, task, frames, schemes={})


_OFFERS = {PAPER_FAMILY: _paper, CELL_FREE_FAMILY: _cell_free}


def offer_for(task: Task) -> Offer:
    return _OFFERS[task.family](task)
