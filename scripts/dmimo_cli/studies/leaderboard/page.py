"""The leaderboard's page and its plot."""

from collections.abc import Sequence
from pathlib import Path

from dmimo_cli.plots.curves import Curves
from dmimo_cli.plots.style import new_figure, save_figure, style_of
from dmimo_cli.plots.trade_off import draw_trade_off
from dmimo_cli.policies import named
from dmimo_cli.runner.backends import Backend
from dmimo_cli.runner.execute import run_jobs
from dmimo_cli.runner.job import Job
from dmimo_cli.storage import files
from dmimo_cli.studies.leaderboard.protocol import PROTOCOLS, SEED, TRAINING_SEEDS
from dmimo_cli.studies.leaderboard.tables import Standings, generalisation, mean_cost, section, standings
from dmimo_gym.scenario import MULTI_USER, SINGLE_USER, Task

PAGE, PLOT = "leaderboard.md", "images/usage_against_load.png"
TRADE_OFF = "images/watts_against_violations.png"
_ABOUT_THE_TRADE_OFF = f"""
The difference from the best rule is [paired](evaluation.md#paired-differences), so its interval is narrower than those
of the watts. Policies also differ in how much of the target they use. The curves show the rules at other settings than
their own, on a quarter of the frames.

![Watts against the violation rate]({TRADE_OFF})
"""

_INTRODUCTION = f"""<!-- `dmimo leaderboard` writes this page; edit the command, not the page. -->
# Leaderboard

A policy is ranked only if its verdict is `meets`. Among those, lower is better. To put your own policy through the same
protocol, give its [maker](own-policy.md#in-a-study) or its file:

```sh
dmimo leaderboard multi-user --policy mine.py:make
```

![Usage against load]({PLOT})

## Protocol

- Every row is `evaluate(policy, env, frames, seed={SEED})`, with the frames given above its table. Nothing was tuned
  on that seed, and all rows of a table meet the same channels.
- `±` is the half-width of the 95% interval. With several users, the violation rate and the delay are those of the
  user with the highest upper end. [Evaluation](evaluation.md) explains the intervals and the verdicts.
- † marks the paper's schemes as published. They are shown for reference whatever their verdict. They sit right at
  their target by design, so `undecided` is normal for them.
- A *tightened* scheme is designed for a stricter target than the real one, so that it meets the real one where the
  paper's assumptions fail. The number is the [power to which the target was
  raised](baselines.md#beyond-the-papers-assumptions).
- "Partial-frame TDMA" and "silent when empty" are [controls](baselines.md#controls). They show how much of a gain
  comes from using only a part of each frame, which the paper's multi-user schemes may not.
- In the two discrete environments, agents hold whole frames as those schemes do. The schemes' rows there are measured
  with the Box action on the same channels, because they need their own ranking or unequal shares.
- PPO rows are `train(env, seed)` with its defaults, for the seeds 0 to {TRAINING_SEEDS - 1}. They give the mean, the
  standard deviation over the seeds (sd), and the violation rate of the worst seed.
- No policy that meets can beat the [floor](baselines.md#the-floor), up to the floor's sampling error.
"""


def build_leaderboard(jobs: Sequence[Job], folder: Path, store: Path, backend: Backend) -> None:
    tables = standings(jobs, run_jobs(jobs, backend, store, "Leaderboard"))
    files.require_writable((folder / PLOT).parent)
    _plot(folder / PLOT, tables)
    cell_free = {task: table for task, table in tables.items() if PROTOCOLS[task.env_id].variations}
    variations = list(cell_free)[1:]
    sections = {task: section(task, table) for task, table in tables.items() if task not in variations}
    for task, table in list(cell_free.items())[:1]:
        _plot_trade_off(folder / TRADE_OFF, task, table)
        sections[task] += _ABOUT_THE_TRADE_OFF + ("\n" + generalisation(cell_free) if variations else "")
    files.write_text(folder / PAGE, "\n".join([_INTRODUCTION, *sections.values()]))


def _plot_trade_off(path: Path, task: Task, table: Standings) -> None:
    figure = new_figure(7.0, 4.4)
    rows = [{"policy": name} | results[0] for name, results in table.items() if results[0]["status"] == "ok"]
    draw_trade_off(axes := figure.subplots(), task, rows)
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    save_figure(figure, path)


def _plot(path: Path, tables: dict[Task, Standings]) -> None:
    """Usage above, and below it the gap to the floor, where the best policies can be told apart."""
    figure = new_figure(13.0, 7.0)
    for column, env_id in zip(figure.subplots(2, 2).T, (SINGLE_USER, MULTI_USER), strict=True):
        own = {task.scenario.load_kbps[0]: table for task, table in tables.items() if task.env_id == env_id}
        if not own:
            continue
        usage, gap = map(Curves, column)
        for name in dict.fromkeys(name for table in own.values() for name in table):
            loads = [load for load in own if name in own[load]]
            values, statuses = (
                [mean_cost(own[load][name]) for load in loads],
                [own[load][name][0]["status"] for load in loads],
            )
            usage.add(name, style_of(name), loads, values, statuses)
            if name != named.FLOOR:
                floors = [own[load][named.FLOOR][0]["usage"] for load in loads]
                gap.add(
                    name,
                    style_of(name),
                    loads,
                    [value and 100 * (value / floor - 1) for value, floor in zip(values, floors, strict=True)],
                    statuses,
                )
        column[1].set_yscale("symlog", linthresh=1)  # Within the floor's sampling error, a gap can be negative.
        column[1].set_ylim(bottom=-0.1)
        column[1].yaxis.set_major_formatter("{x:g}")
        usage.finish(env_id, "load_kbps", "usage")
        gap.finish("", "load_kbps", "Gap to the floor (%)", legend=False)
    save_figure(figure, path)
