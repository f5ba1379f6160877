"""The wrappers and the action masks, for single and vector environments."""

import copy
import pickle
import warnings

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

import dmimo_cli
import dmimo_gym
from dmimo_baselines import AlwaysOn
from dmimo_gym import evaluate, record, wrappers
from dmimo_gym.evaluation.probes import find_start
from dmimo_gym.wrappers import unwrap_policy, vector
from dmimo_gym.wrappers.penalty import WINDOW_FRAMES
from helpers import CELL_FREE, CITY, MULTI, SINGLE, cell_free, field, multi, single

BURSTY, DISCRETE = "DMIMO-Bursty-v0", "DMIMO-MultiUserDiscrete-v0"
FITTING = [
    ("LagrangianReward", MULTI),
    ("LagrangianReward", BURSTY),
    ("LagrangianReward", CITY),
    ("GraphObservation", CELL_FREE),
    ("GraphObservation", CITY),
    ("BoxAction", DISCRETE),
    ("BoxAction", CELL_FREE),
]


def run(envs, steps, actions=None, seed=0):
    envs.reset(seed=seed)
    envs.action_space.seed(seed)
    return [envs.step(envs.action_space.sample() if actions is None else actions) for _ in range(steps)]


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize(("name", "env_id"), FITTING)
def test_a_single_wrapper_passes_the_checker_and_comes_back_from_its_spec_and_a_pickle(name, env_id):
    arguments = {"aim": 0.3, "rate": 0} if name == "LagrangianReward" else {}
    env = getattr(wrappers, name)(gym.make(env_id), **arguments)
    check_env(env, skip_render_check=True)
    assert env.spec.additional_wrappers[-1].kwargs.items() >= arguments.items()
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert data_equivalence(run(env, 8), run(again, 8))
    action = env.action_space.sample()
    assert data_equivalence(pickle.loads(pickle.dumps(env)).step(action), env.step(action))


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
@pytest.mark.parametrize(("name", "env_id"), FITTING)
def test_the_vector_form_is_the_single_one_for_each_copy_also_over_resets(name, env_id, mode):
    arguments = {"rate": 0} if name == "LagrangianReward" else {}
    ours = getattr(vector, name)(gym.make_vec(env_id, 3, mode, max_episode_steps=9), **arguments)
    singles = gym.vector.SyncVectorEnv(
        [lambda: getattr(wrappers, name)(gym.make(env_id, max_episode_steps=9), **arguments)] * 3
    )
    assert ours.observation_space == singles.observation_space
    for first, second in zip(run(cloudpickle.loads(cloudpickle.dumps(ours)), 25), run(singles, 25), strict=True):
        assert data_equivalence(first[:4], second[:4])


@pytest.mark.parametrize("mode", [AutoresetMode.SAME_STEP, "async"])
def test_the_reward_is_the_same_in_other_kinds_of_vector_environment(mode):
    keywords = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}}
    others = gym.make_vec(
        BURSTY, 2, max_episode_steps=12, **{"vectorization_mode": mode} if mode == "async" else keywords
    )
    native, others = map(vector.LagrangianReward, (gym.make_vec(BURSTY, 2, max_episode_steps=12), others))
    np.testing.assert_allclose([each[1] for each in run(others, 12)], [each[1] for each in run(native, 12)])
    others.close()


def test_the_papers_reward_is_the_documented_formula():
    env = wrappers.LagrangianReward(multi(), service_bonus=0.4, rate=0)
    env.weights, backlog = [2, 3, 5], np.zeros(3)
    price, bound = find_start(env.unwrapped._task).price, env.unwrapped.scenario.delay_frames
    env.reset(seed=0)
    for action in [env.action_space.low] * 12 + [env.action_space.high] * 4:
        _, reward, _, _, info = env.step(action)
        age, served = info["delay_ms"] / 10, np.minimum(info["rate_kbps"] / 400, backlog + 1)
        risk = np.where(age <= bound, (1e-4**2) ** (1 - age / bound), 1 + age - bound)
        expected = -info["usage"] - (risk + info["dropped_bits"] / 4000) @ [2, 3, 5] + 0.4 * price * served.sum()
        assert reward == pytest.approx(expected)
        backlog = age


