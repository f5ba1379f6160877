"""The environments' contract."""

import copy
import json
import multiprocessing
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as check_sb3_env

import oracle
from helpers import ALL_IDS, DATA, MULTI, SINGLE, field, multi, roll, single

IDLE, ALL_ON = -np.ones(5), np.ones(5)
EVERY_MODEL = {"speed_kmh": [30, 0, 3], "packet_bytes": 300}


@pytest.mark.parametrize(
    ("env_id", "options"),
    [(each, {}) for each in ALL_IDS] + [(each, {"observation": "channel"}) for each in (SINGLE, MULTI)],
)
def test_both_checkers_pass_without_a_warning(env_id, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id, **options).unwrapped, skip_render_check=env_id != SINGLE)
        check_sb3_env(gym.make(env_id, **options))


@pytest.mark.parametrize("env_id", json.loads((DATA / "seeded_runs.json").read_text()))
def test_seeded_runs_are_those_of_the_release(env_id):
    """A change here needs a new version in the id."""
    env, stored = gym.make(env_id), json.loads((DATA / "seeded_runs.json").read_text())[env_id]
    env.reset(seed=7)
    for action in stored["actions"]:
        observation, reward, _, _, _ = env.step(action)
    np.testing.assert_allclose(observation, stored["observation"], rtol=1e-5, atol=1e-6)
    assert reward == pytest.approx(stored["reward"], rel=1e-8)


def test_idle_frames_fill_the_queue_up_to_the_bound_then_past_it_then_drop():
    observations, rewards, infos = roll(single(), 12, action=IDLE)
    ages = np.minimum(np.arange(1, 13), 10)
    assert infos["delay_ms"][:, 0].tolist() == (10 * ages).tolist()
    assert infos["violation"][:, 0].tolist() == [False] * 5 + [True] * 7
    assert infos["cost"].tolist() == [0] * 5 + [1] * 7
    assert infos["dropped_bits"][:, 0].tolist() == [0] * 10 + [10_000] * 2
    np.testing.assert_allclose(observations[:, 0], ages / 5)
    np.testing.assert_allclose(rewards, -2.5 * np.where(ages <= 5, 1e-4 ** (1 - ages / 5), ages - 4))


def test_rounding_does_not_make_the_bound_itself_a_violation():
    _, _, infos = roll(single(frame_ms=0.1, delay_ms=0.3), 4, action=IDLE)
    assert infos["violation"][:, 0].tolist() == [False, False, False, True]


def test_queues_and_rewards_follow_from_the_offered_rates():
    env = multi(load_kbps=[900, 700, 800], violation_prob=[1e-2, 1e-3, 1e-4], delay_weight=7)
    _, rewards, infos = roll(env, 300)
    backlog, bounds = np.zeros(3), np.array([5, 5, 4])
    for reward, rates, delay, duty in zip(rewards, infos["rate_kbps"], infos["delay_ms"], infos["duty"], strict=True):
        backlog = np.clip(backlog + 1 - rates / [900, 700, 800], 0, 2 * bounds)
        risks = np.where(
            backlog <= bounds, np.array([1e-2, 1e-3, 1e-4]) ** (1 - backlog / bounds), 1 + backlog - bounds
        )
        np.testing.assert_allclose(delay, 10 * backlog, atol=1e-9)
        assert reward == pytest.approx(-duty.sum() - 7 * risks.sum())
    assert 0 < infos["violation"].mean() < 1


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        (SINGLE, {"ranking": "random"}),
        (MULTI, {"user_antennas": [3, 1, 2]}),
        (MULTI, EVERY_MODEL),
        (MULTI, EVERY_MODEL | {"fading": "clarke"}),
        ("DMIMO-MultiUserDiscrete-v0", {}),
    ],
)
def test_copy_i_equals_a_single_environment_with_seed_plus_i_across_episodes(env_id, options):
    native = gym.make_vec(env_id, 11, max_episode_steps=4, **options)
    singles = gym.make_vec(env_id, 11, vectorization_mode="sync", max_episode_steps=4, **options)
    assert native.metadata["autoreset_mode"] == singles.metadata["autoreset_mode"]
    np.testing.assert_array_equal(native.reset(seed=5)[0], singles.reset(seed=5)[0])
    native.action_space.seed(0)
    for step in range(16):
        if step == 6:
            mask = np.arange(11) % 3 == 0
            np.testing.assert_array_equal(*(envs.reset(options={"reset_mask": mask})[0] for envs in (native, singles)))
        actions = native.action_space.sample()
        *ours, info = native.step(actions)
        *theirs, their_info = singles.step(actions)
        assert data_equivalence(ours, theirs, exact=True)
        assert all(np.array_equal(info[name], value) for name, value in their_info.items())


@pytest.mark.parametrize("options", [{}, EVERY_MODEL])
def test_channels_and_arrivals_do_not_depend_on_the_actions(options):
    busy, idle = multi(**options), multi(**options)
    first, second = roll(busy, 20)[0], roll(idle, 20, action=-np.ones(10))[0]
    np.testing.assert_array_equal(busy.unwrapped.channel, idle.unwrapped.channel)
    if options:
        arrivals = [np.diff(field(busy, each, "due").reshape(20, 3, -1))[:, :, -1] for each in (first, second)]
        np.testing.assert_allclose(*arrivals, atol=1e-4)


