"""What commit 3e108ca stored, and how its environments ran. The samples in data/3e108ca never change."""

import csv
import importlib
import json
import pickle
import pkgutil
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from stable_baselines3 import PPO

import seeded_runs
from dmimo_agents import pretrained
from dmimo_cli import plot
from dmimo_gym import CellFreeScenario, Scenario
from helpers import DATA, cell_free, city, multi, single

STORED = DATA / "3e108ca"
TOWN = {"stations": 4, "users": 6, "area_m": 200, "stay_s": 0.3, "delay_ms": 40}
TOWN_FLAGS = "city --stations 4 --users 6 --area-m 200 --stay-s 0.3 --delay-ms 40"
SWEEPS = {
    "city_sweep": f"{TOWN_FLAGS} --policy NearestStation --frames 24000 --vary gains_known=all,awake",
    "bursty_sweep": "bursty --policy PBS-TDMA-PT --frames 16000 --seeds 2 --vary load_kbps=200,300",
}


def stored_json(name):
    return json.loads((STORED / name).read_text())


def csv_rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize("form", ["single", "vector"])
@pytest.mark.parametrize("case", seeded_runs.CASES)
def test_a_seeded_run_is_that_of_the_release(case, form):
    """A change here needs a new version in the id. The info may gain entries."""
    now = seeded_runs.run(case, form)
    for name, sums in json.loads(seeded_runs.STORED.read_text())[case][form].items():
        np.testing.assert_allclose(now[name], sums, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(("name", "module"), stored_json("defined_in.json").items())
def test_a_public_name_is_still_found_where_a_pickle_looks_for_it(name, module):
    assert getattr(importlib.import_module(module), name.rpartition(".")[2]) is pkgutil.resolve_name(name)


@pytest.mark.parametrize("name", stored_json("specs.json"))
def test_a_stored_spec_makes_the_same_environments(name):
    spec = EnvSpec.from_json(json.dumps(stored_json("specs.json")[name]))
    expected = city(**TOWN) if name == "options" else gym.make(name)
    assert gym.make(spec).unwrapped.scenario == expected.unwrapped.scenario
    assert gym.make_vec(spec, 2).unwrapped.scenario == expected.unwrapped.scenario


def test_pickled_scenarios_toolkits_and_reports_open():
    objects = pickle.loads((STORED / "objects.pickle").read_bytes())
    assert objects["paper"] == Scenario.multi_user(load_kbps=250)
    assert objects["toolkit"].fields(multi().reset(seed=0)[0])["backlog"].shape == (3,)
    assert objects["report"].to_dict()["usage"] == 5
    assert "usage" in str(objects["report"]).lower()
    for name, make in (("recording", single), ("tracks", cell_free), ("own stage", cell_free)):
        env = make(scenario=objects[name])
        env.reset(seed=0)
        assert env.step(env.action_space.sample())[1] < 0, name


def test_the_citys_scenario_file_gives_the_city():
    assert CellFreeScenario().replace(STORED / "city.toml") == city().unwrapped.scenario


def test_the_citys_agents_act_as_they_did():
    acted = np.load(STORED / "city_actions.npz")
    agents = {
        "ppo": PPO.load(STORED / "city_ppo" / "model.zip"),
        "steered": pretrained(city(**TOWN), STORED / "city_steered" / "agent.safetensors"),
    }
    for name, agent in agents.items():
        actions = agent.predict(acted["observations"], deterministic=True)[0]
        np.testing.assert_allclose(actions, acted[name], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("run", ["city_ppo", "city_steered"])
def test_a_city_run_folder_gives_its_watts_again_and_is_drawn(run, dmimo):
    stored = stored_json(f"{run}/results.json")
    now = json.loads(dmimo("compare --policy AlwaysOn --json --frames 24000 --workers 1 --agent", STORED / run).out)
    assert now["options"].items() >= stored["options"].items()
    assert now["policies"][0]["power_w"] == pytest.approx(stored["policies"][0]["power_w"], rel=0.01)
    assert len(plot(STORED / run).axes) == 2


@pytest.mark.parametrize("run", ["city_ppo_stopped", "city_steered_stopped", "bursty_steered_stopped"])
def test_a_stopped_run_goes_on_to_its_end(run, dmimo):
    shutil.copytree(STORED / run, "run")
    before = csv_rows("run/curve.csv")
    assert dmimo("train --resume run --no-compare --frames 24000 --workers 1").status == 0
    after = csv_rows("run/curve.csv")
    assert after[: len(before)] == before
    assert int(after[-1]["steps"]) == stored_json(f"{run}/run.json")["planned_steps"]


@pytest.mark.parametrize("sweep", SWEEPS)
def test_a_sweep_is_reused_whole(sweep, dmimo):
    shutil.copytree(STORED / sweep, "study")
    written = {path: path.stat().st_mtime_ns for path in Path("study").glob("*/*.json")}
    assert dmimo(f"sweep {SWEEPS[sweep]} --workers 1 --out study").status == 0
    assert {path: path.stat().st_mtime_ns for path in Path("study").glob("*/*.json")} == written
    for name in ("results.csv", "table.csv"):
        for now, stored in zip(csv_rows(Path("study", name)), csv_rows(STORED / sweep / name), strict=True):
            kept = {column: value for column, value in stored.items() if column not in ("methods", "verdict")}
            assert now.items() >= kept.items()
            assert now["verdict"].startswith(stored["verdict"].partition(" ")[0])


def test_a_stored_verdict_stands_and_says_that_it_did_not_count_packets(dmimo):
    shutil.copytree(STORED / "city_sweep", "study")
    dmimo(f"sweep {SWEEPS['city_sweep']} --workers 1 --out study")
    rows, stored = csv_rows("study/results.csv"), csv_rows(STORED / "city_sweep/results.csv")
    assert [row["verdict"] for row in rows] == [row["verdict"] for row in stored]
    assert {row["packets_counted"] for row in rows} == {"False"}
    assert "(pooled, packets not counted)" in Path("study/table.md").read_text()
    assert "dmimo-gym 0.2.0 or earlier" in Path("study/table.tex").read_text()
    assert any("packets not counted" in each.get_text() for each in plot(STORED / "city_ppo").legends[0].get_texts())
