"""`dmimo reproduce`, the claims and the leaderboard."""

import csv
import json
import re
import shutil
from pathlib import Path

import pytest

from dmimo_cli.runner.execute import open_backend, run_jobs
from dmimo_cli.runner.job import Job
from dmimo_cli.runner.study import Study
from dmimo_cli.studies import protocol
from dmimo_cli.studies.leaderboard import page
from dmimo_cli.studies.leaderboard.standing import standings
from dmimo_cli.studies.paper.claims import judge_claims
from dmimo_cli.studies.paper.figures import PANELS
from dmimo_cli.studies.paper.reproduction import reproduce_figures
from dmimo_gym.core.task import make_task
from helpers import ALL_IDS, ROOT, SINGLE


def verdicts(findings, *starts):
    return [next(finding.verdict for finding in findings if finding.claim.startswith(start)) for start in starts]


@pytest.mark.slow
def test_the_single_user_claims_hold_on_the_quick_grid(tmp_path):
    with open_backend(Study(workers=1)) as backend:
        findings, failures = reproduce_figures(["6a", "6b", "7a", "7b"], True, tmp_path, backend)
    assert not failures
    claims = (
        "IBS-TS uses no more",
        "OGBS-PT uses no more",
        "The interfering ranges",
        "IBS-TS is almost",
        "They differ",
        "Usage falls, or stays, as κ",
        "Usage falls, or stays, as the delay",
        "Usage and range rise",
    )
    assert set(verdicts(findings, *claims)) == {"holds"}
    with (tmp_path / "fig6b.csv").open(encoding="utf-8") as file:
        infeasible = [row for row in csv.DictReader(file) if row["load_kbps"] == "1700"]
    assert [(row["status"], row["usage"]) for row in infeasible] == [("infeasible", "")] * 4


@pytest.mark.slow
def test_the_multi_user_claims_hold_on_a_small_grid(tmp_path, monkeypatch):
    monkeypatch.setitem(
        PANELS,
        "8a",
        PANELS["8a"]._replace(
            interference=False,
            settings={"4 antennas": {"station_antennas": 4}, "6 antennas": {}},
            quick_values=(200, 600),
            schemes=("PBS-BD-PT", "Semi-random-BD-PT", "PBS-TDMA-PT"),
        ),
    )
    with open_backend(Study(workers=1)) as backend:
        findings, _ = reproduce_figures(["8a"], True, tmp_path, backend)
    assert set(
        verdicts(
            findings,
            "With 4 antennas, TDMA wins",
            "Block diagonalisation beats",
            "Priority selection uses no more",
        )
    ) == {"holds"}


@pytest.mark.parametrize(
    ("usages", "verdict"), [((1, 1), "holds"), ((1, 3), "holds in part"), ((3, None), "does not hold")]
)
def test_a_claim_can_fail(usages, verdict):
    curves = {"IBS-TS": usages, "OGBS-PT": (2, 2)}
    rows = [
        {"scheme": name, "setting": "", "kappa": x, "status": "ok" if usage else "infeasible", "usage": usage}
        for name, curve in curves.items()
        for x, usage in enumerate(curve)
    ]
    assert verdicts(judge_claims({"7a": rows}), "IBS-TS uses no more") == [verdict]


def test_finished_points_are_reused_but_never_those_of_other_settings(dmimo, monkeypatch):
    calls = []
    monkeypatch.setattr("dmimo_cli.runner.job._measure", lambda job, made: calls.append(job) or {"usage": 1.0})
    assert (
        dmimo("reproduce 5 7b --quick --workers 1").status == dmimo("reproduce fig7b --quick --workers 1").status == 0
    )
    assert len(calls) == 8
    assert dmimo("reproduce 7b --workers 1").status == 0
    assert len(calls) == 8 + 28
    expected = {f"fig{name}.{suffix}" for name in ("5", "7b") for suffix in ("png", "pdf", "csv")} | {
        "claims.csv",
        "claims.md",
        "points",
    }
    assert {path.name for path in Path("figures").iterdir()} == expected


