"""A control problem of one's own: actions, full buffers, metrics, pilots, clusters and memory."""

import copy
import itertools
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

import dmimo_gym
from dmimo_gym import CellFreeScenario, Toolkit, evaluate, record, stages
from dmimo_gym.cell_free.stages import assign_pilots, strongest_stations
from dmimo_gym.core import simulator
from dmimo_gym.wrappers import vector
from helpers import CELL_FREE, CITY

K, U = 5, 3
SMALL = {"stations": K, "users": U, "area_m": 200}
FULL = SMALL | {"traffic": "full-buffer"}
CROWD = {"stations": K, "users": 6, "area_m": 300, "stay_s": 0.1, "activity": 0.6}


def all_on(env):
    action = Toolkit(env).action()
    return lambda observations: action


def at_random(env, seed=0):
    space = copy.deepcopy(env.action_space)
    space.seed(seed)
    return lambda observations: np.stack([space.sample() for _ in observations])


def run(env, frames=20, seed=0):
    return record(at_random(env), env, frames, seed)


def sum_kbps(net):
    return net.delivered_kbps.sum(axis=1)


def calls_so_far(net):
    count = net.memory()
    count += 1
    return count


class Spy:
    """A stage that notes what it is given. Copies of an environment share it."""

    def __init__(self, stage, *names):
        self.stage, self.names, self.seen = stage, names, []

    def __call__(self, net):
        self.seen.append({name: np.array(getattr(net, name)) for name in self.names})
        return self.stage(net)

    def __deepcopy__(self, memo):
        return self


# Link powers.


def link_rates_kbps(scenario, gain_db, estimate, channel, shares, transmits, served):
    """The model as the manual states it, one frame at a time, with nothing of the package's."""
    station_of = np.repeat(np.arange(len(transmits)), scenario.station_antennas)
    noise_dbm = -174 + 10 * np.log10(scenario.bandwidth_hz) + scenario.noise_figure_db
    gain = 10 ** ((gain_db - noise_dbm) / 10)
    on, users = transmits[station_of], np.flatnonzero(served)
    errors = (gain / (len(served) * scenario.pilot_mw * gain + 1))[users].sum(axis=0)
    known = estimate[users][:, on]
    covariance = known.conj().T @ known + np.diag(1 / scenario.pilot_mw + errors[station_of[on]])
    beams, load = np.linalg.solve(covariance, known.conj().T), np.zeros(len(transmits))
    for station in np.flatnonzero(transmits):
        own, rows = shares[users, station] / max(shares[users, station].sum(), 1), station_of[on] == station
        beams[rows] *= np.sqrt(own * scenario.transmit_mw) / np.linalg.norm(beams[rows], axis=0)
        load[station] = own.sum()
    heard = np.abs(channel[users][:, on] @ beams) ** 2
    rates = np.zeros(len(served))
    rates[users] = np.log2(1 + np.diag(heard) / (1 + heard.sum(axis=1) - np.diag(heard)))
    return rates * (1 - len(served) / 200) * scenario.bandwidth_hz / 1000, load


@pytest.mark.parametrize("precoder", ["mmse", lambda net: stages.mmse(net)], ids=["kernel", "numpy"])
@pytest.mark.parametrize("traffic", ["full-buffer", "poisson"])
def test_link_powers_agree_with_an_independent_statement(precoder, traffic):
    options = SMALL | {"station_antennas": [1, 2, 4, 3, 2], "wake_ms": (0, 0), "wake_energy_j": (0, 0)}
    envs = gym.make_vec(CELL_FREE, 11, control="mode,link_power", precoder=precoder, traffic=traffic, **options)
    kit, generator, (observations, _) = Toolkit(envs), np.random.default_rng(0), envs.reset(seed=1)
    for _ in range(12):
        shares = generator.random((11, U, K)) ** 2 * (generator.random((11, U, 1)) < 0.85)
        transmits = (generator.random((11, K)) < 0.7) | (np.arange(K) == 2)
        served = (kit.fields(observations)["due"][:, :, -1] > 0) & shares.any(axis=2)
        links = envs.gain_db, envs.channel_estimate, envs.channel
        action = kit.action(mode=2 + transmits, link_power=shares)
        observations, _, _, _, info = envs.step(action)
        shares = (action[:, K:].astype(float).reshape(-1, U, K) + 1) / 2
        for index in np.flatnonzero(served.any(axis=1)):
            own = (np.array(each[index]) for each in (*links, shares, transmits, served))
            rates, load = link_rates_kbps(envs.scenario, *own)
            np.testing.assert_allclose(info["rate_kbps"][index], rates, rtol=1e-6, atol=1e-6)
            watts = np.where(transmits[index], 14.5 + 13.5 * load, 5.5).sum()
            assert info["power_w"][index] == pytest.approx(watts, rel=1e-9)


