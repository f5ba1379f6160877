"""The `dmimo` command, and its studies, figures and tables as functions. Only the names in `__all__` are public.

Work is imported only when it runs, so that `dmimo --help` is quick.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["benchmark", "compare", "plot", "sweep", "table"]


def compare(
    env: Any = None,
    *,
    policies: Sequence[Any] = (),
    frames: int | None = None,
    seed: int = 0,
    layouts: int | None = None,
    metric: str | None = None,
    plot: str | os.PathLike[str] | None = None,
    deterministic: bool = True,
    fresh: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Evaluate policies on the same channels, as `dmimo compare` does.

    Args:
        env: a short name such as "single-user", an id, a scenario file, or an environment without wrappers of your own.
        policies: baselines' names or classes, models with `predict`, agents' files, or policy factories. A factory
            takes the environment and returns a policy, and may be given as "mine.py:make". If it has an argument
            `seed`, it gets the study's. By default every baseline.
            A Stable-Baselines3 zip, also in a run folder, holds pickles, which run code: open only those you trust.
        frames: to evaluate each policy on. By default, enough for the target.
        seed: of the evaluation.
        layouts: cell-free: spread the frames over so many layouts.
        metric: the figure that picks the best rule, and is paired and plotted, where more is better. It is one of the
            option `metrics`, "throughput_kbps" of all users, or cell-free "bits_per_joule" or "fairness". By default
            that figure is the cost, and with full buffers the throughput.
        plot: a picture to draw every policy's delay tail into, and for cell-free, watts against the violation rate.
            Over a day, it also has both by the hour.
        deterministic: whether a model takes its most likely action, or samples. Its row says which, in `actions`.
        fresh: let the baselines tune themselves anew, whatever their cache holds.
        workers: local processes. By default, one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        options: the environment's options.

    Returns:
        A dict for each policy, with `policy`, `status` and `gap_to_floor`, and then a `reason` or a report's fields
        (but for `by_layout` and the batches). `difference` is its cost, or its `metric`, less that of the `best_rule`
        among the rows, with the paired 95% interval `difference_ci`. `actions` says what a baseline leaves undecided.
        Over a day, `by_hour` has `hour`, `power_w` and `violation_rate`.
    """
    from dmimo_cli.plots.figure import save_figure
    from dmimo_cli.runner.study import Study
    from dmimo_cli.studies.comparison import run_comparison
    from dmimo_cli.tasks import task_from

    study = Study(
        frames=frames,
        seed=seed,
        layouts=layouts,
        metric=metric,
        deterministic=deterministic,
        fresh=fresh,
        workers=workers,
        scheduler=scheduler,
    )
    picture = None if plot is None else Path(plot)
    comparison = run_comparison(task_from(env, options), (), policies, study, picture)
    if picture:
        save_figure(comparison.printable().panels(), picture)
    for row in comparison.rows_with_bound:
        for message in [f"it failed. {row.reason}"] if row.status == "failed" else row.warnings:
            warnings.warn(f"{row.policy}: {message}", stacklevel=2)
    return comparison.printable()