def test_bad_input_is_refused_before_the_work_starts(refusal):
    Path("file").touch()
    assert "The figures are 5, 6a, 6b, 7a, 7b, 8a, 8b, 9a, 9b" in refusal("reproduce 10")
    assert "Cannot write to the folder" in refusal("reproduce --out file/figures")


def test_the_leaderboard_ranks_policies_and_gives_the_spread_of_ppo(tmp_path):
    task = make_task(SINGLE)
    jobs = [Job(task, name, Study(frames=1600)) for name in ("Fixed cardinality", "IBS-TS", "Floor")]
    jobs += [Job(task, "PPO", Study(frames=1600, steps=1), seed) for seed in range(2)]
    with open_backend(Study(workers=1)) as backend:
        page.write_pages(tmp_path, standings(jobs, run_jobs(jobs, backend)))
    section = (tmp_path / "leaderboard.md").read_text(encoding="utf-8").partition(f"## {SINGLE}")[2]
    rows = [line.split(" | ") for line in section.splitlines() if line.startswith("| ")][2:]
    # A run this short shows nothing, so no policy is ranked.
    assert [row[:2] for row in rows[:2]] == [["| ", "*Floor*"], ["| ", "IBS-TS †"]]
    assert "(sd " in next(row[2] for row in rows if row[1] == "PPO (on no rule)")


def test_the_protocol_gives_every_row_of_an_environment_the_same_frames_and_a_seed_of_its_own():
    jobs = protocol.leaderboard_jobs(list(protocol.PROTOCOLS))
    assert len({(job.task.env_id, job.study.frames, job.study.seed) for job in jobs}) == len(protocol.PROTOCOLS)
    assert {job.task.env_id for job in jobs} == set(ALL_IDS)
    assert 0 not in {job.study.seed for job in jobs}
    assert sum(job.policy == "PPO" for job in jobs) == (2 * 3 + 2) * 5


def test_an_own_policy_goes_through_the_protocol_and_is_ranked_only_if_it_meets(dmimo, monkeypatch):
    monkeypatch.setitem(protocol.PROTOCOLS, SINGLE, protocol.Protocol(160_000))
    Path("my_rules.py").write_text(
        "import numpy as np\non, off = (lambda env, x=x: lambda o: np.full((len(o), 5), x) for x in (1, -1))"
    )
    out = dmimo("leaderboard single-user --policy my_rules.py:off --policy my_rules.py:on --workers 1").out
    rows = [line.split(" | ")[:2] for line in out.splitlines() if "rules" in line]
    assert rows == [["| 1", r"my\_rules.py:on"], ["| ", r"my\_rules.py:off"]]


def test_the_kept_results_give_the_leaderboard_and_the_readmes_table_without_any_run(dmimo, monkeypatch):
    Path("docs").mkdir()
    shutil.copy(ROOT / "docs/leaderboard.json", "docs")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    Path("README.md").write_text(re.sub(r"(?s)(this table. -->).*(<!-- End)", r"\1\2", readme), encoding="utf-8")
    monkeypatch.setattr("dmimo_cli.runner.job._measure", lambda *_: 1 / 0)
    assert dmimo("leaderboard --workers 1").status == 0
    for name in ("README.md", "docs/leaderboard.md"):
        assert Path(name).read_text(encoding="utf-8") == (ROOT / name).read_text(encoding="utf-8")
    assert "downloads, quiet hours<br>downloads, other hours" in Path("docs/leaderboard.md").read_text(encoding="utf-8")


def test_the_leaderboard_measures_only_the_rows_that_its_file_lacks_or_that_are_named(dmimo, monkeypatch):
    Path("docs").mkdir()
    kept = json.loads((ROOT / "docs/leaderboard.json").read_text())
    lacking = next(run for run in kept["runs"] if run["policy"] == "IBS-TS")
    Path("docs/leaderboard.json").write_text(
        json.dumps(kept | {"runs": [run for run in kept["runs"] if run != lacking]})
    )
    measured = []
    monkeypatch.setattr("dmimo_cli.runner.job._measure", lambda job, _: measured.append(job.policy) or 1 / 0)
    assert dmimo("leaderboard --workers 1 --again SwitchOff").status != 0
    assert measured == ["IBS-TS", "SwitchOff"]