def test_a_link_outside_its_cluster_takes_none_of_the_stations_power():
    spy = Spy(stages.tr38864, "radiated_mw", "cluster")
    env = gym.make(CELL_FREE, **FULL, control="link_power", clusters=2, power_model=spy)
    env.reset(seed=0)
    env.step(Toolkit(env).action(link_power=np.full((U, K), 0.2)))
    np.testing.assert_allclose(spy.seen[0]["radiated_mw"], 40 * spy.seen[0]["cluster"].sum(axis=1), rtol=1e-5)


# An own action.


@pytest.mark.parametrize("control", [(), "mode", "mode,power", "mode,cluster", "link_power"])
def test_stages_see_the_own_action_and_nothing_else_changes(control):
    spy = Spy(stages.tr38864, "action")
    env = gym.make(CELL_FREE, **SMALL, control=control, own_action=2, power_model=spy)
    plain = gym.make(CELL_FREE, **SMALL, control=control or "mode")
    parts = {"mode": [3, 0, 3, 1, 2]} if "mode" in control else {}
    parts |= {"cluster": np.eye(U, K, dtype=bool) | (np.arange(K) == 0)} if "cluster" in control else {}
    assert isinstance(env.action_space, gym.spaces.Box)
    assert not hasattr(env.unwrapped, "action_masks")
    env.reset(seed=2), plain.reset(seed=2)
    for _ in range(10):
        action = np.array(Toolkit(env).action(own_action=[0.25, 1], **parts))
        action[-1] = 7
        ours, theirs = env.step(action), plain.step(Toolkit(plain).action(**parts))
        np.testing.assert_allclose(ours[0], theirs[0])
        assert ours[1] == pytest.approx(theirs[1])
        assert spy.seen[-1]["action"].tolist() == [[0.25, 1.0]]


@pytest.mark.parametrize(("values", "expected"), [(2 * K, np.arange(K).repeat(2) / 10), (3, [0.2] * 3)])
def test_stations_as_agents_give_their_own_links_and_values(values, expected):
    spy = Spy(stages.tr38864, "action", "radiated_mw")
    env = dmimo_gym.parallel_env(**FULL, control="link_power", own_action=values, power_model=spy)
    env.reset(seed=0)
    size = env.action_space("station_0").shape[0] - U
    env.step({f"station_{k}": np.array([k / 10 - 1] * U + [k / 10] * size, np.float32) for k in range(K)})
    np.testing.assert_allclose(spy.seen[0]["action"][0], expected, atol=1e-6)
    np.testing.assert_allclose(spy.seen[0]["radiated_mw"][0], 200 * U * np.arange(K) / 20, atol=1e-4)
    parallel_api_test(env, 5)


# Full buffers, and what a report gains.


def test_full_buffers_serve_everyone_always_and_have_no_target():
    env = gym.make(CELL_FREE, **FULL, packet_bytes=None)
    check_env(env.unwrapped, skip_render_check=True)
    frames = record(all_on(env), env, 50)
    assert frames["rate_kbps"].min() > 0
    assert not any(frames[name].any() for name in ("violation", "delay_ms", "dropped_bits", "cost", "packets"))
    np.testing.assert_allclose(frames["reward"], frames["rate_kbps"].sum(axis=1) / 20_000)
    report = evaluate(all_on(env), env, 4000)
    assert (report.verdict, report.late_packet_share, report.given_up_share) == ("no target", None, None)
    assert report.throughput_kbps.sum() == pytest.approx(20_000 * report.mean_reward)
    assert "violation" not in repr(report)
    json.dumps(report.to_dict(), allow_nan=False)


