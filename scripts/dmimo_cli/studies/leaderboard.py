"""The leaderboard: its protocol, and the page that reports it."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dmimo_cli.plots.curves import Curves
from dmimo_cli.plots.style import new_figure, save_figure, style_of
from dmimo_cli.policies import named
from dmimo_cli.runner.backends import Backend
from dmimo_cli.runner.execute import run_jobs
from dmimo_cli.runner.job import Job, Result, usual_frames
from dmimo_cli.storage import files
from dmimo_cli.storage.markdown import markdown_table
from dmimo_cli.studies.comparison import gap_to_floor, short_rate
from dmimo_gym.scenario import MULTI_USER, SINGLE_USER, make_task

PAGE, PLOT = "leaderboard.md", "images/usage_against_load.png"
# The environments of the paper have a low, a middle and a high load, and PPO rows. The others have their default.
LOADS_KBPS = {SINGLE_USER: (400, 1000, 1400), MULTI_USER: (200, 400, 1000)}
ENV_IDS = (*LOADS_KBPS, "DMIMO-SlowFading-v0", "DMIMO-Bursty-v0", "DMIMO-Mobile-v0", "DMIMO-Large-v0")
# These are evaluated only until the verdict is clear.
_COSTLY_IDS = ("DMIMO-Mobile-v0", "DMIMO-Large-v0")
TRAINING_SEEDS = 5
# A tightened scheme's queue drains slowly, so with one user it takes long to show that it meets the target.
_SHIPPED_FRAMES, _TIGHTENED_FRAMES = 30_000_000, 60_000_000
_HEADINGS = (
    "Policy",
    "Usage",
    "Gap to floor",
    "Violation rate [95% interval]",
    "Verdict",
    "Delay (ms)",
    "Frames",
)

_PROTOCOL = f"""# Leaderboard

`dmimo leaderboard` writes this page; edit the command, not the page. Lower usage is better, as long as the
verdict is not `misses`.

![Usage against load]({PLOT})

## Protocol

- Every row is `evaluate(policy, env, frames, seed=0)`, on channels that training and calibration never use.
  Rows of one table with the same number of frames meet the same channels. The mobile and the large network
  are run only until the verdict is clear.
- `±` is the half-width of the 95% interval. With several users, the violation rate and the delay are those of
  the user with the highest upper end. [Evaluation](evaluation.md) explains the intervals and the verdicts.
- PPO rows are `train(env, seed)` with its defaults, for the seeds 0 to {TRAINING_SEEDS - 1}. They give
  the mean, the standard deviation over the seeds (sd), and the violation rate of the worst seed.
