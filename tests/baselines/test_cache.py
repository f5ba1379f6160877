"""Baselines keep their tuning in the user's cache."""

import errno
import io
import itertools
import sys
import threading
import time
import warnings
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from dmimo_baselines import (
    IBSTS,
    PBSTDMAPT,
    FixedCardinality,
    InfeasibleError,
    LookAhead,
    QueueAware,
    tightened,
    usage_floor,
)
from dmimo_baselines.cache import VARIABLE, _code_digest, remembered
from dmimo_gym import progress, record, stages
from dmimo_gym.core.task import make_task
from helpers import CELL_FREE, MULTI, SINGLE, single

TASK = make_task(SINGLE)
EASY = {"violation_prob": 0.05}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, str(tmp_path))
    return tmp_path / "tuning"


@pytest.fixture
def tuning():
    """Gives the number of the tuning whose result it got."""
    count = itertools.count(1)
    return lambda task=TASK, *details: int(remembered(IBSTS, task, lambda: {"n": next(count)}, *details)["n"])


@pytest.mark.parametrize(
    ("make", "env_id", "options"),
    [
        (QueueAware, SINGLE, {}),
        pytest.param(QueueAware, MULTI, {}, marks=pytest.mark.slow),
        (PBSTDMAPT, MULTI, {}),
        (lambda env: tightened(FixedCardinality, env), SINGLE, {}),
        (LookAhead, CELL_FREE, EASY | {"stations": 3, "users": 2, "area_m": 200}),
    ],
)
def test_a_cached_baseline_acts_exactly_as_a_fresh_one(make, env_id, options, monkeypatch):
    env = gym.make(env_id, **options)
    fresh = make(env)
    monkeypatch.setattr("dmimo_baselines.cache._tuned", lambda tune: pytest.fail("It tuned again."))
    np.testing.assert_array_equal(*(record(each, env, 200)["action"] for each in (fresh, make(env))))


def test_the_lower_bound_is_kept_with_its_attributes(folder):
    first, again = usage_floor(single()), usage_floor(single())
    assert again == first
    assert vars(again) == vars(first)
    assert len(list(folder.iterdir())) == 1


def test_a_change_to_anything_in_the_key_makes_it_tune_again(tuning, tmp_path, monkeypatch):
    (gap := tmp_path / "gap.txt").write_text("1")

    def link(net):
        return stages.shannon(net, gap_db=float(gap.read_text()))

    def own(stage):
        return make_task(CELL_FREE, stations=2, users=2, link=stage)

    def trace(size):
        (path := tmp_path / "trace.csv").write_text(f"time,bytes\n0,{size}00\n0.01,500\n0.5,100\n")
        return make_task(SINGLE, arrivals=path, load_kbps=100)

    tasks = [TASK, make_task(SINGLE, kappa=2), trace(3), trace(4), own(link), own(lambda net: link(net))]
    assert [tuning(task) for task in tasks * 2] == [1, 2, 3, 4, 5, 6] * 2
    gap.write_text("2")
    assert tuning(own(link)) == 7
    assert tuning(TASK, "another setting") == 8
    monkeypatch.setattr("dmimo_baselines.cache._code_digest", lambda: "newer")
    assert tuning() == 9


def test_the_digest_of_our_code_covers_sources_and_fitted_constants(tmp_path, monkeypatch):
    monkeypatch.setattr("dmimo_baselines.cache._PACKAGE", tmp_path)
    digests = set()
    for name, text in itertools.product(("rule.py", "fitted.json"), "12"):
        (tmp_path / name).write_text(text)
        digests.add(_code_digest.__wrapped__())
    assert len(digests) == 4


def test_warnings_and_refusals_come_from_the_cache_too():
    def doubtful():
        warnings.warn("It may be late.", stacklevel=1)
        raise InfeasibleError("Too much.", 0.5, (1.0, 2.0))

    for tune in (doubtful, pytest.fail):
        with pytest.warns(UserWarning, match="may be late") as caught, pytest.raises(InfeasibleError) as error:
            remembered(IBSTS, TASK, tune)
        assert str(error.value) == "Too much."
        assert error.value.max_scale == 0.5
        assert error.value.max_load_kbps == (1, 2)
        assert caught[0].filename == __file__


def test_a_damaged_entry_is_replaced(tuning, folder):
    tuning()
    (path,) = folder.iterdir()
    np.savez(pickled := io.BytesIO(), n=np.array([{}]))
    np.savez(forged := io.BytesIO(), **dict(np.load(path)) | {"n": 99})
    for number, content in enumerate((b"", path.read_bytes()[:-40], pickled.getvalue(), forged.getvalue()), start=2):
        path.write_bytes(content)
        assert tuning() == number
        assert tuning() == number
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(path).namelist())


@pytest.mark.parametrize("trouble", ["no folder", "full", "off"])
def test_without_a_working_cache_it_only_tunes_again(trouble, tuning, folder, monkeypatch):
    def fill_the_disk(path, **_):
        Path(path).write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    if trouble == "no folder":
        folder.touch()
    elif trouble == "full":
        monkeypatch.setattr(np, "savez", fill_the_disk)
    else:
        monkeypatch.setenv(VARIABLE, "")
    assert tuning() == 1
    assert tuning() == 2
    assert list(folder.glob("*")) == []


def test_two_at_once_leave_one_whole_entry(folder):
    def tune():
        return {"inner": remembered(IBSTS, TASK, lambda: {"inner": 5})["inner"]}

    assert [remembered(IBSTS, TASK, each)["inner"] for each in (tune, pytest.fail)] == [5, 5]
    assert len(list(folder.iterdir())) == 1


def test_the_entries_that_were_used_longest_ago_go_first(tuning, folder, monkeypatch):
    monkeypatch.setattr("dmimo_baselines.cache._MOST_ENTRIES", 2)
    results = []
    for detail in "abacab":
        results.append(tuning(TASK, detail))
        time.sleep(0.02)  # A file's time moves in steps.
    assert results == [1, 2, 1, 3, 1, 4]
    monkeypatch.setattr("dmimo_baselines.cache._MOST_BYTES", 1)
    assert tuning() == 5
    assert list(folder.iterdir()) == []


def test_a_long_wait_is_explained_in_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        said = threading.Event()

        def isatty(self):
            return True

        def flush(self):
            self.said.set()

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_SLOW_SECONDS", 0)
    remembered(IBSTS, TASK, lambda: {"said": terminal.said.wait(30)})
    assert terminal.getvalue() == "Setting up IBS-TS for this scenario. The result is kept for next time.\n"


def test_without_a_home_folder_the_cache_is_a_private_temporary_one(tuning, tmp_path, monkeypatch):
    def no_home(name):
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.delenv(VARIABLE)
    monkeypatch.setattr("platformdirs.user_cache_dir", no_home)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert [tuning(), tuning()] == [1, 1]
    (private,) = tmp_path.glob("dmimo-gym-*")
    assert private.stat().st_mode & 0o077 == 0
