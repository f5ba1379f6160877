"""A stored result with a user's code is used again only while that code acts as it did."""

import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest

from dmimo_baselines import IBSTS
from dmimo_cli import compare, sweep
from dmimo_gym import evaluate
from helpers import single

MINE = """
import json, os
import numpy as np

def from_weights(env):
    weights = np.load("weights.npy")
    return lambda observations: np.tile(weights, (len(observations), 1))

def when_full(env):
    level = float(open("level.txt").read())
    return lambda observations: np.where(observations[:, :1] > 1.5, level, 1.0).repeat(5, axis=1)

def unseeded(env):
    generator = np.random.default_rng()
    return lambda observations: generator.uniform(-1, 1, (len(observations), 5))

def with_a_state(env):
    generator = np.random.default_rng(3)
    return lambda observations: generator.uniform(-1, 1, (len(observations), 5))

def watts(net):
    return np.full(net.mode.shape, json.load(open("watts.json")) * float(os.environ["FACTOR"]))
"""
HELPED = """
import functools
import numpy as np

@functools.lru_cache
def level():
    return {}

def watts(net):
    return np.full(net.mode.shape, level())
"""
SMALL = {"out": "study", "frames": 160}
TOWN = {"env": "cell-free", "stations": 2, "users": 2, "policies": ["AlwaysOn", "NearestStation"], **SMALL}
WORKERS = [1, pytest.param(2, marks=pytest.mark.slow)]


@pytest.fixture(autouse=True)
def own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)


def usage(policy, **more):
    return sweep(policies=[f"mine.py:{policy}"], workers=1, **SMALL | more)[0]["usage"]


def test_new_weights_are_measured_and_old_ones_reused(capsys):
    np.save("weights.npy", np.zeros(5))
    assert usage("from_weights") == usage("from_weights") == 2.5
    assert "Sweeping: reused 1 of 1 runs" in capsys.readouterr().err
    np.save("weights.npy", np.ones(5))
    assert usage("from_weights") == 5
    assert "mine.py:from_weights is measured again: your code acts otherwise" in capsys.readouterr().err


def test_a_change_for_states_that_the_policy_avoids_is_seen_too(capsys):
    for level in "10":
        Path("level.txt").write_text(level)
        usage("when_full")
    assert "is measured again" in capsys.readouterr().err


def test_code_that_is_not_repeatable_is_never_reused(capsys):
    assert usage("unseeded") != usage("unseeded")
    assert "not repeatable" in capsys.readouterr().err


def test_the_short_run_leaves_a_policys_state_as_it_was(capsys):
    names = {}
    exec(MINE, names)
    assert usage("with_a_state") == usage("with_a_state") == evaluate(names["with_a_state"](None), single(), 160).usage
    assert "reused 1 of 1" in capsys.readouterr().err


@pytest.mark.parametrize("workers", WORKERS)
def test_a_file_or_a_variable_that_a_stage_reads_counts(workers, monkeypatch):
    def watts(in_file, factor):
        Path("watts.json").write_text(str(in_file))
        monkeypatch.setenv("FACTOR", str(factor))
        return sweep(power_model="mine.py:watts", workers=workers, **TOWN)[0]["power_w"]

    assert [watts(1, 1), watts(2, 1), watts(2, 3)] == [2, 4, 12]


@pytest.mark.parametrize("workers", WORKERS)
def test_a_helper_under_lru_cache_counts(workers, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for level in (1.0, 2.25):
        Path("helped.py").write_text(HELPED.format(level))
        monkeypatch.delitem(sys.modules, "helped", raising=False)
        importlib.invalidate_caches()
        rows = sweep(power_model=importlib.import_module("helped").watts, workers=workers, **TOWN)
        assert rows[0]["power_w"] == 2 * level


def test_a_result_without_the_short_run_is_not_trusted(capsys):
    np.save("weights.npy", np.zeros(5))
    usage("from_weights")
    (path,) = Path("study/runs").iterdir()
    stored = json.loads(path.read_text())
    del stored["result"]["behaviour"]
    path.write_text(json.dumps(stored))
    usage("from_weights")
    assert "stored without the short run" in capsys.readouterr().err


def test_fresh_reuses_neither_a_run_nor_a_tuning(dmimo, monkeypatch):
    line = "sweep single-user --policy IBS-TS --frames 160 --workers 1 --out study"
    dmimo(line)
    monkeypatch.setattr("dmimo_baselines.cache._tuned", lambda tune: 1 / 0)
    IBSTS(single())
    assert "reused 1 of 1" in dmimo(line).err
    assert "ZeroDivisionError" in dmimo(f"{line} --fresh").err
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        compare(policies=["IBS-TS"], frames=160, workers=1, fresh=True)
