"""`dmimo train`."""

import contextlib
import functools
import signal
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dmimo_cli.flags import (
    COUNT,
    ENVIRONMENTS,
    SEED,
    env_flags,
    flag_for,
    frames_flag,
    given,
    sampled_flag,
    workers_flag,
)
from dmimo_gym.options import options_of, read_keys
from dmimo_gym.own_code import Code, importable
from dmimo_gym.progress import progress_bar
from dmimo_gym.scenario import CELL_FREE_FAMILY, all_options

if TYPE_CHECKING:
    from dmimo_agents.training.base import BaseTrainer
    from dmimo_cli.studies.training import Run

_VERDICTS = {
    "meets": "The agent meets its target{}.",
    "undecided": "It is undecided whether the agent meets its target{}. Evaluate more --frames, or train more --steps.",
    "misses": "The agent MISSES its target{}. Train more --steps, or lower the load.",
}
_CALLBACK_FORM = (
    "It must be a Stable-Baselines3 callback, or its class, or a function without arguments that returns one."
)


class _WithSettings(click.Command):
    """The recipe's settings become flags only when this command is used, since importing them makes the help slow."""

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*super().get_params(ctx), *_setting_flags()]


@functools.cache
def _setting_flags() -> list[click.Option]:
    from dmimo_agents.training.recipe import Recipe

    flags = (flag_for(name, each) for name, each in options_of(Recipe).items())
    return [click.Option([flag], **details) for flag, details in flags]


@click.command(cls=_WithSettings, epilog=ENVIRONMENTS)
@click.argument("env", required=False)
@click.option("--seed", type=SEED, help="The seed of the training. By default 0.")
@click.option("--steps", type=COUNT, help="Frames to learn from. The default depends on the environment.")
@click.option("--out", type=click.Path(path_type=Path), help="The run folder. By default a new one under runs/.")
@click.option("--overwrite", is_flag=True, help="Replace the run that is in --out.")
@click.option(
    "--resume",
    type=click.Path(path_type=Path),
    metavar="RUN",
    help="Go on with a run that was stopped. Nothing is unpickled.",
)
@click.option(
    "--checkpoint-every",
    type=click.FloatRange(0),
    default=30,
    show_default=True,
    metavar="SECONDS",
    help="The time between checkpoints.",
)
@click.option("--tensorboard", is_flag=True, help="Log to tensorboard/ in the run folder.")
@click.option(
    "--settings",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A TOML file of the settings at the end of this list, and of policy_kwargs. Flags override it.",
)
@click.option(
    "--callback",
    "callbacks",
    multiple=True,
    metavar="FILE.py:NAME",
    help="A Stable-Baselines3 callback. May be repeated.",
)
@click.option("--compare/--no-compare", default=True, help="Whether the baselines are evaluated beside the agent.")
@click.option(
    "--start-from",
    metavar="RUN|shipped",
    help="Cell-free only: go on from a run, an agent's file or the shipped agent. Nothing is unpickled.",
)
@click.option("--mixed", is_flag=True, help="Cell-free only: learn on the mix of networks that the shipped agent does.")
@sampled_flag
@frames_flag
@workers_flag
@env_flags
def train(resume: Path | None, out: Path | None, overwrite: bool, **flags: Any) -> None:
    """Train an agent, evaluate it beside the baselines, and write a run folder.

    ENV is an environment from the list below; by default single-user. --resume goes on after any stop.
    """
    from dmimo_agents.extra import require_train_extra

    require_train_extra(*["tensorboard"] * flags["tensorboard"])
    from dmimo_agents.training.trainer import trainer_for
    from dmimo_baselines.bounds.capacity import require_carried
    from dmimo_cli.storage import run_folder
    from dmimo_cli.summary import announce
    from dmimo_cli.tasks import make_env, short_name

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
        _judge(folder, run, trainer, flags)


