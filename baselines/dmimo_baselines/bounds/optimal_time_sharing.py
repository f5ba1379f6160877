"""The optimal time-sharing scheme of Section VI: IBS-TS with an exhaustive search for each subset (Eq. 13)."""

from typing import Any, NamedTuple

import numpy as np

from dmimo_baselines.bounds.enumeration import best_rates, subsets_up_to
from dmimo_baselines.paper.common.design import design_scenario
from dmimo_baselines.paper.common.single_user import calibrate_one_user
from dmimo_baselines.paper.ibs_ts import share_time
from dmimo_gym import Scenario
from dmimo_gym.arrays import Floats
from dmimo_gym.evaluation import interfering_areas_m2, radiated_powers, require_path_loss
from dmimo_gym.scenario import SINGLE_USER, Task, task_of
from dmimo_gym.scenario.derived import qos_exponents
from dmimo_gym.toolkit.sampling import sample_frames

NAME = "Optimal-TS"
MAX_STATIONS = 12
_RANGE_FRAMES = 30_000


class TimeSharingOptimum(NamedTuple):
    usage: float
    interfering_range_m2: float | None


def optimal_time_sharing(env: Any, *, interference: bool = False) -> TimeSharingOptimum:
    """The least usage of any single-user scheme that meets the paper's constraint without seeing the queue.

    It may share a frame between subsets that are not nested, which no action can, so it is a figure
    computed on a sample of channels, not a policy.
    """
    scenario = design_scenario(task_of(env).require_paper(NAME), 1.0)
    stations = len(scenario.stations)
    if len(scenario.users) > 1:
        raise ValueError(f"{NAME} is for one user, and this environment has {len(scenario.users)}.")
    if stations > MAX_STATIONS:
        raise ValueError(f"{NAME} tries every subset, so it takes at most {MAX_STATIONS} stations, not {stations}.")
    if interference:
        require_path_loss(scenario)
    rates, (exponent,) = best_rates(scenario, stations), qos_exponents(scenario)
    log_multiplier = calibrate_one_user(NAME, scenario, rates, lambda x: share_time(rates, exponent, x)[1])[None]
    duty, _ = share_time(rates, exponent, log_multiplier)
    area = _range_while_busy_m2(scenario, log_multiplier) * float(duty[:, 0].mean()) if interference else None
    return TimeSharingOptimum(float(duty.sum(axis=1).mean()), area)


def _range_while_busy_m2(scenario: Scenario, log_multiplier: Floats) -> float:
    stations, generator = len(scenario.stations), np.random.default_rng(0)
    subsets, area, busy = subsets_up_to(stations, stations), 0.0, 0.0
    starts = np.flatnonzero(np.diff(subsets.size, prepend=0))
    for sampled in sample_frames(Task(SINGLE_USER, scenario.replace(ranking="none")), _RANGE_FRAMES):
        rates, _ = sampled.subset_rates(subsets)
        duty, _ = share_time(np.maximum.reduceat(rates, starts, axis=1), qos_exponents(scenario)[0], log_multiplier)
        lengths = -np.diff(duty, axis=1, append=0.0)  # Of the slot with 1, 2, ... stations.
        frame, index = np.nonzero(lengths)
        best = np.where(subsets.size == index[:, None] + 1, rates[frame, :, 0], -1.0).argmax(axis=1)
        alone = np.ones((len(frame), 1))
        powers = radiated_powers(scenario, sampled.channels()[frame], subsets.members[best], alone[:, 0] < 0, alone)
        area += float(lengths[frame, index] @ interfering_areas_m2(scenario, powers, generator))
        busy += lengths.sum()
    return float(area / busy)
