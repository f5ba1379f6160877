"""Networks that steer a rule, and the evolution strategy that trains them."""

import functools
import json
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import safetensors.numpy
from safetensors import safe_open

from dmimo_agents import pretrained, train
from dmimo_agents.evolution import Evolution
from dmimo_agents.files import FOLDER, load_agent
from dmimo_agents.policies.steered_rule import RULE, SteeredAgent, steered_actions
from dmimo_agents.recipe import TrainingPlan
from dmimo_baselines import QueueAware
from dmimo_baselines.cell_free.look_ahead.constants import Constants, fitted, variant_of
from dmimo_baselines.cell_free.look_ahead.policy import Night, Rule
from dmimo_baselines.cell_free.tuning import most_quiet_activity
from dmimo_gym import Toolkit, evaluate, record
from dmimo_gym.core.task import make_task
from helpers import CELL_FREE, CITY, DATA, MULTI, cell_free, city, multi, single, visited

STEERED = {"policy": "SteeredRule"}
TOWN = {"stations": 5, "users": 3, "area_m": 220, "stay_s": 0.2}
BRIEF = STEERED | {"n_envs": 16, "n_steps": 20}
FLAGS = "--policy SteeredRule --n-envs 16 --n-steps 20 --no-compare --frames 500 --workers 1"


def rule_of(env_id):
    return {name: each for name, each in pretrained(env_id)._weights.items() if name.startswith(RULE)}


@pytest.mark.parametrize("env_id", [CELL_FREE, CITY])
def test_untrained_networks_act_as_look_ahead_does(env_id):
    envs = gym.make_vec(env_id, 8)
    constants = fitted(variant_of(envs.scenario))._replace(active_set_margin=0.9)
    rule = Rule(envs, constants, Night(most_quiet_activity(make_task(env_id)), constants.at_night()))
    ours, theirs = (record(each, envs, 120) for each in (Evolution(envs, TrainingPlan(settings=BRIEF)).model, rule))
    np.testing.assert_array_equal(ours["action"], theirs["action"])


@pytest.mark.parametrize(("hour", "rests"), [(3.5, True), (6, True), (2.5, False), (22, False)])
@pytest.mark.filterwarnings("ignore:The shipped agent")
def test_the_citys_agent_leaves_the_quiet_hours_to_its_rule(hour, rests):
    envs = gym.make_vec(CITY, 30, hour=hour)
    rule = Rule(envs, Constants(*rule_of(CITY)[f"{RULE}constants"][1].tolist()))
    observations = visited(envs, rule)
    assert np.array_equal(pretrained(envs).predict(observations)[0], rule.predict(observations)[0]) == rests


@pytest.mark.slow
def test_an_untrained_network_acts_as_queue_aware_does():
    envs = gym.make_vec(MULTI, 8)
    ours, theirs = (
        record(each, envs, 200) for each in (Evolution(envs, TrainingPlan(settings=BRIEF)).model, QueueAware(envs))
    )
    np.testing.assert_allclose(ours["action"], theirs["action"], atol=1e-6)


@pytest.mark.slow
def test_it_learns_to_undo_a_bad_constant():
    """With a third of its prices, the rule sends only what is about to be late, on whatever channel there is."""
    rule, env = rule_of(MULTI), multi()
    rule[f"{RULE}price"] = rule[f"{RULE}price"] / 3
    settings = STEERED | {"n_envs": 128, "n_steps": 20, "learning_rate": 0.5, "noise": 0.5, "constants_only": True}
    trainer = Evolution(env, TrainingPlan(steps=150_000, settings=settings, weights=rule))
    before = evaluate(trainer.model, env, 20_000).usage
    trainer.run()
    assert evaluate(trainer.model, env, 20_000).usage < min(before - 0.02, 0.84)  # Measured: 0.827.
    assert not trainer.model._weights["users.first"][:-4].any()


@functools.cache
def town_agent(seed):
    return train(city(**TOWN), seed, steps=2000, check=False, **BRIEF)


def test_training_follows_the_seed():
    agents = town_agent(1), town_agent.__wrapped__(1), town_agent(2)
    first, again, other = (agent._weights["users.second"] for agent in agents)
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_saved_agent_opens_and_acts_alike(tmp_path):
    agent, envs = town_agent(1), gym.make_vec(CITY, 20, **TOWN)
    agent.save(path := tmp_path / "mine.safetensors")
    observations = visited(envs, agent)
    np.testing.assert_array_equal(pretrained(envs, path).predict(observations)[0], agent.predict(observations)[0])
    with pytest.warns(UserWarning, match="trained on another stations"):
        assert pretrained(city(**TOWN | {"stations": 7}), path).action_space.shape == (10,)
    with pytest.raises(ValueError, match=f"is an agent for {CITY}, and does not fit the spaces of {MULTI}"):
        pretrained(MULTI, path)
    with pytest.raises(ValueError, match="made for another observation space"):
        evaluate(agent, city())


def test_outputs_that_did_not_apply_in_training_stay_zero():
    agent = train(cell_free(stations=5, users=3, area_m=250), steps=2000, check=False, **BRIEF)
    applies = agent._steerer.kinds["users"].gains != 0
    assert (agent._weights["users.second"].any(axis=0) == applies).all()
    assert not agent._weights["patient_users.first"].any()


def test_each_row_can_have_a_network_of_its_own():
    agents, envs = [town_agent(1), town_agent(2)], gym.make_vec(CITY, 60, **TOWN)
    observations, own = visited(envs, agents[0]), np.arange(60) % 2
    weights = {name: np.stack([agents[each]._weights[name] for each in own]) for name in agents[0]._weights}
    each = np.array([agent.predict(observations)[0] for agent in agents])
    np.testing.assert_allclose(
        steered_actions(agents[0]._steerer, weights, observations), each[own, range(60)], atol=1e-5
    )
    assert not np.allclose(*each, atol=1e-3)


