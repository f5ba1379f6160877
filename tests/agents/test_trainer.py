"""The one trainer: its settings, its callbacks, its curves, and wrappers."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback
from stable_baselines3.common.monitor import Monitor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dmimo_agents import CurveCallback, make_sb3_env, train
from dmimo_agents.ppo.trainer import Trainer
from dmimo_agents.recipe import TrainingPlan
from dmimo_cli import compare
from dmimo_gym import evaluate, stages
from helpers import CELL_FREE, CITY, MULTI, ROOT, SINGLE, cell_free, city, multi, observations_of, single

SMALL = {"n_envs": 16, "n_steps": 8, "batch_size": 64, "check": False}
TOWN = {"stations": 4, "users": 3, "area_m": 200}


def weights(env, steps=700, **settings):
    return train(env, steps=steps, **SMALL | settings).policy.parameters_to_vector()


def scalars(folder):
    events = EventAccumulator(str(next(folder.iterdir()))).Reload()
    return {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}


@pytest.mark.parametrize("env_id", [MULTI, "DMIMO-Mobile-v0", CELL_FREE, CITY])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_wrapper_that_does_nothing_changes_nothing(env_id):
    options = TOWN if env_id in (CELL_FREE, CITY) else {}
    bare = weights(gym.make(env_id, **options))
    np.testing.assert_array_equal(weights(gym.Wrapper(gym.make(env_id, **options))), bare)
    for size in (3, 40):
        np.testing.assert_array_equal(weights(gym.vector.VectorWrapper(gym.make_vec(env_id, size, **options))), bare)


def test_a_wrapper_that_hides_the_network_gets_a_plain_policy_and_a_warning():
    env = gym.wrappers.TransformObservation(cell_free(**TOWN), lambda seen: seen - 1, None)
    with pytest.warns(UserWarning, match="without the graph policy"):
        assert type(train(env, steps=1, **SMALL).policy).__name__ == "ActorCriticPolicy"


def test_a_wrapper_may_end_episodes_and_change_the_reward():
    class Short(gym.Wrapper):
        def step(self, action):
            seen, reward, _, _, info = self.env.step(action)
            return seen, 2 * reward, info["usage"] > 3.5, info["usage"] < 0.5, info

    assert np.isfinite(own := weights(Short(single()))).all()
    assert not np.array_equal(own, weights(single()))


def test_the_model_takes_raw_observations_and_acts_as_the_network_that_learns():
    trainer, observations = Trainer(multi(), TrainingPlan(steps=1)), observations_of(MULTI, 50)
    trainer.run()
    learner = trainer._learner
    expected = learner.network.predict(learner.reader(None)(observations)[0].numpy(), deterministic=True)[0]
    np.testing.assert_allclose(trainer.model.predict(observations, deterministic=True)[0], expected, atol=1e-4)


def test_the_quick_gaussian_is_stable_baselines3s():
    learner = Trainer(multi(), TrainingPlan(steps=1))._learner
    inputs, choices = learner.reader(None)(observations_of(MULTI, 50)), torch.linspace(-1, 1, 500).reshape(50, 10)
    values, log_probs, entropy = learner.network.evaluate_actions(inputs[0], choices)
    torch.testing.assert_close(learner.judge(inputs, choices), (log_probs[:, None], entropy.mean(), values[:, 0]))


CHANGES = {
    "learning_rate": lambda left: 1e-3,
    "n_epochs": 3,
    "gamma": 0.5,
    "gae_lambda": 0.3,
    "clip_range": 1e-3,
    "clip_range_vf": 1e-3,
    "normalize_advantage": False,
    "ent_coef": 0.5,
    "vf_coef": 3.0,
    "max_grad_norm": 1e-3,
    "target_kl": 1e-9,
    "batch_size": 32,
    "service_bonus": 0,
    "policy_kwargs": {"optimizer_class": torch.optim.SGD},
}


@pytest.mark.parametrize("make", [single, lambda: cell_free(**TOWN)])
def test_every_setting_takes_effect(make):
    usual = weights(make(), 900)
    assert [
        name for name, value in CHANGES.items() if np.array_equal(weights(make(), 900, **{name: value}), usual)
    ] == []


def test_the_model_shows_its_settings():
    layers = {"net_arch": [], "activation_fn": torch.nn.Tanh}
    model = train(single(), steps=1, learning_rate=1e-3, use_sde=True, policy_kwargs=layers, device="cpu", **SMALL)
    assert type(model) is PPO
    assert model.learning_rate == 1e-3
    assert model.lr_schedule(0.5) == 5e-4
    assert model.n_steps == 8
    assert model.use_sde
    assert model.policy.net_arch == []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"learning_rte": 1e-3}, "Unknown setting 'learning_rte'. Did you mean 'learning_rate'"),
        ({"gamma": 2}, "gamma.*2"),
        ({"device": "cuda"}, "device.*make_sb3_env"),
        ({"policy": "GraphPolicy"}, "GraphPolicy does not apply"),
        ({"policy_kwargs": {"net_ach": [8]}}, "net_ach"),
        ({"callback": CurveCallback}, "callback must be"),
    ],
)
def test_a_bad_setting_is_refused_before_training(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        train(single(), **settings)


class Stop(BaseCallback):
    def _on_step(self):
        self.last_info = self.locals["infos"][3]
        return self.num_timesteps < 300


def test_callbacks_see_the_infos_and_a_model_that_works_and_can_stop_the_run(tmp_path):
    env, stop = single(max_episode_steps=20), Stop()
    scoring = EvalCallback(Monitor(env), n_eval_episodes=1, eval_freq=18, verbose=0)
    model = train(env, steps=10_000, callback=[stop, CheckpointCallback(18, tmp_path), scoring], **SMALL)
    assert model.num_timesteps == 256
    assert stop.last_info["usage"] > 0
    assert np.isfinite(scoring.last_mean_reward)
    saved, observations = PPO.load(next(tmp_path.glob("*.zip"))), observations_of(SINGLE, 9)
    np.testing.assert_array_equal(*(each.predict(observations, deterministic=True)[0] for each in (saved, model)))


def test_a_callback_may_evaluate_the_model():
    class Score(Stop):
        def _on_rollout_end(self):
            self.report = evaluate(self.model, cell_free(**TOWN), 500)

    scored = weights(cell_free(**TOWN), 256, callback=(score := Score()))
    np.testing.assert_array_equal(scored, weights(cell_free(**TOWN), 256))
    assert score.report.power_w > 0


@pytest.mark.slow
def test_it_trains_in_the_city_and_on_stages_of_ones_own():
    env = city(**TOWN, stay_s=0.3, precoder=lambda net: stages.zf(net))
    assert np.isfinite(evaluate(train(env, steps=700, **SMALL), env, 500).power_w)


@pytest.mark.parametrize(("env_id", "cost", "penalty"), [(SINGLE, "usage", 2.5), (CITY, "power_w", 10)])
def test_tensorboard_gets_the_users_units_from_train_and_from_a_loop_of_ones_own(env_id, cost, penalty, tmp_path):
    train(gym.make(env_id), steps=256, tensorboard_log=tmp_path / "ours", **SMALL)
    own = {"tensorboard_log": str(tmp_path / "ppo"), "n_steps": 8, "batch_size": 16, "n_epochs": 1}
    PPO("MlpPolicy", make_sb3_env(env_id, 4), **own).learn(64, callback=CurveCallback())
    env = gym.make(env_id, max_episode_steps=5)
    SAC("MlpPolicy", env, buffer_size=50, tensorboard_log=str(tmp_path / "sac")).learn(45, callback=CurveCallback())
    for name in ("ours", "ppo", "sac"):
        logged = scalars(tmp_path / name)
        assert len(logged["rollout/violation_rate"]) == len(logged["rollout/penalty"]) == 2
        assert 0.5 < logged[f"rollout/{cost}"][0].value < 25 * 28
    assert logged["rollout/penalty"][0].value == penalty


@pytest.mark.slow
def test_stations_that_share_a_policy_get_into_a_comparison(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(example := str(ROOT / "docs" / "examples" / "shared_policy.py"))["learn"](2000, **TOWN)
    (row,) = compare("cell-free", policies=[f"{example}:make"], frames=2000, deterministic=False, workers=1, **TOWN)
    assert row["status"] == "ok"
    assert row["actions"] == "sampled"
    assert row["power_w"] > 0
