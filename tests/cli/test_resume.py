"""A run that is stopped, and goes on."""

import csv
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dmimo_agents.ppo.trainer import Trainer
from dmimo_agents.recipe import TrainingPlan
from dmimo_agents.tensor_file import load_checkpoint
from dmimo_cli import compare, sweep
from dmimo_cli.storage import run_folder
from helpers import DATA, cell_free, multi, single

QUICK = "--no-compare --frames 500 --workers 1"
# Ten updates of 128 frames.
SHORT = f"--steps 1280 --n-envs 16 --n-steps 8 --batch-size 64 --out run {QUICK}"
TOWN = "cell-free --stations 4 --users 3 --area-m 200"
CALLBACKS = """
import os, signal
from stable_baselines3.common.callbacks import BaseCallback

class Signal(BaseCallback):
    def __init__(self, number):
        super().__init__()
        self.number = number

    def _on_step(self):
        if self.n_calls == 20:
            os.kill(os.getpid(), self.number)
        return True

interrupt, terminate, kill = (lambda n=n: Signal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL))
"""


@pytest.fixture(autouse=True)
def _callbacks(dmimo):
    Path("stop.py").write_text(CALLBACKS)
    # A shell starts a job in the background with this signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def curve_steps():
    return [int(row["steps"]) for row in csv.DictReader(Path("run/curve.csv").read_text().splitlines())]


def contents():
    return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize("network", ["multi-user", TOWN, f"{TOWN} --mixed"])
def test_a_run_that_is_stopped_three_times_has_no_gap_and_no_repeat(network, dmimo):
    status, _, err = dmimo(f"train {network} {SHORT} --callback stop.py:interrupt")
    assert status == 130
    assert "The model so far is in run" in err
    assert json.loads(Path("run/run.json").read_text())["interrupted"]
    assert PPO.load("run/model.zip").num_timesteps == 128 * len(curve_steps()) == (0 if "mixed" in network else 256)
    for _ in range(2):
        assert dmimo(f"train --resume run --callback stop.py:terminate {QUICK}").status == 143
    assert dmimo(f"train --resume run {QUICK}").status == 0
    settings = json.loads(Path("run/run.json").read_text())
    assert curve_steps() == list(range(128, 1281, 128))
    assert not settings["interrupted"]
    assert settings["steps"] == 1280
    assert settings["settings"]["n_envs"] == 16
    assert not Path("run/checkpoint.safetensors").exists()


@pytest.mark.slow
def test_after_sigkill_it_goes_on_from_the_last_checkpoint(dmimo):
    line = f"train single-user {SHORT} --tensorboard --checkpoint-every 1000 --callback stop.py:kill"
    assert subprocess.run([sys.executable, "-m", "dmimo_cli", *line.split()], check=False).returncode == -signal.SIGKILL
    time.sleep(1)  # TensorBoard orders its files by the second in which they began.
    status, _, err = dmimo(f"train --resume run {QUICK}")
    assert status == 0
    assert "from frame 128" in err
    assert "without --callback stop.py:kill" in err
    logged = EventAccumulator("run/tensorboard/PPO_1").Reload().Scalars("rollout/usage")
    assert [each.step for each in logged] == curve_steps() == list(range(128, 1281, 128))


@pytest.mark.parametrize("make", [multi, lambda: cell_free(stations=4, users=3)])
def test_the_state_holds_all_that_the_next_update_depends_on(make):
    def stop(point):
        if point.steps == 768:
            raise KeyboardInterrupt

    first, second = (Trainer(make(), TrainingPlan(0, 1280, {"n_envs": 16, "n_steps": 8})) for _ in range(2))
    with pytest.raises(KeyboardInterrupt):
        first.run(stop)
    second.restore(first.state)
    first.run()
    second.run()
    np.testing.assert_array_equal(*(each.model.policy.parameters_to_vector() for each in (first, second)))
    assert first.curve == second.curve
    assert first.state["optimiser.step"] >= 10


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--seed 1", "another seed (0)"),
        ("--steps 5000", "another steps (1,280)"),
        ("--gamma 0.5", "another gamma (0.98)"),
        ("--load-kbps 900", "another load_kbps"),
        ("multi-user", "another environment"),
        ("--out other", "neither --out nor --overwrite"),
    ],
)
def test_a_flag_that_contradicts_the_run_is_refused_and_changes_nothing(flags, message, dmimo, refusal):
    dmimo(f"train single-user {SHORT} --callback stop.py:interrupt")
    before = contents()
    assert message in refusal(f"train --resume run {flags}")
    assert contents() == before


