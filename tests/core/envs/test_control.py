"""Powers and clusters as actions, and the toolkit that builds them."""

import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_checker import check_env as check_sb3_env

from dmimo_agents import pretrained
from dmimo_baselines import AlwaysOn, NearestStation, SwitchOff
from dmimo_gym import Toolkit, evaluate, parallel_env, record, stages
from helpers import CELL_FREE, cell_free, roll, single

EVERYTHING = ("mode", "power", "cluster")
CONTROLS = [each for size in (1, 2, 3) for each in itertools.combinations(EVERYTHING, size)]
SMALL = {"stations": 3, "users": 2, "area_m": 200}
BUSY = SMALL | {"packet_bytes": 100}


@pytest.mark.parametrize("control", CONTROLS)
def test_the_checkers_pass_without_a_warning(control):
    with warnings.catch_warnings(action="error"):
        check_env(cell_free(**SMALL, control=control).unwrapped, skip_render_check=True)
        check_sb3_env(cell_free(**SMALL, control=control))
        warnings.filterwarnings("ignore", "reset ignores")
        parallel_api_test(parallel_env(**SMALL, control=control), num_cycles=30)


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.filterwarnings("ignore:The shipped agent")
def test_a_baseline_acts_as_it_does_on_the_default_or_says_why_it_cannot(control):
    env, default = cell_free(**SMALL, control=control), cell_free(**SMALL)
    for make in (AlwaysOn, NearestStation, lambda env: SwitchOff(env, level_db=9), pretrained):
        if make is not AlwaysOn and "mode" not in control:
            with pytest.raises(ValueError, match="has no 'mode'"):
                make(env)
            continue
        ours, expected = record(make(env), env, 40), record(make(default), default, 40)
        for name in ("rate_kbps", "power_w"):
            np.testing.assert_allclose(ours[name], expected[name], rtol=1e-8)


@given(st.integers(0, 10**6), st.sampled_from(["mmse", "zf", "local-mmse"]), st.sampled_from(["power", "cluster"]))
def test_a_user_who_is_left_out_neither_hears_nor_causes_anything(seed, precoder, part):
    def step(last_user_db):
        gains = np.random.default_rng(seed).uniform(-115, -95, (3, 2)) + np.outer([0, 0, 1], [last_user_db] * 2)
        env = cell_free(gain_db=gains, packet_bytes=100, precoder=precoder, control=("mode", part))
        choice = [1, 1, 0] if part == "power" else [[1, 1], [1, 1], [0, 0]]
        return roll(env, 1, seed, Toolkit(env).action(**{part: choice}))[2]

    near, far = step(25), step(-10)
    assert near["rate_kbps"][0, 2] == 0 < near["rate_kbps"][0, 0]
    for name in ("rate_kbps", "power_w"):
        np.testing.assert_allclose(near[name], far[name], rtol=1e-9)


def test_the_power_action_weights_the_users_and_its_largest_value_sets_the_busiest_station():
    kept = []
    env = cell_free(**BUSY, control=("power",), power_model=lambda net: kept.append(net) or stages.tr38864(net))
    roll(env, 1, action=Toolkit(env).action(power=[0.5, 0.125]))
    net = kept[0]
    powers = stages.fractional(net)[0] * [4, 1]
    radiated = (np.abs(net.beams[0]) ** 2 @ powers).reshape(3, 4).sum(axis=1)
    np.testing.assert_allclose(net.radiated_mw[0], 100 * radiated / radiated.max())


def test_a_box_holds_modes_then_powers_then_links():
    kept = []
    env = cell_free(**BUSY, control=EVERYTHING[::-1], link=lambda net: kept.append(net) or stages.shannon(net))
    info = roll(env, 1, action=np.array([-0.5, 0.49, 7, 1, -1, 0, 0.01, 1, 1, 1, 1]))[2]
    assert info["mode"].tolist() == [[1, 2, 3]]
    assert kept[0].served.tolist() == [[True, False]]
    assert kept[0].cluster[0].tolist() == [[False, True, True], [True, True, True]]


