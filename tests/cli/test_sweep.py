"""`dmimo sweep` and the runner under it."""

import csv
import json
import os
import shutil
import socket
import threading
import time
from pathlib import Path

import distributed
import numpy as np
import pytest

from dmimo_agents.learners import graph_ppo
from dmimo_cli import sweep
from dmimo_cli.runner.execute import open_backend
from dmimo_cli.runner.job import Job
from dmimo_cli.runner.store import EARLIER_AGENTS
from dmimo_cli.runner.study import Study
from dmimo_gym.core.task import make_task
from helpers import DATA, SINGLE

STUDY = {"vary": {"load_kbps": [500, 900, 1700]}, "policies": ["Fixed", "IBS-TS"], "seeds": 2, "frames": 1600}
SMALL = {"stations": 4, "users": 2, "area_m": 200}


def rows_in(folder):
    with Path(folder, "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, sweep("single-user", out=folder, workers=1, **STUDY)


def test_there_is_one_row_a_run_and_an_infeasible_one_says_why(study):
    folder, rows = study
    assert [(row["load_kbps"], row["policy"], row["seed"]) for row in rows] == [
        (load, policy, seed)
        for load in (500, 900, 1700)
        for policy in ("Fixed cardinality", "IBS-TS")
        for seed in (0, 1)
    ]
    assert [row["status"] for row in rows] == ["ok"] * 8 + ["infeasible"] * 4
    assert "1605 kbps" in rows[-1]["reason"]
    assert rows[2]["usage"] != rows[3]["usage"]
    assert float(rows_in(folder)[2]["usage"]) == rows[2]["usage"]
    assert (folder / "usage.png").stat().st_size > 0


@pytest.mark.slow
def test_the_command_on_two_workers_gives_the_same_file(study, dmimo):
    status = dmimo(
        "sweep single-user --vary load_kbps=500,900,1700 --policy fixed --policy IBS-TS "
        "--seeds 2 --frames 1600 --workers 2 --out two"
    ).status
    assert status == 0
    assert rows_in("two") == rows_in(study[0])


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_rows(study, tmp_path):
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False},
        silence_logs=50,
    ) as cluster:
        victim, finished_at_death = next(iter(cluster.workers.values())), []

        def end_a_worker():
            deadline = time.monotonic() + 120
            while not list(tmp_path.glob("runs/[!.]*.json")) and time.monotonic() < deadline:
                time.sleep(0.01)
            os.kill(victim.pid, 9)
            finished_at_death.append(len(list(tmp_path.glob("runs/[!.]*.json"))))

        killer = threading.Thread(target=end_a_worker)
        killer.start()
        rows = sweep("single-user", out=tmp_path, scheduler=cluster.scheduler_address, **STUDY)
        killer.join()
    assert 0 < finished_at_death[0] < len(rows)
    assert rows == study[1]


def test_a_sweep_goes_on_from_its_finished_runs_and_tries_failed_ones_again(study, tmp_path, monkeypatch):
    shutil.copytree(study[0], tmp_path / "cut")
    for path in sorted((tmp_path / "cut" / "runs").iterdir())[:3]:
        path.rename(path.with_name(f".{path.name}"))  # As a kill leaves them.
    with monkeypatch.context() as patch:
        patch.setattr("dmimo_cli.runner.job._measure", lambda job, made: 1 / 0)
        rows = sweep("single-user", out=tmp_path / "cut", workers=1, **STUDY)
    assert [row["reason"] for row in rows if row["status"] == "failed"] == ["ZeroDivisionError: division by zero"] * 3
    assert sweep("single-user", out=tmp_path / "cut", workers=1, **STUDY) == study[1]


class _Fatal(str):
    def __reduce__(self):
        return os._exit, (1,)


def test_a_run_that_kills_its_process_fails_alone():
    task = make_task(SINGLE)
    with open_backend(Study(workers=2)) as backend:
        results = dict(backend.run([Job(task, _Fatal(), Study(frames=160)), Job(task, "unknown", Study(frames=160))]))
    assert "Terminated" in results[0]["reason"]
    assert "not a ready-made policy" in results[1]["reason"]


_HELD = []


def _hold_memory():
    _HELD.append(b"x" * 320_000_000)
    time.sleep(1.1)  # joblib looks at a worker's memory once a second.
    return "unknown"


class _Heavy(str):
    def __reduce__(self):
        return _hold_memory, ()


@pytest.mark.slow
def test_a_worker_that_is_renewed_between_runs_is_no_warning(recwarn):
    with open_backend(Study(workers=2)) as backend:
        results = dict(backend.run([Job(make_task(SINGLE), _Heavy(), Study(frames=160))] * 8))
    assert sorted(results) == list(range(8))
    assert [str(each.message) for each in recwarn] == []


def test_ppo_is_trained_for_each_point(tmp_path):
    rows = sweep(out=tmp_path, vary={"ranking": ["gain", "none"]}, policies=["PPO"], steps=1, frames=160, workers=1)
    assert [row["status"] for row in rows] == ["ok", "ok"]
    assert rows[0]["mean_reward"] > rows[1]["mean_reward"]


