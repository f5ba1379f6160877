"""Stages of the user's own, in the environments."""

import copy
import functools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmimo_gym import CellFreeScenario, evaluate, parallel_env, stages
from helpers import CELL_FREE, cell_free, constant, roll

DEFAULTS = {
    "placement": "uniform",
    "path_loss": "microcell",
    "traffic": "poisson",
    "fading": "rayleigh",
    "precoder": "mmse",
    "power_control": "fractional",
    "link": "shannon",
    "power_model": "tr38864",
}
SMALL = {"stations": 3, "users": 2, "area_m": 200, "packet_bytes": 10_000}


def own(name):
    """A built-in itself would be taken for its name, and run on the kernels."""
    return functools.wraps(getattr(stages, name))(lambda net: getattr(stages, name)(net))


ALL_OWN = {stage: own(name) for stage, name in DEFAULTS.items()}


@given(
    st.integers(0, 10**6),
    st.sets(st.sampled_from(["path_loss", "precoder", "power_control", "link", "power_model"]), min_size=1),
    st.sampled_from(["shannon", "nr"]),
    st.sampled_from([("mode",), ("mode", "power")]),
)
def test_a_built_in_as_ones_own_gives_the_kernels_rates_and_watts(seed, changed, link, control):
    generator = np.random.default_rng(seed)
    stations, users = generator.integers(1, 7, 2)
    options = {
        "stations": stations,
        "users": users,
        "station_antennas": generator.integers(1, 5, stations),
        "area_m": generator.uniform(150, 600),
        "packet_bytes": 20_000,
        "pilots": users + generator.integers(3),
        "subbands": generator.integers(1, 4),
        "micro_sleep": generator.random() < 0.5,
        "wake_ms": generator.choice([0, 10, 20], 2),
        "link": link,
        "control": control,
    }
    mine = {stage: own(link if stage == "link" else DEFAULTS[stage]) for stage in changed}
    env = cell_free(**options | mine)
    assert not any(isinstance(getattr(env.unwrapped.scenario, stage), str) for stage in changed)
    (_, rewards, infos), (_, own_rewards, own_infos) = roll(cell_free(**options), 25, seed), roll(env, 25, seed)
    for name in ("rate_kbps", "power_w", "delay_ms"):
        np.testing.assert_allclose(own_infos[name], infos[name], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(own_rewards, rewards, rtol=1e-9)


@pytest.mark.parametrize("stage", ["placement", "traffic", "fading"])
def test_a_random_built_in_as_ones_own_agrees_in_distribution(stage):
    def sample(**options):
        envs = gym.make_vec(CELL_FREE, 20_000, **SMALL, **options)
        envs.reset(seed=0)
        info = envs.step(np.full((20_000, 3), 3))[4]
        return np.column_stack([info["rate_kbps"], info["power_w"], info["delay_ms"]])

    kernels, mine = sample(load_kbps=60_000), sample(load_kbps=60_000, **{stage: ALL_OWN[stage]})
    assert not np.array_equal(kernels, mine)
    for moment in (1, 2):  # Each within four standard errors of a difference.
        ours, expected = mine**moment, kernels**moment
        assert np.all(np.abs(ours.mean(axis=0) - expected.mean(axis=0)) < 4 * expected.std(axis=0) / 100)


@pytest.mark.parametrize("options", [ALL_OWN, {"pilots": 1, "clusters": 2, "path_loss": "umi", "traffic": "video"}])
def test_a_copy_equals_a_single_environment_across_episodes(options):
    options = options | SMALL | {"max_episode_steps": 4, "subbands": 2}
    envs, env = gym.make_vec(CELL_FREE, 11, num_threads=2, **options), cell_free(**options)
    envs.action_space.seed(0)
    envs.reset(seed=3)
    envs.step(envs.action_space.sample())  # So that the copies' episodes end at different steps.
    seen = envs.reset(seed=3, options={"reset_mask": np.arange(11) % 3 == 0})[0]
    np.testing.assert_array_equal(seen[9], env.reset(seed=12)[0])
    truncated = False
    for _ in range(14):
        actions = np.maximum(envs.action_space.sample(), 2)
        observations, rewards, *_ = envs.step(actions)
        observation, reward, _, truncated, _ = (env.reset()[0], 0, 0, False, 0) if truncated else env.step(actions[9])
        np.testing.assert_array_equal(observations[9], observation)
        assert rewards[9] == reward


def test_stations_as_agents_get_the_changed_model():
    team = parallel_env(**SMALL, power_model=lambda net: np.full(net.mode.shape, 7.0))
    team.reset(seed=0)
    assert team.step(dict.fromkeys(team.agents, 2))[4]["station_0"]["power_w"] == 21


def test_net_holds_what_the_step_used_even_when_it_is_read_later():
    kept = []
    env = cell_free(**SMALL | {"packet_bytes": 100}, power_model=lambda net: kept.append(net) or stages.tr38864(net))
    env.reset(seed=1)
    channel, positions = env.unwrapped.channel, env.unwrapped.user_positions
    info = env.step([3, 2, 3])[4]
    env.step([0, 0, 0]), env.reset()
    net = kept[0]
    assert net.frame.tolist() == [0]
    assert kept[1].frame.tolist() == [1]
    assert net.mode.tolist() == [[3, 2, 3]]
    np.testing.assert_array_equal(net.channel[0], channel)
    np.testing.assert_array_equal(net.users[0], positions)
    np.testing.assert_allclose(net.rate_kbps[0], info["rate_kbps"])
    np.testing.assert_allclose(np.linalg.norm(net.beams, axis=1), 1)
    assert not net.estimate[:, :, net.station_of == 1].any()
    assert net.radiated_mw.max() == pytest.approx(200)
    assert net.radiated_mw[0, 1] == 0


def test_own_fading_is_the_channel_that_the_environment_shows():
    env = cell_free(gain_db=[[-90.0]], fading=lambda net: np.ones((net.copies, 1, 4)), pilot_mw=1e6, packet_bytes=100)
    env.reset(seed=0)
    gain = 10 ** ((-90 + 174 - 7) / 10) / 20e6
    np.testing.assert_allclose(env.unwrapped.channel, np.full((1, 4), gain**0.5))
    assert env.step([3])[4]["rate_kbps"] == pytest.approx(20e3 * 199 / 200 * np.log2(1 + 4 * 200 * gain), rel=1e-5)


@pytest.mark.parametrize(("asked_mw", "radiated_mw"), [(50, 50), (900, 200)])
def test_powers_are_brought_down_to_the_limit_and_never_up(asked_mw, radiated_mw):
    env = cell_free(gain_db=[[-90.0]], packet_bytes=100, power_control=lambda net: np.full((net.copies, 1), asked_mw))
    assert roll(env, 1, action=[3])[2]["power_w"] == pytest.approx(14.5 + 13.5 * radiated_mw / 200)


def test_own_traffic_is_seen_in_full_however_large_its_bursts():
    env = cell_free(**SMALL, traffic=lambda net: np.outer(net.frame == 1, [2e9, 0]))
    observations = roll(env, 1, action=[2] * 3)[0]
    assert observations[0, env.unwrapped.observation_fields["due"]].max() == 2e9 * 8 / (16_000 * 10)


def test_the_late_share_of_own_traffic_counts_its_own_bursts():
    def rare_bursts(net):
        return 2e6 * (net.uniform(1) < 0.01)

    options = {"gain_db": [[-60.0]], "bandwidth_hz": 1e9, "packet_bytes": 100}
    own_bursts, poisson = cell_free(**options, traffic=rare_bursts), cell_free(**options | {"packet_bytes": 2e6})
    mine, expected = (evaluate(constant([3]), env, 32_000).late_share_ci[0, 1] for env in (own_bursts, poisson))
    assert mine == pytest.approx(expected, rel=0.3)


def test_an_environment_with_lambdas_can_be_copied_and_pickled():
    env = cell_free(**SMALL, **ALL_OWN).unwrapped
    env.reset(seed=0), env.step([3, 3, 3])
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env]
    assert len({tuple(twin.step([3, 3, 1])[4]["rate_kbps"]) for twin in twins}) == 1


