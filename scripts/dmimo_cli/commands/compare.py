"""`dmimo compare`."""

import json
from typing import Any

import click

from dmimo_cli.flags import SEED, env_flags, frames_flag, given, workers_flag


@click.command()
@click.argument("env", required=False)
@click.option(
    "--agent",
    "agents",
    multiple=True,
    metavar="RUN_OR_ZIP",
    help="A run folder or a model file. May be repeated.",
)
@click.option("--policy", "names", multiple=True, metavar="NAME", help="Only this baseline. May be repeated.")
@click.option("--seed", type=SEED, default=0, show_default=True, help="The seed of the evaluation.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
@frames_flag
@workers_flag
@env_flags
def compare(
    env: str | None,
    agents: tuple[str, ...],
    names: tuple[str, ...],
    seed: int,
    as_json: bool,
    frames: int | None,
    workers: int | None,
    **flags: Any,
) -> None:
    """Evaluate the baselines, and any agents, on the same channels.

    ENV is single-user, multi-user, an environment id or a scenario file. The first agent's run gives the
    default, with its options. A Stable-Baselines3 zip holds pickles, so open only those that you trust.
    """
    from dmimo_cli.policies import named
    from dmimo_cli.policies.agent_files import open_agent, task_for_agents
    from dmimo_cli.studies.comparison import compare_policies

    opened = [open_agent(agent) for agent in agents]
    task = task_for_agents(env, given(flags), opened)
    chosen = [named.policy_name(name, task) for name in names] or named.default_policies(task)
    comparison = compare_policies(task, [*opened, *chosen], frames, seed, workers)
    if as_json:
        click.echo(json.dumps(comparison.to_json(), indent=2))
    else:
        comparison.show()
    for row in comparison.rows:
        if row["status"] == "failed":
            raise click.ClickException(f"{row['policy']} failed. {row['reason']}")
