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

__all__ = ["compare", "plot", "sweep", "table"]


def compare(
    env: Any = None,
    *,
    policies: Sequence[Any] = (),
    frames: int | None = None,
    seed: int = 0,
    layouts: int | None = None,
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
            takes the environment and returns a policy, and may be given as "mine.py:make". By default every baseline.
            A Stable-Baselines3 zip, also in a run folder, holds pickles, which run code: open only those you trust.
        frames: to evaluate each policy on. By default, enough for the target.
        seed: of the evaluation.
        layouts: cell-free: spread the frames over so many layouts.
        plot: a picture to draw every policy's delay tail into, and for cell-free, watts against the violation rate.
            Over a day, it also has both by the hour.
        deterministic: whether a model takes its most likely action, or samples. Its row says which, in `actions`.
        fresh: let the baselines tune themselves anew, whatever their cache holds.
        workers: local processes. By default, one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        options: the environment's options.

    Returns:
        A dict for each policy, with `policy`, `status` and `gap_to_floor`, and then a `reason` or a report's fields
        (but for `by_layout` and `batch_costs`). `difference` is its cost less that of the `best_rule` among the rows,
        with the paired 95% interval `difference_ci`. Over a day, `by_hour` has `hour`, `power_w` and `violation_rate`.
    """
    from dmimo_cli.plots.figure import save_figure
    from dmimo_cli.runner.study import Study
    from dmimo_cli.studies.comparison import run_comparison
    from dmimo_cli.tasks import task_from

    study = Study(
        frames=frames,
        seed=seed,
        layouts=layouts,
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
        interference=interference,
        deterministic=deterministic,
        fresh=fresh,
        workers=workers,
        scheduler=scheduler,
    )
    return run_sweep(env, vary or {}, policies, Path(out), study, options)


def plot(source: Any, panel: str | None = None, *, ax: "Axes | None" = None, seed: int = 0) -> "Figure":
    """Returns a Matplotlib figure for one column of a paper. Its `savefig` embeds TrueType fonts.

    Args:
        source: what `compare` or `sweep` returned, a run folder, or an environment as `compare` takes it.
        panel: draw only this one. A comparison has "delay_1" for user 1 and so on, with packets "packets_1", in the
            cell-free family "trade_off", and over a day "watts_by_hour" and "violations_by_hour". A run has "cost" and
            "violations", a sweep "cost", and an environment "map" and "links".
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
    """Returns the rows of `compare` or `sweep` as a table, with intervals, verdicts and a line for a paper's methods.

    Args:
        rows: the list that was returned. You may change a row's "policy", to rename it.
        form: "markdown", "csv", or "latex", which needs the package booktabs.
    """
    return str(_printable(rows).table().text(form))


def _printable(rows: Any) -> Any:
    from dmimo_cli.studies.printing import Rows

    if not isinstance(rows, Rows) or rows != rows.as_returned:
        raise TypeError("Give the very list that compare or sweep returned. A part of it does not know its scenario.")
    return rows
