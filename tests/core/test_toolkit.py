"""The toolkit against the environment's own steps."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmimo_gym import Toolkit
from helpers import ALL_IDS, MULTI, SINGLE, multi, random_layout, single


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_fields_cover_the_observation_in_their_own_shapes(env_id):
    envs = gym.make_vec(env_id, 3)
    observations, kit = envs.reset(seed=0)[0], pickle.loads(pickle.dumps(Toolkit(envs)))
    fields = kit.fields(observations)
    np.testing.assert_array_equal(np.hstack([field.reshape(3, -1) for field in fields.values()]), observations)
    assert {name: field.shape[1:] for name, field in fields.items()} == {
        name: field.shape for name, field in kit.fields(observations[0]).items()
    }
    assert fields["backlog"].shape == (3, len(envs.scenario.load_kbps))


@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans())
def test_rates_are_those_of_a_step(seed, users, is_ranked):
    generator = np.random.default_rng(seed)
    options = {"ranking": "gain"} if is_ranked else {"ranking": "none", "station_antennas": generator.integers(1, 6, 4)}
    envs = gym.make_vec(
        MULTI if users > 1 else SINGLE, 11, observation="channel", **random_layout(seed, 4, users), **options
    )
    kit, observations = Toolkit(envs), envs.reset(seed=seed)[0]
    choice = {
        "stations": generator.uniform(-0.5, 1.5, (11, 4)).clip(0, 1),
        "access": generator.random(11) < 0.5,
        "shares": generator.uniform(0.1, 7, (11, users)),
    }
    rates, order = kit.rates_kbps(kit.fields(observations)["channel"], **choice), envs.order
    info = envs.step(kit.action(**choice))[4]
    np.testing.assert_allclose(rates, info["rate_kbps"], rtol=1e-4, atol=1e-2)
    np.testing.assert_allclose(np.take_along_axis(info["duty"], order, axis=1), choice["stations"], atol=1e-6)


def test_arguments_without_a_batch_hold_for_every_row():
    env = multi(ranking="none")
    env.reset(seed=0)
    kit, channel, subsets = Toolkit(env), env.unwrapped.channel, np.tri(6, dtype=bool)
    each = kit.rates_kbps(channel, subsets, "tdma")
    np.testing.assert_array_equal(kit.rates_kbps(np.stack([channel] * 2), subsets[2], "tdma"), each[[2, 2]])
    np.testing.assert_array_equal(kit.rates_kbps(channel, subsets[2], "tdma"), each[2])
    np.testing.assert_allclose(env.step(kit.action(subsets[2], "tdma"))[4]["rate_kbps"], each[2])


def test_discrete_actions_are_built_where_there_is_one():
    kit, top = Toolkit(gym.make("DMIMO-MultiUserDiscrete-v0")), np.tri(7, 6, -1)
    assert kit.action(top).tolist() == [0, 1, 5, 9, 13, 17, 21]
    assert kit.action(top[2], "tdma", [0, 0, 1]) == 8
    for choice in ({"stations": top[2][::-1]}, {"stations": top[2] / 2}, {"stations": top[2], "access": "tdma"}):
        with pytest.raises(ValueError, match="A discrete action"):
            kit.action(**choice)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stations": [0, 2]}, r"stations has the shape \(2,\)"),
        ({"stations": [0, 1, 2, 3, 4, 5]}, "duties from 0 to 1"),
        ({"stations": np.full(6, np.nan)}, "duties from 0 to 1"),
        ({"stations": np.ones((3, 6))}, "differ in their number of rows"),
        ({"access": "fdma"}, "access='fdma'"),
        ({"shares": [1, -1, 1]}, "shares="),
        ({"channel": np.ones((2, 36, 6))}, r"shape \(6, 36\)"),
        ({"channel": np.full((2, 6, 36), np.nan)}, "NaN"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Toolkit(multi()).rates_kbps(**{"channel": np.ones((2, 6, 36)), "stations": np.ones(6)} | arguments)


def test_a_ranked_channel_of_unequal_stations_is_refused():
    with pytest.raises(ValueError, match="ranking='none'"):
        Toolkit(single(observation="channel", station_antennas=[1, 2, 3, 2, 2])).rates_kbps(
            np.ones((2, 10)), np.ones(5)
        )
