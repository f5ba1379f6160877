import os

# Before NumPy loads: the tests run in several processes, and more threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import gc
import tempfile
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from dmimo_cli.main import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Every run tunes its baselines afresh, and once: the workers inherit the folder."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["DMIMO_CACHE_DIR"] = folder.name


def pytest_collection_finish():
    """What torch and the other libraries have made by now stays, so the garbage collector need not scan it."""
    gc.freeze()


@pytest.fixture(autouse=True)
def no_cache_for_patched_baselines(request):
    """The cache's key knows nothing of a patch."""
    if request.path.parent.name == "baselines" and "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setenv("DMIMO_CACHE_DIR", "")


class Finished(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def dmimo(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        status = 0
        try:
            main([*line.split(), *map(str, more)])
        except SystemExit as error:
            status = error.code
        return Finished(status, *capsys.readouterr())

    return run


@pytest.fixture
def refusal(dmimo):
    """Runs a command that must fail with one line, and returns that line."""

    def run(line, *more):
        status, out, err = dmimo(line, *more)
        assert status != 0
        assert out == ""
        assert len(err.splitlines()) == 1
        return err

    return run
