"""`dmimo render`."""

from pathlib import Path
from typing import Any

import click

from dmimo_cli.flags import SEED, env_flags, given

_MOST_POLICIES, _MOST_FRAMES = 4, 2000


@click.command()
@click.argument("env", required=False)
@click.option("--agent", "agents", multiple=True, metavar="RUN_OR_ZIP", help="A run folder or a model file.")
@click.option("--policy", "names", multiple=True, metavar="NAME", help="A baseline, or `shipped`.")
@click.option("--frames", type=click.IntRange(1, _MOST_FRAMES), default=60, show_default=True, help="Frames to show.")
@click.option("--seed", type=SEED, default=0, show_default=True, help="The seed of the channels.")
@click.option("--out", type=click.Path(path_type=Path), default="comparison.gif", show_default=True)
@click.option("--overwrite", is_flag=True, help="Replace --out.")
@env_flags
def render(
    env: str | None,
    agents: tuple[str, ...],
    names: tuple[str, ...],
    frames: int,
    seed: int,
    out: Path,
    overwrite: bool,
    **flags: Any,
) -> None:
    """Write a GIF of two policies side by side, on the same channels.

    Those that are not given are the paper's first scheme, and the shipped agent or else QueueAware.
    """
    from dmimo_agents.storage.shipping import has_shipped_agent
    from dmimo_cli.plots.animation import Player, write_animation
    from dmimo_cli.policies import named
    from dmimo_cli.policies.agent_files import open_agent, task_for_agents
    from dmimo_cli.storage import files
    from dmimo_cli.tasks import make_env

    if out.suffix.lower() != ".gif":
        raise ValueError(f"{out} must end in .gif.")
    if len(agents) + len(names) > _MOST_POLICIES:
        raise ValueError(f"At most {_MOST_POLICIES} policies fit side by side, not {len(agents) + len(names)}.")
    opened = [open_agent(agent) for agent in agents]
    task = task_for_agents(env, given(flags), opened)
    chosen = [named.policy_name(name, task) for name in names]
    files.refuse_existing(out, overwrite)
    defaults = (
        next(iter(named.paper_schemes(task))),
        named.SHIPPED if has_shipped_agent(task) else "QueueAware",
    )
    chosen = [name for name in defaults if name not in chosen][: max(2 - len(chosen) - len(opened), 0)] + chosen
    players = [Player(named.label_of(name, task), *named.ready_policy(name, task)) for name in chosen]
    write_animation(
        out, players + [Player(agent.name, agent.policy(), make_env(task)) for agent in opened], frames, seed
    )
    click.echo(f"Saved {out}.")