def test_in_the_city_only_those_present_have_full_buffers_and_they_leave():
    env = gym.make(CITY, **CROWD, traffic="full-buffer", link="shannon")
    frames = record(all_on(env), env, 300)
    assert np.array_equal(frames["rate_kbps"] > 0, frames["present"])
    assert frames["present"].mean() == pytest.approx(0.6, abs=0.12)


def test_lagrangian_reward_keeps_a_reward_without_a_target_and_adds_to_an_own():
    for options, changes in ((FULL, False), (SMALL | {"reward": sum_kbps, "load_kbps": 2_000_000}, True)):
        envs = vector.LagrangianReward(
            gym.make_vec(CELL_FREE, 4, **options), service_bonus=None if options is FULL else 0, rate=0
        )
        envs.reset(seed=0)
        for _ in range(8):
            _, rewards, _, _, info = envs.step(np.full((4, K), 3))
        assert info["cost"].any() == changes
        np.testing.assert_allclose(rewards, info["task_reward"] - envs.weights[0] * info["cost"])


@pytest.mark.parametrize("env_id", ["DMIMO-MultiUser-v0", "DMIMO-Bursty-v0", CELL_FREE])
def test_the_throughput_is_the_load_that_is_not_dropped(env_id):
    env = gym.make(env_id)
    report = evaluate(at_random(env), env, 20_000)
    carried = np.array(env.unwrapped.scenario.load_kbps) * (1 - report.dropped_share)
    assert report.throughput_kbps.sum() == pytest.approx(carried.sum(), rel=0.03)
    assert report.throughput_ci[0] <= report.throughput_kbps.sum() <= report.throughput_ci[1]
    if env_id == CELL_FREE:
        assert report.bits_per_joule == pytest.approx(1000 * report.throughput_kbps.sum() / report.power_w)


def test_fairness_is_that_of_each_layout_and_not_of_their_mean():
    env = gym.make(CELL_FREE, **FULL | {"area_m": 900})
    report = evaluate(all_on(env), env, layouts=40, frames=2000)
    rates = report.by_layout["rate_kbps"]
    assert report.fairness == pytest.approx(np.mean(rates.sum(axis=1) ** 2 / (U * np.sum(rates**2, axis=1))))


@pytest.mark.parametrize("name", ["bits_per_joule", "fairness"])
def test_the_intervals_of_ratios_are_as_wide_as_their_spread_over_seeds(name):
    env = gym.make(CELL_FREE, gain_db=[[-90, -110], [-115, -118]], traffic="full-buffer")
    reports = [evaluate(all_on(env), env, 1600, seed) for seed in range(40)]
    half_width = np.mean([np.diff(getattr(each, f"{name}_ci")) / 2 for each in reports])
    assert half_width / 2.13 == pytest.approx(np.std([getattr(each, name) for each in reports], ddof=1), rel=0.3)
    rates = reports[0].throughput_kbps
    assert reports[0].fairness == pytest.approx(rates.sum() ** 2 / (2 * rates @ rates))


# Metrics, a reward, and the queues.


def test_metrics_and_a_reward_see_the_frame():
    metrics = {"watts": lambda net: net.power_w, "any late": lambda net: net.violation.any(axis=1), "sum": sum_kbps}
    env = gym.make(CELL_FREE, **SMALL, metrics=metrics, reward=lambda net: -net.power_w)
    frames, plain = run(env, 60), run(gym.make(CELL_FREE, **SMALL), 60)
    np.testing.assert_array_equal(frames["observation"], plain["observation"])
    np.testing.assert_array_equal(frames["watts"], plain["power_w"])
    np.testing.assert_array_equal(frames["reward"], -plain["power_w"])
    assert frames["any late"].tolist() == plain["violation"].any(axis=1).tolist() != [False] * 60
    assert env.reset()[1].keys() == env.step(env.action_space.sample())[4].keys()
    report = evaluate(at_random(env), env, 4000)
    assert report.metrics["watts"] == pytest.approx(report.power_w) == pytest.approx(-report.mean_reward)
    assert report.metrics_ci["watts"] == pytest.approx(report.power_ci)
    assert report.metrics["sum"] == pytest.approx(report.throughput_kbps.sum())
    assert list(report.metrics) == list(metrics)