def _run_of(resume: Path | None, flags: dict[str, Any]) -> "Run":
    from dmimo_agents.training.recipe import SETTINGS, Plan, checked_settings
    from dmimo_agents.training.start import starting_weights
    from dmimo_cli.studies.training import Run, resumed_run
    from dmimo_cli.tasks import task_from

    options = given({name: flags[name] for name in (*all_options(), "scenario")})
    settings = read_keys(flags["settings"]) if flags["settings"] else {}
    settings = checked_settings(settings | given({name: flags.get(name) for name in SETTINGS}))
    about = {name: flags[name] for name in ("start_from", "tensorboard")} | {"callbacks": list(flags["callbacks"])}
    if resume:
        asked = given(
            {name: flags[name] for name in ("seed", "steps", "start_from")} | {"mixed": flags["mixed"] or None}
        )
        run = resumed_run(resume, flags["env"], options, asked | {"settings": settings})
        if missing := [each for each in run.about["callbacks"] if each not in flags["callbacks"]]:
            warnings.warn(
                f"A run folder never makes us run code, so it goes on without --callback {missing[0]}.", stacklevel=1
            )
        return run._replace(
            about=run.about | {name: about[name] for name in ("tensorboard", "callbacks") if about[name]}
        )
    task = task_from(flags["env"], options)
    if flags["mixed"]:
        task.require(CELL_FREE_FAMILY, "--mixed")
    weights = starting_weights(flags["start_from"], task, settings.get("policy"))
    return Run(
        task,
        Plan(flags["seed"] or 0, flags["steps"], settings, weights, flags["mixed"]),
        about | {"settings": settings},
    )


@contextlib.contextmanager
def _callback(reference: str) -> Any:
    from stable_baselines3.common.callbacks import BaseCallback

    code, made = Code.from_reference(reference, _CALLBACK_FORM)
    with importable(code.sources):
        with contextlib.suppress(TypeError):
            made = made if isinstance(made, BaseCallback) else made()
        if not isinstance(made, BaseCallback):
            raise ValueError(f"{reference} is no callback. {_CALLBACK_FORM}")
        yield made


def _learn(folder: Path, run: "Run", trainer: "BaseTrainer", every_s: float) -> None:
    from dmimo_cli.studies.training import TerminatedError, draw_run, train_into

    family, planned, done = run.task.family, trainer.recipe.steps, trainer.steps
    resumed = f", from frame {done:,}" * bool(run.plan.state)
    click.echo(
        f"Training {trainer.method} on {run.task.env_id} for {planned:,} frames{resumed}, into {folder}.", err=True
    )
    try:
        with progress_bar() as bar:
            line = bar.add_task("Training", total=planned, completed=done)

            def show(point: Any) -> None:
                cost = family.cost_text.format(getattr(point, family.cost))
                bar.update(line, completed=point.steps, description=f"Training, {cost}")

            train_into(folder, run, trainer, every_s, show)
    except KeyboardInterrupt as error:
        draw_run(folder, trainer)
        way_on = f"The model so far is in {folder}. To go on: dmimo train --resume {folder}"
        if isinstance(error, TerminatedError):
            click.echo(f"Terminated. {way_on}", err=True)
            sys.exit(128 + signal.SIGTERM)
        raise click.Abort(way_on) from None
    if trainer.steps < planned:
        click.echo(f"A callback stopped the run after {trainer.steps:,} frames.", err=True)
    draw_run(folder, trainer)


def _judge(folder: Path, run: "Run", trainer: "BaseTrainer", flags: dict[str, Any]) -> None:
    from dmimo_cli.policies import named
    from dmimo_cli.policies.agent_files import open_agent
    from dmimo_cli.storage import files, run_folder
    from dmimo_cli.studies.comparison import Request, compare_policies
    from dmimo_cli.studies.comparison_table import show_comparison
    from dmimo_cli.studies.training import draw_run

    baselines = named.default_policies(run.task) if flags["compare"] else []
    name = named.PPO if trainer.method == named.PPO else "Steered rule"
    request = Request(flags["frames"], workers=flags["workers"], deterministic=flags["deterministic"])
    comparison = compare_policies(run.task, [open_agent(str(folder), name), *baselines], request)
    files.write_json(folder / run_folder.RESULTS, comparison.to_json())
    draw_run(folder, trainer)
    show_comparison(comparison)
    click.echo(f"Saved {run_folder.find_model(folder)[0]} and {folder / run_folder.PLOT}.")
    own = comparison.rows[0]
    scope = ", pooled over users and layouts" * bool(own.get("pooled"))
    click.echo(_VERDICTS.get(own.get("verdict", ""), "The agent could not be evaluated.").format(scope))
