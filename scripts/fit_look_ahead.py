"""Fits LookAhead's constants with CMA-ES, on layouts that neither its own trials nor evaluation use.

    python scripts/fit_look_ahead.py mode+power --start mode --generations 40

It minimises watts x (1 + weight x lateness), where the lateness is 1 at the target. `make constants` runs all fits.
"""

import json
from typing import Any

import click
import cma
import joblib
import numpy as np

from dmimo_baselines.cell_free.look_ahead.constants import FITTED, Constants, fitted
from dmimo_baselines.cell_free.look_ahead.rule import Rule
from dmimo_gym.envs import late_data, native_copies
from dmimo_gym.scenario import CELL_FREE, Task, make_task
from dmimo_gym.seeding import Purpose, first_seed

_POWERS: dict[str, Any] = {"control": ("mode", "power")}
_TASKS = {
    "mode": make_task(CELL_FREE),
    "mode+power": make_task(CELL_FREE, **_POWERS),
    "mode+micro_sleep": make_task(CELL_FREE, micro_sleep=True),
    "mode+power+micro_sleep": make_task(CELL_FREE, micro_sleep=True, **_POWERS),
}
_WARM_UP, _FRAMES, _POPULATION = 10, 90, 16


def _run(task: Task, constants: Constants, copies: int, seed: int) -> tuple[float, float]:
    """The mean watts and the lateness."""
    envs = native_copies(task, copies)
    rule, observations, totals = Rule(envs, constants), envs.reset(seed=seed)[0], np.zeros(3)
    targets = np.array(task.scenario.violation_prob)
    for frame in range(_WARM_UP + _FRAMES):
        observations, _, _, _, info = envs.step(rule.predict(observations)[0])
        if frame >= _WARM_UP:
            totals += [info["power_w"].mean(), np.mean(info["violation"] / targets), np.mean(late_data(envs) / targets)]
    return totals[0] / _FRAMES, totals[1:].max() / _FRAMES


@click.command(help=__doc__)
@click.argument("variant", type=click.Choice(list(_TASKS)))
@click.option("--start", type=click.Choice(list(_TASKS)), help="Go on from this variant's constants.")
@click.option("--generations", default=60, show_default=True)
@click.option("--step", default=0.3, show_default=True, help="The first deviation of the constants' logarithms.")
@click.option("--weight", default=0.07, show_default=True, help="Of the lateness.")
@click.option("--copies", default=256, show_default=True, help="The layouts of one run.")
@click.option("--workers", default=-1, help="By default, one for each core.")
def fit(
    variant: str, start: str | None, generations: int, step: float, weight: float, copies: int, workers: int
) -> None:
    first = Constants() if start is None else fitted(start)
    # Shares of a rate matter far more than prices do, so they take smaller steps.
    scales = [0.3 if name in ("trust", "carried_now", "level", "airtime") else 1.0 for name in Constants._fields]
    search = cma.CMAEvolutionStrategy(
        np.log(first), step, {"popsize": _POPULATION, "seed": 1, "verbose": -9, "CMA_stds": scales}
    )
    means = []
    with joblib.Parallel(workers) as parallel:
        for generation in range(generations):
            points, seed = search.ask(), first_seed(Purpose.CALIBRATION, generation)
            runs = (joblib.delayed(_run)(_TASKS[variant], _constants(each), copies, seed) for each in points)
            watts, lateness = np.array(parallel(runs)).T
            search.tell(points, (watts * (1 + weight * lateness)).tolist())
            means.append(search.result.xfavorite.copy())
            click.echo(f"{generation + 1}: {np.median(watts):.2f} W, at {np.median(lateness):.2f} of the target")
    # Each generation meets other layouts, so the mean of the last ones is better than the very last.
    result = _constants(np.mean(means[-max(generations // 4, 1) :], axis=0))
    stored = json.loads(FITTED.read_text(encoding="utf-8")) | {variant: result._asdict()}
    FITTED.write_text(json.dumps(stored, indent=2) + "\n", encoding="utf-8")


def _constants(logarithms: Any) -> Constants:
    return Constants._make(float(f"{value:.3g}") for value in np.exp(logarithms))


if __name__ == "__main__":
    fit()
