"""Users' own traffic."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmimo_agents import train
from dmimo_baselines import IBSTS, QueueAware, tightened, usage_floor
from dmimo_gym import CellFreeScenario, Scenario, evaluate
from helpers import CELL_FREE, MULTI, constant, field, multi, single


def video(seconds=60, seed=0):
    times = np.arange(60 * seconds) / 60
    return np.column_stack([times, np.random.default_rng(seed).normal(1000, 105, len(times)).round()])


def arrivals_seen(env, frames, seed):
    """The data that arrives in each frame, if all of the last frame's was served."""
    observations = [env.reset(seed=seed)[0]] + [env.step(np.ones(env.action_space.shape))[0] for _ in range(frames - 1)]
    return field(env, np.array(observations), "due").reshape(frames, len(env.unwrapped.scenario.load_kbps), -1)[..., -1]


def write(path, times, sizes):
    match path.name:
        case "xr.csv":
            path.write_text(
                "".join(
                    f"{size},{gap:.9f}\n" for size, gap in zip(sizes, np.diff(times, append=0).clip(0), strict=True)
                )
            )
        case "bare.txt":
            path.write_text(
                "".join(f"{time:.9f} {size}\n" for time, size in zip(times, sizes, strict=True)).replace(
                    "0.000000000", "0E-9"
                )
            )
        case "wireshark.csv.gz":
            table = {"No.": range(len(times)), "Time": times, "Source": "10.0.0.1", "Length": sizes, "Info": "a, b"}
            pd.DataFrame(table).to_csv(path, index=False)
        case "units.csv":
            pd.DataFrame({"size (bits)": 8 * sizes, "timestamp_ms": 1000 * times + 5e6}).to_csv(path)
        case "titled.csv":
            table = pd.DataFrame({"time": 1000 * times, "bytes": sizes}).to_csv(index=False, header=False)
            path.write_text("A capture\ntime,bytes\nms,-\n" + table)
        case "arrays.npz":
            np.savez(path, time=times, bytes=sizes)


@given(st.integers(0, 10**6))
@pytest.mark.parametrize("name", ["bare.txt", "wireshark.csv.gz", "units.csv", "titled.csv", "arrays.npz"])
def test_a_trace_reads_back_from_every_form(name, tmp_path_factory, seed):
    generator, path = np.random.default_rng(seed), tmp_path_factory.mktemp("t") / name
    milliseconds, sizes = np.cumsum([0, *generator.integers(0, 30, 200)]), generator.integers(60, 1500, 201)
    write(path, milliseconds / 1000, sizes)
    scenario, binned = Scenario.single_user(arrivals=path), np.bincount(milliseconds // 10, sizes)
    np.testing.assert_allclose(scenario.arrivals.shares(10.0)[0], binned / binned.mean())
    assert scenario.load_kbps[0] == pytest.approx(binned.mean() * 8 / 10)


def test_sizes_before_gaps_are_told_apart(tmp_path):
    write(tmp_path / "xr.csv", video()[:, 0], video()[:, 1].astype(int))
    with pytest.warns(UserWarning, match="gaps in seconds"):
        assert Scenario.single_user(arrivals=tmp_path / "xr.csv").load_kbps[0] == pytest.approx(480, rel=0.01)


def test_the_trace_is_replayed_from_a_seeded_start_wraps_round_and_is_rescaled():
    trace = np.column_stack([np.arange(7) / 100, np.arange(1, 8) * 100])
    env = single(arrivals=trace, load_kbps=5)
    runs = [np.round(4 * arrivals_seen(env, 20, seed)[:, 0]) for seed in range(6)]
    for run in runs:
        np.testing.assert_array_equal(run, (run[0] - 1 + np.arange(20)) % 7 + 1)
    assert len({run[0] for run in runs}) > 2
    assert env.unwrapped.scenario.load_kbps == (5,)
    assert single(arrivals=trace).unwrapped.scenario.load_kbps == (320,)


def test_users_keep_their_timing_only_with_a_user_column():
    sizes = np.random.default_rng(0).integers(1, 9, 50)
    trace = np.column_stack([np.arange(50) / 100, sizes])
    together = np.vstack([np.column_stack([trace, np.full(50, user)]) for user in range(3)])
    assert np.ptp(arrivals_seen(multi(arrivals=together), 20, 0), axis=1).max() < 1e-6
    assert np.ptp(arrivals_seen(multi(arrivals=trace), 20, 0), axis=1).max() > 0.5
    assert len(CellFreeScenario(arrivals=together).load_kbps) == 3


@pytest.mark.parametrize("env_id", [MULTI, CELL_FREE])
def test_copies_replay_as_single_environments_do(env_id):
    observations = gym.make_vec(env_id, 3, arrivals=video()).reset(seed=4)[0]
    np.testing.assert_array_equal(observations[2], gym.make(env_id, arrivals=video()).reset(seed=6)[0])


def test_a_short_trace_is_no_evidence_of_a_rare_event():
    assert evaluate(constant(np.ones(5)), single(arrivals=video(2)), 200_000).verdict == "undecided"
    assert evaluate(constant(np.ones(5)), single(arrivals=video(2), violation_prob=0.2), 200_000).verdict == "meets"


@pytest.mark.slow
def test_the_baselines_the_lower_bound_and_training_work_on_a_trace():
    env = single(arrivals=video(600), violation_prob=1e-2)
    rule, scheme = (evaluate(policy, env, 200_000) for policy in (QueueAware(env), tightened(IBSTS, env)))
    assert rule.verdict == "meets"
    assert scheme.verdict == "meets"
    assert 0 < usage_floor(env) < rule.usage < scheme.usage
    assert train(env, steps=1, check=False).observation_space == env.observation_space


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time,bytes\n0,100\n0.1,-5\n", "packet 2 has the size -5"),
        ("time,bytes\n0,100\n0.1,x\n", "line 3"),
        ("time,bytes\nn/a,100\n0.1,5\n0.2,5\n", "line 2: in 'time'"),
        ("time,bytes\n0,100\n", "from 2 to 10,000,000"),
        ("time,bytes\n1700000000000,100\n1700000000016,100\n", 'unit="ms"'),
        ("when,what\n0,100\n0.1,100\n", "no time and size"),
    ],
)
def test_a_bad_trace_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(ValueError, match=cause):
        Scenario.single_user(arrivals=tmp_path / "t.csv")