def test_the_cell_free_reward_charges_each_class_its_own_weight_in_its_own_period():
    envs = vector.LagrangianReward(gym.make_vec(CITY, 64), service_bonus=0, rate=0)
    envs.weights = weights = np.array([[1.0, 2, 3], [10, 20, 30]])
    observations, rewards, _, _, info = run(envs, 40, envs.action_space.low)[-1]
    is_quiet = field(envs, observations, "activity")[:, 0] < 0.8 * 0.30
    assert 5 < is_quiet.sum() < 30
    late = info["violation"].reshape(64, 6, 3).sum(axis=1)
    expected = -info["power_w"] / envs.unwrapped.scenario.full_load_w - (late * weights[1 - is_quiet]).sum(axis=1)
    assert late[is_quiet].any()
    np.testing.assert_allclose(rewards, expected)
    np.testing.assert_allclose(info["task_reward"], run(envs.env, 40, envs.action_space.low)[-1][1])


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_the_users_weights_are_those_that_the_next_frame_charges(mode):
    envs = vector.LagrangianReward(gym.make_vec(CITY, 16, vectorization_mode=mode), service_bonus=0, rate=0)
    envs.weights = [[1.0, 2, 3], [10, 20, 30]]
    run(envs, 40, envs.action_space.low)
    weights = envs.user_weights
    _, rewards, _, _, info = envs.step(envs.action_space.low)
    assert weights[info["violation"]].min() < 10 <= weights[info["violation"]].max()
    watts = info["power_w"] / 28
    np.testing.assert_allclose(rewards, -watts - (weights * info["violation"]).sum(axis=1), rtol=1e-3)


@pytest.mark.parametrize(("max_weight", "reached"), [(None, 40), (500, 500), (0.1, 0.1)])
def test_a_weight_stops_at_its_limit(max_weight, reached):
    envs = vector.LagrangianReward(gym.make_vec(CELL_FREE, 1024), rate=10, max_weight=max_weight)
    run(envs, 40, np.zeros(envs.action_space.shape, np.int64))
    assert envs.weights == pytest.approx([reached])


def test_only_the_late_users_weight_rises():
    envs = vector.LagrangianReward(gym.make_vec(MULTI, 256))
    starving_the_last = np.tile([1] * 6 + [-1, 1, 1, -1], (256, 1))
    run(envs, 200, starving_the_last)
    assert envs.weights[0] == envs.weights[1] < 3 < envs.weights[2]


def test_setting_the_weights_to_what_they_are_changes_nothing():
    left_alone, touched = (vector.LagrangianReward(gym.make_vec(MULTI, 256)) for _ in range(2))
    for envs in (left_alone, touched):
        envs.reset(seed=0)
    for _ in range(50):
        for envs in (left_alone, touched):
            envs.step(envs.action_space.low)
        touched.weights = touched.weights
    np.testing.assert_allclose(touched.weights, left_alone.weights)


def test_a_weight_rises_for_late_packets_while_frames_and_data_meet_the_target():
    options = {"load_kbps": 4, "packet_bytes": 2800, "delay_ms": 100, "violation_prob": 0.25}
    envs = vector.LagrangianReward(gym.make_vec(SINGLE, 256, **options), aim=1)
    before = envs.weights
    steps = run(envs, 900, np.tile([-0.6, -1, -1, -1, -1], (256, 1)))
    assert np.mean([each[4]["violation"] for each in steps]) < 0.1
    assert envs.weights > 2 * before


@pytest.mark.parametrize("aim", [0.2, 0.8])
def test_a_policy_that_heeds_the_weight_ends_at_the_aim(aim):
    envs = vector.LagrangianReward(gym.make_vec(SINGLE, 1024, violation_prob=0.02), aim=aim, rate=0.05)
    observations, rates = envs.reset(seed=0)[0], []
    for _ in range(3000):
        is_urgent = field(envs, observations, "backlog") > 0.82 + 0.03 * np.tanh(np.log(10 / envs.weights))
        idles = np.random.default_rng(len(rates)).random((1024, 1)) < 0.3 / envs.weights
        observations, _, _, _, info = envs.step(
            np.where(~idles & (is_urgent | (observations[:, :1] > 0.7)), 1, -1).repeat(5, 1)
        )
        rates.append(info["violation"].mean())
    assert np.mean(rates[1500:]) == pytest.approx(aim * 0.02, rel=0.15)


