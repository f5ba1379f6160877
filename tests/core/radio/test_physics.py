"""The kernels against the SVD oracle."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import oracle
from dmimo_gym import Scenario
from dmimo_gym.paper.ranking import user_priority
from helpers import MULTI, SINGLE, field, multi, random_layout, roll, single

COPIES = 9  # More than a block, with lanes that differ.


@st.composite
def networks(draw, most_users):
    stations, users = draw(st.integers(1, 5)), draw(st.integers(1, most_users))
    return random_layout(draw(st.integers(0, 10**6)), stations, users) | {
        "station_antennas": draw(st.lists(st.integers(1, 5), min_size=stations, max_size=stations)),
        "user_antennas": draw(st.lists(st.integers(1, 5 if most_users == 1 else 3), min_size=users, max_size=users)),
        "load_kbps": draw(st.lists(st.floats(10, 2000), min_size=users, max_size=users)),
        "p_ref": draw(st.sampled_from([0.01, 1.0, 300.0])),
        "kappa": draw(st.sampled_from([0.0, 2.4])),
        "ranking": draw(st.sampled_from(["incremental", "priority", "gain", "none"])),
    }


def awkward_actions(envs):
    """Random, with ties and both limits among the values."""
    generator = np.random.default_rng(0)
    actions = generator.uniform(-1.4, 1.4, envs.action_space.shape)
    return np.where(generator.random(actions.shape) < 0.3, actions.round(), actions)


def check_step_against_oracle(envs, tolerance=1e-8):
    scenario, channels, actions = envs.scenario, envs.channel, awkward_actions(envs)
    info, stations = envs.step(actions)[4], len(scenario.stations)
    for copy, (channel, action) in enumerate(zip(channels, actions, strict=True)):
        values = np.clip((action + 1) / 2, 0, 1)
        shares = values[stations + 1 :] if values[stations + 1 :].any() else np.ones(len(scenario.users))
        diagonalise = len(action) > stations and action[stations] > 0
        expected = oracle.frame_rates_kbps(scenario, channel, info["duty"][copy], diagonalise, shares / shares.sum())
        np.testing.assert_allclose(info["rate_kbps"][copy], expected, rtol=tolerance, atol=tolerance)
    return info, np.clip((actions[:, :stations] + 1) / 2, 0, 1)


@given(networks(most_users=1))
def test_one_users_observation_and_rates_match_the_oracle(options):
    envs = gym.make_vec(SINGLE, COPIES, **options)
    observations, scenario = envs.reset(seed=3)[0], envs.scenario
    orders = [oracle.ranking(scenario, channel, options["ranking"]) for channel in envs.channel]
    for observation, channel, order in zip(observations, envs.channel, orders, strict=True):
        for name, stations in (("rate", order), ("gain_rate", oracle.ranking(scenario, channel, "gain"))):
            expected = [oracle.rate_kbps(scenario, channel, stations[: count + 1]) for count in range(len(order))]
            np.testing.assert_allclose(field(envs, observation, name) * scenario.load_kbps[0], expected, rtol=1e-6)
        expected = np.log(oracle.link_gains(scenario, channel)[0, order])
        np.testing.assert_allclose(field(envs, observation, "log_gain"), expected, rtol=1e-6, atol=1e-6)
    info, duties = check_step_against_oracle(envs)
    np.testing.assert_array_equal(np.take_along_axis(info["duty"], np.array(orders), axis=1), duties)


@given(networks(most_users=3))
def test_several_users_observation_and_rates_match_the_oracle(options):
    envs = gym.make_vec(MULTI, COPIES, **options)
    observations, scenario = envs.reset(seed=3)[0], envs.scenario
    for observation, channel in zip(observations, envs.channel, strict=True):
        order = oracle.ranking(scenario, channel, options["ranking"], user_priority(scenario))
        eigenvalues = field(envs, observation, "log_eigenvalue").reshape(len(order), -1)
        rates = field(envs, observation, "tdma_rate").reshape(len(order), -1) * scenario.load_kbps
        for index, user in np.ndindex(rates.shape):
            gains, _ = oracle.beams(scenario, channel, order[: index + 1], user, diagonalise=True)
            expected = np.log1p(np.pad(gains, (0, scenario.user_antennas[user] - len(gains))))
            np.testing.assert_allclose(
                eigenvalues[index, oracle.rows_of(scenario, user)], expected, rtol=1e-5, atol=1e-7
            )
            assert rates[index, user] == pytest.approx(
                oracle.rate_kbps(scenario, channel, order[: index + 1], user), rel=1e-6
            )
    check_step_against_oracle(envs, tolerance=1e-7)


def test_the_oracles_precoders_spend_their_power_and_reach_no_other_user():
    env = multi(station_antennas=[1, 2, 3, 1, 2, 4], user_antennas=[1, 3, 2]).unwrapped
    env.reset(seed=0)
    for user in range(3):
        precoder = oracle.precoder(env.scenario, env.channel, [0, 1, 2], user, diagonalise=True, share=0.5)
        assert np.abs(np.delete(env.channel, oracle.rows_of(env.scenario, user), axis=0) @ precoder).max() < 1e-12
        assert np.sum(np.abs(precoder) ** 2) == pytest.approx(0.5 * (4 + 2 * 1.2))


@pytest.mark.parametrize(
    "options",
    [
        {"users": [(35.5, 22.2), (3, 5), (2, -12)], "station_antennas": 3},
        {"users": [(0, 0), (400, 300), (2, -12)], "p_ref": 1e4},
        {"users": [(35.5, 22.2), (35.5, 22.2), (2, -12)], "station_antennas": 2},
        {"users": [(0, 0)], "user_antennas": 12, "station_antennas": 5, "p_ref": 1e9},
    ],
    ids=["a user at a station", "a far user", "two users at one spot", "many strong streams"],
)
def test_users_60_db_apart_and_other_hard_cases_match_the_oracle(options):
    envs = gym.make_vec(MULTI, 40, **options)
    envs.reset(seed=0)
    check_step_against_oracle(envs, tolerance=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"p_ref": 1e-12, "kappa": 0},
        {"p_ref": 1e15},
        {"users": [(35.771, 22.691)] * 3, "station_antennas": 1},
        {"users": [(1e7, 0)] * 2},
    ],
)
def test_extreme_scenarios_stay_finite_and_inside_the_bounds(options):
    envs = gym.make_vec(MULTI, 64, **options)
    observations, rewards, infos = roll(envs, 30)
    assert all(observation in envs.observation_space for observation in observations)
    assert np.isfinite(rewards).all()
    assert np.isfinite(infos["rate_kbps"]).all()
    assert infos["rate_kbps"].min() >= 0


@pytest.mark.parametrize("method", [-1.0, 1.0])
def test_one_user_in_the_multi_user_environment_gets_the_single_user_rates(method):
    duties = np.array([1, -0.2, 0.4, -1, 0.4])
    _, rewards, alone = roll(single(), 50, action=duties)
    _, same_rewards, same = roll(multi(scenario=Scenario()), 50, action=np.append(duties, [method, 0.3]))
    np.testing.assert_allclose(same["rate_kbps"], alone["rate_kbps"], rtol=1e-10)
    np.testing.assert_allclose(same_rewards, rewards, rtol=1e-8)


def test_channel_entries_are_independent_circular_gaussians_with_the_path_gain():
    envs = gym.make_vec(SINGLE, 4000, stations=[(0.5, 0), (25, 0), (0, 100)], users=[(0, 0)], station_antennas=1)
    envs.reset(seed=0)
    scale = np.sqrt(np.array([50**3 * 4, 8, 1 / 8]) / 2)
    first = envs.channel / scale
    envs.step(envs.action_space.sample())
    entries = np.concatenate([first, envs.channel / scale, np.roll(first, 1, axis=0)], axis=1).reshape(4000, -1)
    parts = np.hstack([entries.real, entries.imag])
    assert min(stats.kstest(column, "norm").pvalue for column in parts.T) > 1e-3
    assert np.abs(np.corrcoef(parts.T) - np.eye(parts.shape[1])).max() < 4.5 / np.sqrt(4000)


def test_mean_rates_match_an_independent_implementation():
    envs = gym.make_vec(SINGLE, 1000)
    observations, _, _ = roll(envs, 100)
    np.testing.assert_allclose(
        field(envs, observations, "rate").mean(axis=(0, 1), dtype=float),
        [0.9145, 1.2536, 1.4197, 1.5298, 1.6087],
        rtol=2e-3,
    )
    np.testing.assert_allclose(
        field(envs, observations, "gain_rate").mean(axis=(0, 1), dtype=float),
        [0.8975, 1.2463, 1.4161, 1.5285, 1.6087],
        rtol=2e-3,
    )


def test_the_most_demanding_user_has_priority():
    assert user_priority(Scenario.multi_user()) == (1, 0, 2)
    assert user_priority(Scenario.multi_user(load_kbps=[300, 200, 400])) == (2, 0, 1)


def test_random_ranking_is_uniform_and_leaves_the_channels_alone():
    shuffled, ranked = gym.make_vec(SINGLE, 6000, ranking="random"), gym.make_vec(SINGLE, 6000)
    action = np.tile(np.linspace(-0.8, 0.8, 5), (6000, 1))
    orders = roll(shuffled, 1, action=action)[2]["duty"][0].argsort(axis=1)
    roll(ranked, 1, action=action)
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert len(counts) == 120
    assert stats.chisquare(counts).pvalue > 1e-3
    np.testing.assert_array_equal(shuffled.channel, ranked.channel)
