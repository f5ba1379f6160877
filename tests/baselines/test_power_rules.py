"""The power rules, and what the other policies do on a changed problem."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

import dmimo_agents
from dmimo_baselines import (
    AlwaysOn,
    EqualPower,
    FractionalPower,
    LookAhead,
    MaxMinFairness,
    MaxSumRate,
    QueueAware,
    SwitchOff,
)
from dmimo_gym import evaluate, record, stages
from helpers import CELL_FREE, CITY

FULL = {"stations": 6, "users": 4, "traffic": "full-buffer"}


def rates(rule, env):
    """Each user's mean in each layout."""
    return evaluate(rule(env), env, 24 * 200, seed=5, layouts=24).by_layout["rate_kbps"]


@pytest.mark.parametrize(("rule", "stage"), [(EqualPower, "equal"), (FractionalPower, "fractional")])
@pytest.mark.parametrize("power_control", ["equal", "fractional"])
def test_with_the_users_powers_a_rule_is_the_stage_of_its_name(rule, stage, power_control):
    options = FULL | {"traffic": "poisson"}
    ours = gym.make(CELL_FREE, **options, control="power", power_control=power_control)
    theirs = gym.make(CELL_FREE, **options, power_control=stage)
    expected = record(AlwaysOn(theirs), theirs, 30)["rate_kbps"]
    np.testing.assert_allclose(record(rule(ours), ours, 30)["rate_kbps"], expected, rtol=1e-4)


@pytest.mark.parametrize("clusters", ["all", 2, "per-pilot"])
@pytest.mark.parametrize(("rule", "exponent"), [(EqualPower, 0), (FractionalPower, 0.5)])
def test_with_link_powers_a_station_splits_its_whole_limit_by_the_gains(rule, exponent, clusters):
    def check(net):
        link_mw = np.add.reduceat(np.abs(net.beams * net.beam_length[:, None]) ** 2, np.arange(0, 24, 4), axis=1)
        weights = net.gain**exponent * net.cluster
        expected = 200 * weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return np.abs(link_mw.swapaxes(1, 2) - expected).max(axis=(1, 2))

    env = gym.make(CELL_FREE, **FULL, control="link_power", clusters=clusters, pilots=2, metrics={"error": check})
    assert record(rule(env), env, 3)["error"].max() < 1e-3


@pytest.mark.parametrize(
    "options", [{"control": "power"}, {"control": "link_power"}, {"control": "link_power", "precoder": "mr"}]
)
def test_the_searches_win_at_what_they_search_for(options):
    env = gym.make(CELL_FREE, **FULL, **options)
    simple, fair = [rates(each, env) for each in (EqualPower, FractionalPower)], rates(MaxMinFairness, env)
    assert fair.min(axis=1).mean() > 1.02 * max(each.min(axis=1).mean() for each in simple)
    if options["control"] == "power":
        assert np.median(fair.min(axis=1) / fair.max(axis=1)) > 0.85
    else:
        assert rates(MaxSumRate, env).sum() > 1.02 * max(each.sum() for each in (*simple, fair))


def test_max_min_fairness_acts_the_same_alone_and_in_a_batch_and_follows_a_crowd():
    options = {"control": "link_power", "stay_s": 0.2, "power_model": lambda net: stages.tr38864(net)}
    env = gym.make(CITY, **FULL, **options, link="shannon", activity=0.5)
    frames = record(rule := MaxMinFairness(env), env, 60)
    assert np.array_equal(frames["rate_kbps"] > 0, frames["present"])
    np.testing.assert_allclose(rule.predict(frames["observation"])[0], frames["action"], atol=1e-4)


def test_a_tuned_rule_gives_zeros_for_an_own_action_and_ignores_own_objectives():
    def never(net):
        raise AssertionError

    options = {"stations": 4, "users": 2, "area_m": 200, "violation_prob": 0.05}
    env = gym.make(CELL_FREE, **options, own_action=3, reward=never, metrics={"never": never})
    assert LookAhead(env).predict(env.reset(seed=0)[0])[0][-3:].tolist() == [0, 0, 0]


def test_agents_act_and_learn_as_usual_beside_own_objectives():
    options = {"metrics": {"watts": lambda net: net.power_w}, "reward": lambda net: -net.power_w / 28}
    env, plain = gym.make(CELL_FREE, **options), gym.make(CELL_FREE)
    with warnings.catch_warnings(action="error"):
        ours, theirs = (record(dmimo_agents.pretrained(each), each, 5) for each in (env, plain))
    assert ours["watts"].tolist() == theirs["power_w"].tolist()
    model = dmimo_agents.train(env, steps=64, n_envs=8, n_steps=8, check=False)
    assert evaluate(model, env, 160).metrics.keys() == {"watts"}


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        *((rule, FULL, "under a delay target") for rule in (LookAhead, QueueAware, SwitchOff)),
        (EqualPower, FULL, "neither 'power' nor 'link_power'"),
        (EqualPower, {"control": "power", "clusters": 2}, "must undo the environment's power_control"),
        (MaxMinFairness, {"control": "power"}, "needs traffic='full-buffer'"),
        (MaxSumRate, FULL | {"control": "power"}, "has no 'link_power'"),
        (dmimo_agents.pretrained, FULL, "cannot play a problem with traffic='full-buffer'"),
        (dmimo_agents.pretrained, {"own_action": 1}, "cannot play a problem with own_action"),
        (lambda env: dmimo_agents.train(env, policy="GraphPolicy"), {"control": "mode,link_power"}, "link_power"),
        (lambda env: dmimo_agents.train(env, policy="SteeredRule"), FULL, "cannot play"),
        (lambda env: dmimo_agents.train(env, policy="SteeredRule"), {"reward": stages.shannon}, "ignore your reward"),
    ],
)
def test_a_policy_that_cannot_play_says_so(make, options, words):
    with pytest.raises(ValueError, match=words):
        make(gym.make(CELL_FREE, **options))