def test_a_users_text_stays_text(dmimo):
    name = "=SUM(1)[red]$x^$.safetensors"
    shutil.copy(DATA / "v1" / "agent.safetensors", name)
    assert dmimo("sweep --frames 160 --workers 1 --out named --policy", name).status == 0
    assert rows_in("named")[0]["policy"] == f"'{name}"
    assert name in dmimo("compare --frames 160 --workers 1 --policy Floor --agent", name).out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--vary load_kpbs=1,2", "Did you mean 'load_kbps'"),
        ("--vary load_kbps=500,-1", "load_kbps=-1"),
        ("--vary load_kbps=500,500", "twice"),
        ("--vary kappa=1,2 --kappa 3", "both fixed and varied"),
        ("--policy PBS-BD-PT", "Unknown policy"),
        ("--seeds 100000 --vary kappa=1,2", "the limit is"),
    ],
)
def test_a_wrong_sweep_is_refused_before_any_run(refusal, arguments, cause):
    assert cause in refusal(f"sweep single-user --out study {arguments}")
    assert not Path("study").exists()


def test_another_sweeps_folder_is_refused(study, refusal):
    before = rows_in(study[0])
    assert "different sweep" in refusal("sweep --policy Fixed --out", study[0])
    assert rows_in(study[0]) == before


def test_an_unreachable_scheduler_is_named(refusal, monkeypatch):
    monkeypatch.setattr("dmimo_cli.runner.execute._CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:  # Bound, so that nothing else can be there, but not listening.
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert f"Cannot reach a Dask scheduler at {address}" in refusal(f"sweep --out study --scheduler {address}")


def test_a_sweep_of_format_version_1_opens_whole(tmp_path, monkeypatch):
    shutil.copytree(DATA / "v1" / "sweep", tmp_path / "old")
    monkeypatch.setattr("dmimo_cli.runner.job._measure", lambda job, made: 1 / 0)
    sweep(
        "single-user",
        out=tmp_path / "old",
        vary={"load_kbps": [500, 1700]},
        policies=["IBS-TS"],
        frames=1600,
        workers=1,
    )
    assert rows_in(tmp_path / "old") == rows_in(DATA / "v1" / "sweep")
    assert json.loads((tmp_path / "old" / "sweep.json").read_text())["format_version"] == 1


def test_only_stored_results_that_a_correction_outdates_are_made_again(tmp_path, monkeypatch):
    study = {"out": tmp_path, "vary": {"packet_bytes": [None, 500]}, "policies": ["Fixed", "Floor"], "workers": 1}
    old = json.loads((DATA / "v1" / "sweep" / "runs" / "0a53dd6ec6f55dd4fcaa.json").read_text())
    old["result"]["verdict"] = "meets"
    monkeypatch.setattr("dmimo_cli.runner.job._measure", lambda job, made: {"usage": 7.0})
    sweep(**study)
    for path in (tmp_path / "runs").iterdir():
        path.write_text(json.dumps(old))
    assert [row["usage"] == 7 for row in sweep(**study)] == [False, True, True, True]


def test_graph_ppo_is_the_learner_of_that_name_and_its_earlier_rows_are_set_aside(tmp_path, monkeypatch):
    def run():
        return sweep("cell-free", out=tmp_path, policies=["Graph PPO"], steps=5000, frames=200, workers=1, **SMALL)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "key", property(lambda job: job.key_with({"Graph PPO": "Graph PPO"})))
        patch.setattr("dmimo_cli.runner.job.trained", lambda *given: lambda rows: np.full((len(rows), 4), 3))
        run()
    earlier, budgets, learn = (tmp_path / "results.csv").read_text(), [], graph_ppo.learn
    monkeypatch.setattr(graph_ppo, "learn", lambda *given: budgets.append(given[1]) or learn(*given))
    with pytest.warns(UserWarning, match="Graph PPO replaced"):
        assert run()[0]["status"] == "ok"
    assert budgets == [8192]
    assert (tmp_path / "results-with-earlier-agent.csv").read_text() == earlier


def test_graph_ppo_still_runs_where_its_learner_does_not_fit_and_says_so(tmp_path):
    study = {"policies": ["Graph PPO"], "steps": 1, "frames": 200, "workers": 1, "control": "mode,cluster"}
    (row,) = sweep("cell-free", out=tmp_path, **study, **SMALL)
    assert row["status"] == "ok"
    assert 'So this row is train(rule="none")' in row["warnings"]


@pytest.mark.parametrize("earlier_agents", EARLIER_AGENTS[:2])
def test_a_sweep_that_was_begun_with_an_earlier_shipped_agent_goes_on_and_loses_nothing(
    earlier_agents, tmp_path, monkeypatch
):
    def run():
        return sweep("multi-user", out=tmp_path, policies=["shipped"], frames=160, workers=1)

    with monkeypatch.context() as patch:
        patch.setattr("dmimo_cli.runner.job.shipped_digest", earlier_agents.get)
        patch.setattr("dmimo_cli.runner.job._measure", lambda job, made: {"usage": 7.0})
        run()
    earlier = (tmp_path / "results.csv").read_text()
    with pytest.warns(UserWarning, match="trained anew"):
        assert run()[0]["usage"] < 1
    assert (tmp_path / "results-with-earlier-agent.csv").read_text() == earlier
    assert len(list((tmp_path / "runs").iterdir())) == 2