def test_the_queues_in_net_balance_with_what_is_delivered_and_dropped():
    spy = Spy(sum_kbps, "backlog_bytes", "age_ms", "delivered_kbps")
    env = gym.make(CELL_FREE, **SMALL, reward=spy)
    frames = run(env, 200)
    backlog, age, delivered = (np.concatenate([each[name] for each in spy.seen]) for name in spy.names)
    left = backlog - 10 * delivered / 8 - frames["dropped_bits"] / 8
    np.testing.assert_allclose(backlog[1:], left[:-1] + 50_000 * frames["packets"][1:], atol=1e-3)
    np.testing.assert_allclose(age, 40 * Toolkit(env).fields(frames["observation"])["age"], atol=1e-3)
    assert frames["dropped_bits"].any()


def test_one_more_metric_changes_the_draws_of_no_other():
    def noise(net):
        return net.normal()

    one, two = (run(gym.make(CELL_FREE, metrics=dict.fromkeys(names, noise))) for names in ("b", "ab"))
    assert one["b"].tolist() == two["b"].tolist() != two["a"].tolist()


# Pilots and clusters.


def test_functions_for_pilots_and_clusters_can_be_the_built_in_ones():
    own = {"pilots": lambda net: assign_pilots(net.gain, 2), "clusters": lambda net: strongest_stations(net.gain, 2)}
    for env_id, options in ((CELL_FREE, SMALL), (CITY, CROWD)):
        ours, theirs = (run(gym.make(env_id, **options, **each), 40) for each in (own, {"pilots": 2, "clusters": 2}))
        np.testing.assert_allclose(ours["rate_kbps"], theirs["rate_kbps"], rtol=1e-9)
        assert ours["rate_kbps"].any()


# Memory.


def test_memory_is_each_copys_own_and_is_reset_and_pickled_with_it():
    envs = gym.make_vec(CELL_FREE, 3, **SMALL, max_episode_steps=4, metrics={"a": calls_so_far, "b": calls_so_far})
    action = np.full((3, K), 3)
    envs.reset(seed=0)
    envs.step(action), envs.step(action)
    envs.reset(options={"reset_mask": np.array([False, True, False])})
    for each in (pickle.loads(pickle.dumps(envs)), copy.deepcopy(envs), envs):
        seen = [each.step(action)[4]["b"].tolist() for _ in range(4)]
        assert seen == [[3, 1, 3], [4, 2, 4], [0, 3, 0], [1, 4, 1]]


def test_each_subband_has_its_own_memory_and_a_look_at_the_channel_leaves_it():
    def ageing(net):
        last = net.memory(U, len(net.station_of), dtype=complex)
        last[:] = 0.9 * last + np.where(net.frame[:, None, None] == 0, 1, 0.19**0.5) * stages.rayleigh(net)
        return last

    looked, left_alone = (gym.make(CELL_FREE, **FULL, fading=ageing, subbands=2) for _ in range(2))
    looked.reset(seed=0), left_alone.reset(seed=0)
    channels = []
    for _ in range(150):
        channels.append(looked.unwrapped.channel)
        assert looked.step([3] * K)[1] == left_alone.step([3] * K)[1]
    first, second = (np.array(channels) / np.sqrt(np.mean(np.abs(channels) ** 2, axis=0))).swapaxes(0, 1)
    assert np.mean(first[1:] * first[:-1].conj()).real == pytest.approx(0.9, abs=0.05)
    assert abs(np.mean(first * second.conj())) < 0.15