def test_the_citys_agent_decides_from_one_observation_whatever_the_stations_order():
    envs, stations = gym.make_vec(CITY, 40), np.random.default_rng(0).permutation(25)
    observations = visited(envs, agent := pretrained(CITY))
    by_station = ("log_snr", "mode", "waking", "station_position")
    fields = Toolkit(envs).fields(observations).items()
    reordered = np.hstack(
        [(each[:, stations] if name in by_station else each).reshape(40, -1) for name, each in fields]
    )
    actions = agent.predict(observations)[0]
    np.testing.assert_allclose(agent.predict(reordered)[0], actions[:, [*stations, *range(25, 43)]], atol=1e-4)
    np.testing.assert_allclose(pretrained(CITY).predict(observations[7])[0], actions[7], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"stations": 64, "users": 46, "area_m": 800}, r"only with 16 to 36 stations\. "),
        ({"users": 24, "area_m": 600}, r"only with 0.48 to 0.75 slots a station; 98 to 102 m between stations\. "),
        ({"stay_s": 1}, "the default stay_s"),
        ({"link": lambda net: net.sinr.mean(axis=-1)}, "the default link"),
    ],
)
def test_the_citys_agent_names_what_is_outside_its_range(options, cause):
    with warnings.catch_warnings(action="error"):
        assert pretrained(city(delay_weight=1)).action_space.shape == (43,)
        assert pretrained(city(stations=16, users=12, area_m=400)).action_space.shape == (28,)
    with pytest.warns(UserWarning, match=cause):
        agent = pretrained(env := city(**options))
    assert agent.predict(env.reset(seed=0)[0])[0] in env.action_space


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (single, STEERED, "With one user"),
        (multi, STEERED | {"gamma": 0.5}, "gamma does not apply to policy='SteeredRule'"),
        (multi, {"noise": 1.0}, "noise does not apply to policy='MlpPolicy'"),
        (lambda: gym.wrappers.ClipReward(multi(), -1, 1), STEERED, "cannot keep ClipReward"),
        (lambda: cell_free(control="power"), STEERED, "has no 'mode'"),
        (cell_free, STEERED | {"callback": print}, "takes no callback"),
        (cell_free, STEERED | {"start_from": DATA / "v2" / "agent.safetensors"}, "Only a SteeredRule goes on from"),
    ],
)
def test_what_cannot_be_steered_is_refused(make, settings, message):
    with pytest.raises(ValueError, match=message):
        train(make(), **settings)


def test_a_run_is_stopped_resumed_exported_and_gone_on_from(dmimo, monkeypatch):
    network, updated = "city --stations 5 --users 3 --area-m 220 --stay-s 0.2", Evolution._updated

    def interrupted(self, update, generator):
        if update == 2:
            raise KeyboardInterrupt
        return updated(self, update, generator)

    with monkeypatch.context() as patch:
        patch.setattr(Evolution, "_updated", interrupted)
        assert "dmimo train --resume run" in dmimo(f"train {network} {FLAGS} --steps 5000 --out run").err
    stopped = Path("run/curve.csv").read_text()
    assert dmimo("train --resume run --no-compare --frames 500 --workers 1").status == 0
    run, curve = json.loads(Path("run/run.json").read_text()), Path("run/curve.csv").read_text()
    assert run["format_version"] == 2
    assert not run["interrupted"]
    assert curve.startswith(stopped)
    assert stopped.count("\n") == 3
    assert curve.count("\n") == 7
    assert dmimo("export run agent.safetensors").status == 0
    still = "--constants-only --steps 1 --learning-rate 0"
    assert dmimo(f"train {network} {FLAGS} {still} --start-from run --out more").status == 0
    exported, later = (load_agent(Path(each))._weights for each in ("agent.safetensors", "more/agent.safetensors"))
    assert all(np.array_equal(exported[name], later[name]) for name in exported)


@pytest.mark.parametrize("family", ["city", "bursty"])
def test_a_file_of_format_version_4_acts_as_when_it_was_written(family):
    stored = np.load(DATA / "v4" / f"{family}.npz")
    actions = load_agent(DATA / "v4" / f"{family}.safetensors").predict(stored["observations"])[0]
    np.testing.assert_allclose(actions, stored["actions"], atol=1e-3)


def test_a_run_folder_of_format_version_2_opens(dmimo):
    status, out, _ = dmimo(f"compare --agent {DATA / 'v2' / 'run'} --policy AlwaysOn --frames 500 --workers 1 --json")
    assert status == 0
    assert [row["status"] for row in json.loads(out)["policies"]] == ["ok", "ok"]


def test_a_newer_file_is_refused_with_the_version_that_it_needs(tmp_path):
    with safe_open(sample := DATA / "v4" / "city.safetensors", "numpy") as file:
        metadata = file.metadata() | {"format_version": "5"}
    safetensors.numpy.save_file(safetensors.numpy.load_file(sample), path := tmp_path / "new.safetensors", metadata)
    with pytest.raises(ValueError, match="format version 5, and this release reads up to 4"):
        pretrained(CITY, path)


def test_weights_of_other_shapes_are_refused():
    weights = pretrained(CITY)._weights
    with pytest.raises(ValueError, match="layers are not those"):
        SteeredAgent(make_task(CITY), weights | {"users.second": weights["users.second"][1:]}, {})


def test_every_shipped_file_is_small():
    assert max(path.stat().st_size for path in FOLDER.iterdir()) < 300_000