def sweep(
    env: Any = None,
    *,
    out: str | os.PathLike[str],
    vary: Mapping[str, Sequence[Any]] | None = None,
    policies: Sequence[Any] = (),
    seeds: int = 1,
    frames: int | None = None,
    steps: int | None = None,
    metric: str | None = None,
    interference: bool = False,
    deterministic: bool = True,
    fresh: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Run the grid of `vary`, by `policies`, by `seeds`, and return the rows of `out`/results.csv.

    Args:
        env: a short name such as "single-user", an id, a scenario file, or an environment without wrappers of your own.
        out: the folder. A sweep that was cut short goes on from the runs in it.
        vary: the values of each varied option.
        policies: as for `compare`, and "PPO" to train for each point. By default the paper's schemes.
            A Stable-Baselines3 zip, also in a run folder, holds pickles, which run code: open only those you trust.
        seeds: runs of each point, with the seeds 0, 1 and so on for both training and evaluation.
        frames: to evaluate each run on. By default, enough for the target.
        steps: to train "PPO" for.
        metric: the figure that is plotted, as for `compare`.
        interference: also measure the interfering range.
        deterministic: whether a model takes its most likely action, or samples. Its row says which, in `actions`.
        fresh: reuse nothing, neither a run in `out` nor how a baseline has tuned itself.
        workers: local processes. By default, one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        options: the environment's other options.
    """
    from dmimo_cli.runner.study import Study
    from dmimo_cli.studies.sweeping import run_sweep

    study = Study(
        seeds=seeds,
        frames=frames,
        steps=steps,
        metric=metric,
        interference=interference,
        deterministic=deterministic,
        fresh=fresh,
        workers=workers,
        scheduler=scheduler,
    )
    return run_sweep(env, vary or {}, policies, Path(out), study, options)


def benchmark(
    learners: Any = (),
    tasks: Any = None,
    *,
    seeds: int = 5,
    out: str | os.PathLike[str] | None = None,
    frames: int | None = None,
    evaluation_frames: int | None = None,
    metric: str | None = None,
    time_limit: float | None = None,
    references: bool = True,
    deterministic: bool = True,
    fresh: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Train learners with a budget of frames, and score the policies that they return, as `dmimo benchmark` does.

        def learn(make_envs, frames, seed):
            envs = make_envs(64)  # A Gymnasium vector environment.
            ...
            return policy         # Anything that `evaluate` takes.

        rows = benchmark(learn, tasks="paper", out="study")

    A run scores the best rule's cost over its own if its verdict is `meets`, and otherwise 0. So does one that
    crashes, passes its time limit, or takes over 5% more frames than its budget.

    Args:
        learners: one, a list, or a dict from names to them. Each is a function, its place such as "mine.py:learn",
            one of the reference learners "ppo", "lagrangian_ppo", "sac" and "graph_ppo", or a results file to merge.
        tasks: the suite "quick", "paper" or "cell-free", or a list of environments as `compare` takes them. By
            default it is that of the results files, or else "quick".
        seeds: runs of each learner on each task, with the seeds 0, 1 and so on.
        out: the folder for results.json, the tables and the figures. A benchmark that was cut short goes on in it.
        frames: the budget of each run. With another than the suite's, the result is not official.
        evaluation_frames: to evaluate each policy on. With others than the suite's, the result is not official.
        metric: the figure that is scored, as for `compare`. A run then scores its own value over the best rule's, and
            the result is not official.
        time_limit: the seconds that a run may learn for. By default an hour, and 10 ms for each frame.
        references: whether the tables and figures of a suite also show the reference learners' stored results.
        deterministic: whether a model takes its most likely action, or samples.
        fresh: reuse no run in `out`.
        workers: local processes. By default, one for each core.
        scheduler: the address of a Dask scheduler to run on instead.

    Returns:
        A dict for each learner on each task, with `task`, `policy`, the mean `score`, `score_ci`, `cost`,
        `metrics`, `target_used`, `met`, `official` and `runs`. Each run has `seed`, `status`, `verdict`, `reason`,
        `cost`, `metrics`, `score`, `frames`, `seconds` and `curve`. Then comes a row for each learner with the task
        "all". Its score is the interquartile mean of all runs, and `improves_on` has its probability of improvement
        over each other one.
    """
    from dmimo_cli.runner.study import Study
    from dmimo_cli.studies.benchmark.running import run_benchmark
    from dmimo_gym.checks import whole_number

    study = Study(
        seeds=seeds,
        steps=frames if frames is None else whole_number("frames", frames, 1),
        frames=evaluation_frames
        if evaluation_frames is None
        else whole_number("evaluation_frames", evaluation_frames, 1),
        metric=metric,
        time_limit=time_limit,
        deterministic=deterministic,
        fresh=fresh,
        workers=workers,
        scheduler=scheduler,
    )
    rows = run_benchmark(learners, tasks, None if out is None else Path(out), study, references)
    for note in dict.fromkeys(rows.table().notes()):
        warnings.warn(note, stacklevel=2)
    return rows


def plot(source: Any, panel: str | None = None, *, ax: "Axes | None" = None, seed: int = 0) -> "Figure":
    """Returns a Matplotlib figure for one column of a paper. Its `savefig` embeds TrueType fonts.

    Args:
        source: what `compare`, `sweep` or `benchmark` returned, a run folder, or an environment as `compare` takes it.
        panel: draw only this one. A comparison has "delay_1" for user 1 and so on, with packets "packets_1", in the
            cell-free family "trade_off", and over a day "watts_by_hour" and "violations_by_hour". With a metric, it has
            "metric". A run has "cost" and "violations", and with another objective "reward". A sweep has "cost", and
            with a metric "metric". An environment has "map" and "links". A benchmark has "scores", "profile", and for
            each task "cost_single-user", "violations_single-user", with a metric "metric_single-user", and so on.
        ax: axes of your own to draw the panel into. The fonts are then your figure's, so set
            `matplotlib.rcParams["pdf.fonttype"] = 42`.
        seed: of an environment's layout, where it is random.
    """
    from dmimo_cli.plots.figure import draw
    from dmimo_cli.plots.learning_curve import run_panels
    from dmimo_cli.plots.network import network_panels
    from dmimo_cli.tasks import task_from

    if isinstance(source, list):
        return draw(_printable(source).panels(), panel, ax)
    is_run = isinstance(source, str | os.PathLike) and Path(source).is_dir()
    return draw(run_panels(Path(source)) if is_run else network_panels(task_from(source, {}), seed), panel, ax)


def table(rows: list[dict[str, Any]], form: str = "markdown") -> str:
    """Returns the rows of `compare`, `sweep` or `benchmark` as a table, with a line for a paper's methods.

    Args:
        rows: the list that was returned. You may change a row's "policy", to rename it.
        form: "markdown", "csv", or "latex", which needs the package booktabs.
    """
    return str(_printable(rows).table().text(form))


def _printable(rows: Any) -> Any:
    from dmimo_cli.studies.printing import Rows

    if not isinstance(rows, Rows) or rows != rows.as_returned:
        raise TypeError(
            "Give the very list that compare or sweep returned, or benchmark. A part does not know its scenario."
        )
    return rows
