"""A training that keeps its run folder up to date, so that it can be stopped at any time and resumed."""

import contextlib
import signal
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click
from stable_baselines3.common.callbacks import BaseCallback

from dmimo_agents.files import starting_weights
from dmimo_agents.ppo.trainer import trainer_for
from dmimo_agents.recipe import SETTINGS, TrainingPlan, checked_settings
from dmimo_agents.tensor_file import load_checkpoint
from dmimo_agents.training import BaseTrainer, CurvePoint, DivergedError
from dmimo_baselines.bounds.lower_bound import require_carried
from dmimo_cli.flags import all_options, given
from dmimo_cli.plots.figure import save_figure
from dmimo_cli.plots.learning_curve import run_panels
from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import open_agent
from dmimo_cli.runner.study import Study
from dmimo_cli.storage import files, run_folder
from dmimo_cli.studies.comparison import compare_policies, show_comparison
from dmimo_cli.summary import announce
from dmimo_cli.tasks import env_id_of, is_scenario_file, make_env, runnable, short_name, task_from
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.options import read_keys
from dmimo_gym.core.own_code import Code, importable
from dmimo_gym.core.task import Task, task_from_json, task_to_json, what_differs
from dmimo_gym.evaluation.behaviour import Behaviour, behaviour_of_stages, is_same
from dmimo_gym.evaluation.report import NO_TARGET
from dmimo_gym.progress import progress_bar

_VERDICTS = {
    "meets": "The agent meets its target{}.",
    "undecided": "It is undecided whether the agent meets its target{}. Evaluate more --frames, or train more --steps.",
    "misses": "The agent MISSES its target{}. Train more --steps, or lower the load.",
    NO_TARGET: "With full buffers, there is no target to meet.",
}
_CALLBACK_FORM = (
    "It must be a Stable-Baselines3 callback, or its class, or a function without arguments that returns one."
)

_OBJECTIVES = ("delay_weight", "reward", "metrics")  # Two tasks that differ only in these are the same problem.
_ABOUT = ("start_from", "callbacks", "tensorboard", "settings", "behaviour")


class Run(NamedTuple):
    task: Task
    plan: TrainingPlan
    about: dict[str, Any]  # What else run.json records, under the names in `_ABOUT`.


class TerminatedError(KeyboardInterrupt):
    """SIGTERM, with which a cluster ends a job."""


def run_training(resume: Path | None, out: Path | None, overwrite: bool, study: Study, flags: dict[str, Any]) -> None:
    """`flags` are the other flags of `dmimo train`."""
    if resume and (overwrite or (out and out.resolve() != resume.resolve())):
        raise ValueError("--resume goes on in the run's own folder, so it takes neither --out nor --overwrite.")
    with contextlib.ExitStack() as stack:
        if resume and resume.is_dir():
            stack.enter_context(run_folder.locked(resume))
        run = _run_of(resume, flags)
        callbacks = [stack.enter_context(_callback(each)) for each in flags["callbacks"]]
        if not resume:
            run_folder.check_folder(out, overwrite)
        with progress_bar() as bar:
            bar.add_task("Preparing (the first run compiles the simulator)", total=None)
            require_carried(make_env(run.task))
            trainer = trainer_for(make_env(run.task), run.plan, callbacks or None)
        folder = resume or out or run_folder.new_folder(short_name(run.task))
        if not resume:
            stack.enter_context(run_folder.locked(folder))
            run_folder.check_folder(folder, overwrite)  # Another process may have filled it meanwhile.
        announce(run.task)
        _learn(folder, run, trainer, flags["checkpoint_every"])
        _judge(folder, run, trainer, study, flags["compare"])


def _run_of(resume: Path | None, flags: dict[str, Any]) -> Run:
    options = given({name: flags[name] for name in (*all_options(), "scenario")})
    settings = read_keys(flags["settings"]) if flags["settings"] else {}
    settings = checked_settings(settings | given({name: flags.get(name) for name in SETTINGS}))
    about = {name: flags[name] for name in ("start_from", "tensorboard")} | {"callbacks": list(flags["callbacks"])}
    if resume:
        asked = given(
            {name: flags[name] for name in ("seed", "steps", "start_from")} | {"mixed": flags["mixed"] or None}
        )
        run = _resumed_run(resume, flags["env"], options, asked | {"settings": settings})
        if missing := [each for each in run.about["callbacks"] if each not in flags["callbacks"]]:
            warnings.warn(
                f"A run folder never makes us run code, so it goes on without --callback {missing[0]}.", stacklevel=1
            )
        return run._replace(
            about=run.about | {name: about[name] for name in ("tensorboard", "callbacks") if about[name]}
        )
    task = task_from(flags["env"], options)
    if flags["mixed"]:
        task.require(CellFreeScenario, "--mixed")
    weights = starting_weights(flags["start_from"], task, settings.get("policy"))
    return Run(
        task,
        TrainingPlan(flags["seed"] or 0, flags["steps"], settings, weights, flags["mixed"]),
        about | {"settings": settings, "behaviour": behaviour_of_stages(task) if task.scenario.own_stages else None},
    )


