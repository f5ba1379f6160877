"""Any function or library's model in `evaluate` and `record`: the right result, or a refusal that says what to do."""

import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

from dmimo_agents import make_sb3_env, train
from dmimo_baselines import IBSTS, OGBSPT, PBSBDPT
from dmimo_gym import Report, Toolkit, evaluate, record
from helpers import MULTI, SINGLE, constant, multi, roll, single


def all_on(observations):
    return np.ones((len(observations), 5))


def test_a_function_is_a_policy():
    assert evaluate(all_on, single(), 1600) == evaluate(constant(np.ones(5)), single(), 1600)
    assert evaluate(lambda each: torch.ones(len(each), 5, requires_grad=True), single(), 160).usage == 5
    assert evaluate(lambda _: Toolkit(single()).action([1, 0.5, 0, 0, 0]), single(), 160).usage == 1.5


class OldSignature:
    def predict(self, observation):
        return observation, None


class NoState:
    def predict(self, observation, **_):
        return all_on(observation)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (OldSignature(), "unexpected keyword argument 'state'.*def predict"),
        (NoState(), r"a pair, \(actions, state\)"),
        (lambda _: np.ones(5), r"shape \(16, 5\), one a row. It returned an array of shape \(5,\)"),
        (lambda each: (all_on(each), None), "a tuple of 2"),
        (lambda observations, env: 0, "missing a required argument"),
        (IBSTS, r"IBSTS\(env\)"),
        (3, "not a policy"),
    ],
)
def test_a_policy_of_the_wrong_form_is_shown_the_right_one(policy, message):
    with pytest.raises(TypeError, match=message):
        evaluate(policy, single(), 160)


@pytest.mark.parametrize("attribute", ["channel", "order"])
@pytest.mark.parametrize("was_reset", [True, False])
def test_an_environment_that_stands_still_cannot_be_read(attribute, was_reset):
    env = single()
    if was_reset:
        env.reset(seed=0)
    peeking = wrappers.TransformObservation(env, lambda each: (getattr(env.unwrapped, attribute), each)[1], None)
    for run in (
        lambda: evaluate(lambda each: (getattr(env.unwrapped, attribute), all_on(each))[1], single(), 160),
        lambda: record(all_on, peeking),
        lambda: train(peeking, steps=1),
    ):
        with pytest.raises(ValueError, match=f"{attribute} was read from an environment that is standing still"):
            run()
    assert peeking.reset(seed=0)[0].shape == (16,)


def test_a_wrapper_class_reads_its_own_copys_channel():
    class FirstEntry(gym.ObservationWrapper):
        def observation(self, observation):
            return np.full_like(observation, abs(self.unwrapped.channel[0, 0]))

    assert len(set(record(all_on, FirstEntry(single()), 20)["observation"][:, 0])) == 20


@pytest.fixture(scope="module")
def normalised(tmp_path_factory):
    """A model whose actions depend strongly on its statistics, its folder, and its true report."""
    folder, envs = tmp_path_factory.mktemp("normalised"), VecNormalize(make_sb3_env(SINGLE, 8))
    model = PPO("MlpPolicy", envs, n_steps=32, n_epochs=1, seed=0).learn(1)
    model.policy.action_net.weight.data *= 100
    model.save(folder / "model.zip")
    envs.save(folder / "stats.pkl")
    truth = evaluate(lambda each: model.predict(envs.normalize_obs(each), deterministic=True)[0], single(), 160)
    assert truth.usage != evaluate(model.policy, single(), 160).usage
    return model, folder, truth


def test_statistics_come_from_the_model_or_from_the_environment(normalised):
    model, folder, truth = normalised
    saved = VecNormalize.load(folder / "stats.pkl", make_vec_env(SINGLE, 2))
    mean = saved.obs_rms.mean.copy()
    assert evaluate(model, single(), 160) == evaluate(model.predict, single(), 160) == truth
    assert evaluate(PPO.load(folder / "model.zip"), saved, 160) == truth
    np.testing.assert_array_equal(saved.obs_rms.mean, mean)


def test_a_model_without_its_statistics_is_refused(normalised, dmimo):
    _, folder, truth = normalised
    for loaded in (PPO.load(folder / "model.zip"), PPO.load(folder / "model.zip", env=single())):
        with pytest.raises(ValueError, match="trained under VecNormalize"):
            evaluate(loaded, single(), 160)
    with pytest.raises(ValueError, match="VecNormalize is new"):
        evaluate(PPO.load(folder / "model.zip"), VecNormalize(make_vec_env(SINGLE)), 160)
    line = "compare --policy Floor --frames 160 --workers 1 --agent"
    assert "?vec_normalize=" in dmimo(line, folder / "model.zip").err
    assert f"{truth.usage:.4f}" in dmimo(line, f"{folder}/model.zip?vec_normalize={folder}/stats.pkl").out


def test_an_off_policy_model_without_its_statistics_is_refused(tmp_path):
    SAC("MlpPolicy", VecNormalize(make_vec_env(MULTI)), buffer_size=100, seed=0).learn(50).save(tmp_path / "sac")
    with pytest.raises(ValueError, match="trained under VecNormalize"):
        evaluate(SAC.load(tmp_path / "sac"), multi(), 160)


