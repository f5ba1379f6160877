"""The commands that run many evaluations: `compare`, `sweep`, `benchmark`, `reproduce` and `leaderboard`."""

import dataclasses
import json
from collections import Counter
from pathlib import Path
from typing import Any

import click

from dmimo_agents.extra import require_train_extra
from dmimo_cli.flags import (
    COUNT,
    NAMES,
    PATH,
    agent_flag,
    env_flags,
    given,
    option_flags,
    option_parsers,
    policy_flag,
    study_flags,
    table_flag,
)
from dmimo_cli.runner.study import Study
from dmimo_cli.storage import files
from dmimo_cli.summary import announce, plain_console
from dmimo_cli.tasks import env_id_of, make_env, task_from
from dmimo_gym.checks import known_options


@click.command(epilog=NAMES)
@click.argument("env", required=False)
@agent_flag
@policy_flag("May be repeated. By default, every baseline.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
@click.option(
    "--plot",
    type=PATH,
    help="Draw every policy's delay tail into this picture, and for cell-free, watts against violations. "
    "Over a day, it also draws both by the hour.",
)
@table_flag
@study_flags("frames", "seed", "layouts", "metric", "deterministic", "fresh", "workers", "scheduler")
@env_flags
def compare(
    env: str | None,
    agents: tuple[str, ...],
    policies: tuple[str, ...],
    as_json: bool,
    plot: Path | None,
    tables: tuple[Path, ...],
    study: Study,
    **flags: Any,
) -> None:
    """Evaluate baselines, agents and your own policies on the same channels.

    ENV is an environment from the list below. The first agent's run gives the default, with its options.
    """
    from dmimo_cli.plots.figure import save_figure
    from dmimo_cli.policies.agent_files import open_agent, task_for_agents
    from dmimo_cli.studies.comparison import run_comparison, show_comparison
    from dmimo_cli.studies.printing import check_table_path

    for path in tables:
        check_table_path(path)
    opened = [open_agent(agent) for agent in agents]
    comparison = run_comparison(task_for_agents(env, given(flags), opened), opened, policies, study, plot)
    if as_json:
        click.echo(json.dumps(comparison.to_json(), indent=2))
    else:
        show_comparison(comparison)
    if tables or plot:
        printable = comparison.printable()
        for path in tables:
            printable.table().save(path)
        if plot:
            save_figure(printable.panels(), plot)
    for row in comparison.rows:
        if row.status == "failed":
            raise click.ClickException(f"{row.policy} failed. {row.reason}")


@click.command(epilog=NAMES)
@click.argument("env", required=False)
@click.option(
    "--vary",
    multiple=True,
    metavar="OPTION=A,B,C",
    help="May be repeated. Write a value for each user as 50/50/40, and separate values that hold commas by |.",
)
@policy_flag("May be repeated. By default, the paper's schemes.")
@click.option(
    "--out",
    type=PATH,
    required=True,
    help="The folder. A sweep that was cut short goes on in it.",
)
@study_flags("frames", "seeds", "steps", "metric", "interference", "deterministic", "fresh", "workers", "scheduler")
@env_flags
def sweep(
    env: str | None, vary: tuple[str, ...], policies: tuple[str, ...], out: Path, study: Study, **flags: Any
) -> None:
    """Run a grid of options, by policies, by seeds, into results.csv, a plot and a table.

    Example: dmimo sweep single-user --vary load_kbps=500,700,900 --policy IBS-TS --policy PPO --seeds 3 --out study
    """
    from dmimo_cli.studies.sweeping import run_sweep

    rows = run_sweep(env, _parse_grid(vary), policies, out, study, given(flags))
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


@click.command()
@click.argument("learners", metavar="[LEARNER]...", nargs=-1)
@click.option(
    "--tasks",
    multiple=True,
    metavar="SUITE",
    help="quick, paper or cell-free. Or an environment, and then it may be repeated. By default quick.",
)
@click.option("--out", type=PATH, help="The folder for the results. A benchmark that was cut short goes on in it.")
@click.option("--name", "names", multiple=True, help="A name for each learner, in their order. May be repeated.")
@click.option("--seeds", type=COUNT, default=5, show_default=True, metavar="N", help="Runs on each task.")
@click.option("--frames", type=COUNT, metavar="N", help="Another budget than the suite's. It is not official.")
@click.option("--evaluation-frames", type=COUNT, metavar="N", help="To evaluate each policy on. It is not official.")
@click.option("--references/--no-references", default=True, help="Whether the reference learners are shown too.")
@study_flags("metric", "time_limit", "deterministic", "fresh", "workers", "scheduler")
@env_flags
def benchmark(
    learners: tuple[str, ...],
    tasks: tuple[str, ...],
    out: Path | None,
    names: tuple[str, ...],
    seeds: int,
    frames: int | None,
    evaluation_frames: int | None,
    references: bool,
    study: Study,
    **flags: Any,
) -> None:
    """Score a learning algorithm, with a budget of frames and over several seeds, into tables and figures.

    A LEARNER is a function `learn(make_envs, frames, seed)` that returns a policy, such as mine.py:learn. It may also
    be one of the reference learners ppo, lagrangian_ppo, sac and graph_ppo, or a results file or its folder, to merge.
    Without any, it prints the reference learners' results. An environment's options apply to each of the --tasks.

    Example: dmimo benchmark mine.py:learn --tasks paper --out study
    """
    from dmimo_cli.studies.benchmark.printing import show_benchmark
    from dmimo_cli.studies.benchmark.running import run_benchmark

    if names and not len(set(names)) == len(names) == len(learners):
        raise ValueError(f"--name must be given once for each of the {len(learners)} learners, with different names.")
    study = dataclasses.replace(study, seeds=seeds, steps=frames, frames=evaluation_frames)
    named = dict(zip(names, learners, strict=True)) if names else learners
    own: Any = (tasks[0] if len(tasks) == 1 else tasks) or None
    if options := given(flags):
        # cell-free names both a suite and an environment. With options, it is the environment.
        own = [make_env(task_from(each, options)) for each in tasks or [None]]
    rows = run_benchmark(named, own, out, study, references)
    show_benchmark(rows)
    if out:
        click.echo(f"Saved results.json, table.tex, .md and .csv, and the figures in {out}.")
    runs = [run for row in rows if row["task"] != "all" for run in row["runs"]]
    if runs and all(run["status"] != "ok" for run in runs):
        raise click.ClickException(f"Every run failed. The first: {runs[0]['reason']}")


@click.command()
@click.argument("names", metavar="[FIGURE]...", nargs=-1)
@click.option("--quick", is_flag=True, help="Fewer points and frames: about a minute.")
@click.option(
    "--out",
    type=PATH,
    default="figures",
    show_default=True,
    help="The folder. Its finished points are reused.",
)
@study_flags("fresh", "workers", "scheduler")
def reproduce(names: tuple[str, ...], quick: bool, out: Path, study: Study) -> None:
    """Draw the paper's figures, and judge its claims.

    The figures are 5, 6a, 6b, 7a, 7b, 8a, 8b, 9a and 9b; by default all, which takes about four minutes on
    two cores.
    """
    from dmimo_cli.runner.execute import open_backend
    from dmimo_cli.studies.paper.figures import figures_named
    from dmimo_cli.studies.paper.reproduction import claims_table, reproduce_figures

    figures = figures_named(names)
    files.require_writable(out)
    with open_backend(study) as backend:
        findings, failures = reproduce_figures(figures, quick, out, backend, study.fresh)
    if findings:
        plain_console().print(claims_table(findings))
    click.echo(f"Saved Fig. {', '.join(figures)} in {out}.")
    if failures:
        raise click.ClickException(f"{len(failures)} points failed, and are marked so. The first: {failures[0]}")


@click.command(epilog=NAMES)
@click.argument("env", required=False)
@policy_flag("Put it through the protocol of ENV. May be repeated.")
@click.option("--out", type=PATH, default="docs", show_default=True, help="The folder of the page.")
@click.option(
    "--store",
    type=PATH,
    default="runs/leaderboard",
    show_default=True,
    help="Finished runs are kept here, and reused.",
)
@click.option(
    "--again", multiple=True, metavar="NAME", help="Without ENV: measure this policy's rows anew. May be repeated."
)
@table_flag
@study_flags("deterministic", "fresh", "workers", "scheduler")
@option_flags("ranking", "observation", "observation_bounds")
def leaderboard(
    env: str | None,
    policies: tuple[str, ...],
    out: Path,
    store: Path,
    again: tuple[str, ...],
    tables: tuple[Path, ...],
    study: Study,
    **flags: Any,
) -> None:
    """Put a policy through the leaderboard's protocol, or rebuild the whole page.

    With ENV, it prints that environment's tables: of each --policy, or else of the leaderboard's own rows. A policy
    may choose what it sees, but no other option. Without ENV, it writes leaderboard.md, its plots and the README's
    table from leaderboard.json. It first measures the rows that this file lacks. All of them take about an hour.
    """
    from dmimo_cli.policies import named
    from dmimo_cli.policies.entries import Entries
    from dmimo_cli.runner.execute import open_backend, run_jobs
    from dmimo_cli.runner.store import FolderStore, Store
    from dmimo_cli.studies.leaderboard.page import print_table, section, write_pages
    from dmimo_cli.studies.leaderboard.results_file import RESULTS, ResultsFile
    from dmimo_cli.studies.leaderboard.standing import require_success, standings
    from dmimo_cli.studies.printing import check_table_path
    from dmimo_cli.studies.protocol import PROTOCOLS, jobs_for, leaderboard_jobs, tasks_of

    if (policies and env is None) or ((given(flags) or not study.deterministic) and not policies):
        raise ValueError(
            "Give both an environment and a policy, as in: dmimo leaderboard multi-user --policy mine.py:make"
        )
    if env is not None and policies:
        entries, tasks = Entries(policies), [task.with_options(**given(flags)) for task in tasks_of(env_id_of(env))]
        jobs = []
        for task in tasks:
            own = [each for each in entries.for_task(task) if each != named.LOWER_BOUND]
            jobs += jobs_for(task, [*own, *named.policies_for(task).bounds], study.deterministic)
    else:
        jobs = leaderboard_jobs(list(PROTOCOLS) if env is None else [env_id_of(env)])
    jobs = [job.afresh(study.fresh) for job in jobs]
    for name in set(again) - {job.policy for job in jobs if env is None}:
        raise ValueError(f"--again {name}: it takes the name of a policy on the page, such as QueueAware, and no ENV.")
    for path in tables:
        check_table_path(path)
    kept: Store = FolderStore(store, keeps_earlier_versions=False)
    if env is None:
        files.require_writable(out)
        kept = results_file = ResultsFile(out / RESULTS, jobs, kept, again)
    if study.scheduler is None and any(job.needs_torch and not kept.get(job) for job in jobs):
        require_train_extra()
    with open_backend(study) as backend:
        if env is not None:
            announce(*dict.fromkeys(job.task for job in jobs))
        results = run_jobs(jobs, backend, kept, "Leaderboard")
    require_success(jobs, results)
    by_task = standings(jobs, results if env else results_file.results())
    for path in tables:
        print_table(by_task).save(path)
    if env is None:
        click.echo(f"Saved {' and '.join(map(str, write_pages(out, by_task)))}.")
        return
    for warning in dict.fromkeys(
        f"{job.label}: {each}" for job, result in zip(jobs, results, strict=True) for each in result.warnings
    ):
        click.echo(f"Warning, {warning}", err=True)
    click.echo("\n".join(section(*each) for each in by_task.items()))