def test_memory_counts_in_the_memory_check(monkeypatch):
    monkeypatch.setattr(simulator, "available_bytes", lambda: 2**30)
    envs = gym.make_vec(CELL_FREE, 64, reward=lambda net: net.memory(2_000_000)[:, 0])
    envs.reset(seed=0)
    with pytest.raises(ValueError, match=r"num_envs=64 with a net.memory of the shape \(2000000,\) needs about"):
        envs.step(envs.action_space.sample())


# Newcomers.


def beside_a_station(net):
    stations, users = stages.uniform(net)
    chosen = (K * net.uniform(users.shape[1])).astype(int)
    return stations, np.take_along_axis(stations, chosen[:, :, None], axis=1) + np.array([3, 4])


def in_one_draw(net):
    points = 300 * net.uniform(K + 6, 2)
    return points[:, :K], points[:, :1] + points[:, K:] / 100


@pytest.mark.parametrize("placement", [beside_a_station, in_one_draw])
def test_a_newcomer_is_placed_by_the_real_stations_and_anew(placement):
    options = CROWD | {"placement": placement, "speed_kmh": 0}
    envs, single, places = gym.make_vec(CITY, 3, **options), gym.make(CITY, **options), set()
    envs.reset(seed=0), single.reset(seed=2)
    for _ in range(150):
        envs.step(envs.action_space.high), single.step(single.action_space.high)
        distances = np.linalg.norm(envs.user_positions[:, :, None] - envs.station_positions[:, None], axis=3)
        assert distances.min(axis=2).max() <= 5 + 1e-9
        np.testing.assert_array_equal(single.unwrapped.user_positions, envs.user_positions[2])
        places.add(tuple(envs.user_positions[0, 0]))
    assert len(places) > 2


def test_a_placement_that_cannot_give_its_stations_again_is_told_so():
    generator = np.random.default_rng(0)
    env = gym.make(CITY, **CROWD, placement=lambda net: (generator.random((net.copies, K, 2)), net.uniform(6, 2)))
    with pytest.warns(UserWarning, match="gave a newcomer other stations"):
        run(env, 60)


@pytest.mark.parametrize(
    "draw",
    [
        lambda net: net.normal(6, K),
        lambda net: net.normal(K, 6).swapaxes(1, 2),
        lambda net: net.normal(6 * K).reshape(-1, 6, K),
        lambda net: net.normal(6)[:, :, None].repeat(K, axis=2),
    ],
)
def test_what_a_path_loss_draws_lasts_for_a_stay_and_a_stations_for_the_episode(draw):
    spy = Spy(sum_kbps, "gain", "present", "is_new")
    options = CROWD | {"shadowing_db": 0, "reward": spy, "speed_kmh": 30, "stay_s": 0.2}
    run(gym.make(CITY, **options, path_loss=lambda net: 100 + draw(net)), 200)
    gain, present, is_new = (np.concatenate([each[name] for each in spy.seen]) for name in spy.names)
    stays = present[1:] & ~is_new[1:]
    assert np.array_equal(gain[1:][stays], gain[:-1][stays])
    assert len(np.unique(gain[is_new][:, 0])) == is_new.sum() > 12
    spy.seen.clear()
    run(gym.make(CITY, **options, path_loss=lambda net: 100 + net.normal(1, K).repeat(6, axis=1)), 200)
    assert len({tuple(row) for each in spy.seen for row in each["gain"][each["present"]]}) == 1


def test_a_draw_that_may_be_the_users_or_the_stations_is_doubted():
    env = gym.make(CITY, **CROWD | {"users": K}, path_loss=lambda net: 100 + net.normal(1, K).repeat(K, axis=1))
    with pytest.warns(UserWarning, match="taken to be the users'"):
        env.reset(seed=0)


def test_a_resets_info_shows_how_things_stand():
    envs, env = gym.make_vec(CITY, 4, max_episode_steps=1), gym.make(CITY)
    results = [env.reset(seed=0), envs.reset(seed=0)]
    results += [[envs.step(envs.action_space.low) for _ in range(2)][1][::4]]
    for observations, info in results:
        fields = Toolkit(env).fields(observations)
        assert info["present"].tolist() == (fields["present"] > 0).tolist()
        assert info["present"].any()
        assert info["mode"].tolist() == fields["mode"].argmax(axis=-1).tolist()