@pytest.mark.parametrize(("env_id", "load_kbps"), [(SINGLE, 20_000), (MULTI, 10_000), (CELL_FREE, 1e6)])
def test_an_infeasible_load_gives_one_warning_and_finite_weights(env_id, load_kbps):
    envs = vector.LagrangianReward(gym.make_vec(env_id, 8, load_kbps=load_kbps), rate=10)
    with pytest.warns(UserWarning, match="out of reach") as caught:
        steps = run(envs, 100)
    assert len(caught) == 1
    assert np.isfinite([*envs.weights, *steps[-1][1]]).all()


def test_a_policy_that_never_learns_is_warned_of_only_after_long():
    envs = vector.LagrangianReward(gym.make_vec(SINGLE, WINDOW_FRAMES // 2), rate=10)
    with warnings.catch_warnings(action="error"):
        run(envs, 40, envs.action_space.low)
    with pytest.warns(UserWarning, match="out of reach: a weight has been at its limit of 75") as caught:
        run(envs, 200, envs.action_space.low)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: wrappers.LagrangianReward(gym.make_vec(MULTI, 2)), "wrappers.vector.LagrangianReward"),
        (lambda: wrappers.BoxAction(gym.make_vec(DISCRETE, 2)), "wrappers.vector.BoxAction"),
        (lambda: vector.GraphObservation(cell_free()), "use dmimo_gym.wrappers.GraphObservation"),
        (lambda: vector.PerStation(cell_free()), "parallel_env"),
        (lambda: wrappers.GraphObservation(multi()), "DMIMO-CellFree-v0"),
        (lambda: vector.PerStation(gym.make_vec(MULTI, 2)), "DMIMO-CellFree-v0"),
        (lambda: wrappers.BoxAction(single()), "RescaleAction"),
        (lambda: wrappers.LagrangianReward(gym.make("CartPole-v1")), "dmimo-gym environment"),
        (lambda: wrappers.LagrangianReward(wrappers.LagrangianReward(single())), "twice"),
        (lambda: wrappers.LagrangianReward(single(), aim=2), "aim"),
        (lambda: wrappers.LagrangianReward(single(), max_weight=0), "max_weight"),
        (lambda: vector.LagrangianReward(vector.PerStation(gym.make_vec(CELL_FREE, 2))), "inside PerStation"),
        (lambda: vector.PerStation(vector.BoxAction(gym.make_vec(CELL_FREE, 2))), "around PerStation"),
        (lambda: vector.PerStation(vector.GraphObservation(gym.make_vec(CELL_FREE, 2))), "only one"),
        (lambda: wrappers.GraphObservation(gym.wrappers.NormalizeObservation(cell_free())), "inside Normalize"),
        (lambda: setattr(wrappers.LagrangianReward(multi()), "weights", [1, np.nan, 1]), "positive"),
    ],
)
def test_a_wrapper_that_does_not_fit_is_refused(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()


def test_a_reward_that_was_rescaled_inside_is_warned_of():
    with pytest.warns(UserWarning, match="Put NormalizeReward around"):
        wrappers.LagrangianReward(gym.wrappers.NormalizeReward(single()))


@pytest.mark.parametrize(("env_id", "options"), [(CELL_FREE, {}), (CELL_FREE, {"stations": 5, "users": 3}), (CITY, {})])
def test_the_graph_has_the_same_features_of_a_modest_size_in_every_network(env_id, options):
    envs = vector.GraphObservation(gym.make_vec(env_id, 16, **options))
    graph, scenario = run(envs, 50)[-1][0], envs.unwrapped.scenario
    stations, users = scenario.station_count, scenario.user_count
    assert {name: each.shape[1:] for name, each in graph.items()} == {
        "stations": (stations, 7),
        "users": (users, 19),
        "links": (stations, users, 3),
    }
    assert graph in envs.observation_space
    assert all(0.05 < np.sqrt(np.mean(each**2)) < 2 for each in graph.values())


def test_a_link_shows_what_it_adds_to_its_users_rate():
    env = wrappers.GraphObservation(cell_free(stations=3, users=2))
    env.reset(seed=0)
    graph = env.step([0, 1, 2])[0]
    snr = 4 * np.expm1(4 * graph["links"][:, 0, 0].astype(float))

    def log_rate(*stations):
        return np.log(0.05 + np.log1p(snr[list(stations)].sum()))

    awake = [log_rate(0, 1, 2) - log_rate(1, 2), log_rate(1, 2) - log_rate(2), log_rate(1, 2) - log_rate(1)]
    ready = [log_rate(0, 2) - log_rate(2), log_rate(1, 2) - log_rate(2), log_rate(2) - log_rate()]
    np.testing.assert_allclose(graph["links"][:, 0, 1:].T, [awake, ready], atol=1e-3)
    np.testing.assert_array_equal(graph["stations"][:, :3], np.eye(3))


def test_box_action_cuts_the_range_into_equal_parts():
    env = wrappers.BoxAction(cell_free(stations=6))
    assert env.action([-7, -0.51, -0.49, 0.01, 0.51, 1]).tolist() == [0, 0, 1, 2, 3, 3]
    envs = vector.BoxAction(gym.make_vec(DISCRETE, 2))
    assert envs.actions(np.linspace(-0.99, 0.99, 25)[:, None]).tolist() == list(range(25))
    with pytest.raises(ValueError, match="finite"):
        envs.actions([[np.nan]])


def test_box_action_warns_of_a_policy_for_the_discrete_action():
    with pytest.warns(UserWarning, match="own discrete actions"):
        dmimo_gym.evaluate(
            lambda rows: np.full((len(rows), 6), 2), wrappers.BoxAction(cell_free(stations=6)), frames=200
        )


@pytest.mark.parametrize(
    ("env_id", "options"), [(CELL_FREE, {}), (CELL_FREE, {"control": ("mode", "cluster")}), (CITY, {})]
)
def test_per_station_is_the_parallel_environment_of_each_copy(env_id, options):
    envs = vector.PerStation(gym.make_vec(env_id, 2, max_episode_steps=6, **options))
    team, count = dmimo_gym.parallel_env(env_id, max_episode_steps=6, **options), envs.num_envs // 2
    np.testing.assert_array_equal(envs.reset(seed=4)[0][count:], list(team.reset(seed=5)[0].values()))
    for _ in range(6):
        actions = envs.action_space.sample()
        *ours, info = copy.deepcopy(envs).step(actions)
        envs.step(actions)
        *theirs, infos = team.step(dict(zip(team.agents, actions[count:], strict=True)))
        for own, other in zip(ours, theirs, strict=True):
            np.testing.assert_array_equal(own[count:], list(other.values()))
        assert info["power_w"][count:].tolist() == [each["power_w"] for each in infos.values()]
    with pytest.raises(ValueError, match="reset_mask"):
        envs.reset(options={"reset_mask": np.arange(2 * count) < 3})


def test_the_wrappers_stack_with_gymnasiums_own():
    theirs = gym.wrappers.vector
    envs = vector.LagrangianReward(theirs.RecordEpisodeStatistics(gym.make_vec(CELL_FREE, 2, max_episode_steps=5)))
    envs = theirs.ClipAction(vector.BoxAction(theirs.NormalizeObservation(vector.PerStation(envs))))
    envs = theirs.RecordEpisodeStatistics(theirs.NormalizeReward(envs), stats_key="shaped")
    info = run(envs, 5, np.ones((32, 1), np.float32))[-1][4]
    assert info["episode"]["l"].tolist() == info["shaped"]["l"].tolist() == [5] * 32
    flat = theirs.FlattenObservation(vector.LagrangianReward(vector.GraphObservation(gym.make_vec(CELL_FREE, 2))))
    assert run(flat, 2)[-1][0].shape == (2, 16 * 7 + 8 * 19 + 16 * 8 * 3)


@pytest.mark.parametrize("wake_ms", [(50, 10), (30, 0), (0, 0)])
def test_the_masks_allow_one_choice_for_each_effect(wake_ms):
    env, seen = cell_free(stations=4, wake_ms=wake_ms, load_kbps=200_000).unwrapped, set()
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(40):
        action, effects = env.action_space.sample(), []
        for mode in range(4):
            observation, reward, *_ = copy.deepcopy(env).step([mode, *action[1:]])
            effects.append((observation.tobytes(), reward))
        allowed = env.action_masks().reshape(4, 4)[0]
        assert sorted(each for each, is_allowed in zip(effects, allowed, strict=True) if is_allowed) == sorted(
            set(effects)
        )
        seen.add(int(allowed.sum()))
        env.step(action)
    assert seen == {(50, 10): {1, 2, 3, 4}, (30, 0): {1, 2, 4}, (0, 0): {4}}[wake_ms]


@pytest.mark.parametrize("control", ["mode", "mode,cluster", "cluster"])
def test_the_masks_have_one_form_for_single_vector_and_per_station(control):
    envs, env = vector.PerStation(gym.make_vec(CELL_FREE, 2, control=control)), cell_free(control=control)
    run(envs, 3)
    joint = envs.unwrapped.action_masks()
    env.reset(seed=0)
    assert joint.shape == (2, *env.unwrapped.action_masks().shape) == (2, env.action_space.nvec.sum())
    own = envs.action_masks()
    assert own.shape == (32, np.sum(getattr(envs.single_action_space, "nvec", 4)))
    if "mode" in control:
        np.testing.assert_array_equal(own[:, :4].reshape(2, -1), joint[:, :64])
    assert gym.make_vec(DISCRETE, 3).action_masks().tolist() == [[True] * 25] * 3
    assert not hasattr(single().unwrapped, "action_masks")


def test_each_environment_has_metadata_of_its_own():
    first, second = single().unwrapped, single().unwrapped
    first.metadata["autoreset_mode"] = AutoresetMode.SAME_STEP
    gym.make_vec(SINGLE, 2).metadata["autoreset_mode"] = AutoresetMode.DISABLED
    assert "autoreset_mode" not in second.metadata
    assert gym.make_vec(MULTI, 2).metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


def strong_stations(graph):
    return np.where(graph["stations"][..., 5] > 0.1, 1.0, -0.2)


def test_a_policy_behind_our_wrappers_is_judged_on_the_baselines_channels():
    envs = vector.BoxAction(vector.GraphObservation(vector.LagrangianReward(gym.make_vec(CELL_FREE, 3))))

    def by_hand(observations):
        return envs.actions(strong_stations(envs.env.observations(observations)))

    expected = evaluate(by_hand, cell_free(), 4000)
    assert evaluate(strong_stations, envs, 4000) == expected
    assert evaluate(strong_stations, wrappers.BoxAction(wrappers.GraphObservation(cell_free())), 4000) == expected
    (row,) = dmimo_cli.compare(CELL_FREE, policies=[unwrap_policy(strong_stations, envs)], frames=4000, workers=1)
    assert (row["policy"], row["power_w"]) == ("strong_stations", expected.power_w)
    with pytest.raises(ValueError, match="unwrap_policy"):
        dmimo_cli.compare(envs, policies=[strong_stations])


@pytest.mark.parametrize("env_id", [CELL_FREE, CITY])
def test_a_policy_for_each_station_is_judged_on_whole_networks(env_id):
    envs, env = vector.PerStation(gym.make_vec(env_id, 2)), gym.make(env_id)
    action = 3 if env_id == CELL_FREE else np.ones(19, np.float32)

    def always_on(observations):
        return np.array([action] * len(observations))

    np.testing.assert_array_equal(record(always_on, envs, 30)["power_w"], record(AlwaysOn(env), env, 30)["power_w"])
    if env_id == CELL_FREE:
        assert evaluate(always_on, envs, 800) == evaluate(AlwaysOn(env), env, 800)


@pytest.mark.parametrize("is_vector", [False, True])
def test_other_wrappers_become_part_of_the_policy(is_vector):
    theirs = gym.wrappers.vector if is_vector else gym.wrappers
    env = gym.make_vec(SINGLE, 3) if is_vector else single()
    env = theirs.NormalizeReward(theirs.RescaleAction(theirs.RescaleObservation(env, 0.0, 1.0), 0.0, 1.0))
    run(env := theirs.NormalizeObservation(env), 30)
    observations = gym.make_vec(SINGLE, 7).reset(seed=0)[0]
    space = single().observation_space
    seen = ((observations - space.low) / (space.high - space.low) - env.obs_rms.mean) / np.sqrt(env.obs_rms.var + 1e-8)
    policy = unwrap_policy(lambda batch: (batch[:, 1:6] > 0).astype(np.float32), env)
    run(env, 30)
    np.testing.assert_array_equal(policy.predict(observations)[0], np.where(seen[:, 1:6] > 0, 1, -1))
    assert policy.predict(observations[0])[0].shape == (5,)


class Smoothed(gym.ObservationWrapper):
    last = 0.0

    def observation(self, observation):
        self.last = (self.last + observation) / 2
        return self.last


class Peeking(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + self.unwrapped.order[0]


@pytest.mark.parametrize("wrap", [Smoothed, Peeking, lambda env: gym.wrappers.FrameStackObservation(env, 2)])
def test_a_wrapper_with_a_memory_cannot_become_part_of_a_policy(wrap):
    run(env := wrap(single()), 2)
    with pytest.raises(TypeError, match="Give the wrapped environment to"):
        unwrap_policy(lambda batch: batch, env)
