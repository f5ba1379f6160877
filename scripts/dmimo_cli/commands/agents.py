"""The commands that make agents: `train` and `export`."""

import functools
from pathlib import Path
from typing import Any

import click

from dmimo_agents.extra import require_train_extra
from dmimo_cli.flags import COUNT, ENVIRONMENTS, PATH, SEED, env_flags, flag_for, study_flags
from dmimo_cli.runner.study import Study
from dmimo_gym.atomic import atomic
from dmimo_gym.core.options import options_of


class _WithSettings(click.Command):
    """The recipe's settings become flags only when this command is used, since importing them makes the help slow."""

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*super().get_params(ctx), *_setting_flags()]


@functools.cache
def _setting_flags() -> list[click.Option]:
    from dmimo_agents.recipe import Recipe

    flags = (flag_for(name, each) for name, each in options_of(Recipe).items())
    return [click.Option([flag], **details) for flag, details in flags]


@click.command(cls=_WithSettings, epilog=ENVIRONMENTS)
@click.argument("env", required=False)
@click.option("--seed", type=SEED, help="The seed of the training. By default 0.")
@click.option("--steps", type=COUNT, help="Frames to learn from. The default depends on the environment.")
@click.option("--out", type=PATH, help="The run folder. By default a new one under runs/.")
@click.option("--overwrite", is_flag=True, help="Replace the run that is in --out.")
@click.option(
    "--resume",
    type=PATH,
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
    type=PATH,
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
@study_flags("frames", "deterministic", "workers")
@env_flags
def train(resume: Path | None, out: Path | None, overwrite: bool, study: Study, **flags: Any) -> None:
    """Train an agent, evaluate it beside the baselines, and write a run folder.

    ENV is an environment from the list below; by default single-user. --resume goes on after any stop.
    """
    require_train_extra(*(["tensorboard"] if flags["tensorboard"] else []))
    from dmimo_cli.studies.training import run_training

    run_training(resume, out, overwrite, study, flags)


@click.command()
@click.argument("run", type=PATH)
@click.argument("out", type=PATH)
@click.option("--overwrite", is_flag=True, help="Replace OUT.")
def export(run: Path, out: Path, overwrite: bool) -> None:
    """Save the agent of the run folder RUN as OUT, a .safetensors file that runs without torch or pickle.

    Only the weights are read, so nothing in RUN is unpickled.
    """
    from dmimo_agents.files import PORTABLE_SUFFIX, to_bytes
    from dmimo_cli.storage import files, run_folder

    if out.suffix != PORTABLE_SUFFIX:
        raise ValueError(f"{out} must end in {PORTABLE_SUFFIX}.")
    files.refuse_existing(out, overwrite)
    model, task = run_folder.find_model(run)
    if task is None:
        raise ValueError(f"{run} is not a run folder of dmimo train, so its scenario is unknown.")
    settings = run_folder.read_settings(model.parent)
    content = to_bytes(
        task,
        model,
        {name: settings[name] for name in ("seed", "steps", "recipe", "versions")},
    )
    with atomic(out) as temporary:
        temporary.write_bytes(content)
    click.echo(f"Saved {out} ({len(content) / 1000:.0f} kB).")