def test_a_seed_for_each_episode_gives_two_policies_the_same_networks():
    def second_network(frames, seed):
        env = gym.make(CELL_FREE)
        env.reset(seed=0)
        for _ in range(frames):
            env.step(env.action_space.sample())
        return env.reset(seed=seed)[0].tolist()

    assert second_network(3, seed=1) == second_network(5, seed=1)
    assert second_network(3, seed=None) == second_network(3, seed=None) != second_network(5, seed=None)


# Where two features meet.

NEW = {
    "own action": {"own_action": 2, "power_model": lambda net: stages.tr38864(net) + 1 + net.action[:, :1]},
    "link powers": {"control": "mode,link_power"},
    "full buffers": {"traffic": "full-buffer"},
    "objectives": {"metrics": {"calls": calls_so_far}, "reward": lambda net: sum_kbps(net) + net.uniform()},
    "pilots": {"pilots": lambda net: (3 * net.uniform(6)).astype(int)},
    "clusters": {"clusters": lambda net: net.gain >= np.median(net.gain, axis=2, keepdims=True)},
    "memory": {"link": lambda net: stages.shannon(net) / (1 + calls_so_far(net)[:, None] % 2)},
}
OLD = {
    "a crowd": {"stay_s": 0.05, "speed_kmh": 30, "gains_known": "awake", "path_loss": "umi", "height_m": 8.5},
    "sub-bands": {"subbands": 2, "link": "nr", "micro_sleep": True},
    "another radio": {"precoder": "local-mmse", "pilots": 3, "clusters": "per-pilot"},
    "powers": {"control": "mode,power,cluster"},
    "gains": {"gain_db": np.linspace(-115, -85, 6 * K).reshape(6, K), "station_antennas": [1, 2, 3, 4, 2]},
    "video": {"traffic": "video", "frame_ms": 20, "wake_ms": (40, 20)},
}
PAIRS = [*itertools.combinations(NEW, 2), *itertools.product(NEW, OLD)]


@pytest.mark.parametrize(("first", "second"), [pair for pair in PAIRS if pair != ("clusters", "powers")])
def test_in_pairs_a_copy_equals_a_single_environment_also_after_a_pickle(first, second):
    options = {"stations": K, "users": 6, "max_episode_steps": 7} | (NEW | OLD)[second] | NEW[first]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        envs, env = gym.make_vec(CELL_FREE, 9, **options), gym.make(CELL_FREE, **options)
    envs.action_space.seed(0)
    np.testing.assert_array_equal(envs.reset(seed=0)[0][8], env.reset(seed=8)[0])
    for frame in range(12):
        envs = pickle.loads(pickle.dumps(envs)) if frame == 4 else envs
        actions = np.maximum(envs.action_space.sample(), envs.action_space.sample())
        observations, rewards, _, _, infos = envs.step(actions)
        if frame == 7:
            observation, info = env.reset()
        else:
            observation, reward, _, _, info = env.step(actions[8])
            assert rewards[8] == pytest.approx(reward)
        assert observation in env.observation_space
        np.testing.assert_allclose(observations[8], observation, rtol=1e-5, atol=1e-6)
        for name, value in info.items():
            np.testing.assert_allclose(infos[name][8], value, rtol=1e-7, atol=1e-4)


