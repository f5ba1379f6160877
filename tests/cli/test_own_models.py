"""A changed model in every study, and every study on every family."""

import json
from pathlib import Path

import distributed
import gymnasium as gym
import numpy as np
import pytest

from dmimo_agents import pretrained
from dmimo_baselines import AlwaysOn, NearestStation, QueueAware, SwitchOff
from dmimo_cli import compare, sweep
from dmimo_gym import evaluate, record
from dmimo_gym.core.task import PRESETS
from helpers import CELL_FREE, MULTI, SINGLE, cell_free, constant, single

MINE = """
from pathlib import Path
import numpy as np

Path("imported").touch()

def flat(net):
    from lib.settings import WATTS
    return np.full(net.mode.shape, WATTS)

def broken(net):
    return int("many")
"""
CELL = "import numpy as np\ndef flat(net):\n    return np.full(net.mode.shape, WATTS)"
NETWORK = {"stations": 3, "users": 2, "area_m": 150}
FLAGS = "--stations 3 --users 2 --area-m 150"
SHORT = {"policies": ["AlwaysOn"], "frames": 160}


@pytest.fixture(autouse=True)
def own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lib").mkdir()
    Path("mine.py").write_text(MINE)
    Path("lib/settings.py").write_text("WATTS = 2")


def from_a_notebook(watts):
    names = {"__name__": "__main__", "WATTS": watts}
    exec(compile(CELL, "<cell>", "exec"), names)
    return names["flat"]


@pytest.mark.parametrize("env_id", [SINGLE, MULTI, CELL_FREE])
def test_every_function_and_command_runs_on_every_family(env_id, dmimo):
    name, env, short = PRESETS[env_id].name, gym.make(env_id), {"policies": ["shipped"], "frames": 160, "workers": 1}
    rows = [*compare(name, **short, plot="tails.png"), *compare(env, **short), *sweep(env, out="study", **short)]
    assert [row["usage"] for row in rows] == pytest.approx([evaluate(pretrained(env), env, 160).usage] * 3)
    assert len(record(pretrained(env), env, 5)["usage"]) == 5
    for line in (
        f"init {name} own.toml",
        "show own.toml",
        f"render {name} --policy shipped --policy shipped --frames 1",
        "compare own.toml --policy shipped --frames 160 --workers 1",
    ):
        assert dmimo(line).status == 0


@pytest.mark.slow
@pytest.mark.parametrize("where", ["workers", "dask"])
def test_stages_from_a_file_and_from_a_notebook_travel(where):
    vary = {"power_model": ["mine.py:flat", from_a_notebook(5), from_a_notebook(7)]}
    study = {"env": cell_free(**NETWORK), "out": "study", "vary": vary} | SHORT
    if where == "workers":
        rows = sweep(**study, workers=2)
    else:
        settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
        with distributed.LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **settings) as cluster:
            rows = sweep(**study, scheduler=cluster.scheduler_address)
    assert [(row["power_model"], row["power_w"]) for row in rows] == [
        ("mine.py:flat", 6),
        ("flat", 15),
        ("flat (2)", 21),
    ]


@pytest.mark.slow
def test_a_result_is_reused_only_while_the_stages_code_is_the_same(monkeypatch):
    env = cell_free(**NETWORK, power_model=(flat := from_a_notebook(5)))

    def run():
        from_file = sweep("cell-free", out="first", power_model="mine.py:flat", workers=1, **NETWORK, **SHORT)
        return [row["power_w"] for row in (*from_file, *sweep(env, out="second", workers=1, **SHORT))]

    assert run() == [6, 15]
    with monkeypatch.context() as patch:
        patch.setattr("dmimo_cli.runner.job._measure", lambda job, made: 1 / 0)
        assert run() == [6, 15]
    Path("lib/settings.py").write_text("WATTS = 3")
    flat.__globals__["WATTS"] = 6
    assert run() == [9, 18]


