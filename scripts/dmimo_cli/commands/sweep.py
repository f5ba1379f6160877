"""`dmimo sweep`."""

from collections import Counter
from pathlib import Path
from typing import Any

import click

import dmimo_cli
from dmimo_cli.flags import (
    COUNT,
    NAMES,
    env_flags,
    frames_flag,
    given,
    option_parsers,
    policy_flag,
    sampled_flag,
    scheduler_flag,
    workers_flag,
)


@click.command(epilog=NAMES)
@click.argument("env", required=False)
@click.option(
    "--vary",
    multiple=True,
    metavar="OPTION=A,B,C",
    help="May be repeated. Write a value for each user as 50/50/40, and separate values that hold commas by |.",
)
@policy_flag("May be repeated. By default, the paper's schemes.")
@click.option("--seeds", type=COUNT, default=1, show_default=True, help="Runs of each point and policy.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    help="The folder. A sweep that was cut short goes on in it.",
)
@click.option("--steps", type=COUNT, help="Frames that PPO learns from.")
@click.option("--interference", is_flag=True, help="Also measure the interfering range.")
@sampled_flag
@frames_flag
@workers_flag
@scheduler_flag
@env_flags
def sweep(env: str | None, vary: tuple[str, ...], out: Path, **flags: Any) -> None:
    """Run a grid of options, by policies, by seeds, into results.csv, a plot and a table.

    Example: dmimo sweep single-user --vary load_kbps=500,700,900 --policy IBS-TS --policy PPO --seeds 3 --out study
    """
    rows = dmimo_cli.sweep(env, out=out, vary=_parse_grid(vary), **given(flags))
    counts = Counter(row["status"] for row in rows)
    click.echo(
        f"Runs: {', '.join(f'{count} {status}' for status, count in counts.items())}. "
        f"Saved results.csv, the plot usage.png and .pdf, and table.tex, .md and .csv in {out}."
    )
    for policy, warning in dict.fromkeys((row["policy"], row["warnings"]) for row in rows if row.get("warnings")):
        click.echo(f"Warning, {policy}: {warning}", err=True)
    if counts["failed"]:
        reason = next(row["reason"] for row in rows if row["status"] == "failed")
        raise click.ClickException(
            f"{counts['failed']} of the runs failed; the same command tries them again. The first: {reason}"
        )


def _parse_grid(entries: tuple[str, ...]) -> dict[str, list[Any]]:
    from dmimo_gym.options import known_options

    grid: dict[str, list[Any]] = {}
    for entry in entries:
        name, _, text = entry.partition("=")
        name = name.strip().replace("-", "_")
        known_options([name], option_parsers())
        if not text or name in grid:
            raise ValueError(
                f"--vary {entry} is not allowed: name each option once, with its values, as in load_kbps=500,700."
            )
        try:
            grid[name] = [option_parsers()[name](part.strip()) for part in text.split("|" if "|" in text else ",")]
        except ValueError as error:
            raise ValueError(f"--vary {entry} is not allowed: {error}.") from None
    return grid
