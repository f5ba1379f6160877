"""Users who move, come and go: DMIMO-City-v0, and its options on any cell-free network."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_sb3_env

from dmimo_baselines import AlwaysOn, NearestStation
from dmimo_gym import Toolkit, parallel_env, record, stages
from helpers import CELL_FREE, CITY, cell_free, city

NOISE_DBM = -174 + 10 * np.log10(20e6) + 7
ONE_STATION = {"stations": 1, "area_m": 50, "packet_bytes": 1000, "load_kbps": 100}


def frames_of(envs, count, policy=AlwaysOn, seed=0):
    """Each observation's fields, before the step that follows it."""
    rule, kit, observations = policy(envs), Toolkit(envs), envs.reset(seed=seed)[0]
    for _ in range(count):
        yield kit.fields(observations)
        observations = envs.step(rule.predict(observations)[0])[0]


def copies(env_id, count, **options):
    return gym.make_vec(env_id, count, max_episode_steps=None, **options)


def distances_m(envs):
    return np.linalg.norm(envs.user_positions[:, :, None] - envs.station_positions[:, None], axis=3)


def microcell_db(envs):
    return -30.5 - 36.7 * np.log10(np.hypot(distances_m(envs), 10))


def umi_db(ground_m):
    """TR 38.901's losses with a line of sight and without, for the city's 8.5 m and 3.5 GHz."""
    direct, carrier, breakpoint_m = np.log10(np.hypot(ground_m, 8.5)), np.log10(3.5), 4 * 9 * 0.5 * 3.5 / 0.3
    far = 40 * direct - 9.5 * np.log10(breakpoint_m**2 + 8.5**2)
    los = 32.4 + np.where(ground_m < breakpoint_m, 21 * direct, far) + 20 * carrier
    return los, np.maximum(los, 22.4 + 35.3 * direct + 21.3 * carrier)