def test_a_run_folder_an_agent_and_a_scenario_file_ask_for_the_stage_and_never_import_it(dmimo, refusal):
    stage, short = "--power-model mine.py:flat", "--frames 160 --workers 1"
    assert dmimo(f"train cell-free {FLAGS} {stage} --steps 1 {short} --no-compare --out run").status == 0
    assert json.loads(Path("run/run.json").read_text())["options"]["power_model"]["name"] == "mine.py:flat"
    Path("imported").unlink()
    Path("own.toml").write_text('power_model = "mine.py:flat"\nstations = 3')
    assert dmimo("export run agent.safetensors").status == 0
    for line in ("compare --agent run", "render --agent agent.safetensors", "compare own.toml"):
        assert stage in refusal(line)
    with pytest.raises(ValueError, match="Give it again"):
        cell_free(scenario="own.toml")
    assert not Path("imported").exists()
    status, out, err = dmimo(f"compare --agent run --policy AlwaysOn {stage} {short} --json")
    assert status == 0
    assert json.loads(out)["policies"][1]["power_w"] == 6
    assert "another" not in err
    assert dmimo(f"render own.toml {stage} --policy AlwaysOn --policy NearestStation --frames 1").status == 0


def test_a_stage_that_fails_gets_a_row_with_its_name_and_line():
    with pytest.warns(UserWarning, match="it failed"):
        (row,) = compare("cell-free", power_model="mine.py:broken", workers=1, **SHORT)
    assert "(mine.py, line 12) This happened in the power_model stage mine.py:broken" in row["reason"]


@pytest.mark.slow
def test_baselines_tune_on_the_changed_model_and_say_what_they_assume(dmimo):
    options = {"stations": 6, "users": 2, "area_m": 250, "violation_prob": 0.02}

    def halved(net):
        return np.log2(1 + net.sinr[:, :, 0] / 2) / 2

    assert SwitchOff(cell_free(**options, link=halved)).level_db > SwitchOff(cell_free(**options)).level_db + 2
    with pytest.warns(UserWarning, match="QueueAware's inner estimates assume the default, built-in link"):
        QueueAware(cell_free(**options, link=halved))
    out = dmimo("compare cell-free --precoder mr --policy shipped --policy AlwaysOn --frames 160 --workers 1").out
    assert "Shipped agent *" in out
    assert "AlwaysOn *" not in out
    assert "built-in precoder" in out


class Changed(gym.Wrapper):
    def __init__(self, env, name, added):
        super().__init__(env)
        self.name, self.added = name, added

    def step(self, action):
        *rest, info = self.env.step(action)
        return *rest, info | {self.name: info[self.name] + self.added}


def test_evaluate_honours_a_wrappers_figures():
    env = cell_free(**NETWORK)
    plain, wrapped = (evaluate(NearestStation(env), each, 160) for each in (env, Changed(env, "power_w", 18.0)))
    assert (wrapped.power_w - plain.power_w, wrapped.power_parts_w["wrappers"]) == pytest.approx((18, 18))
    assert evaluate(constant(np.ones(5)), Changed(single(), "usage", 1.0), 160).usage == 6
    assert evaluate(AlwaysOn(env), Changed(env, "dropped_bits", 1e9), 160).dropped_share.tolist() == [1, 1]
    with pytest.warns(UserWarning, match="disagree"):
        assert evaluate(AlwaysOn(env), Changed(env, "delay_ms", 50.0), 160).mean_delay_ms[0] >= 50


def test_a_study_refuses_a_wrapper_by_name_and_takes_a_vector_environment():
    with pytest.raises(ValueError, match="cannot keep Changed"):
        compare(Changed(cell_free(), "power_w", 1.0))
    envs = gym.make_vec(CELL_FREE, 2, power_model=from_a_notebook(1))
    assert compare(envs, stations=5, workers=1, **SHORT)[0]["power_w"] == 5