@pytest.mark.parametrize(
    ("stage", "function", "message"),
    [
        ("precoder", lambda net: net.estimate, r"shape \(1, 2, 12\).*\(n, A, U\) = \(1, 12, 2\)"),
        ("precoder", lambda net: None, "returned None"),
        ("power_control", lambda net: -np.ones((1, 2)), r"negative value -1 at \[0, 0\]"),
        ("power_control", lambda net: np.ones((1, 2), complex), "complex128.*a real array"),
        ("power_model", lambda net: np.full((1, 3), np.nan), "NaN"),
        ("power_model", lambda net: 5.0, r"a float.*\(n, K\)"),
        ("link", lambda net: net.sinr, r"\(n, U\)"),
        ("fading", lambda net: np.full((1, 2, 12), np.inf), "inf.*finite"),
        ("traffic", lambda net: [["many", "few"]], "a list"),
        ("path_loss", lambda net: -stages.microcell(net), "is a loss of 90"),
        ("placement", lambda net: stages.uniform(net)[0], "a pair"),
        ("placement", lambda net: stages.uniform(net)[::-1], r"\(n, K, 2\) = \(1, 3, 2\)"),
    ],
)
def test_a_wrong_result_is_refused_with_the_stage_what_it_gave_and_what_was_expected(stage, function, message):
    with pytest.raises(ValueError, match=f"{stage} stage <lambda>.*{message}"):
        roll(cell_free(**SMALL, **{stage: function}), 1)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda net: 1 / 0, ZeroDivisionError, "in the precoder stage"),
        (lambda net: net.gain.fill(0), ValueError, "read-only"),
        (lambda net: setattr(net, "gain", 0), AttributeError, "read-only"),
        (lambda net: net.sinr, AttributeError, "only from link on"),
    ],
)
def test_a_stages_own_exception_keeps_its_traceback(function, error, message):
    with pytest.raises(error, match=message) as caught:
        roll(cell_free(**SMALL, precoder=function), 1)
    assert "<lambda>" in [entry.name for entry in caught.traceback]


def test_fading_that_lacks_unit_power_is_doubted():
    envs = gym.make_vec(CELL_FREE, 64, fading=lambda net: 2**0.5 * stages.rayleigh(net))
    with pytest.warns(UserWarning, match="mean power of 2"):
        roll(envs, 1)


def test_a_name_must_be_known_and_a_built_in_function_is_its_name():
    with pytest.raises(ValueError, match="'mmse', 'zf', 'mr', 'local-mmse', or a function"):
        cell_free(precoder="rzf")
    assert CellFreeScenario(precoder=stages.local_mmse) == CellFreeScenario(precoder="local-mmse")


def test_the_wrong_ways_to_change_the_gains_name_the_right_one():
    with pytest.raises(ValueError, match=r"three axes.*path_loss"):
        cell_free(gain_db=np.full((5, 2, 3), -90.0))
    env = cell_free().unwrapped
    env.reset(seed=0)
    for change in ("env.gain_db[0] = 0", "env.gain_db -= 3", "env.gain_db = 0", "env.user_positions[0][0] = 0"):
        with pytest.raises((ValueError, AttributeError), match="path_loss"):
            exec(change)
    changed = env.gain_db.copy()
    changed -= 3
    np.testing.assert_array_equal(changed, env.gain_db - 3)
