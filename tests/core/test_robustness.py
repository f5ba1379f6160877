"""Other processes, other machines, and things going wrong around the simulator."""

import copy
import errno
import importlib
import io
import json
import os
import pickle
import subprocess
import sys
import tracemalloc

import gymnasium as gym
import joblib
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from numba.core.caching import IndexDataCacheFile

import seeded_runs
from dmimo_agents import make_sb3_env
from dmimo_cli.main import main
from dmimo_gym import CellFreeScenario, Scenario
from dmimo_gym.compiled import internals
from helpers import CELL_FREE, CITY, MULTI, ROOT, SINGLE, single

KERNEL = """
import constants
from constants import FACTOR
from dmimo_gym.compiled.jit import inline, kernel

@inline
def inner(x):
    return FACTOR * x

@kernel
def outer(x):
    return inner(x) + constants.OFFSET
"""


@pytest.mark.parametrize("env_id", [MULTI, CELL_FREE])
def test_an_environment_that_joblib_maps_read_only_still_runs(env_id, tmp_path):
    envs = gym.make_vec(env_id, 512)
    joblib.dump(envs, tmp_path / "envs")
    mapped, actions = joblib.load(tmp_path / "envs", mmap_mode="r"), envs.action_space.sample()
    np.testing.assert_array_equal(mapped.reset(seed=0)[0], envs.reset(seed=0)[0])
    np.testing.assert_array_equal(mapped.step(actions)[0], envs.step(actions)[0])


@pytest.mark.parametrize("option", ["channels", "arrivals"])
def test_a_process_holds_a_recording_or_a_trace_once(option):
    generator = np.random.default_rng(0)
    data = generator.normal(size=(40_000, 2, 10)) + 0j
    if option == "arrivals":
        data = np.column_stack([np.arange(800_000) / 1000, generator.integers(60, 1500, 800_000)])
    env = gym.wrappers.RecordEpisodeStatistics(single(**{option: data}))
    stored = pickle.dumps(env.unwrapped.scenario)
    tracemalloc.start()
    kept = [(copy.deepcopy(env), gym.make(env.spec), pickle.loads(stored)) for _ in range(5)]
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(kept) == 5
    assert held < data.nbytes


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")]
)
def test_the_memory_check_respects_a_containers_limit(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{2**27}\n")
    (tmp_path / "own").write_text(f"{line}\n")
    monkeypatch.setattr("dmimo_gym.core.simulator._CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr("dmimo_gym.core.simulator._OWN_GROUPS", tmp_path / "own")
    with pytest.raises(ValueError, match=r"may use 0\.1 GiB"):
        gym.make_vec(MULTI, 50_000)


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Imports a kernel as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "own_kernel.py").write_text(KERNEL)

    def load(factor=2, offset=1):
        (tmp_path / "constants.py").write_text(f"FACTOR, OFFSET = {factor}, {offset}\n")
        importlib.invalidate_caches()
        for name in ("own_kernel", "constants"):
            sys.modules.pop(name, None)
        return importlib.import_module("own_kernel").outer

    return load


def test_the_cache_notices_constants_in_files_without_kernels(fresh_kernel):
    assert fresh_kernel()(10) == 21
    again = fresh_kernel()
    assert again(10) == 21
    assert len(again.stats.cache_hits) == 1
    assert fresh_kernel(factor=3)(10) == 31
    assert fresh_kernel(offset=5)(10) == 25


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_truncated_cache_file_is_compiled_anew(fresh_kernel, suffix):
    first = fresh_kernel()
    first(1)
    (path,) = [entry.path for entry in os.scandir(first.stats.cache_path) if entry.name.endswith(suffix)]
    os.truncate(path, 40)
    assert fresh_kernel()(10) == 21
    mended = fresh_kernel()
    assert mended(10) == 21
    assert len(mended.stats.cache_hits) == 1


def test_a_full_disk_does_not_stop_a_kernel_and_a_terminal_hears_why_it_waits(fresh_kernel, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    internals._say_why_it_is_slow.cache_clear()
    assert fresh_kernel()(10) == 21
    assert fresh_kernel()(10) == 21
    assert capsys.readouterr().err.count("Compiling") == 1


def test_disabling_the_compiler_is_explained():
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    result = subprocess.run(
        [sys.executable, "-c", "from dmimo_gym import evaluate"], env=variables, capture_output=True, text=True
    )
    assert "cannot run with NUMBA_DISABLE_JIT=1" in result.stderr.splitlines()[-1]


@pytest.mark.parametrize("encoding", ["cp1251", "cp932", "ascii"])
def test_a_result_is_printed_under_any_code_page(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), encoding))
    main(["compare", "--frames", "800", "--policy", "Fixed", "--workers", "1"])
    output.flush()
    assert b"Fixed" in output.buffer.getvalue()


