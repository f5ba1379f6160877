"""Users' own policies in comparisons, sweeps and animations."""

import json
from pathlib import Path

import distributed
import numpy as np
import pytest
from PIL import Image
from stable_baselines3 import PPO

from dmimo_baselines import IBSTS
from dmimo_cli import compare, sweep
from dmimo_cli.flags import NAMES
from dmimo_cli.policies import named
from dmimo_cli.policies.entries import factory_from_object
from dmimo_gym import evaluate
from dmimo_gym.core.task import make_task
from helpers import ALL_IDS, single

RULE = """
import numpy as np

def make(env):
    from lib.settings import COUNT
    return lambda observations: np.tile(np.where(np.arange(5) < COUNT, 1, -1), (len(observations), 1))

def broken(env):
    return lambda observations: 1 / 0

def not_a_maker(observations):
    return observations.clip(-1, 1)
"""
CELL = """
import numpy as np

class Rule:
    def __init__(self, env): pass
    def __call__(self, observations): return np.full((len(observations), 5), LEVEL)
"""
SMALL = {"frames": 160, "workers": 1}


@pytest.fixture(autouse=True)
def own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lib").mkdir()
    Path("mine.py").write_text(RULE)
    Path("lib/settings.py").write_text("COUNT = 2")


def from_a_notebook(level, cell="<cell 1>"):
    names = {"__name__": "__main__", "LEVEL": level}
    exec(compile(CELL, cell, "exec"), names)
    return names["Rule"]


@pytest.mark.slow
def test_factorys_models_and_names_share_a_comparison_in_workers():
    model = PPO("MlpPolicy", single(), seed=0)
    policies = ["mine.py:make", "mine:make", from_a_notebook(0), from_a_notebook(1), model, IBSTS]
    rows = compare("single-user", policies=policies, frames=160, workers=2, plot="tails.png")
    assert [row["policy"] for row in rows] == ["mine.py:make", "mine:make", "Rule", "Rule (2)", "PPO", "IBS-TS"]
    assert [row["usage"] for row in rows[:5]] == pytest.approx([2, 2, 2.5, 5, evaluate(model, single(), 160).usage])
    assert rows[0]["gap_to_floor"] == pytest.approx(2 / 1.189 - 1, abs=0.005)
    assert Path("tails.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_factory_runs_on_a_cluster_that_cannot_see_its_files(monkeypatch):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **settings) as cluster:
        connect = distributed.Client
        monkeypatch.setattr(
            distributed, "Client", lambda *a, **k: (Path("lib/settings.py").unlink(), connect(*a, **k))[1]
        )
        rows = sweep(
            out="study", policies=["mine.py:make", from_a_notebook(0)], frames=160, scheduler=cluster.scheduler_address
        )
    assert [row["usage"] for row in rows] == [2, 2.5]


@pytest.mark.slow
def test_a_result_is_reused_only_while_the_rules_source_is_the_same(monkeypatch):
    def run(level):
        return [row["usage"] for row in sweep(out="study", policies=["mine.py:make", from_a_notebook(level)], **SMALL)]

    assert run(0) == [2, 2.5]
    with monkeypatch.context() as patch:
        patch.setattr("dmimo_cli.runner.job._measure", lambda job, made: 1 / 0)
        assert run(0) == [2, 2.5]
    Path("lib/settings.py").write_text("COUNT = 3")
    assert run(1) == [3, 5]


def test_the_digest_of_a_notebooks_code_ignores_the_cell_and_follows_its_data():
    first, again, other = (
        factory_from_object(from_a_notebook(*each)).digest for each in ((0, "a"), (0, "b"), (np.ones(1),))
    )
    assert first == again != other


def test_a_comparison_shows_a_scheme_as_published_too_and_always_the_floor(dmimo):
    result = json.loads(
        dmimo("compare --policy IBS-TS --ranking none --observation channel --json --frames 1600 --workers 1").out
    )
    changed, published = result["policies"]
    assert changed["policy"] == "IBS-TS (ranking=none)"
    assert published["policy"] == "IBS-TS"
    assert published["usage"] == evaluate(IBSTS(single()), single(), 1600).usage < changed["usage"]
    assert 0 < result["floor_error"] < 0.002 * result["floor"]


def test_render_takes_a_factory(dmimo):
    assert dmimo("render --policy mine.py:make --policy Fixed --frames 2").status == 0
    with Image.open("comparison.gif") as film:
        assert film.width == 800


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ("mine.py", "mine.py:make"),
        ("mine.py:mkae", "it defines make, broken"),
        ("gone.py:make", "no file gone.py"),
        ("no.such:make", "no module 'no.such'"),
        ("bad.py:make", "bad.py, line 1"),
    ],
)
def test_a_factory_that_cannot_be_found_is_refused_before_any_run(refusal, policy, cause):
    Path("bad.py").write_text("def make(:")
    assert cause in refusal("compare --policy", policy)


def test_a_factory_that_fails_gets_a_row_with_its_line_and_the_others_go_on():
    with pytest.warns(UserWarning, match="it failed"):
        broken, wrong, good = compare(policies=["mine.py:broken", "mine.py:not_a_maker", "mine.py:make"], **SMALL)
    assert broken["reason"] == "ZeroDivisionError: division by zero (mine.py, line 9)"
    assert "A policy factory takes the environment" in wrong["reason"]
    assert good["usage"] == 2


def test_the_help_has_whole_summaries_and_every_name(dmimo):
    out = " ".join(dmimo("--help").out.split())
    assert "..." not in out.replace("[ARGS]...", "")
    assert "slow-fading" in out
    names = {
        name.removesuffix(named.TIGHTENED) for env_id in ALL_IDS for name in named.default_policies(make_task(env_id))
    }
    assert [name for name in names if name not in NAMES] == []


def test_a_suggestion_is_made_only_when_it_is_close(refusal):
    assert "Did you mean" not in refusal("compare --rician-k 3") + refusal("sweep --out x --vary rician_k=1,2")
    assert "Did you mean 'load_kbps'" in refusal("sweep --out x --vary load=1,2")