def test_the_city_is_as_its_page_says():
    scenario = city(users=20).unwrapped.scenario
    assert scenario.delay_ms == tuple([20, 40, 300][user % 3] for user in range(20))
    assert scenario.speed_kmh == tuple(30 if user // 3 % 3 == 2 else 3 for user in range(20))
    assert scenario.traffic[15:] == ("video", "poisson", "poisson", "video", "poisson")
    assert 18 * np.mean(scenario.activity) == pytest.approx(8.6, abs=0.05)
    assert city().spec.max_episode_steps == 1000


def test_the_checkers_pass_and_plain_ppo_runs():
    with warnings.catch_warnings(action="error"):
        check_env(city().unwrapped, skip_render_check=True)
        check_sb3_env(city())
        warnings.filterwarnings("ignore", "reset ignores")
        parallel_api_test(parallel_env(CITY), num_cycles=30)
        parallel_seed_test(lambda: parallel_env(CITY), num_cycles=30)
    model = PPO("MlpPolicy", city(), n_steps=64, n_epochs=1, seed=0).learn(64)
    assert np.isfinite(record(model, city(), 5)["power_w"]).all()


@pytest.mark.parametrize("threads", [1, 3])
def test_a_copy_equals_a_single_environment_across_resets(threads):
    options = {"stay_s": 0.1, "max_episode_steps": 30}
    envs, env = gym.make_vec(CITY, 20, num_threads=threads, **options), city(**options)
    np.testing.assert_array_equal(envs.reset(seed=4)[0][17], env.reset(seed=21)[0])
    envs.action_space.seed(0)
    has_ended = False
    for _ in range(70):
        batch = envs.step(actions := envs.action_space.sample())
        own = env.reset() if has_ended else env.step(actions[17])
        has_ended = not has_ended and own[3]
        np.testing.assert_array_equal(batch[0][17], own[0])
        assert batch[0][17] in env.observation_space


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_duplicate_goes_on_as_the_original_does(duplicate):
    (env := city(stay_s=0.1)).reset(seed=1)
    twin, action = duplicate(env), env.action_space.high
    for _ in range(40):
        np.testing.assert_array_equal(env.step(action)[0], twin.step(action)[0])


@pytest.mark.parametrize("activity", [0.15, 0.8])
def test_the_share_of_the_places_that_are_taken_is_the_activity_from_the_first_frame(activity):
    envs = copies(CELL_FREE, 1000, stay_s=0.5, activity=activity, **ONE_STATION)
    shares = [fields["present"].mean() for fields in frames_of(envs, 200)]
    assert (shares[0], np.mean(shares[100:])) == pytest.approx((activity, activity), abs=0.012)


def test_an_episode_draws_an_hour_and_keeps_it():
    first, *_, last = frames_of(copies(CITY, 2400), 3)
    np.testing.assert_array_equal(first["activity"], last["activity"])
    assert first["activity"].mean() == pytest.approx(np.mean(city().unwrapped.scenario.activity), abs=0.012)
    assert next(frames_of(copies(CITY, 2, hour=6.9), 1))["activity"].ravel() == pytest.approx([0.8 * 0.15] * 2)


def test_stays_are_exponential():
    present = np.array([each["present"] for each in frames_of(copies(CELL_FREE, 600, stay_s=0.4, **ONE_STATION), 200)])
    stayed = np.cumprod(present, axis=0)[:, present[0] > 0].mean(axis=1)
    assert stayed[[20, 40, 120]] == pytest.approx(np.exp([-0.5, -1, -3]), abs=0.025)


def test_a_leaver_gets_no_more_data_and_stays_until_its_queue_is_empty():
    envs = copies(CELL_FREE, 200, stay_s=0.05, packet_bytes=500, stations=2)
    observations, kit = envs.reset(seed=0)[0], Toolkit(envs)
    for _ in range(30):  # Nobody is served, so a leaver waits until its data is dropped.
        before = kit.fields(observations)
        observations, _, _, _, info = envs.step(np.zeros((200, 2), np.int64))
        now = kit.fields(observations)
        np.testing.assert_array_equal(info["present"], before["present"] > 0)
        assert now["present"][(info["delay_ms"] > 0) & (info["dropped_bits"] == 0)].all()
        assert not info["violation"][~info["present"]].any()
        for name in ("due", "backlog", "age", "user_position"):
            assert not now[name][now["present"] == 0].any()
        assert not now["log_snr"].swapaxes(1, 2)[now["present"] == 0].any()
    assert np.any((before["present"] > 0) & (now["present"] == 0))


def test_users_move_at_their_speed_and_their_gains_are_renewed_every_100_ms():
    envs = copies(CELL_FREE, 50, users=2, speed_kmh=[0, 36])
    places, gains = map(np.array, zip(*((envs.user_positions, envs.gain_db) for _ in frames_of(envs, 25)), strict=True))
    assert np.median(np.linalg.norm(np.diff(places, axis=0), axis=3), axis=(0, 1)) == pytest.approx([0, 0.1])
    assert np.flatnonzero(np.diff(gains, axis=0).any(axis=(1, 2, 3))).tolist() == [9, 19]


def test_shadowing_keeps_the_correlation_of_its_formula():
    envs = copies(CELL_FREE, 100, speed_kmh=117)  # 13 m in 40 frames
    shadowing = np.array([np.ravel(envs.gain_db - microcell_db(envs)) for _ in frames_of(envs, 81)])[::20]
    assert shadowing.std(axis=1) == pytest.approx([4] * 5, rel=0.03)
    assert np.corrcoef(shadowing)[0] == pytest.approx(np.exp(-np.arange(5) / 2), abs=0.03)


@pytest.mark.parametrize("frame", [0, 100])
def test_the_share_of_links_with_a_line_of_sight_follows_its_formula(frame):
    """So the gains are a mixture of two Gaussians, whose distribution function makes them uniform."""
    envs = copies(CITY, 150, activity=1, stay_s=1, speed_kmh=50, area_m=300)
    *_, _ = frames_of(envs, frame, NearestStation) if frame else [envs.reset(seed=0)]
    ground_m, loss = distances_m(envs).ravel(), -np.asarray(envs.gain_db).ravel()
    close = 18 / np.maximum(ground_m, 18)
    chance, (los, nlos) = close + np.exp(-ground_m / 36) * (1 - close), umi_db(ground_m)
    levels = chance * stats.norm.cdf(loss, los, 4) + (1 - chance) * stats.norm.cdf(loss, nlos, 7.82)
    for band in (ground_m < 50, (ground_m > 50) & (ground_m < 120), ground_m > 120):
        assert stats.kstest(levels[band], "uniform").statistic < 0.02


def test_a_line_of_sight_lasts_for_about_50_m():
    envs = copies(CITY, 100, activity=1, stay_s=1e6, speed_kmh=180, area_m=2000)  # 50 m in 100 frames
    hidden = [envs._simulator.layouts.shadow.imag.flatten() for _ in frames_of(envs, 101, NearestStation)]
    assert np.corrcoef(hidden[::50])[0] == pytest.approx(np.exp([0, -0.5, -1]), abs=0.02)


def test_a_station_in_deep_sleep_shows_the_path_loss_plus_the_difference_that_was_last_measured():
    envs = copies(CITY, 20, stay_s=0.3, speed_kmh=100)
    kit, generator = Toolkit(envs), np.random.default_rng(0)
    observations, difference, was_present = envs.reset(seed=0)[0], np.zeros((20, 18, 25)), np.zeros((20, 18), bool)
    plain = np.zeros_like(difference)
    for frame in range(60):
        fields = kit.fields(observations)
        present, is_awake = fields["present"] > 0, fields["mode"][:, None, :, 0] == 0
        is_new = (present & ~was_present)[..., None]
        plain = np.where(is_new | (frame % 10 == 0), -umi_db(distances_m(envs))[1], plain)
        difference = np.where(is_awake, envs.gain_db - plain, np.where(is_new, 0, difference))
        expected = np.log1p(200 * 10 ** ((plain + difference - NOISE_DBM) / 10)) * present[..., None]
        np.testing.assert_allclose(fields["log_snr"].swapaxes(1, 2), expected, rtol=1e-5, atol=1e-7)
        modes = generator.choice(4, (20, 25), p=[0.85, 0.05, 0.05, 0.05])
        observations, was_present = envs.step(kit.action(mode=modes))[0], present


def test_nothing_gives_away_a_gain_that_was_not_measured():
    """Two worlds differ only in the shadowing of the stations that never leave deep sleep."""
    worlds = [copies(CITY, 16, stay_s=0.2, activity=0.6) for _ in range(2)]
    modes = np.tile([3] * 5 + [0] * 20, (16, 1))
    action = Toolkit(worlds[0]).action(mode=modes)
    for envs in worlds:
        envs.reset(seed=0)
        envs.step(action)
    for _ in range(80):
        worlds[1]._simulator.layouts.shadow[:, 5:] += 0.3 - 0.3j
        (*first, first_info), (*second, second_info) = (envs.step(action) for envs in worlds)
        np.testing.assert_equal((first, first_info), (second, second_info))
    assert np.abs(worlds[0].gain_db - worlds[1].gain_db).max() > 10


def test_an_empty_city_costs_only_its_sleeping_stations():
    run = record(NearestStation(env := city(activity=0)), env, 20)
    assert run["power_w"][-1] == pytest.approx(2.5)
    assert not run["present"].any()
    assert all(np.isfinite(values).all() for values in run.values())


def test_built_in_stages_as_ones_own_give_the_same_city():
    own = {
        name: (lambda net, stage=stage: stage(net)) for name, stage in (("precoder", stages.mmse), ("link", stages.nr))
    }
    ours, theirs = (record(NearestStation(env), env, 60) for env in (city(stay_s=0.2), city(stay_s=0.2, **own)))
    for name in ("rate_kbps", "power_w", "observation"):
        np.testing.assert_allclose(theirs[name], ours[name], rtol=1e-6, atol=1e-9)


def test_own_placement_and_path_loss_hold_for_newcomers_and_walkers():
    def in_a_corner(net):
        return 500 * net.uniform(16, 2), 20 * net.uniform(8, 2)

    options = {"stay_s": 0.1, "speed_kmh": 3, "shadowing_db": 0}
    envs = copies(CELL_FREE, 10, placement=in_a_corner, path_loss=lambda net: 70 + 0.1 * net.distance_m, **options)
    for fields in frames_of(envs, 50):
        present = fields["present"] > 0
        assert envs.user_positions[present].max() < 21
        np.testing.assert_allclose(envs.gain_db[present], -70 - 0.1 * distances_m(envs)[present], atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stay_s": 5, "activity": [0.5, 0.6], "hour": 25}, "hour.*25"),
        ({"stay_s": 5, "activity": 1.2}, "activity.*1.2"),
        ({"stay_s": 5, "activity": [0.2, -0.1]}, "activity"),
        ({"activity": 0.3}, "activity.*stay_s"),
        ({"hour": 3}, "hour.*stay_s"),
        ({"stay_s": 0.001}, "stay_s.*one frame"),
        ({"gains_known": "some"}, "gains_known.*awake"),
        ({"speed_kmh": 3, "gain_db": [[-90.0, -100.0]]}, "speed_kmh.*gain_db"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        cell_free(**options)
