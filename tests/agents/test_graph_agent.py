"""The agent for every cell-free network."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from dmimo_agents import GraphPolicy, make_sb3_env, pretrained, train
from dmimo_agents.files import load_agent
from dmimo_agents.policies.training_range import outside_the_range
from dmimo_baselines.cell_free.look_ahead.constants import fitted, variant_of
from dmimo_baselines.cell_free.look_ahead.policy import Rule
from dmimo_gym import Toolkit, evaluate, record
from dmimo_gym.core.task import make_task
from helpers import CELL_FREE, CITY, DATA, MULTI, cell_free, visited


def test_reordering_stations_and_users_reorders_the_actions_and_nothing_else():
    envs, generator = gym.make_vec(CELL_FREE, 200), np.random.default_rng(0)
    agent, stations, users = pretrained(envs), generator.permutation(16), generator.permutation(8)
    observations = visited(envs, agent)
    orders = {"log_snr": np.s_[:, stations[:, None], users], "mode": np.s_[:, stations], "waking": np.s_[:, stations]}
    fields = Toolkit(envs).fields(observations).items()
    reordered = np.hstack([values[orders.get(name, np.s_[:, users])].reshape(200, -1) for name, values in fields])
    actions = agent.predict(observations)[0]
    assert set(actions.ravel()) == {0, 1, 2, 3}
    np.testing.assert_array_equal(agent.predict(reordered)[0], actions[:, stations])


def test_a_run_exports_as_it_acts_and_another_goes_on_from_it(dmimo):
    flags = "--steps 1 --start-from shipped --no-compare --frames 500 --workers 1 --out first"
    assert dmimo(f"train cell-free --stations 9 --users 4 {flags}").status == 0
    assert dmimo("export first agent.safetensors").status == 0
    envs, model = gym.make_vec(CELL_FREE, 200, stations=9, users=4), PPO.load("first/model.zip")
    observations, agent = visited(envs, model), load_agent(Path("agent.safetensors"))
    np.testing.assert_array_equal(agent.predict(observations)[0], model.predict(observations, deterministic=True)[0])
    later = train(cell_free(stations=10, users=5), steps=1, start_from="first", check=False)
    change = max((a - b).abs().max() for a, b in zip(later.policy.parameters(), model.policy.parameters(), strict=True))
    assert 0 < change < 0.05


def test_the_policy_trains_under_plain_ppo_and_its_weights_fit_any_size():
    envs = make_sb3_env(CELL_FREE, 4, stations=5, users=3)
    model = PPO(GraphPolicy, envs, n_steps=16, policy_kwargs={"scenario": envs.get_attr("scenario")[0]}, seed=0)
    before = torch.nn.utils.parameters_to_vector(model.policy.parameters()).clone()
    assert not torch.equal(before, torch.nn.utils.parameters_to_vector(model.learn(64).policy.parameters()))
    other = PPO(GraphPolicy, cell_free())
    other.policy.load_state_dict(model.policy.state_dict())
    assert other.predict(cell_free().reset(seed=0)[0])[0].shape == (16,)


def test_the_shipped_agent_warns_only_outside_its_range():
    with warnings.catch_warnings(action="error"):
        assert pretrained(cell_free(stations=20, users=5)).action_space.shape == (20,)
    for options, cause in (
        ({"stations": 64}, "stations from 9 to 36"),
        ({"delay_ms": 80}, "delay_ms"),
        ({"stations": 9, "area_m": 600}, "stand closer together"),
    ):
        with pytest.warns(UserWarning, match=cause):
            agent = pretrained(env := cell_free(**options))
        assert agent.predict(env.reset(seed=0)[0])[0] in env.action_space


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [CELL_FREE, CITY, MULTI])
def test_a_shipped_agent_needs_no_torch(env_id):
    script = (
        "import sys; sys.modules['torch'] = None; import gymnasium as gym, dmimo_agents; "
        f"env = gym.make({env_id!r}); env.step(dmimo_agents.pretrained(env).predict(env.reset()[0])[0])"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_file_of_format_version_2_acts_as_when_it_was_written():
    stored = json.loads((DATA / "v2" / "actions.json").read_text())
    actions = load_agent(DATA / "v2" / "agent.safetensors").predict(np.array(stored["observations"], np.float32))[0]
    assert actions.tolist() == stored["actions"]


@pytest.mark.slow
def test_the_shipped_agent_meets_the_target_with_little_power():
    report = evaluate(pretrained(CELL_FREE), cell_free())
    assert report.verdict == "meets"
    assert report.power_ci[1] < 36.6  # Measured: 36.47. LookAhead needs 36.69.


@pytest.mark.slow
def test_the_shipped_agent_meets_the_target_in_a_dense_and_heavily_loaded_network():
    env = cell_free(stations=20, users=16, load_kbps=24_000, area_m=400)
    assert evaluate(pretrained(env), env, 400_000).verdict == "meets"


def test_the_range_looks_at_where_given_sites_stand():
    def doubts(side_m):
        grid = np.linspace(0, side_m, 4)
        return outside_the_range(make_task(CELL_FREE, stations=[(x, y) for x in grid for y in grid]))

    assert doubts(375) == []
    assert "stations that are spread over the square" in " ".join(doubts(150))
    assert outside_the_range(make_task(CELL_FREE, speed_kmh=3)) == ["the default speed_kmh"]


@pytest.mark.parametrize("env_id", [CELL_FREE, CITY])
def test_an_untrained_network_acts_as_look_ahead_does(env_id):
    envs = gym.make_vec(env_id, 16)
    scenario = envs.scenario
    policy = GraphPolicy(envs.single_observation_space, envs.single_action_space, lambda _: 0, scenario, "LookAhead")
    rule = Rule(envs, fitted(variant_of(scenario))._replace(active_set_margin=0.9))
    ours, theirs = (record(each, envs, 150) for each in (policy, rule))
    np.testing.assert_allclose(ours["power_w"], theirs["power_w"], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("control", ["power", "cluster", "mode,cluster", "mode,power,cluster"])
def test_it_learns_every_part_of_the_action_and_exports_as_it_acts(control, dmimo):
    network = f"cell-free --stations 7 --users 3 --control {control}"
    assert (
        dmimo(f"train {network} --steps 1500 --n-envs 16 --no-compare --frames 500 --workers 1 --out run").status == 0
    )
    assert dmimo("export run agent.safetensors").status == 0
    envs, model = gym.make_vec(CELL_FREE, 50, stations=7, users=3, control=control), PPO.load("run/model.zip")
    observations, agent = visited(envs, model), load_agent(Path("agent.safetensors"))
    np.testing.assert_array_equal(agent.predict(observations)[0], model.predict(observations, deterministic=True)[0])
    torch.manual_seed(0)
    with torch.no_grad():
        actions, _, log_probs = model.policy(seen := torch.from_numpy(observations))
    again = model.policy.evaluate_actions(seen, actions)[1]
    assert torch.allclose(again, log_probs)
    assert log_probs.min() > -50
    again.sum().backward()
    for part, head in (("mode", "logits"), ("power", "logits_of_power"), ("cluster", "logits_of_links")):
        gradient = model.policy.network[head].weight.grad
        assert (gradient is not None and bool(gradient.any())) == (part in control)


def test_a_file_of_format_version_3_acts_as_when_it_was_written():
    stored = json.loads((DATA / "v3" / "actions.json").read_text())
    actions = load_agent(DATA / "v3" / "agent.safetensors").predict(np.array(stored["observations"], np.float32))[0]
    np.testing.assert_allclose(actions, stored["actions"], atol=1e-5)


def test_a_network_on_no_rule_asks_none_and_exports_as_it_acts(dmimo, monkeypatch):
    for adviser in ("_LookAhead", "_QueueAware"):
        monkeypatch.setattr(f"dmimo_agents.policies.graph_features.{adviser}", None)
    flags = "--rule none --steps 1500 --n-envs 16 --no-compare --frames 500 --workers 1 --out run"
    assert dmimo(f"train cell-free --stations 7 --users 3 --control mode,power {flags}").status == 0
    assert dmimo("export run agent.safetensors").status == 0
    envs, model = gym.make_vec(CELL_FREE, 50, stations=7, users=3, control="mode,power"), PPO.load("run/model.zip")
    observations, agent = visited(envs, model), load_agent(Path("agent.safetensors"))
    np.testing.assert_array_equal(agent.predict(observations)[0], model.predict(observations, deterministic=True)[0])
    assert agent.builds_on is None
    assert model.policy.builds_on is None
