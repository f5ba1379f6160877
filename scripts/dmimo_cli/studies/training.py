"""A training that keeps its run folder up to date, so that it can be stopped at any time and resumed."""

import contextlib
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dmimo_agents.tensor_file import load_checkpoint
from dmimo_agents.training.base import BaseTrainer
from dmimo_agents.training.curve import CurvePoint
from dmimo_agents.training.recipe import Plan, checked_settings
from dmimo_cli.plots.figure import save_figure
from dmimo_cli.plots.learning_curve import run_panels
from dmimo_cli.storage import files, run_folder
from dmimo_cli.tasks import env_id_of, is_scenario_file, runnable
from dmimo_gym.scenario import Task, task_from_json, task_to_json, what_differs


class Run(NamedTuple):
    task: Task
    plan: Plan
    about: dict[str, Any]  # What else run.json records: `start_from`, `callbacks`, `tensorboard`, the given `settings`.


class TerminatedError(KeyboardInterrupt):
    """SIGTERM, with which a cluster ends a job."""


def train_into(
    folder: Path, run: Run, trainer: BaseTrainer, every_s: float, on_update: Callable[[CurvePoint], None]
) -> None:
    """The folder is brought up to date after the first update, then `every_s`, and at the end whatever that is."""
    due = 0.0

    def after_update(point: CurvePoint) -> None:
        nonlocal due
        on_update(point)
        if time.monotonic() >= due:
            try:
                run_folder.save_run(folder, run.task, run.plan.seed, trainer, run.about)
            except OSError as error:
                warnings.warn(f"{folder} cannot be written ({error}). Its last checkpoint stands.", stacklevel=1)
            due = time.monotonic() + every_s

    try:
        with _sigterm_raises():
            trainer.run(after_update, folder / run_folder.TENSORBOARD if run.about["tensorboard"] else None)
    finally:
        try:
            run_folder.save_run(folder, run.task, run.plan.seed, trainer, run.about)
        except OSError as error:
            way_on = f" Make room, and run: dmimo train --resume {folder}" * (folder / run_folder.CHECKPOINT).exists()
            raise OSError(f"{folder} cannot be written: {error}.{way_on}") from error


def draw_run(folder: Path, trainer: BaseTrainer) -> None:
    if trainer.steps:
        save_figure(run_panels(folder), folder / run_folder.PLOT)


@contextlib.contextmanager
def _sigterm_raises() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise TerminatedError

    with files.handling(stop, signal.SIGTERM):
        yield


def resumed_run(folder: Path, env: str | None, options: dict[str, Any], given: dict[str, Any]) -> Run:
    """`given` has the flags that are no options of the environment. Each must agree with the run."""
    if not (path := folder / run_folder.CHECKPOINT).is_file():
        raise ValueError(_why_not(folder))
    state, stored = load_checkpoint(path)
    own = task_from_json(stored)
    if env is not None and is_scenario_file(env):
        env, options = None, options | {"scenario": env}
    if path := options.pop("scenario", None):
        task = runnable(own.with_options(scenario=own.scenario.replace(path), **options))
    else:
        task = runnable(own.with_options(**options))
    then, now = stored["portable_options"], task_to_json(task, portable=True)["options"]
    differences = what_differs(own, task) + [name for name in ("delay_weight",) if then[name] != now[name]]
    differences += [name for name, value in then.items() if str(value).startswith("sha256:") and value != now[name]]
    differences += ["environment"] * (env is not None and env_id_of(env) != own.env_id)
    values = stored["all_settings"] | {name: stored[name] for name in ("seed", "mixed", "start_from")}
    asked = checked_settings(given.pop("settings")) | given
    if (steps := asked.pop("steps", None)) and not 0 <= stored["planned_steps"] - steps < stored["update_frames"]:
        differences.append(f"steps ({stored['planned_steps']:,})")
    if "policy_kwargs" in asked:
        asked["policy_kwargs"] = values["policy_kwargs"] | asked["policy_kwargs"]
    differences += [f"{name} ({values.get(name)})" for name, value in asked.items() if values.get(name) != value]
    if differences:
        raise ValueError(
            f"{folder} was started with another {', '.join(dict.fromkeys(differences))}, and a run cannot change. "
            "Give the same, or start a new run."
        )
    plan = Plan(stored["seed"], stored["planned_steps"], stored["all_settings"], mixed=stored["mixed"], state=state)
    return Run(task, plan, {name: stored[name] for name in ("start_from", "callbacks", "tensorboard", "settings")})


def _why_not(folder: Path) -> str:
    if not (folder / run_folder.SETTINGS).is_file():
        return (
            f"{folder} has no checkpoint and no {run_folder.SETTINGS}: it is no run folder, or its run never got going."
        )
    if not (settings := run_folder.read_settings(folder)).get("interrupted"):
        steps = settings.get("steps", 0)
        return f"{folder} is finished, after {steps:,} frames. To evaluate it: dmimo compare --agent {folder}"
    return (
        f"{folder} has no checkpoint, so it cannot be resumed. A cell-free run can be gone on from, with --start-from."
    )
