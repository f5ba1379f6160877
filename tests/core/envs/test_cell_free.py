"""The cell-free environment, against formulas written out in plain NumPy."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3 import A2C, PPO

from dmimo_gym import Toolkit, evaluate, parallel_env
from helpers import CELL_FREE, cell_free, constant, field, roll

DEEP, LIGHT, READY, TRANSMIT = range(4)
NOISE_DBM = -174 + 10 * np.log10(20e6) + 7
ONE_LINK = {"gain_db": [[-80.0]], "packet_bytes": 100}  # There is always data.


def variances(gain_db, antennas):
    """Of each entry and of its estimation error."""
    b = 10 ** ((np.repeat(gain_db, antennas, axis=1) - NOISE_DBM) / 10)
    return b, b / (100 * len(gain_db) * b + 1)


def rates_and_watts(core, served, active):
    antennas, users = np.array(core.scenario.station_antennas), len(served)
    rates, watts = np.zeros(users), 5.5 * len(active)
    if not served.any() or not active.any():
        return rates, watts
    entries = np.ix_(served, np.repeat(active, antennas))
    estimate, channel, error = (
        core.channel_estimate[entries],
        core.channel[entries],
        variances(core.gain_db, antennas)[1][entries],
    )
    beams = np.linalg.solve(estimate.conj().T @ estimate + np.diag(1 / 100 + error.sum(axis=0)), estimate.conj().T)
    beams /= np.linalg.norm(beams, axis=0)
    beams *= np.sqrt(variances(core.gain_db, 1)[0][np.ix_(served, active)].sum(axis=1) ** -0.5)
    station_mw = np.add.reduceat((np.abs(beams) ** 2).sum(axis=1), np.cumsum([0, *antennas[active][:-1]]))
    received = np.abs(channel @ beams) ** 2 * 200 / station_mw.max()
    sinr = received.diagonal() / ((received * (1 - np.eye(len(received)))).sum(axis=1) + 1)
    rates[served] = 20e3 * (1 - users / 200) * np.log2(1 + sinr)
    return rates, watts + np.sum(14.5 - 5.5 + 13.5 * station_mw / station_mw.max())


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 9), st.booleans())
def test_rates_and_watts_follow_the_formulas(seed, stations, users, are_far_apart):
    generator = np.random.default_rng(seed)
    gains = generator.uniform(-125, -105, (users, stations)) + are_far_apart * 60 * (np.arange(users) % 2)[:, None]
    env = cell_free(gain_db=gains, station_antennas=generator.integers(1, 5, stations), packet_bytes=20_000)
    observation, _ = env.reset(seed=seed)
    for _ in range(4):
        active = generator.random(stations) < 0.6
        served = field(env, observation, "due").reshape(users, -1)[:, -1] > 0
        rates, watts = rates_and_watts(env.unwrapped, served, active)
        observation, reward, _, _, info = env.step(READY + active)
        np.testing.assert_allclose(info["rate_kbps"], rates, rtol=1e-6, atol=1e-9)
        assert info["power_w"] == pytest.approx(watts, rel=1e-6)
        assert reward == pytest.approx(-watts / 28 - 10 * info["violation"].sum())


def test_the_estimate_and_its_error_have_their_variances_and_are_independent():
    gains = [[-100.0, -120.0], [-117.0, -135.0]]
    envs = gym.make_vec(CELL_FREE, 8192, gain_db=gains, station_antennas=[1, 2])
    envs.reset(seed=0)
    estimate, error = envs.channel_estimate, envs.channel - envs.channel_estimate
    b, c = variances(np.array(gains), [1, 2])
    np.testing.assert_allclose(np.mean(np.abs(estimate) ** 2, axis=0), b - c, rtol=0.05)
    np.testing.assert_allclose(np.mean(np.abs(error) ** 2, axis=0), c, rtol=0.05)
    assert np.max(np.abs(np.mean(estimate * error.conj(), axis=0)) / np.sqrt(c * (b - c))) < 0.04


def test_gains_are_the_path_loss_with_shadowing_and_show_in_the_observation():
    envs = gym.make_vec(CELL_FREE, 4096, stations=[[0, 0], [300, 0]], users=[[0, 40]])
    observations, _ = envs.reset(seed=0)
    np.testing.assert_allclose(
        envs.gain_db.mean(axis=0)[0], -30.5 - 36.7 * np.log10(np.hypot([0, 300], 1700**0.5)), atol=0.25
    )
    np.testing.assert_allclose(envs.gain_db.std(axis=0), 4, rtol=0.05)
    log_snr = np.log1p(200 * 10 ** ((envs.gain_db - NOISE_DBM) / 10)).swapaxes(1, 2)
    np.testing.assert_allclose(Toolkit(envs).fields(observations)["log_snr"], log_snr, rtol=1e-5)


@pytest.mark.parametrize(
    ("actions", "modes", "watts"),
    [
        ([3, 2, 3, 1, 1, 0, 0], [3, 2, 3, 1, 1, 0, 0], [28, 5.5, 28, 2.5, 2.5, 0.1, 0.1]),
        ([1, 3, 3], [1, 1, 3], [2.5, 2.5 + 0.9, 28]),
        ([1, 2, 0], [1, 1, 0], [2.5, 2.5 + 0.9, 0.1]),
        ([0, 3, 0, 1, 0, 3, 3], [0, 0, 0, 0, 0, 0, 3], [0.1, 10.1, 0.1, 0.1, 0.1, 0.1, 28]),
        ([0, 1, 1, 1, 1, 1, 2, 1], [0, 0, 0, 0, 0, 0, 2, 1], [0.1, 10.1, 0.1, 0.1, 0.1, 0.1, 5.5, 2.5]),
    ],
)
def test_each_transition_of_the_modes(actions, modes, watts):
    env = cell_free(**ONE_LINK)
    env.reset(seed=0)
    infos = [env.step([action])[4] for action in actions]
    assert [info["mode"][0] for info in infos] == modes
    assert [info["usage"] for info in infos] == [mode == TRANSMIT for mode in modes]
    np.testing.assert_allclose([info["power_w"] for info in infos], watts)


def test_a_wake_up_counts_down_in_the_observation_and_ends_ready():
    env = cell_free(**ONE_LINK)
    env.reset(seed=0)
    observations = np.array([env.step([action])[0] for action in [DEEP] + [READY] * 5])
    np.testing.assert_allclose(field(env, observations, "waking")[:, 0], [0, 0.8, 0.6, 0.4, 0.2, 0])
    assert field(env, observations, "mode").argmax(axis=1).tolist() == [DEEP] * 5 + [READY]


def test_a_station_with_nobody_to_serve_stays_ready():
    _, _, infos = roll(cell_free(stations=1, users=1, load_kbps=1), 5, action=[TRANSMIT])
    assert infos["mode"].ravel().tolist() == [READY] * 5
    assert infos["power_w"].tolist() == [5.5] * 5


@pytest.mark.parametrize("threads", [1, 3])
def test_a_copy_equals_a_single_environment_across_episodes(threads):
    options = {"stations": 5, "users": 3, "max_episode_steps": 6}
    envs, env = gym.make_vec(CELL_FREE, 21, num_threads=threads, **options), cell_free(**options)
    envs.action_space.seed(0)
    np.testing.assert_array_equal(envs.reset(seed=3)[0][19], env.reset(seed=22)[0])
    truncated, layouts = False, set()
    for _ in range(20):
        actions = envs.action_space.sample()
        observations, rewards, *_ = envs.step(actions)
        observation, reward, _, truncated, _ = (env.reset()[0], 0, 0, False, 0) if truncated else env.step(actions[19])
        np.testing.assert_array_equal(observations[19], observation)
        assert rewards[19] == reward
        layouts.add(env.unwrapped.gain_db.sum())
    assert len(layouts) == 3


@pytest.mark.parametrize("action", [DEEP, TRANSMIT, None])
@pytest.mark.parametrize("gains", [[[-np.inf, -np.inf], [-90, -np.inf]], [[-1, -250], [-250, -250]]])
def test_no_legal_scenario_gives_nan(gains, action):
    env = cell_free(gain_db=gains)
    observations, rewards, infos = roll(env, 40, action=None if action is None else [action] * 2)
    assert all(np.isfinite(each).all() for each in (rewards, *infos.values()))
    assert all(each in env.observation_space for each in observations)


@pytest.mark.parametrize("action", [[4, 0], [-1, 0], [0.5, 1], [np.nan, 1], [1], "on"])
def test_an_illegal_action_raises_and_changes_nothing(action):
    env, other = (cell_free(stations=2).unwrapped for _ in range(2))
    env.reset(seed=0), other.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    np.testing.assert_array_equal(env.step([3, 1])[0], other.step([3, 1])[0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kappa": 1}, "kappa.*paper"),
        ({"stations": 10**9}, "stations"),
        ({"users": 200}, "users"),
        ({"wake_ms": 5}, "wake_ms"),
        ({"packet_bytes": None}, "needs packets"),
    ],
)
def test_a_wrong_option_is_refused_by_name(options, cause):
    with pytest.raises(ValueError, match=cause):
        cell_free(**options)


@pytest.mark.parametrize("algorithm", [PPO, A2C])
def test_plain_algorithms_run_unchanged(algorithm):
    model = algorithm("MlpPolicy", cell_free(), n_steps=64, seed=0).learn(64)
    assert 0 < evaluate(model, cell_free(), 2000).power_w < 16 * 28


def test_a_large_network_steps_and_evaluates():
    report = evaluate(constant(np.full(100, TRANSMIT)), cell_free(stations=100, users=40, area_m=1000), 1000)
    assert 1550 < report.power_w < 1625  # Measured: 1587.
    assert sum(report.power_parts_w.values()) == pytest.approx(report.power_w)


def test_users_who_are_given_up_are_counted():
    report = evaluate(constant([TRANSMIT]), cell_free(gain_db=[[-80]] * 4, load_kbps=[4000, 4000, 4000, 10**6]), 20_000)
    assert report.verdict == "misses"
    assert report.given_up_share == 0.25


@pytest.mark.filterwarnings("ignore:reset ignores")  # The API test passes an option of its own.
def test_pettingzoos_own_tests_pass():
    parallel_api_test(parallel_env(stations=4, users=3), num_cycles=250)
    parallel_seed_test(lambda: parallel_env(stations=4, users=3))


def test_an_agent_sees_its_own_station_and_what_the_others_that_are_awake_give():
    team, env = parallel_env(stations=3, users=2), cell_free(stations=3, users=2)
    team.reset(seed=1), env.reset(seed=1)
    observations, rewards, *_ = team.step(dict(zip(team.agents, [TRANSMIT, LIGHT, DEEP], strict=True)))
    state, reward, *_ = env.step([TRANSMIT, LIGHT, DEEP])
    np.testing.assert_array_equal(team.state(), state)
    assert set(rewards.values()) == {reward}
    own, log_snr = observations["station_0"], Toolkit(env).fields(state)["log_snr"]
    np.testing.assert_allclose(own[team.observation_fields["log_snr"]], log_snr[0])
    np.testing.assert_allclose(own[team.observation_fields["others_log_snr"]], log_snr[1], rtol=1e-5)