def _require_same_stages(folder: Path, task: Task, stored: Behaviour | None) -> None:
    """A checkpoint of an earlier release has no behaviour, and goes by the digests of its stages alone."""
    if stored is None or is_same(now := behaviour_of_stages(task), stored):
        return
    names = ", ".join(task.scenario.own_stages)
    if is_same(now, behaviour_of_stages(task)):
        raise ValueError(
            f"{folder} was started with stages ({names}) that acted otherwise. Their code is the same, so a file or a "
            "variable that they read has changed. Restore it, or start a new run."
        )
    warnings.warn(
        f"Your stages ({names}) are not repeatable, so nothing shows that they act as they did when {folder} was "
        "started. Draw their random numbers with net.normal and net.uniform.",
        stacklevel=1,
    )


@contextlib.contextmanager
def _callback(reference: str) -> Any:
    code, made = Code.from_reference(reference, _CALLBACK_FORM)
    with importable(code.sources):
        with contextlib.suppress(TypeError):
            made = made if isinstance(made, BaseCallback) else made()
        if not isinstance(made, BaseCallback):
            raise ValueError(f"{reference} is no callback. {_CALLBACK_FORM}")
        yield made


def _learn(folder: Path, run: Run, trainer: BaseTrainer, every_s: float) -> None:
    scenario, planned, done = run.task.scenario, trainer.recipe.steps, trainer.steps
    resumed = f", from frame {done:,}" if run.plan.state else ""
    click.echo(
        f"Training {trainer.method} on {run.task.env_id} for {planned:,} frames{resumed}, into {folder}.", err=True
    )
    try:
        with progress_bar() as bar:
            line = bar.add_task("Training", total=planned, completed=done)

            def show(point: Any) -> None:
                cost = scenario.cost_text.format(getattr(point, scenario.cost))
                bar.update(line, completed=point.steps, description=f"Training, {cost}")

            _train_into(folder, run, trainer, every_s, show)
    except KeyboardInterrupt as error:
        _draw_run(folder, trainer)
        way_on = f"The model so far is in {folder}. To go on: dmimo train --resume {folder}"
        if isinstance(error, TerminatedError):
            click.echo(f"Terminated. {way_on}", err=True)
            sys.exit(128 + signal.SIGTERM)
        raise click.Abort(way_on) from None
    except DivergedError as error:
        _draw_run(folder, trainer)
        raise DivergedError(f"{error} {folder} holds the model and the checkpoint from before that.") from None
    if trainer.steps < planned:
        click.echo(f"A callback stopped the run after {trainer.steps:,} frames.", err=True)
    _draw_run(folder, trainer)


def _judge(folder: Path, run: Run, trainer: BaseTrainer, study: Study, with_baselines: bool) -> None:
    baselines = named.default_policies(run.task) if with_baselines else []
    name = named.PPO if trainer.method == named.PPO else "Steered rule"
    comparison = compare_policies(run.task, [open_agent(str(folder), name), *baselines], study)
    files.write_json(folder / run_folder.RESULTS, comparison.to_json())
    _draw_run(folder, trainer)
    show_comparison(comparison)
    click.echo(f"Saved {run_folder.find_model(folder)[0]} and {folder / run_folder.PLOT}.")
    own = comparison.rows[0]
    scope = ", pooled over users and layouts" if own.pooled else ""
    click.echo(_VERDICTS.get(own.verdict, "The agent could not be evaluated.").format(scope))


def _train_into(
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
        with files.handling(_terminate, signal.SIGTERM):
            trainer.run(after_update, folder / run_folder.TENSORBOARD if run.about["tensorboard"] else None)
    finally:
        try:
            run_folder.save_run(folder, run.task, run.plan.seed, trainer, run.about)
        except OSError as error:
            can_resume = (folder / run_folder.CHECKPOINT).exists()
            way_on = f" Make room, and run: dmimo train --resume {folder}" if can_resume else ""
            raise OSError(f"{folder} cannot be written: {error}.{way_on}") from error


def _draw_run(folder: Path, trainer: BaseTrainer) -> None:
    if trainer.steps:
        save_figure(run_panels(folder), folder / run_folder.PLOT)


def _terminate(*_: object) -> None:
    raise TerminatedError


def _resumed_run(folder: Path, env: str | None, options: dict[str, Any], given: dict[str, Any]) -> Run:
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
    differences = what_differs(own, task) + [name for name in _OBJECTIVES if then.get(name) != now.get(name)]
    differences += [name for name, value in then.items() if str(value).startswith("sha256:") and value != now[name]]
    if env is not None and env_id_of(env) != own.env_id:
        differences.append("environment")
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
    _require_same_stages(folder, task, stored.get("behaviour"))
    plan = TrainingPlan(
        stored["seed"], stored["planned_steps"], stored["all_settings"], mixed=stored["mixed"], state=state
    )
    return Run(task, plan, {name: stored.get(name) for name in _ABOUT})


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
