"""The learner that uses no rule."""

import ast
import dataclasses
import itertools
import pickle
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

import dmimo_gym
from dmimo_agents.learners import graph_ppo
from dmimo_agents.learners.graph_ppo import Choice, Policy, Settings, Soap, coverage_gaps, learn
from dmimo_baselines import NearestStation
from dmimo_gym import evaluate, wrappers
from helpers import CELL_FREE, CITY, MULTI

BRIEF = Settings(copies=8, steps=8, width=8)
SMALL = {"stations": 5, "users": 3, "area_m": 250}


def briefly(env_id=CELL_FREE, seed=0, **options):
    return learn(partial(gym.make_vec, env_id, **(SMALL | options)), 128, seed, BRIEF)


def weights_of(policy):
    return torch.cat([each.flatten() for each in policy.network.parameters()])


def visited(envs, frames=30):
    """Observations with stations in every state."""
    observations = envs.reset(seed=0)[0]
    envs.action_space.seed(0)
    for _ in range(frames):
        observations = envs.step(envs.action_space.sample())[0]
    return observations


def test_it_imports_only_public_names_and_no_rule():
    nodes = list(ast.walk(ast.parse(Path(graph_ppo.__file__).read_text())))
    ours = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("dmimo")]
    assert {node.module for node in ours} == {"dmimo_gym"}
    assert {name.name for node in ours for name in node.names} <= set(dmimo_gym.__all__)
    assert not [name for node in nodes if isinstance(node, ast.Import) for name in node.names if "dmimo" in name.name]
    assert not [node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1]]


@pytest.mark.parametrize("env_id", [CELL_FREE, CITY])
def test_the_seed_decides_the_policy(env_id):
    first, again, other = (weights_of(briefly(env_id, seed)) for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize("env_id", [CELL_FREE, CITY])
def test_a_pickled_network_runs_at_another_size_on_one_observation_or_many(env_id):
    env = gym.make(env_id, stations=9, users=6)
    policy = pickle.loads(pickle.dumps(Policy(briefly(env_id).network, env)))
    assert policy(env.reset(seed=0)[0]) in env.action_space
    assert evaluate(policy, env, frames=500, seed=1) == evaluate(policy, env, frames=500, seed=1)


def test_a_choice_is_judged_as_it_was_made_and_only_heads_with_an_effect_count():
    policy, envs = briefly(CITY), gym.make_vec(CITY, 64, **SMALL)
    graph = policy.graph(visited(envs))
    made = policy.network(graph)
    assert torch.equal(policy.network(graph, made.choice).log_probs, made.log_probs)
    is_deep, is_waking = graph.stations[..., graph_ppo.DEEP] > 0, graph.stations[..., graph_ppo.WAKING] > 0
    assert is_deep.any()
    assert not made.log_probs[:, 1:6][is_deep | is_waking].any()
    assert not made.log_probs[:, 6:-1][graph.users[..., graph_ppo.HAS_DATA] == 0].any()
    assert made.log_probs[:, 6:-1].any()
    assert not made.log_probs[:, -1][~made.log_probs[:, 6:-1].any(1)].any()


def test_only_the_pointer_moves_a_station_into_or_out_of_deep_sleep():
    policy, envs = briefly(), gym.make_vec(CELL_FREE, 64, **SMALL)
    graph = policy.graph(visited(envs))
    is_deep = graph.stations[..., graph_ppo.DEEP].numpy() > 0
    for pointer, mode in itertools.product(range(6), range(3)):
        choice = Choice(torch.full([64, 1], pointer), torch.full([64, 5], mode), *torch.zeros(2, 64, 0))
        changes = (policy.action(graph, choice) == 0) != is_deep
        np.testing.assert_array_equal(changes, np.tile(np.arange(5) == pointer, (64, 1)))


def test_the_user_with_the_highest_share_gets_the_level():
    policy, envs = briefly(CITY), gym.make_vec(CITY, 64, **SMALL)
    graph = policy.graph(visited(envs))
    graph.users[..., graph_ppo.HAS_DATA] = torch.tensor([1.0, 1.0, 0.0])
    for shares, expected in (([2, 1, 2], [0.35, 0.105, 0]), ([1, 0, 2], [0.35, 0, 0]), ([0, 0, 2], [0, 0, 0])):
        choice = Choice(
            torch.full([64, 1], 5), torch.full([64, 5], 2), torch.tensor([shares] * 64), torch.full([64, 1], 2)
        )
        powers = policy.action(graph, choice)[:, 5:]
        np.testing.assert_allclose(powers, policy.kit.action(mode=[3] * 5, power=expected)[None, 5:].repeat(64, 0))


def test_the_only_awake_station_near_a_corner_matters_more_to_coverage_than_one_of_two():
    positions = np.array([[[0.2, 0.2], [0.2, 0.21], [0.8, 0.8]]] * 2)
    (gap, worth), (larger_gap, _) = coverage_gaps(positions, np.array([[1, 1, 1], [1, 1, 0]], bool)).swapaxes(1, 2)
    assert worth[2] > 2 * worth[0]
    assert larger_gap[0] - gap[0] == pytest.approx(worth[2] / 2)


def test_soap_solves_a_badly_conditioned_problem_sooner_than_adam():
    def remaining_loss(precondition):
        torch.manual_seed(0)
        inputs = torch.randn(64, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8)).Q
        targets, weight = inputs @ torch.randn(8, 4), torch.zeros(8, 4, requires_grad=True)
        optimiser = Soap([weight], precondition)
        for step in range(200):
            weight.grad, loss = None, (inputs @ weight - targets).square().mean()
            loss.backward()
            optimiser.step(0.1 * (1 - step / 200))
        return loss.item()

    assert remaining_loss(True) < 0.1 * remaining_loss(False)