def test_the_first_command_may_be_repeated_with_resume(dmimo):
    dmimo(line := f"train single-user --load-kbps 800 --seed 2 {SHORT} --callback stop.py:interrupt")
    assert dmimo(f"{line} --resume run").status == 130
    assert len(curve_steps()) == 4


def test_resume_explains_what_cannot_be_resumed(dmimo, refusal):
    assert "no run folder" in refusal("train --resume run")
    dmimo(f"train single-user {SHORT} --callback stop.py:interrupt")
    good = (path := Path("run/checkpoint.safetensors")).read_bytes()
    for damaged in (good[:-5], good[:-1] + bytes([good[-1] ^ 1]), b""):
        path.write_bytes(damaged)
        assert "checkpoint.safetensors is damaged" in refusal("train --resume run")
        assert path.read_bytes() == damaged
    path.unlink()
    assert "has no checkpoint" in refusal("train --resume run")
    shutil.copytree(DATA / "v1" / "run", "done")
    assert "is finished" in refusal("train --resume done")


def test_a_stage_of_ones_own_has_to_be_given_again_and_unchanged(dmimo, refusal):
    Path("mine.py").write_text(code := "def watts(net):\n    return 1.0 + net.mode\n")
    dmimo(f"train {TOWN} --power-model mine.py:watts {SHORT} --callback stop.py:interrupt")
    assert "Give it again: --power-model mine.py:watts" in refusal("train --resume run")
    Path("mine.py").write_text(code.replace("1.0", "2.00"))
    assert "another power_model" in refusal("train --resume run --power-model mine.py:watts")
    Path("mine.py").write_text(code)
    assert dmimo(f"train --resume run --power-model mine.py:watts {QUICK}").status == 0


def test_two_processes_cannot_write_one_run(dmimo, refusal):
    dmimo(f"train single-user {SHORT} --callback stop.py:interrupt")
    with run_folder.locked(Path("run")):
        assert "Another process" in refusal("train --resume run")
        assert "Another process" in refusal(f"train single-user {SHORT} --overwrite")


def test_a_full_disk_keeps_the_last_good_checkpoint(dmimo, monkeypatch):
    dmimo(f"train single-user {SHORT} --callback stop.py:interrupt")
    before = contents()

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        status, _, err = dmimo(f"train --resume run {QUICK}")
    assert status == 1
    assert "No space left" in err
    assert "Make room" in err
    assert contents() == before
    assert dmimo(f"train --resume run {QUICK}").status == 0


def test_a_checkpoint_of_format_version_1_goes_on(dmimo):
    shutil.copytree(DATA / "v1" / "stopped_run", "run")
    done = load_checkpoint(Path("run/checkpoint.safetensors"))[1]["steps"]
    assert done == 256
    assert dmimo(f"train --resume run {QUICK}").status == 0
    assert len(curve_steps()) == 10