def test_vector_environments_of_any_kind_give_the_same_report_or_say_why_not():
    expected = evaluate(all_on, single(), 160)
    for envs in (
        make_sb3_env(SINGLE, 2),
        make_vec_env(SINGLE, 2),
        make_vec_env(SINGLE, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"}),
        gym.make_vec(SINGLE, 2, vectorization_mode="async"),
    ):
        assert evaluate(all_on, envs, 160) == expected
        envs.close()
    wrapped = gym.make_vec(SINGLE, 2, vectorization_mode="async", wrappers=[wrappers.NormalizeObservation])
    with pytest.raises(TypeError, match=r"NormalizeObservation.*Pass one such environment"):
        evaluate(all_on, wrapped, 160)
    wrapped.close()
    with pytest.raises(TypeError, match="VecFrameStack cannot be copied"):
        evaluate(all_on, VecFrameStack(make_sb3_env(SINGLE, 2), 2), 160)


def generator_states():
    return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002


@pytest.mark.parametrize("kind", ["torch", "epsilon-greedy", "numpy", "space"])
def test_a_random_policy_repeats_and_leaves_the_callers_generators_alone(kind):
    env = gym.make("DMIMO-SingleUserDiscrete-v0")
    policy = {
        "torch": PPO("MlpPolicy", env),
        "epsilon-greedy": DQN("MlpPolicy", env, buffer_size=1),
        "numpy": lambda each: np.random.randint(0, random.randint(1, 6), len(each)),  # noqa: NPY002
        "space": lambda each: [env.action_space.sample() for _ in each],
    }[kind]
    policy.exploration_rate = 0.5
    before = generator_states(), env.action_space.np_random.bit_generator.state
    first, again, other = (evaluate(policy, env, 160, seed, deterministic=False) for seed in (0, 0, 1))
    assert first == again
    assert first.usage != other.usage
    assert (generator_states(), env.action_space.np_random.bit_generator.state) == before


def test_recorders_are_left_out_of_the_copies(tmp_path):
    env = wrappers.RecordVideo(single(render_mode="rgb_array"), str(tmp_path / "videos"))
    doubled = wrappers.TransformReward(env, lambda reward: 2 * reward)
    assert evaluate(all_on, doubled, 160).mean_reward == pytest.approx(-10, abs=0.01)
    assert env.recorded_frames == []
    assert list(tmp_path.glob("videos/*")) == []


def test_a_wrapper_that_skips_frames_is_warned_of():
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    with pytest.warns(UserWarning, match="2 frames a step"):
        evaluate(all_on, Twice(single()), 160)


def test_record_is_the_users_own_loop_without_truncation():
    action = np.linspace(1, -1, 10)
    run = record(constant(action), multi(max_episode_steps=5), frames=30, seed=4)
    observations, rewards, infos = roll(multi(), 30, seed=4, action=action)
    assert run.keys() == {"observation", "action", "reward", *infos}
    np.testing.assert_array_equal(run["observation"][1:], observations[:-1])
    np.testing.assert_array_equal(run["reward"], rewards)
    assert all(np.array_equal(run[name], values) for name, values in infos.items())


def test_the_delay_tail_is_that_of_the_frames():
    def every_sixth_frame(observations):
        return np.where(observations[:, :1] > 0.99, 1, -1) * np.ones(5)

    report = evaluate(every_sixth_frame, single(load_kbps=50), 16 * 60)
    np.testing.assert_allclose(
        report.delay_ccdf[0], np.mean(10 * np.arange(6) > report.delay_levels_ms[:, None], axis=1)
    )
    report = evaluate(constant([0.9, *[-1] * 5, 1, 0, 0, 0]), multi(delay_ms=[50, 33, 40]), 1600)
    at_bounds = np.searchsorted(report.delay_levels_ms, [50, 33, 40])
    np.testing.assert_array_equal(report.delay_ccdf[range(3), at_bounds], report.violation_rate)
    assert report.violation_rate.max() > 0


def test_reports_and_policies_print_well_and_help_names_every_field():
    report = evaluate(all_on, single(), 160)
    reason = "because the violation rate may be as high as 0.014, and the target is 1.0e-4"
    assert repr(report).startswith(f"Report: undecided, over 256 frames\n  {reason}\n  usage 5.0000")
    assert [name for name in report.to_dict() if f"{name}: " not in Report.__doc__] == []
    assert repr(IBSTS(single(), tracking=True)) == "<IBS-TS for DMIMO-SingleUser-v0 at 1000 kbps>"


def test_a_scheme_on_another_ranking_says_so():
    assert PBSBDPT(multi(ranking="none"), tracking=True).name == "PBS-BD-PT (ranking=none)"
    assert PBSBDPT(multi(ranking="priority"), tracking=True).name == "PBS-BD-PT"
    assert IBSTS(single(ranking="gain"), tracking=True).name == "IBS-TS (ranking=gain)"
    assert OGBSPT(single(ranking="none"), tracking=True).name == "OGBS-PT"


@pytest.mark.parametrize("env", [single(), gym.make_vec(SINGLE, 2)])
def test_reset_warns_of_options_that_do_nothing(env):
    with pytest.warns(UserWarning, match="ignores the options 'load_kbps'"):
        env.reset(options={"load_kbps": 200, "steady_state": True})


def test_fixed_bounds_are_shared_by_scenarios_of_the_same_sizes(tmp_path):
    envs = [
        single(observation_bounds="fixed", **each)
        for each in ({}, {"load_kbps": 1e-6, "users": [(9, 9)], "p_ref": 1e9})
    ]
    PPO("MlpPolicy", envs[0]).save(tmp_path / "model")
    PPO.load(tmp_path / "model", env=envs[1])
    together = gym.vector.SyncVectorEnv([lambda env=env: env for env in envs])
    assert together.reset(seed=0)[0] in together.observation_space
    np.testing.assert_array_equal(roll(envs[0], 9)[0], roll(single(), 9)[0])
