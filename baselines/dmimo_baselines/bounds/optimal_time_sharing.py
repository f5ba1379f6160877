"""The optimal time-sharing scheme of Section VI: IBS-TS with an exhaustive search for each subset (Eq. 13)."""

from typing import Any, NamedTuple

import numpy as np

from dmimo_baselines.paper.scheme import design_scenario
from dmimo_baselines.paper.single_user import calibrate_one_user, share_time
from dmimo_baselines.paper.subsets import best_rates, subsets_up_to
from dmimo_gym.arrays import Floats
from dmimo_gym.core.task import Task, task_of
from dmimo_gym.paper.interference import interfering_areas_m2, radiated_powers, require_path_loss
from dmimo_gym.paper.sampling import sample_frames
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.tasks import SINGLE_USER

NAME = "Optimal-TS"
MAX_STATIONS = 12
_RANGE_FRAMES = 30_000


class TimeSharingOptimum(NamedTuple):
    usage: float
    interfering_range_m2: float | None


def optimal_time_sharing(env: Any, *, interference: bool = False) -> TimeSharingOptimum:
    """The least usage of any single-user scheme that meets the paper's constraint without seeing the queue.

    It may share a frame between subsets that are not nested, which no action can. So it is a figure, not a policy.

    Args:
        env: an environment with one user and at most 12 stations.
        interference: also compute the interfering range.

    Returns:
        A named tuple of `usage` and `interfering_range_m2`.
    """
    scenario = design_scenario(task_of(env).require(Scenario, NAME), 1.0)
    stations = scenario.station_count
    if scenario.user_count > 1:
        raise ValueError(f"{NAME} is for one user, and this environment has {scenario.user_count}.")
    if stations > MAX_STATIONS:
        raise ValueError(f"{NAME} tries every subset, so it takes at most {MAX_STATIONS} stations, not {stations}.")
    if interference:
        require_path_loss(scenario)
    rates, (exponent,) = best_rates(scenario, stations), scenario.qos_exponents
    log_multiplier = calibrate_one_user(NAME, scenario, rates, lambda x: share_time(rates, exponent, x)[1])[None]
    duty, _ = share_time(rates, exponent, log_multiplier)
    area = _range_while_busy_m2(scenario, log_multiplier) * float(duty[:, 0].mean()) if interference else None
    return TimeSharingOptimum(float(duty.sum(axis=1).mean()), area)


def _range_while_busy_m2(scenario: Scenario, log_multiplier: Floats) -> float:
    stations, generator = scenario.station_count, np.random.default_rng(0)
    subsets, area, busy = subsets_up_to(stations, stations), 0.0, 0.0
    starts = np.flatnonzero(np.diff(subsets.size, prepend=0))
    for sampled in sample_frames(Task(SINGLE_USER, scenario.replace(ranking="none")), _RANGE_FRAMES):
        rates, _ = sampled.subset_rates(subsets)
        duty, _ = share_time(np.maximum.reduceat(rates, starts, axis=1), scenario.qos_exponents[0], log_multiplier)
        lengths = -np.diff(duty, axis=1, append=0.0)  # Of the slot with 1, 2, ... stations.
        frame, index = np.nonzero(lengths)
        best = np.where(subsets.size == index[:, None] + 1, rates[frame, :, 0], -1.0).argmax(axis=1)
        alone = np.ones((len(frame), 1))
        powers = radiated_powers(scenario, sampled.channels()[frame], subsets.members[best], alone[:, 0] < 0, alone)
        area += float(lengths[frame, index] @ interfering_areas_m2(scenario, powers, generator))
        busy += lengths.sum()
    return float(area / busy)
