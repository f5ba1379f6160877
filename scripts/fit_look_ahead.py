"""Fits LookAhead's constants with CMA-ES, on layouts that neither its own trials nor evaluation use.

    python scripts/fit_look_ahead.py mode+power --start mode --generations 40

It minimises watts x (1 + weight x lateness), where the lateness is 1 at the target. Each class of users has its own
lateness and weight in each period of the day. `make constants` runs all fits.
"""

import collections
import copy
import json
from typing import Any, NamedTuple

import click
import cma
import joblib
import numpy as np

from dmimo_baselines.cell_free.look_ahead.constants import (
    CITY_VARIANT,
    FITTED,
    FITTED_EVERYWHERE,
    Constants,
    stored_fits,
)
from dmimo_baselines.cell_free.look_ahead.policy import Rule
from dmimo_baselines.cell_free.tuning import parts_of_the_day
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.cell_free.tasks import CELL_FREE, CITY
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import Task, make_task, task_of
from dmimo_gym.evaluation.copies import judged_counts, late_counts, native_copies

_POWERS: dict[str, Any] = {"control": ("mode", "power")}
_TASKS = {
    "mode": make_task(CELL_FREE),
    "mode+power": make_task(CELL_FREE, **_POWERS),
    "mode+micro_sleep": make_task(CELL_FREE, micro_sleep=True),
    "mode+power+micro_sleep": make_task(CELL_FREE, micro_sleep=True, **_POWERS),
    CITY_VARIANT: make_task(CITY),
}
_CITY_START = {"long_frames": 0.7, "power_slope": 0.25}  # Their defaults switch them off, and have no logarithm.
_POPULATION = 16
# The unmeasured and the measured frames of a run. In the city, all runs of a generation go on from one warm network.
_FRAMES, _CITY_FRAMES, _CITY_WARM_UP, _GENERATIONS_A_CITY = (10, 90), (40, 260), 1000, 8
_QUIET_COPIES = 2.5  # Times as many, since there are few users then.
_SMALL_STEPS = ("trust", "carried_now", "level", "airtime", "hope_power")  # These matter far more than prices do.
_WEIGHT_STEP, _LEAST_WEIGHT = 0.15, 0.001


class _Start(NamedTuple):
    envs: Any
    observations: Floats32


def _advance(start: _Start, constants: Constants, unmeasured: int, frames: int) -> tuple[_Start, Floats]:
    """Where it ends, and the mean watts followed by each class's lateness."""
    envs, observations = copy.deepcopy(start)
    rule, scenario = Rule(envs, constants), task_of(envs).scenario
    watts, totals = 0.0, collections.defaultdict[str, Any](float)
    for frame in range(unmeasured + frames):
        observations, _, _, _, info = envs.step(rule.predict(observations)[0])
        if frame >= unmeasured:
            watts += info["power_w"].mean() / frames
            for name, each in late_counts(envs, info).items():
                totals[name] += np.bincount(scenario.user_classes, each.sum(axis=0))
    shares = [late / np.maximum(whole, 1) for late, whole in judged_counts(totals)]
    return _Start(envs, observations), np.append(watts, np.max(shares, axis=0) / scenario.class_targets)


def _reset(task: Task, copies: int, seed: int) -> _Start:
    envs = native_copies(task, copies)
    return _Start(envs, envs.reset(seed=seed)[0])


def _score(starts: list[_Start], constants: Constants, frames: tuple[int, int]) -> Floats:
    return np.array([_advance(start, constants, *frames)[1] for start in starts])


@click.command(help=__doc__)
@click.argument("variant", type=click.Choice(list(_TASKS)))
@click.option("--start", type=click.Choice(list(_TASKS)), help="Go on from this variant's constants.")
@click.option("--generations", default=60, show_default=True)
@click.option("--step", default=0.3, show_default=True, help="The first deviation of the constants' logarithms.")
@click.option("--weight", default=0.07, show_default=True, help="Of the lateness.")
@click.option("--aim", type=float, help="Move each weight until its lateness is about this.")
@click.option("--copies", default=256, show_default=True, help="The layouts of one run.")
@click.option("--seed", default=0, show_default=True, help="That of the first generation's layouts.")
@click.option("--workers", default=-1, help="By default, one for each core.")
def fit(variant: str, start: str | None, generations: int, copies: int, seed: int, workers: int, **search: Any) -> None:
    is_city = variant == CITY_VARIANT
    mean = Constants(**(_CITY_START if is_city else {}) | (stored_fits()[start] if start else {}))
    names = [name for name in Constants._fields if name != "active_set_margin"] if is_city else list(FITTED_EVERYWHERE)
    scales = [0.3 if name in _SMALL_STEPS else 1.0 for name in names]
    settings = {"popsize": _POPULATION, "seed": 1, "verbose": -9, "CMA_stds": scales}
    strategy = cma.CMAEvolutionStrategy(np.log([getattr(mean, name) for name in names]), search["step"], settings)

    def constants(logarithms: Floats) -> Constants:
        return mean._replace(
            **{name: float(f"{np.exp(each):.3g}") for name, each in zip(names, logarithms, strict=True)}
        )

    shares, tasks = zip(*parts_of_the_day(_TASKS[variant]), strict=True)
    sizes, frames = ([int(_QUIET_COPIES * copies), copies], _CITY_FRAMES) if is_city else ([copies], _FRAMES)
    weights, means, starts = search["weight"], [], list[_Start]()
    with joblib.Parallel(workers) as parallel:
        for generation in range(generations):
            is_new = not is_city or generation % _GENERATIONS_A_CITY == 0
            if is_new:
                first = first_seed(Purpose.CALIBRATION, seed + generation)
                starts = [_reset(task, size, first) for task, size in zip(tasks, sizes, strict=True)]
            if is_city:
                steps = _CITY_WARM_UP if is_new else sum(frames)
                starts = [run[0] for run in parallel(joblib.delayed(_advance)(each, mean, steps, 1) for each in starts)]
            points = strategy.ask()
            scores = np.array(parallel(joblib.delayed(_score)(starts, constants(each), frames) for each in points))
            watts, lateness = scores[:, :, 0] @ shares, scores[:, :, 1:]
            strategy.tell(points, (watts * (1 + np.sum(weights * lateness, axis=(1, 2)))).tolist())
            means.append(strategy.result.xfavorite.copy())
            mean, usual = constants(means[-1]), np.median(lateness, axis=0)
            if search["aim"]:
                change = np.exp(_WEIGHT_STEP * np.minimum(usual / search["aim"] - 1, 2))
                weights = np.maximum(weights * change, _LEAST_WEIGHT)
            click.echo(f"{generation + 1}: {np.median(watts):.2f} W, at {usual.round(2).tolist()} of the target")
    # Each generation meets other layouts, so the mean of the last ones is better than the very last.
    result = constants(np.mean(means[-max(generations // 4, 1) :], axis=0))
    stored = stored_fits() | {variant: {name: getattr(result, name) for name in names}}
    FITTED.write_text(json.dumps(stored, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    fit()