def test_a_users_power_is_the_mean_of_what_the_transmitting_stations_ask_for():
    team, env = parallel_env(**BUSY, control=EVERYTHING), cell_free(**BUSY, control=EVERYTHING)
    team.reset(seed=0), env.reset(seed=0)
    kit, links = Toolkit(env), [[1, 0, 1], [1, 1, 1]]
    asked = [[1, 0, 1, 1], [0.5, 0.5, -1, 1], [-1, 1, 1, 1]]
    # The last station first sleeps, and then wakes. In neither frame does it transmit.
    for mode, value in ((1, -0.25), (3, 1)):
        own = [np.array([each, *rest], np.float32) for each, rest in zip([1, 1, value], asked, strict=True)]
        ours = team.step(dict(zip(team.agents, own, strict=True)))[4]["station_0"]
        expected = env.step(kit.action(mode=[3, 3, mode], power=[0.875, 0.625], cluster=links))[4]
        np.testing.assert_array_equal(ours["rate_kbps"], expected["rate_kbps"])
        assert ours["rate_kbps"].min() > 0


@pytest.mark.parametrize(("algorithm", "settings"), [(PPO, {"n_steps": 64}), (SAC, {"learning_starts": 60})])
def test_plain_algorithms_run_on_the_box(algorithm, settings):
    env = cell_free(**SMALL, control=("mode", "power"))
    assert evaluate(algorithm("MlpPolicy", env, seed=0, **settings).learn(64), env, 1000).power_w > 0


@pytest.mark.parametrize("options", [{}, {"link": "nr", "subbands": 4}])
def test_the_expected_rates_are_near_the_mean_rates(options):
    generator, errors = np.random.default_rng(0), []
    for seed in range(12):
        layout = cell_free().unwrapped
        layout.reset(seed=seed)
        envs = gym.make_vec(
            CELL_FREE, 400, gain_db=layout.gain_db, packet_bytes=100, control=("mode", "power"), **options
        )
        kit, users = Toolkit(envs), generator.permutation(8) < generator.integers(1, 6)
        stations = np.isin(np.arange(16), layout.gain_db[users].argmax(axis=1)) | (generator.random(16) < 0.1)
        expected = kit.expected_rates_kbps(envs.reset(seed=0)[0][0], stations, users)
        rates = envs.step(np.tile(kit.action(mode=2 + stations, power=users), (400, 1)))[4]["rate_kbps"].mean(axis=0)
        assert not expected[~users].any()
        errors += list(np.abs(expected[users] / rates[users] - 1))
    assert np.median(errors) < 0.1
    assert np.quantile(errors, 0.9) < 0.25


def test_the_expected_rates_warn_on_a_model_that_they_do_not_know():
    env = cell_free(**SMALL, precoder="mr")
    with pytest.warns(UserWarning, match="default precoder"):
        rates = Toolkit(env).expected_rates_kbps(env.reset(seed=0)[0], np.eye(3, dtype=bool), [True, False])
    assert rates.shape == (3, 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"cluster": np.ones((2, 3))}, "cluster is not in"),
        ({"mode": [4, 0, 0]}, "0 to 3"),
        ({"mode": [0.5, 0, 0]}, "whole numbers"),
        ({"power": [np.nan, 1]}, "0 to 1"),
        ({"power": [1, 1, 1]}, r"\(2,\), or \(n, 2\)"),
        ({"mode": np.ones((4, 3)), "power": np.ones((5, 2))}, "number of rows"),
        ({"stations": [True] * 3}, "mode=, power= or cluster="),
    ],
)
def test_a_wrong_decision_is_refused_by_name(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Toolkit(cell_free(**SMALL, control=("mode", "power"))).action(**arguments)


def test_the_papers_toolkit_refuses_the_cell_free_parts():
    with pytest.raises(ValueError, match="does not apply"):
        Toolkit(single()).action(mode=[3] * 5)