def test_the_wrappers_and_the_picture_take_all_of_it_in_the_city():
    options = CROWD | {name: value for each in NEW.values() for name, value in each.items()}
    for wrapper in (vector.GraphObservation, vector.PerStation):
        envs = wrapper(vector.LagrangianReward(gym.make_vec(CITY, 2, **options)))
        envs.reset(seed=0)
        assert envs.step(envs.action_space.sample())[4]["calls"].tolist() == [1] * envs.num_envs
    env = gym.make(CITY, **options | {"reward": lambda net: np.zeros(net.copies)}, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(env.action_space.high)
    assert not np.array_equal(before, env.render())


# Bad input.


def changing(net):
    return net.memory(1 + int(net.frame[0]))[:, 0]


def failing(net):
    return 1 // 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"control": "power,link_power"}, "'link_power' takes the place of 'power'"),
        ({"control": "cluster,link_power"}, "'link_power' takes the place of 'cluster'"),
        ({"control": "link_power", "power_control": "equal"}, "power_control='equal'.*'link_power'"),
        ({"control": "cluster", "clusters": failing}, "clusters=failing.*'cluster' in control"),
        ({"control": ()}, "unless there is an own_action"),
        ({"own_action": -1}, "own_action=-1"),
        ({"traffic": ["full-buffer", "video", "video"]}, "for all users or for none"),
        ({"traffic": "full-buffer", "arrivals": [[0, 100], [1, 100]]}, "traffic='full-buffer'.*arrivals"),
        ({"metrics": {"power_w": sum_kbps}}, "'power_w' is a field of the report"),
        ({"metrics": {"violation": sum_kbps}}, "'violation' is taken"),
        ({"metrics": {"a_ci_low": sum_kbps}}, "is taken"),
        ({"metrics": {3: sum_kbps}}, "a name must be some text"),
        ({"metrics": sum_kbps}, "a dict from names to functions"),
        ({"metrics": {"a": 3}}, r"metrics\['a'\]=3.*must be a function"),
        ({"reward": 3}, "reward=3.*must be a function"),
        ({"reward": lambda net: net.delivered_kbps}, r"reward stage <lambda> returned.*shape \(n,\) = \(1,\)"),
        ({"metrics": {"a": lambda net: np.nan * net.power_w}}, "metric 'a' from <lambda> returned NaN"),
        ({"metrics": {"a": failing}}, "This happened in the metric 'a' from failing"),
        ({"reward": changing}, r"(?s)shape \(2,\).*earlier call for \(1,\).*reward stage changing"),
        ({"reward": lambda net: net.memory(dtype=object)}, "numbers or booleans"),
        ({"pilots": lambda net: np.full((net.copies, U), 0.5)}, "pilots stage <lambda> returned the value 0.5"),
        ({"pilots": lambda net: np.full((net.copies, U), -1)}, "returned the negative value -1"),
        ({"pilots": lambda net: np.full((net.copies, U), 199)}, "up to 198"),
        ({"clusters": lambda net: np.ones((net.copies, K, U), bool)}, r"a boolean array of shape \(n, U, K\)"),
        ({"traffic": lambda net: net.action}, "net.action is known only from fading on"),
        ({"link": lambda net: net.power_w}, "net.power_w is known only from metrics on"),
    ],
)
def test_bad_input_names_its_cause(options, words):
    with pytest.raises((ValueError, ZeroDivisionError, AttributeError), match=words):
        run(gym.make(CELL_FREE, **SMALL | options), 3)


def test_an_option_that_has_no_effect_says_so():
    with pytest.warns(UserWarning, match="delay_ms has no effect with traffic='full-buffer'"):
        CellFreeScenario(traffic="full-buffer", delay_ms=20)
    with pytest.warns(UserWarning, match="delay_weight has no effect with a reward of your own"):
        CellFreeScenario(reward=sum_kbps, delay_weight=1)


@pytest.mark.parametrize(
    "line",
    ['metrics = {a = "F"}', 'metrics = {name = "F", sha256 = "F"}', 'metrics = "a=F"', 'reward = "F"', 'pilots = "F"'],
)
def test_a_scenario_file_never_makes_us_run_a_function(tmp_path, line):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\ndef f(net): ...")
    (tmp_path / "own.toml").write_text(line.replace("F", (tmp_path / "mine.py:f").as_posix()))
    with pytest.raises(ValueError, match=r"metrics|never makes us run code"):
        gym.make(CELL_FREE, scenario=tmp_path / "own.toml")
    assert not (tmp_path / "ran").exists()
