"""Training, the adapter and the shipped agents."""

import gymnasium as gym
import numpy as np
import pytest
import safetensors.numpy
from gymnasium.utils.env_checker import data_equivalence
from safetensors import safe_open
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecVideoRecorder

from dmimo_agents import make_sb3_env, pretrained, train
from dmimo_agents.files import FOLDER, load_agent
from dmimo_gym import evaluate
from helpers import DATA, MULTI, SINGLE, single

SHIPPED_IDS = [f"DMIMO-{name}-v0" for name in ("SingleUser", "MultiUser", "SlowFading", "Bursty", "Mobile", "Large")]


@pytest.mark.parametrize("vec_env_cls", [None, SubprocVecEnv])
def test_the_adapter_behaves_as_stable_baselines3s_own(vec_env_cls):
    ours = make_sb3_env(MULTI, 2, max_episode_steps=4, load_kbps=700)
    theirs = make_vec_env(
        f"dmimo_gym:{MULTI}",
        2,
        env_kwargs={"max_episode_steps": 4, "load_kbps": 700},
        vec_env_cls=vec_env_cls,
        vec_env_kwargs={"start_method": "fork"} if vec_env_cls else None,
    )
    for envs in (ours, theirs):
        envs.seed(4)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (9, 2, 10)):
        (*results, infos), (*expected, their_infos) = ours.step(actions), theirs.step(actions)
        for result, wanted in zip(results, expected, strict=True):
            np.testing.assert_allclose(result, wanted, rtol=1e-6)
        for info, wanted in zip(infos, their_infos, strict=True):
            assert info.keys() == wanted.keys()
            assert all(np.array_equal(info[name], wanted[name]) for name in info.keys() - {"episode"})
    theirs.close()


@pytest.mark.slow
def test_a_short_training_beats_the_paper_and_needs_no_second_file(tmp_path):
    train(single(), seed=0, steps=800_000, check=False).save(tmp_path / "model")
    model = PPO.load(tmp_path / "model", env=single())
    report = evaluate(model, single(), 1_000_000)
    assert type(model) is PPO
    assert report.verdict == "meets"
    assert report.usage < 1.205  # Measured: 1.198.
    assert "dmimo" not in repr((model.policy_class, model.policy_kwargs, model.lr_schedule))


def test_training_follows_the_seed():
    first, again, other = (
        train(single(), seed, steps=1, check=False).policy.parameters_to_vector() for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_training_honours_wrappers():
    env = gym.wrappers.FrameStackObservation(single(), 2)
    with pytest.warns(UserWarning, match="without exploring starts. That is a weaker recipe"):
        model = train(env, steps=1, check=False)
    assert model.predict(env.reset(seed=0)[0])[0].shape == (5,)


def test_train_says_when_its_model_misses():
    with pytest.warns(UserWarning, match="misses its target"):
        train(single(load_kbps=1700), steps=1)


@pytest.mark.parametrize(
    ("algorithm", "env_id"),
    [(SAC, SINGLE), (SAC, MULTI), (DQN, "DMIMO-SingleUserDiscrete-v0"), (DQN, "DMIMO-MultiUserDiscrete-v0")],
)
@pytest.mark.slow
def test_other_algorithms_run_unchanged_and_can_be_compared(algorithm, env_id, dmimo):
    model = algorithm("MlpPolicy", gym.make(env_id), buffer_size=200, seed=0).learn(110)
    model.save("own")
    status, out, _ = dmimo(
        f"compare {env_id} --agent own.zip --policy PBS-TDMA-PT --frames 160 --workers 1".replace(
            "PBS-TDMA-PT", "PBS-TDMA-PT" if "Multi" in env_id else "Fixed"
        )
    )
    assert status == 0
    assert f"{evaluate(model, gym.make(env_id), 160).usage:.4f}" in next(
        line for line in out.splitlines() if line.startswith("own.zip")
    )


@pytest.mark.slow
@pytest.mark.parametrize("env_id", SHIPPED_IDS)
def test_each_shipped_agent_is_small_and_keeps_its_queues(env_id):
    env = gym.make(env_id)
    agent = pretrained(env)
    assert agent.predict(env.reset(seed=0)[0])[0] in env.action_space
    assert (FOLDER / f"{env_id}.safetensors").stat().st_size < 300_000
    assert evaluate(agent, env, 64_000).violation_rate.max() < 5e-4


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "most"), [(SINGLE, 1.196), (MULTI, 0.8226)])
def test_the_shipped_agents_are_near_the_floor(env_id, most):
    report = evaluate(pretrained(env_id), gym.make(env_id))
    assert report.verdict == "meets"
    assert report.usage_ci[0] <= most


def test_a_shipped_agent_is_not_presented_as_valid_elsewhere():
    with pytest.raises(ValueError, match="trained on another load_kbps"):
        pretrained(single(load_kbps=900))
    with pytest.warns(UserWarning, match="trained on another ranking"):
        evaluate(pretrained(SINGLE), single(ranking="gain"), 160)
    with pytest.raises(ValueError, match=f"no shipped agent for 'CartPole-v1'.*{MULTI}"):
        pretrained("CartPole-v1")


@pytest.mark.parametrize(
    ("damage", "message"), [("cut", "damaged"), ("flipped", "checksum"), ("newer", "format version 2")]
)
def test_a_damaged_or_newer_weights_file_is_refused_by_name(tmp_path, damage, message):
    sample, path = DATA / "v1" / "agent.safetensors", tmp_path / "broken.safetensors"
    content = sample.read_bytes()
    with safe_open(sample, "numpy") as file:
        newer = safetensors.numpy.save(safetensors.numpy.load(content), file.metadata() | {"format_version": "2"})
    path.write_bytes({"cut": content[:-9], "flipped": content[:-1] + bytes([content[-1] ^ 1]), "newer": newer}[damage])
    with pytest.raises(ValueError, match=rf"broken\.safetensors.*{message}"):
        load_agent(path)


def test_the_adapter_takes_options_for_each_copy_and_resets_in_the_same_step():
    def ours(**more):
        return make_sb3_env(SINGLE, 3, max_episode_steps=2, speed_kmh=3, disable_env_checker=True, **more)

    same_step = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}}
    runs = []
    for envs in (
        make_vec_env(SINGLE, 3, env_kwargs={"max_episode_steps": 2, "speed_kmh": 3}),
        ours(),
        ours(**same_step),
    ):
        envs.seed(1)
        envs.set_options([{}, {"steady_state": True}, {}])
        first, steps = envs.reset(), [envs.step(np.zeros((3, 5))) for _ in range(4)]
        last = [(info["terminal_observation"], info["usage"]) for info in steps[-1][3]]
        runs.append((first, [step[0] for step in steps], last))
    assert data_equivalence(runs[0], runs[1])
    assert data_equivalence(runs[0], runs[2])


def test_the_adapter_renders_for_humans_and_gives_videos_their_frame_rate(tmp_path):
    envs = make_sb3_env(SINGLE, 2, render_mode="human")
    envs.reset()
    assert envs.render() is None
    envs.close()
    assert VecVideoRecorder(make_sb3_env(SINGLE, 1, render_mode="rgb_array"), tmp_path, bool).frames_per_sec == 10
