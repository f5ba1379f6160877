"""The commands that write, draw and animate a scenario: `init`, `show` and `render`."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import click

from dmimo_cli.flags import ENVIRONMENTS, NAMES, PATH, SEED, agent_flag, env_flags, given, policy_flag, study_flags
from dmimo_cli.runner.study import Study
from dmimo_cli.storage import files
from dmimo_cli.summary import describe
from dmimo_cli.tasks import env_id_of, task_from
from dmimo_gym.core.options import options_of, template
from dmimo_gym.core.task import PRESETS

_HEADING = (
    'A scenario for dmimo-gym. Use it with `dmimo compare FILE`, or with gym.make(ID, scenario="FILE"). '
    "A key that is left out keeps the environment's default. Paths are relative to this file, and a value "
    "here overrides a column of a site file."
)

_MOST_POLICIES, _MOST_FRAMES = 4, 2000


@click.command(epilog=ENVIRONMENTS)
@click.argument("arguments", metavar="[ENV] [PATH]", nargs=-1)
@click.option("--overwrite", is_flag=True, help="Replace PATH.")
def init(arguments: tuple[str, ...], overwrite: bool) -> None:
    """Write a commented scenario file to start from.

    It has the defaults of ENV, or else of single-user. PATH is scenario.toml by default.
    """

    if len(arguments) > 2:
        raise ValueError("Give at most an environment and a path.")
    if not arguments or (len(arguments) == 1 and "." in arguments[0]):
        arguments = ("single-user", *arguments)
    if (path := Path(arguments[1] if len(arguments) == 2 else "scenario.toml")).suffix.lower() != ".toml":
        raise ValueError(f"{path} must end in .toml.")
    preset = PRESETS[env_id_of(arguments[0])]
    files.refuse_existing(path, overwrite)
    files.write_text(path, template(_HEADING, options_of(type(preset.scenario())), preset.scenario()))
    what = f"{preset.name} --scenario {path}" if preset.discrete else path
    click.echo(f"Saved {path}. Edit it, then run: dmimo compare {what}")


@click.command(epilog=ENVIRONMENTS)
@click.argument("env", required=False)
@click.option("--out", type=PATH, help="The picture. By default network.png, or the next free name.")
@click.option("--overwrite", is_flag=True, help="Replace --out.")
@click.option("--seed", type=SEED, default=0, show_default=True, help="Of the layout, where it is random.")
@env_flags
def show(env: str | None, out: Path | None, overwrite: bool, seed: int, **flags: Any) -> None:
    """Draw the network as it was read, and print its summary, without running anything."""
    from dmimo_cli.plots.figure import check_figure_path, save_figure
    from dmimo_cli.plots.network import network_panels

    task = task_from(env, given(flags))
    names = (Path(f"network-{number}.png" if number > 1 else "network.png") for number in itertools.count(1))
    out = out or next(name for name in names if overwrite or not name.exists())
    check_figure_path(out)
    files.refuse_existing(out, overwrite)
    click.echo("\n".join(describe(task)))
    save_figure(network_panels(task, seed), out)
    click.echo(f"Saved {out}.")


@click.command(epilog=NAMES)
@click.argument("env", required=False)
@agent_flag
@policy_flag("May be repeated.")
@click.option("--frames", type=click.IntRange(1, _MOST_FRAMES), default=60, show_default=True, help="Frames to show.")
@click.option("--seed", type=SEED, default=0, show_default=True, help="The seed of the channels.")
@click.option("--out", type=PATH, default="comparison.gif", show_default=True)
@click.option("--overwrite", is_flag=True, help="Replace --out.")
@study_flags("deterministic")
@env_flags
def render(
    env: str | None,
    agents: tuple[str, ...],
    policies: tuple[str, ...],
    frames: int,
    seed: int,
    out: Path,
    overwrite: bool,
    study: Study,
    **flags: Any,
) -> None:
    """Write a GIF of two policies side by side, on the same channels.

    Those that are not given are the paper's first scheme (or NearestStation), and the shipped agent or else a rule.
    """
    from dmimo_cli.plots.animation import animate
    from dmimo_cli.policies.agent_files import open_agent, task_for_agents
    from dmimo_cli.policies.entries import Entries

    if out.suffix.lower() != ".gif":
        raise ValueError(f"{out} must end in .gif.")
    if len(agents) + len(policies) > _MOST_POLICIES:
        raise ValueError(f"At most {_MOST_POLICIES} policies fit side by side, not {len(agents) + len(policies)}.")
    opened = [open_agent(agent) for agent in agents]
    task = task_for_agents(env, given(flags), opened)
    chosen = Entries(policies).for_task(task)
    files.refuse_existing(out, overwrite)
    animate(out, task, [*chosen, *opened], frames, dataclasses.replace(study, seed=seed))
    click.echo(f"Saved {out}.")