- The paper's schemes sit at their target by design, so `undecided` is normal for them. Where their assumptions
  fail they appear twice: as published, and [tightened](baselines.md#beyond-the-papers-assumptions)
  (to the power shown).
- The floor is the least usage that carries the mean load with no delay bound. Its sampling error is about 0.1%.
"""


class Entry(NamedTuple):
    job: Job
    result: Result


def leaderboard_jobs(env_ids: Sequence[str]) -> list[Job]:
    jobs = []
    for env_id in env_ids:
        for task in [make_task(env_id, load_kbps=load) for load in LOADS_KBPS.get(env_id, ())] or [make_task(env_id)]:
            frames, is_paper = None if env_id in _COSTLY_IDS else usual_frames(task.scenario), env_id in LOADS_KBPS
            for name in named.default_policies(task):
                if name == named.SHIPPED and is_paper:
                    jobs.append(Job(task, name, _SHIPPED_FRAMES))
                elif name.endswith(named.TIGHTENED) and not task.multi_user:
                    jobs.append(Job(task, name, _TIGHTENED_FRAMES))
                else:
                    jobs.append(Job(task, name, frames))
            jobs += [Job(task, named.PPO, frames, training_seed=seed) for seed in range(TRAINING_SEEDS * is_paper)]
    return jobs


def build_leaderboard(jobs: Sequence[Job], folder: Path, store: Path, backend: Backend) -> None:
    tables: dict[tuple[str, float], dict[str, list[Entry]]] = {}
    for job, result in zip(jobs, run_jobs(jobs, backend, store, "Leaderboard"), strict=True):
        if result["status"] == "failed":
            raise ValueError(
                f"{job.label} failed on {job.task.env_id}, so the page is left as it was. {result['reason']}"
            )
        table = tables.setdefault((job.task.env_id, job.task.scenario.load_kbps[0]), {})
        table.setdefault(job.label, []).append(Entry(job, result))
    files.require_writable((folder / PLOT).parent)
    _plot(folder / PLOT, tables)
    sections = (f"\n## {env_id} at {load:g} kbps\n\n{_table(table)}" for (env_id, load), table in tables.items())
    files.write_text(folder / PAGE, _PROTOCOL + "".join(sections))


def _usage(entries: list[Entry]) -> float | None:
    return statistics.mean(entry.result["usage"] for entry in entries) if entries[0].result["status"] == "ok" else None


def _table(table: dict[str, list[Entry]]) -> str:
    floor = table[named.FLOOR][0].result
    ranked = sorted(table.items(), key=lambda item: (item[0] != named.FLOOR, _usage(item[1]) or float("inf")))
    return markdown_table(_HEADINGS, (_row(name, entries, floor) for name, entries in ranked))


def _row(name: str, entries: list[Entry], floor: Result) -> list[str]:
    results, usage = [entry.result for entry in entries], _usage(entries)
    if usage is None:
        return [name, "infeasible", "", "", "", "", ""]
    if name == named.FLOOR:
        return [
            f"*{name}*" + ("" if floor["is_tight"] else " (a weaker bound)"),
            f"{usage:.4f}",
            "",
            "",
            "",
            "",
            "",
        ]
    worst, user = max(
        ((each, user) for each in results for user in range(len(each["violation_ci"]))),
        key=lambda pair: pair[0]["violation_ci"][pair[1]][1],
    )
    low, high = worst["violation_ci"][user]
    if len(results) == 1:
        spread, verdict = f"± {worst['usage_ci'][1] - usage:.4f}", worst["verdict"]
    else:
        verdicts = [each["verdict"] for each in results]
        spread = f"(sd {statistics.stdev(each['usage'] for each in results):.4f})"
        verdict = ", ".join(f"{each} ({verdicts.count(each)} of {len(verdicts)})" for each in sorted(set(verdicts)))
    return [
        name.replace("(tightened)", f"(tightened, {worst.get('tightening', 1):.3g})"),
        f"{usage:.4f} {spread}",
        f"{gap_to_floor({'usage': usage}, floor):z.1%}",
        f"{short_rate(worst['violation_rate'][user])} [{short_rate(low)}, {short_rate(high)}]",
        verdict,
        f"{worst['mean_delay_ms'][user]:.1f}",
        f"{worst['frames'] / 1e6:.3g} M",
    ]


def _plot(path: Path, tables: dict[tuple[str, float], dict[str, list[Entry]]]) -> None:
    """Usage above, and below it the gap to the floor, where the best policies can be told apart."""
    figure = new_figure(12.0, 7.0)
    for column, env_id in zip(figure.subplots(2, len(LOADS_KBPS)).T, LOADS_KBPS, strict=True):
        own = {load: table for (each, load), table in tables.items() if each == env_id}
        if not own:
            continue
        usage, gap = map(Curves, column)
        for name in dict.fromkeys(name for table in own.values() for name in table):
            loads = [load for load in own if name in own[load]]
            values, statuses = (
                [_usage(own[load][name]) for load in loads],
                [own[load][name][0].result["status"] for load in loads],
            )
            usage.add(name, style_of(name), loads, values, statuses)
            if name != named.FLOOR:
                floors = [own[load][named.FLOOR][0].result["usage"] for load in loads]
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
