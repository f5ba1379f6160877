"""Wrapped environments in Stable-Baselines3, and its callbacks in our trainer."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common import callbacks
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize

import dmimo_cli
from dmimo_agents import make_sb3_env, train
from dmimo_gym import evaluate, record
from dmimo_gym.wrappers import unwrap_policy, vector
from helpers import CELL_FREE, CITY, MULTI, SINGLE, cell_free, single

SMALL = {"stations": 4, "users": 2, "max_episode_steps": 5}
BRIEF = {"n_envs": 4, "n_steps": 8, "batch_size": 16, "n_epochs": 1, "check": False}


def stations(envs):
    return vector.PerStation(vector.LagrangianReward(envs))


@pytest.mark.parametrize(
    ("algorithm", "network", "wrap"),
    [
        (PPO, "MultiInputPolicy", lambda envs: vector.GraphObservation(vector.LagrangianReward(envs))),
        (SAC, "MlpPolicy", vector.BoxAction),
        (PPO, "MlpPolicy", stations),
        (MaskablePPO, "MlpPolicy", stations),
        (MaskablePPO, "MlpPolicy", vector.LagrangianReward),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_model_learns_behind_wrappers_and_is_judged_with_one_line(algorithm, network, wrap):
    envs = wrap(gym.make_vec(CELL_FREE, 2, **SMALL))
    settings = {"learning_starts": 8, "buffer_size": 100} if algorithm is SAC else {"n_steps": 8}
    model = algorithm(network, VecNormalize(make_sb3_env(envs)), batch_size=16, seed=0, **settings).learn(32)
    assert len(model.ep_info_buffer) >= 2
    report = evaluate(model, model.get_env(), 800)
    assert evaluate(unwrap_policy(model), cell_free(**SMALL), 800) == report
    (row,) = dmimo_cli.compare(cell_free(**SMALL), policies=[unwrap_policy(model)], frames=800, workers=1)
    assert row["power_w"] == report.power_w


@pytest.mark.filterwarnings("error")
def test_maskable_ppo_needs_no_glue_and_never_takes_a_masked_choice(tmp_path):
    MaskablePPO("MlpPolicy", cell_free(), n_steps=16, batch_size=16, seed=0).learn(16).save(tmp_path / "model")
    run = record(MaskablePPO.load(tmp_path / "model"), env := cell_free(), 100, deterministic=False)
    is_waking = run["observation"][:, env.unwrapped.observation_fields["waking"]] > 0
    assert is_waking.sum() > 100
    assert set(run["action"][is_waking]) == {2}


def test_make_sb3_env_shows_a_wrappers_attributes_and_refuses_what_it_would_ignore():
    envs = vector.LagrangianReward(gym.make_vec(MULTI, 2))
    np.testing.assert_array_equal(make_sb3_env(envs).get_attr("weights"), [envs.weights] * 2)
    with pytest.raises(TypeError, match="make_vec"):
        make_sb3_env(envs, load_kbps=100)
    with pytest.raises(TypeError, match="as it is"):
        make_sb3_env(single())
    with pytest.raises(TypeError, match="wrap first"):
        vector.LagrangianReward(make_sb3_env(MULTI, 2))


@pytest.mark.parametrize(("env", "length"), [(lambda: single(max_episode_steps=30), 30), (cell_free, 200)])
def test_a_trained_models_own_environment_has_episodes_that_end(env, length):
    model = train(env(), steps=1, **BRIEF)
    assert evaluate_policy(model, model.get_env(), 2, return_episode_rewards=True)[1] == [length] * 2


class Watcher(callbacks.BaseCallback):
    """It notes the form of all that a callback can read."""

    def __init__(self):
        super().__init__()
        self.forms, self.steps = {}, []

    def _on_step(self):
        self.forms |= {name: form_of(each) for name, each in self.locals.items()}
        self.forms["info"] = sorted(self.locals["infos"][0].keys() - {"task_reward"})
        assert self.locals["n_steps"] == self.locals["rollout_buffer"].pos == len(self.steps) % 8
        self.steps.append([np.array(self.locals[name]) for name in ("obs_tensor", "actions", "dones")])
        return True

    def _on_rollout_end(self):
        buffer = self.model.rollout_buffer
        observations, actions, _ = map(np.array, zip(*self.steps[-8:], strict=True))
        np.testing.assert_array_equal(buffer.observations, observations)
        np.testing.assert_array_equal(buffer.actions.reshape(actions.shape), actions)
        assert buffer.full
        assert np.all([buffer.rewards, buffer.advantages, buffer.returns, buffer.log_probs])
        self.forms |= {f"buffer.{name}": form_of(each) for name, each in vars(buffer).items()}
        if len(self.steps) == 8 and not np.any(buffer.episode_starts[1:]):
            with torch.no_grad():
                chosen = torch.tensor(actions[0])
                values, log_probs, _ = self.model.policy.evaluate_actions(torch.tensor(observations[0]), chosen)
            np.testing.assert_allclose([buffer.values[0], buffer.log_probs[0]], [values[:, 0], log_probs], atol=1e-3)


def form_of(value):
    return (type(value), tuple(value.shape), value.dtype) if hasattr(value, "dtype") else type(value)


@pytest.mark.parametrize("env_id", [SINGLE, "DMIMO-SingleUserDiscrete-v0", CELL_FREE, CITY])
def test_a_callback_sees_what_it_sees_under_stock_ppo(env_id):
    ours, theirs = Watcher(), Watcher()
    model = train(gym.make(env_id, max_episode_steps=12), steps=96, callback=ours, **BRIEF)
    stock = PPO("MlpPolicy", make_sb3_env(env_id, 4, max_episode_steps=12), n_steps=8, batch_size=16, n_epochs=1)
    stock.learn(96, callback=theirs)
    left_over = {"idx", "done", "terminal_obs", "terminal_value", "continue_training"}  # Of its loops.
    assert ours.forms == {name: each for name, each in theirs.forms.items() if name not in left_over}
    assert [each[2].tolist() for each in ours.steps] == [each[2].tolist() for each in theirs.steps]
    assert [each["l"] for each in model.ep_info_buffer] == [12] * 8


def test_stable_baselines_own_callbacks_work(tmp_path, capsys):
    env = single(max_episode_steps=10)
    evaluation = callbacks.EvalCallback(
        Monitor(single(max_episode_steps=10)), eval_freq=8, best_model_save_path=tmp_path
    )
    others = [callbacks.CheckpointCallback(16, str(tmp_path)), callbacks.LogEveryNTimesteps(40)]
    model = train(
        env, steps=10_000, callback=[evaluation, *others, callbacks.StopTrainingOnMaxEpisodes(3)], verbose=1, **BRIEF
    )
    assert model.num_timesteps == 96  # The last whole update before the third episodes end.
    assert {path.name for path in tmp_path.iterdir()} == {"best_model.zip", "rl_model_64_steps.zip"}
    assert "ep_rew_mean" in capsys.readouterr().out
    model.learn(32, reset_num_timesteps=False)


@pytest.mark.parametrize("changed", ["rewards", "advantages"])
def test_what_a_callback_changes_is_learned_from(changed):
    class Changer(callbacks.BaseCallback):
        def _on_step(self):
            self.locals["rewards"] += 100 * self.locals["clipped_actions"][:, 4] * (changed == "rewards")
            return True

        def _on_rollout_end(self):
            buffer = self.model.rollout_buffer
            buffer.advantages += 100 * buffer.actions[..., 4] * (changed == "advantages")

    observation = single().reset(seed=0)[0]
    plain, pushed = (train(single(), steps=640, callback=each, **BRIEF) for each in (None, Changer()))
    assert (
        pushed.predict(observation, deterministic=True)[0][4]
        > plain.predict(observation, deterministic=True)[0][4] + 0.2
    )
