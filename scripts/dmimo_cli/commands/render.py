"""`dmimo render`."""

from pathlib import Path
from typing import Any

import click

from dmimo_cli.flags import NAMES, SEED, agent_flag, env_flags, given, policy_flag, sampled_flag

_MOST_POLICIES, _MOST_FRAMES = 4, 2000


@click.command(epilog=NAMES)
@click.argument("env", required=False)
@agent_flag
@policy_flag("May be repeated.")
@click.option("--frames", type=click.IntRange(1, _MOST_FRAMES), default=60, show_default=True, help="Frames to show.")
@click.option("--seed", type=SEED, default=0, show_default=True, help="The seed of the channels.")
@click.option("--out", type=click.Path(path_type=Path), default="comparison.gif", show_default=True)
@click.option("--overwrite", is_flag=True, help="Replace --out.")
@sampled_flag
@env_flags
def render(
    env: str | None,
    agents: tuple[str, ...],
    policies: tuple[str, ...],
    frames: int,
    seed: int,
    out: Path,
    overwrite: bool,
    deterministic: bool,
    **flags: Any,
) -> None:
    """Write a GIF of two policies side by side, on the same channels.

    Those that are not given are the paper's first scheme (or NearestStation), and the shipped agent or else a rule.
    """
    from dmimo_cli.plots.animation import Player, shown_frames, write_animation
    from dmimo_cli.policies import named
    from dmimo_cli.policies.agent_files import open_agent, task_for_agents
    from dmimo_cli.policies.entries import Entries, Entry, label_of, ready
    from dmimo_cli.storage import files
    from dmimo_cli.summary import announce
    from dmimo_gym import record
    from dmimo_gym.scenario import task_of
    from dmimo_gym.seeding import Purpose, first_seed

    if out.suffix.lower() != ".gif":
        raise ValueError(f"{out} must end in .gif.")
    if len(agents) + len(policies) > _MOST_POLICIES:
        raise ValueError(f"At most {_MOST_POLICIES} policies fit side by side, not {len(agents) + len(policies)}.")
    opened = [open_agent(agent) for agent in agents]
    task = task_for_agents(env, given(flags), opened)
    chosen = Entries(policies).for_task(task)
    files.refuse_existing(out, overwrite)
    missing = [name for name in named.usual_pair(task) if name not in chosen][: max(2 - len(chosen) - len(opened), 0)]
    announce(task)
    players, shown, channel_seed = [], shown_frames(task, frames), first_seed(Purpose.EVALUATION, seed)
    entries: list[Entry] = [*missing, *chosen, *opened]
    for entry in entries:
        with ready(entry, task) as (policy, own_env):
            run = record(policy, own_env, shown[-1] + 1, channel_seed, deterministic=deterministic)
        players.append(
            Player(
                label_of(entry, task) + " (sampled)" * (not deterministic and not isinstance(entry, str)),
                task_of(own_env),
                run,
            )
        )
    write_animation(out, players, shown, channel_seed)
    click.echo(f"Saved {out}.")
