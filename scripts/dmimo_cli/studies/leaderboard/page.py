"""The leaderboard's page and its plot."""

from functools import partial
from pathlib import Path

from matplotlib.axes import Axes

from dmimo_cli.plots.curves import Curves
from dmimo_cli.plots.figure import Panel, save_figure
from dmimo_cli.plots.style import style_of
from dmimo_cli.plots.trade_off import draw_trade_off
from dmimo_cli.policies import named
from dmimo_cli.storage import files
from dmimo_cli.studies.leaderboard.protocol import PROTOCOLS, SEED, TRAINING_SEEDS
from dmimo_cli.studies.leaderboard.tables import (
    Standings,
    against_the_best_rule,
    generalisation,
    mean_cost,
    section,
)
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
- An agent's row says which rule it [builds on](training.md#shipped-agents). **Plain PPO** and **Graph PPO** learn from
  nothing, so compare a method that uses no rule with them. They are `train(env, 0)` with `policy="MlpPolicy"`, and with
  `rule="none"`.
- No policy that meets can beat the [floor](baselines.md#the-floor), up to the floor's sampling error.
"""


def write_page(folder: Path, tables: dict[Task, Standings]) -> None:
    files.require_writable((folder / PLOT).parent)
    _plot(folder / PLOT, tables)
    cell_free = {task: table for task, table in tables.items() if PROTOCOLS[task.env_id].variations}
    variations = list(cell_free)[1:]
    sections = {task: section(task, table) for task, table in tables.items() if task not in variations}
    for task, table in list(cell_free.items())[:1]:
        _plot_trade_off(folder / TRADE_OFF, task, table)
        sections[task] += _ABOUT_THE_TRADE_OFF + ("\n" + generalisation(cell_free) if variations else "")
    files.write_text(folder / PAGE, "\n".join([_INTRODUCTION, against_the_best_rule(tables), *sections.values()]))


def _plot_trade_off(path: Path, task: Task, table: Standings) -> None:
    rows = [{"policy": name} | results[0] for name, results in table.items() if results[0]["status"] == "ok"]
    save_figure({"trade_off": Panel(lambda axes: draw_trade_off(axes, task, rows))}, path)


def _plot(path: Path, tables: dict[Task, Standings]) -> None:
    """The gap to the floor, where the best policies can be told apart."""
    by_load = {
        env_id: {task.scenario.load_kbps[0]: table for task, table in tables.items() if task.env_id == env_id}
        for env_id in (SINGLE_USER, MULTI_USER)
    }
    panels = {env_id: Panel(partial(_draw_gaps, env_id=env_id, tables=own)) for env_id, own in by_load.items() if own}
    if panels:
        save_figure(panels, path)


def _draw_gaps(axes: Axes, env_id: str, tables: dict[float, Standings]) -> None:
    curves = Curves(axes)
    for name in dict.fromkeys(name for table in tables.values() for name in table if name != named.FLOOR):
        loads = [load for load in tables if name in tables[load]]
        pairs = ((mean_cost(tables[load][name]), tables[load][named.FLOOR][0]["usage"]) for load in loads)
        gaps = [usage and 100 * (usage / floor - 1) for usage, floor in pairs]
        curves.add(name, style_of(name), loads, gaps, [tables[load][name][0]["status"] for load in loads])
    axes.set_yscale("symlog", linthresh=1)  # Within the floor's sampling error, a gap can be negative.
    axes.set_ylim(bottom=-0.1)
    axes.yaxis.set_major_formatter("{x:g}")
    curves.finish(env_id, "load_kbps", "Gap to the floor (%)")