@pytest.mark.parametrize(
    ("env_id", "scenario"),
    [(SINGLE, Scenario.single_user(load_kbps=700)), (CELL_FREE, CellFreeScenario(stations=[[0, 0], [9, 9]], users=3))],
)
def test_a_spec_with_a_scenario_survives_json(env_id, scenario):
    spec = EnvSpec.from_json(gym.make(env_id, scenario=scenario).spec.to_json())
    assert gym.make(spec).unwrapped.scenario == scenario


def test_make_sb3_env_takes_the_arguments_of_gym_make():
    envs = make_sb3_env(SINGLE, 2, max_episode_steps=2, disable_env_checker=True, render_mode="rgb_array")
    envs.reset()
    assert [envs.step(np.ones((2, 5)))[2].all() for _ in range(2)] == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("change", ["del numba.core.codegen.JITCodeLibrary", "numba.version_info = newer"])
def test_a_numba_whose_internals_differ_gives_the_same_run_by_plain_compilation(change):
    script = f"""
import json, numba, numba.core.codegen, numba.core.registry
numba.core.registry.cpu_target.target_context.codegen()
newer = numba.version_info._replace(short=(0, 99))
{change}
import seeded_runs
print(json.dumps([seeded_runs.run(case, "vector") for case in ("DMIMO-Bursty-v0", "DMIMO-City-v0")]))
"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT / "tests", capture_output=True, text=True, check=True
    )
    assert "plain compilation" in result.stderr
    for case, run in zip(("DMIMO-Bursty-v0", "DMIMO-City-v0"), json.loads(result.stdout), strict=True):
        np.testing.assert_allclose(run["reward"], seeded_runs.run(case, "vector")["reward"], rtol=1e-9)


def test_the_installed_numba_has_the_internals_that_make_it_fast():
    assert internals.are_as_checked()


def test_a_step_does_not_wait_for_matplotlib():
    script = """
import sys, gymnasium as gym, dmimo_gym
for name in ("SingleUser", "CellFree"):
    gym.make(f"DMIMO-{name}-v0").reset()
print("matplotlib" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_threads_do_not_change_a_replayed_run():
    one, three = (gym.make_vec(SINGLE, 43, channels=seeded_runs.RECORDING, num_threads=threads) for threads in (1, 3))
    assert seeded_runs.summary_of(one) == seeded_runs.summary_of(three)


def by_mode(net):
    return 1.0 + net.mode


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        (MULTI, {}),
        (MULTI, {"observation": "channel", "doppler_hz": 5, "fading": "clarke"}),
        (MULTI, {"packet_bytes": 500, "delay_ms": 3000}),
        (SINGLE, {"channels": np.ones((30, 2, 10)) * (1 + 1j), "observation_bounds": "fixed"}),
        (CELL_FREE, {}),
        (CELL_FREE, {"subbands": 100, "users": 32, "stations": 2}),
        (CELL_FREE, {"subbands": 100, "users": 32, "stations": 2, "power_model": by_mode}),
        (CELL_FREE, {"control": ("mode", "power", "cluster"), "precoder": "local-mmse", "pilots": 3}),
        (CELL_FREE, {"stations": 60, "users": 30, "path_loss": "umi", "station_antennas": 1}),
        (CELL_FREE, {"traffic": "video", "frame_ms": 500, "delay_ms": 10_000}),
        (CITY, {}),
    ],
)
def test_the_memory_check_covers_what_a_step_takes(env_id, options, monkeypatch):
    def run(copies):
        envs = gym.make_vec(env_id, copies, **options)
        results = [envs.reset(seed=0)]
        for _ in range(2):
            results = [results[-1], envs.step(envs.action_space.sample())]

    run(8)
    tracemalloc.start()
    try:
        run(256)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    monkeypatch.setattr("dmimo_gym.core.simulator.available_bytes", lambda: peak)
    with pytest.raises(ValueError, match="needs about"):
        gym.make_vec(env_id, 256, **options)
    monkeypatch.setattr("dmimo_gym.core.simulator.available_bytes", lambda: 4 * peak)
    gym.make_vec(env_id, 256, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"height_m": 30}, "height_m=8.5, not 30"),
        ({"area_m": 4000}, "up to 5,000 m, and a link here can be 5,657 m long"),
        ({"area_m": 60}, "from 10 m on, and about 75% of the users"),
        ({"stations": [[0, 0], [90, 0]], "users": [[3, 4]]}, "only 5 m long"),
    ],
)
def test_umi_outside_its_range_warns(options, message):
    with pytest.warns(UserWarning, match=message):
        gym.make(CELL_FREE, path_loss="umi", **options)