@pytest.mark.parametrize("threads", [2, 5])
@pytest.mark.parametrize("options", [{}, EVERY_MODEL])
def test_threads_change_no_result(threads, options):
    runs = [
        roll(gym.make_vec(MULTI, 37, num_threads=each, max_episode_steps=5, **options), 12) for each in (1, threads)
    ]
    assert data_equivalence(*runs, exact=True)


def _last_rewards(envs, results):
    results.put(roll(envs, 3)[1][-1])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_go_on_in_a_forked_process():
    envs, context = gym.make_vec(SINGLE, 32, num_threads=2), multiprocessing.get_context("fork")
    expected, results = roll(envs, 3)[1][-1], context.Queue()
    context.Process(target=_last_rewards, args=(envs, results), daemon=True).start()
    np.testing.assert_array_equal(results.get(timeout=60), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_environments_run_in_worker_processes(context):
    expected = roll(gym.make_vec(SINGLE, 2), 3)[0]
    envs = gym.make_vec(SINGLE, 2, vectorization_mode="async", vector_kwargs={"context": context})
    np.testing.assert_array_equal(roll(envs, 3)[0], expected)
    envs.close()


def test_episodes_are_truncated_after_1000_frames_and_never_terminate():
    for env in (single(), gym.make_vec(SINGLE, 1)):
        env.reset(seed=0)
        flags = np.array([env.step(env.action_space.low)[2:4] for _ in range(1000)]).reshape(1000, 2)
        assert np.argwhere(flags).tolist() == [[999, 1]]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [single, lambda: gym.make_vec(MULTI, 20, num_threads=2, **EVERY_MODEL)])
def test_a_copy_goes_on_as_the_original_does(make, clone):
    env = make()
    roll(env, 3)
    twin, action = clone(env), env.action_space.sample()
    assert data_equivalence([env.step(action) for _ in range(3)], [twin.step(action) for _ in range(3)], exact=True)


@pytest.mark.parametrize("make", [multi, lambda: gym.make_vec(MULTI, 3)])
def test_returned_arrays_do_not_change_later(make):
    env = make()
    results = [env.reset(seed=0), env.step(env.action_space.sample()), env.unwrapped.channel]
    saved = copy.deepcopy(results)
    roll(env, 2, seed=1)
    assert data_equivalence(results, saved, exact=True)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ([1, 1, np.nan, 0, 0], "finite"),
        ([np.inf] * 5, "finite"),
        ([1] * 4, r"shape \(4,\)"),
        ([[1] * 5], "shape"),
        ("11111", "numbers"),
        ([1, [2]], "numbers"),
    ],
)
def test_a_bad_action_raises_and_changes_nothing(action, cause):
    env, twin = single(), single()
    for each in (env, twin):
        roll(each, 3, action=IDLE)
    with pytest.raises(ValueError, match=cause):
        env.step(action)
    assert data_equivalence(env.step(ALL_ON), twin.step(ALL_ON), exact=True)


def test_actions_out_of_range_are_clipped():
    assert data_equivalence(
        roll(single(), 3, action=[9, -1e300, 1, -1, 2]),
        roll(single(), 3, action=[1, -1, 1, -1, 1]),
        exact=True,
    )


def test_stepping_before_reset_is_refused():
    with pytest.raises(gym.error.ResetNeeded):
        gym.make_vec(SINGLE, 2).step(np.ones((2, 5)))


def test_discrete_actions_are_the_documented_box_actions():
    for count in range(6):
        box = np.where(np.arange(5) < count, 1, -1)
        assert data_equivalence(
            roll(gym.make("DMIMO-SingleUserDiscrete-v0"), 2, action=count), roll(single(), 2, action=box)
        )
    access = [[1, 1, 1, 1], [-1, 1, -1, -1], [-1, -1, 1, -1], [-1, -1, -1, 1]]
    boxes = [[-1] * 10] + [[1] * count + [-1] * (6 - count) + each for count in range(1, 7) for each in access]
    env = gym.make("DMIMO-MultiUserDiscrete-v0")
    assert env.action_space.n == len(boxes)
    for choice, box in enumerate(boxes):
        assert data_equivalence(roll(env, 2, action=choice), roll(multi(), 2, action=box))


@pytest.mark.parametrize("action", [-1, 6, 1.5, np.nan])
def test_a_discrete_action_out_of_range_is_refused(action):
    with pytest.raises(ValueError, match="from 0 to 5"):
        roll(gym.make("DMIMO-SingleUserDiscrete-v0").unwrapped, 1, action=action)


@pytest.mark.parametrize("ranking", ["none", "gain"])
def test_the_raw_observation_is_the_channel_in_the_order_of_the_ranking(ranking):
    env = multi(observation="channel", ranking=ranking, station_antennas=[1, 2, 3, 1, 2, 3])
    observation, (scenario, channel) = env.reset(seed=0)[0], (env.unwrapped.scenario, env.unwrapped.channel)
    columns = np.concatenate(
        [oracle.columns_of(scenario, [each]) for each in oracle.ranking(scenario, channel, ranking)]
    )
    seen = field(env, observation, "channel_real") + 1j * field(env, observation, "channel_imag")
    np.testing.assert_allclose(seen.reshape(channel.shape), channel[:, columns], rtol=1e-6)


def test_a_step_never_changes_what_an_earlier_one_returned_and_a_copy_goes_its_own_way():
    env = single().unwrapped
    env.reset(seed=0)
    first = env.step(IDLE)
    kept, twin = copy.deepcopy(first), copy.deepcopy(env)
    second = env.step(ALL_ON)
    np.testing.assert_equal(first, kept)
    np.testing.assert_equal(twin.step(ALL_ON), second)