@pytest.mark.parametrize(
    ("env_id", "options", "words"),
    [
        (MULTI, {}, "learns DMIMO-CellFree-v0 and DMIMO-City-v0"),
        (CELL_FREE, {"vectorization_mode": "sync"}, "default vectorization_mode, and not SyncVectorEnv"),
        (CELL_FREE, {"control": "mode,cluster"}, "has control=.*cluster"),
        (CELL_FREE, {"control": "power"}, "has control=.*power"),
        (CELL_FREE, {"traffic": "full-buffer"}, "has full buffers"),
        (CELL_FREE, {"own_action": 2, "reward": lambda net: net.action[:, 0]}, "has own_action=2"),
    ],
)
def test_an_environment_that_does_not_fit_is_refused(env_id, options, words):
    with pytest.raises(ValueError, match=words):
        learn(partial(gym.make_vec, env_id, **options), 10**9, 0)


def test_a_wrapper_that_would_misread_its_actions_is_refused():
    with pytest.raises(ValueError, match="a wrapper that changes its actions"):
        learn(lambda *n, **options: wrappers.vector.BoxAction(gym.make_vec(CELL_FREE, *n, **options)), 4096, 0)
    with pytest.raises(ValueError, match="a wrapper that changes its actions"):
        Policy(briefly().network, wrappers.BoxAction(gym.make(CELL_FREE)))
    with pytest.raises(ValueError, match="another action space"):
        evaluate(briefly(), wrappers.BoxAction(gym.make(CELL_FREE, **SMALL)), frames=200)


def test_a_network_without_powers_is_refused_in_the_city():
    with pytest.raises(ValueError, match="learned modes alone"):
        Policy(briefly().network, gym.make(CITY))


def test_a_budget_under_one_update_is_refused():
    with pytest.raises(ValueError, match="at least 4096 frames"):
        learn(partial(gym.make_vec, CELL_FREE), 4000, 0)


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_loss_that_is_not_finite_stops_the_run():
    with pytest.raises(FloatingPointError, match="not finite after 64 frames"):
        briefly(reward=lambda net: np.full(len(net.delivered_kbps), 1e100))


@pytest.mark.slow
def test_it_soon_needs_fewer_watts_than_the_nearest_stations():
    options = {"stations": 8, "users": 4, "area_m": 350, "violation_prob": 0.01}
    env = gym.make(CELL_FREE, **options)
    policy = learn(partial(gym.make_vec, CELL_FREE, **options), 400_000, 0)
    learned, nearest = (evaluate(each, env, frames=200_000) for each in (policy, NearestStation(env)))
    assert learned.verdict == "meets"
    assert learned.power_w < 0.8 * nearest.power_w


def test_the_penalty_is_held_down_only_in_the_first_half(monkeypatch):
    seen = []

    def roll_out(policy, copies, *rest, original=graph_ppo.roll_out):
        seen.append(copies.envs.weights.item())
        batches = original(policy, copies, *rest)
        copies.envs.weights = 3000.0
        return batches

    monkeypatch.setattr(graph_ppo, "roll_out", roll_out)
    learn(partial(gym.make_vec, CELL_FREE, **SMALL), 4 * 64, 0, BRIEF)
    assert seen[1:] == pytest.approx([4, 4 * 2 ** (5.25 / 2), 3000])


def test_the_gradient_does_not_grow_with_the_square_of_a_sudden_penalty():
    """Else the policy gets worse, the penalty rises further, and a run that had learned collapses."""

    def gradient_norm(weight, **changes):
        settings = dataclasses.replace(BRIEF, copies=32, **changes)
        make_envs = partial(gym.make_vec, CELL_FREE, **SMALL)
        torch.manual_seed(0)
        policy = Policy(graph_ppo.Network(settings, sets_powers=False), make_envs(1))
        copies = graph_ppo.Copies(make_envs, make_envs(1), settings, seed=0)
        copies.envs.weights = weight
        for batch in graph_ppo.roll_out(policy, copies, early=0, risk_lambda=0.8):
            graph_ppo.loss_of(policy.network, batch, left=0).backward()
        return torch.cat([each.grad.flatten() for each in policy.network.parameters()]).norm()

    assert gradient_norm(4000) < 2 * gradient_norm(400)
    assert gradient_norm(4000, noise_limit=np.inf) > 50 * gradient_norm(400, noise_limit=np.inf)
