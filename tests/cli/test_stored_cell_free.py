"""What the release of commit bbee763 stored for the cell-free network opens whole."""

import csv
import json
import shutil

import numpy as np
from stable_baselines3 import PPO

from dmimo_cli import sweep
from dmimo_gym import CellFreeScenario
from helpers import DATA, cell_free

STORED = DATA / "v1" / "cell_free"


def test_a_run_folder_keeps_its_options_and_acts_as_it_did(dmimo):
    stored, acted = (json.loads((STORED / name).read_text()) for name in ("run/results.json", "actions.json"))
    model = PPO.load(STORED / "run" / "model.zip")
    assert model.predict(np.array(acted["observations"]), deterministic=True)[0].tolist() == acted["actions"]
    assert model.policy.scenario == CellFreeScenario(stations=4, users=2, area_m=200)
    result = json.loads(dmimo("compare --policy AlwaysOn --json --frames 2000 --workers 1 --agent", STORED / "run").out)
    assert result["options"].items() >= stored["options"].items()
    assert [row["status"] for row in result["policies"]] == ["ok", "ok"]


def test_a_model_that_holds_a_trace_opens():
    model = PPO.load(STORED / "model_with_trace.zip")
    env = cell_free(scenario=model.policy.scenario)
    assert env.step(model.predict(env.reset(seed=0)[0])[0])[4]["power_w"] > 0
    assert model.policy.scenario.arrivals.users == 1


def test_a_scenario_file_gives_the_same_scenario():
    assert cell_free(scenario=STORED / "scenario.toml").unwrapped.scenario == CellFreeScenario()


def test_a_sweep_goes_on_without_running_anything(tmp_path, monkeypatch):
    shutil.copytree(STORED / "sweep", tmp_path / "old")
    monkeypatch.setattr("dmimo_cli.runner.job._measure", lambda job, made: 1 / 0)
    grid = {"vary": {"users": [2, 3]}, "stations": 4, "policies": ["NearestStation"], "frames": 2000, "workers": 1}
    sweep("cell-free", out=tmp_path / "old", **grid)
    new, old = ((folder / "results.csv").read_text().splitlines() for folder in (tmp_path / "old", STORED / "sweep"))
    assert list(csv.DictReader(new)) == [row | {"packets_counted": "False"} for row in csv.DictReader(old)]