def test_settings_come_from_a_file_and_flags_and_are_recorded(dmimo, refusal):
    Path("ppo.toml").write_text('gamma = 0.9\nn_epochs = 2\n[policy_kwargs]\nnet_arch = [8]\nactivation_fn = "Tanh"\n')
    assert dmimo(f"train single-user {SHORT} --settings ppo.toml --gamma 0.8").status == 0
    model, recorded = PPO.load("run/model.zip"), json.loads(Path("run/run.json").read_text())["settings"]
    assert model.gamma == 0.8
    assert model.n_epochs == 2
    assert model.policy.activation_fn.__name__ == "Tanh"
    assert recorded["gamma"] == 0.8
    assert recorded["policy_kwargs"]["net_arch"] == [8]
    Path("ppo.toml").write_text("gama = 0.9")
    assert "Did you mean 'gamma'" in refusal("train --settings ppo.toml --out other")
    assert "Did you mean --learning-rate" in refusal("train --learning-rte 1")
    assert not Path("other").exists()


@pytest.mark.slow
def test_a_row_says_whether_a_model_sampled_its_actions(dmimo):
    (model := PPO("MlpPolicy", single(), seed=0)).save("plain")
    for flag, word in (("", "(deterministic)"), ("--sampled", "(sampled)")):
        assert word in dmimo(f"compare --agent plain.zip --policy IBS-TS --frames 1600 --workers 1 {flag}").out
    more = {"policies": [model], "frames": 1600, "workers": 1}
    likeliest, sampled = compare(**more)[0], sweep(out="study", deterministic=False, **more)[0]
    assert likeliest["actions"] == "deterministic"
    assert sampled["actions"] == "sampled"
    assert likeliest["usage"] != sampled["usage"]
    with pytest.warns(UserWarning, match="acted the same when it was asked to sample"):
        compare(policies=["shipped"], frames=1600, workers=1, deterministic=False)


def test_a_stage_that_reads_another_file_cannot_go_on(dmimo, refusal):
    Path("mine.py").write_text("def watts(net):\n    return float(open('watts.txt').read()) + net.mode\n")
    Path("watts.txt").write_text("1")
    dmimo(f"train {TOWN} --power-model mine.py:watts {SHORT} --callback stop.py:interrupt")
    Path("watts.txt").write_text("2")
    assert "acted otherwise" in refusal("train --resume run --power-model mine.py:watts")


@pytest.fixture
def no_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr("dmimo_gym.locks._BEAT_S", 0.05)


@pytest.mark.usefixtures("no_locks")
def test_without_file_locks_a_live_run_blocks_the_next_and_a_killed_one_does_not(dmimo, refusal):
    dmimo(f"train single-user {SHORT} --callback stop.py:interrupt")
    with run_folder.locked(Path("run")):
        assert "Another process" in refusal("train --resume run")
        left_by_a_kill = Path("run/.lock").read_bytes()
    Path("run/.lock").write_bytes(left_by_a_kill)
    assert dmimo(f"train --resume run {QUICK}").status == 0
    assert not Path("run/.lock").exists()


def test_a_curve_that_a_spreadsheet_holds_open_goes_beside_it(dmimo, monkeypatch):
    dmimo(f"train single-user {SHORT} --callback stop.py:interrupt")
    replace = os.replace

    def as_on_windows(source, target):
        if Path(target).name == "curve.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    status, _, err = dmimo(f"train --resume run {QUICK}")
    assert status == 0
    assert "curve.newer.csv" in err
    assert len(Path("run/curve.newer.csv").read_text().splitlines()) == 11
    assert not json.loads(Path("run/run.json").read_text())["interrupted"]


def test_a_run_that_diverges_stops_and_keeps_its_last_good_checkpoint(dmimo):
    Path("boom.py").write_text(
        CALLBACKS.replace("os.kill(os.getpid(), self.number)", "self.model.lr_schedule = lambda left: 1e30")
    )
    status, _, err = dmimo(f"train single-user {SHORT} --callback boom.py:kill")
    state, stored = load_checkpoint(Path("run/checkpoint.safetensors"))
    assert status != 0
    assert "Training diverged in the update after frame 256" in err
    assert stored["steps"] == 256
    assert all(np.isfinite(each).all() for name, each in state.items() if name.startswith("network."))
    assert dmimo(f"train --resume run {QUICK}").status == 0
