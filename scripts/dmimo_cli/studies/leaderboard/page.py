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
from dmimo_gym.scenario import CELL_FREE, CITY, MULTI_USER, SINGLE_USER, Task, make_task

PAGE, PLOT = "leaderboard.md", "images/usage_against_load.png"
TRADE_OFF = "images/watts_against_violations.png"
_ABOUT_THE_TRADE_OFF = f"""
Policies also differ in how much of the target they use. The curves show the rules at other settings than their own.
A policy with several training seeds shows its first.

![Watts against the violation rate]({TRADE_OFF})
"""

_INTRODUCTION = f"""<!-- `dmimo leaderboard` writes this page; edit the command, not the page. -->
# Leaderboard

Every row is `evaluate(policy, env, frames, seed={SEED})`, and nothing was tuned on that seed. `±` is the half-width of
the 95% interval. Only policies that [meet the target](evaluation.md) are ranked. To put your own through the protocol:

```sh
dmimo leaderboard multi-user --policy mine.py:make
```

- † marks the paper's schemes as published. They sit right at their target, so `undecided` is normal for them. The
  number of a [tightened](baselines.md#beyond-the-papers-assumptions) one is its power.
- An agent's row says which rule it [builds on](training.md#shipped-agents).
- PPO is `train(env, seed)` for the seeds 0 to {TRAINING_SEEDS - 1}, with their spread and the worst one's rate.
- Plain PPO and Graph PPO learn from nothing. They are `train(env)` with `policy="MlpPolicy"`, and with `rule="none"`,
  for {PROTOCOLS[CELL_FREE].training_seeds} seeds on 5,000,000 frames.
  In the city, they have one seed and {PROTOCOLS[CITY].training_steps:,} frames.

The tables are for the default loads. The command above also prints the others of this figure.

![The gap to the floor against the load]({PLOT})
"""


def write_page(folder: Path, tables: dict[Task, Standings]) -> None:
    files.require_writable((folder / PLOT).parent)
    _plot(folder / PLOT, tables)
    cell_free = {task: table for task, table in tables.items() if PROTOCOLS[task.env_id].variations}
    variations = dict(list(cell_free.items())[1:])
    sections = {task: section(task, table) for task, table in tables.items() if task == make_task(task.env_id)}
    for task, table in list(cell_free.items())[:1]:
        _plot_trade_off(folder / TRADE_OFF, task, table)
        sections[task] += _ABOUT_THE_TRADE_OFF + (f"\n{generalisation(variations)}" if variations else "")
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
