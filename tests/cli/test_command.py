"""`dmimo train`, `compare` and `export`."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from dmimo_agents.files import load_agent, starting_weights
from dmimo_baselines import IBSTS
from dmimo_cli.storage import files
from dmimo_gym import evaluate
from dmimo_gym.checks import parse_sites
from dmimo_gym.core.task import make_task
from helpers import CELL_FREE, DATA, SINGLE, observations_of, single

SMALL = "--frames 1600 --workers 1"
TINY_TRAINING = f"train single-user --steps 1 --no-compare {SMALL}"


def test_train_writes_a_run_that_compare_and_export_take(dmimo):
    status, out, _ = dmimo(f"train single-user --steps 20000 --load-kbps 800 --seed 3 --tensorboard {SMALL}")
    run = Path("runs/single-user-1")
    assert status == 0
    assert {path.name for path in run.iterdir()} == {
        "model.zip",
        "run.json",
        "curve.csv",
        "learning_curve.png",
        "results.json",
        "tensorboard",
    }
    assert list(run.glob("tensorboard/*/events.*"))
    assert all(
        text in out
        for text in (
            "PPO",
            "IBS-TS",
            "OGBS-PT",
            "Fixed cardinality",
            "QueueAware",
            "Floor",
            "right at their target",
        )
    )
    assert "Shipped" not in out
    settings = json.loads((run / "run.json").read_text())
    assert settings["seed"] == 3
    assert settings["options"]["load_kbps"] == [800]
    assert "torch" in settings["versions"]

    assert dmimo(f"export {run} agent.safetensors").status == 0
    observations = observations_of(SINGLE, 30, load_kbps=800)
    expected = PPO.load(run / "model.zip").predict(observations, deterministic=True)[0]
    np.testing.assert_allclose(load_agent(Path("agent.safetensors")).predict(observations)[0], expected, atol=1e-4)

    rows = json.loads(dmimo(f"compare --agent {run} --policy ibs-ts --json {SMALL}").out)["policies"]
    env = single(load_kbps=800)
    assert rows[0]["usage"] == json.loads((run / "results.json").read_text())["policies"][0]["usage"]
    report = evaluate(IBSTS(env), env, 1600, interference=True).to_dict()
    assert [name for name, value in report.items() if rows[1].get(name, "") != value] == [
        "batch_costs",
        "batch_metrics",
        "by_layout",
    ]


def test_an_earlier_run_is_never_overwritten_unasked(dmimo, refusal):
    assert dmimo(f"{TINY_TRAINING} --out mine").status == 0
    model = Path("mine/model.zip").read_bytes()
    assert "--overwrite" in refusal(f"{TINY_TRAINING} --out mine --seed 1")
    assert Path("mine/model.zip").read_bytes() == model
    assert dmimo(f"{TINY_TRAINING} --out mine --seed 1 --overwrite").status == 0
    assert Path("mine/model.zip").read_bytes() != model


def test_a_failed_write_leaves_the_old_file(tmp_path):
    files.write_json(tmp_path / "kept.json", 1)
    with pytest.raises(KeyError):
        files.write_csv(tmp_path / "kept.json", ["a"], ({"a": {}[key]} for key in "a"))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["1\n"]


@pytest.mark.slow
def test_compare_shows_an_infeasible_scheme_in_its_row_and_each_user(dmimo):
    status, out, _ = dmimo(f"compare multi-user --load-kbps 600 --policy PBS-TDMA-PT --policy PBS-BD-PT {SMALL}")
    row = next(line for line in out.splitlines() if line.startswith("PBS-TDMA-PT"))
    assert status == 0
    assert "infeasible" in row
    assert "at most 58" in row
    assert out.count("e-") + out.count("0 [0, ") >= 3


def test_compare_includes_the_shipped_agent_for_the_default_scenario(dmimo):
    result = json.loads(dmimo(f"compare --json {SMALL}").out)
    assert [row["policy"] for row in result["policies"]] == [
        "IBS-TS",
        "OGBS-PT",
        "Fixed cardinality",
        "QueueAware",
        "Shipped agent",
    ]
    assert result["policies"][2]["gap_to_floor"] == pytest.approx(2 / result["floor"] - 1)


def test_a_model_for_other_spaces_is_refused_with_the_difference(refusal):
    PPO("MlpPolicy", gym.make("DMIMO-SingleUserDiscrete-v0")).save("discrete")
    assert "Discrete(6), and the environment's is a Box of shape (5,)" in refusal("compare --agent discrete.zip")
    assert "shape (16,), and the environment's is a Box of shape (57,)" in refusal(
        "compare multi-user --agent discrete.zip"
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("compare --load-kbps -3", "load_kbps=-3"),
        ("compare --load-kbps fast", "'fast' is not a number"),
        ("compare --load-kpbs 3", "--load-kbps"),
        ("compare two-users", "single-user"),
        ("compare --policy IBS-ST", "Did you mean 'IBS-TS'"),
        ("compare --frames 0", "at least 1"),
        ("compare --agent nowhere", "nowhere"),
        ("compare --agent notes.zip", "notes.zip is not a Stable-Baselines3 model"),
        ("compare --agent newer", "format version 3"),
        ("train --load-kbps 5000", "at most 1608 kbps"),
        ("train --out notes.zip/run", "Cannot write"),
        ("render --out film.mp4", ".gif"),
    ],
)
def test_bad_input_gets_one_clear_line(refusal, line, cause):
    Path("notes.zip").write_text("text")
    shutil.copytree(DATA / "v1" / "run", "newer")
    Path("newer/run.json").write_text('{"format_version": 3}')
    assert cause in refusal(line)


@pytest.mark.parametrize(
    "text",
    ["0,-1.5;30,4e1", "0,-1.5 30,40", "[(0, -1.5), (30, 40)]", "[[0,-1.5],[30,40]]", "(0, -1.5) (30, 40)"],
)
def test_positions_may_be_written_in_several_ways(text):
    assert parse_sites(text) == [[0, -1.5], [30, 40]]


@pytest.mark.parametrize("name", ["run", "agent.safetensors"])
def test_agents_of_format_version_1_open_whole(dmimo, name):
    stored = json.loads((DATA / "v1" / "run" / "results.json").read_text())
    result = json.loads(dmimo(f"compare --policy Floor --json {SMALL} --agent", DATA / "v1" / name).out)
    assert result["options"].items() >= stored["options"].items()
    assert result["policies"][0]["usage"] == pytest.approx(stored["policies"][0]["usage"], rel=1e-4)


def test_importing_and_help_compile_nothing_and_load_no_torch():
    script = """
import sys
from dmimo_cli.main import main
main(["train", "--help"])
assert "numba" not in sys.modules
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    import dmimo_gym, dmimo_baselines, dmimo_agents
assert not recorder.buffer and "torch" not in sys.modules
"""
    assert (
        "--load-kbps"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    )


def test_whatever_opens_a_pickle_says_so_and_weights_are_read_without_one(dmimo, monkeypatch):
    for name in ("compare", "sweep", "render", "leaderboard"):
        assert "pickles" in dmimo(f"{name} --help").out
    monkeypatch.setattr("cloudpickle.loads", lambda content: 1 / 0)
    for index, run in enumerate(("run", "cell_free/run")):
        assert dmimo("export", DATA / "v1" / run, f"{index}.safetensors").status == 0
    assert len(starting_weights(DATA / "v1" / "cell_free" / "run", make_task(CELL_FREE), None)) == 32
