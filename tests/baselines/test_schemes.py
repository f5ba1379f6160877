"""The paper's schemes: theorems against general solvers, and usage against an independent implementation."""

import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import oracle
from dmimo_agents import make_sb3_env
from dmimo_baselines import (
    IBSTS,
    OGBSPT,
    PBSBDPT,
    PBSTDMAPT,
    CalibrationError,
    FixedCardinality,
    HybridBDTDMA,
    InfeasibleError,
    tightened,
)
from dmimo_baselines.paper import multipliers
from dmimo_baselines.paper.baseline import read_channel_state
from dmimo_baselines.paper.modes import AccessModes
from dmimo_baselines.paper.scheme import design_scenario
from dmimo_baselines.paper.single_user import share_time
from dmimo_gym import Scenario, Toolkit, evaluate
from helpers import MULTI, SINGLE, field, multi, observations_of, random_layout, single

FIG_7B = {"p_ref": 1, "kappa": 0.4, "load_kbps": 600, "violation_prob": 1e-6}
FIG_7A = {"p_ref": 1, "load_kbps": 1100}


def play(policy, envs, steps, state=None):
    """The mean usage, each user's E[exp(-theta (R - C))], and the policy's last state."""
    observations, usages, rates = envs.reset(seed=1)[0], [], []
    for _ in range(steps):
        actions, state = policy.predict(observations, state)
        observations, _, _, _, info = envs.step(actions)
        usages.append(info["usage"])
        rates.append(info["rate_kbps"] / envs.scenario.load_kbps)
    return (
        np.mean(usages),
        np.mean(np.exp(envs.scenario.qos_exponents * (1 - np.array(rates))), axis=(0, 1)),
        state,
    )


@given(st.lists(st.floats(0.01, 2), min_size=1, max_size=6), st.floats(0.1, 7), st.floats(-2, 14))
def test_theorem_1_is_the_best_time_sharing_even_where_rates_are_not_concave(steps, exponent, log_multiplier):
    rates = np.cumsum([0, *steps], dtype=np.float32).astype(float)
    (duty,), ((served,),) = share_time(rates[None, 1:, None].astype(np.float32), exponent, np.array([[log_multiplier]]))
    fractions = np.linspace(0, 1, 2001)
    brute_force = min(
        np.min(
            low
            + fractions * (high - low)
            + np.exp(log_multiplier - exponent * (rates[low] + fractions * (rates[high] - rates[low])))
        )
        for low, high in itertools.combinations(range(len(rates)), 2)
    )
    assert served == pytest.approx(
        sum(length * rates[len(stations)] for length, stations in oracle.slots(duty)), rel=1e-6, abs=1e-9
    )
    assert duty.sum() + np.exp(log_multiplier - exponent * served) <= brute_force * (1 + 1e-6)


@pytest.mark.parametrize("ranking", ["incremental", "none"])
def test_theorem_2_picks_the_best_number_of_the_strongest_stations(ranking):
    envs = gym.make_vec(SINGLE, 200, ranking=ranking)
    policy, observations, channels = OGBSPT(envs), envs.reset(seed=0)[0], envs.channel
    for channel, duty in zip(channels, envs.step(policy.predict(observations)[0])[4]["duty"], strict=True):
        order = oracle.ranking(envs.scenario, channel, "gain")
        rates = (
            np.array([0] + [oracle.rate_kbps(envs.scenario, channel, order[:count]) for count in range(1, 6)]) / 1000
        )
        costs = np.arange(6) + np.exp(policy.log_multipliers[0] - np.log(1e4) / 5 * rates)
        assert set(np.flatnonzero(duty)) == set(order[: int(duty.sum())])
        assert costs[int(duty.sum())] <= costs.min() + 0.01  # The tie-break moves a station's price by under 1%.


@pytest.mark.parametrize("diagonalise", [True, False], ids=["Theorem 3", "Theorem 4"])
@pytest.mark.parametrize("seed", range(4))
def test_the_multi_user_allocation_matches_a_general_solver(diagonalise, seed):
    generator = np.random.default_rng(seed)
    options = {
        "station_antennas": generator.integers(2, 6, 3),
        "user_antennas": generator.integers(1, 4, 3),
        "load_kbps": generator.uniform(150, 700, 3),
    }
    envs = gym.make_vec(MULTI, 3, **random_layout(seed, 3, 3), **options, ranking="none")
    observations, scenario, log_multipliers = (
        envs.reset(seed=seed)[0],
        envs.scenario,
        generator.uniform(-1, 4, 3),
    )
    csi = read_channel_state(Toolkit(envs).fields(observations), "tdma_rate")._replace(
        station_price=np.ones(3, np.float32)
    )
    choice = AccessModes.of(scenario, (diagonalise,)).choose(csi, log_multipliers[None])

    def cost(shares, channel, active):
        rates = oracle.frame_rates_kbps(
            scenario, channel, 1.0 * (np.arange(3) < active), diagonalise, np.maximum(shares, 0)
        )
        return active + np.sum(np.exp(log_multipliers - scenario.qos_exponents * rates / scenario.load_kbps))

    simplex = {
        "bounds": [(0, 1)] * 3,
        "constraints": {"type": "eq", "fun": lambda shares: shares.sum() - 1},
        "tol": 1e-9,
    }
    for frame, channel in enumerate(envs.channel):
        best = min(
            optimize.minimize(cost, np.full(3, 1 / 3), (channel, active), "SLSQP", **simplex).fun for active in range(4)
        )
        assert choice.share[frame].sum() == pytest.approx(min(choice.active[frame], 1), abs=1e-6)
        assert cost(choice.share[frame], channel, choice.active[frame]) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"load_kbps": 200}, (0.2217, 0.8417, 1)),
        ({"load_kbps": 600}, (0.6652, 0.8978, 1)),
        ({}, (1.2257, 1.2691, 2)),
        ({"load_kbps": 1400}, (2.8697, 2.8888, 3)),
        (FIG_7B | {"delay_ms": 20}, (1.1337, 1.2396, 2)),
        (FIG_7A | {"kappa": 0.5}, (3.9908, 3.9996, 5)),
    ],
)
def test_single_user_usage_matches_an_independent_implementation(options, expected):
    envs = gym.make_vec(SINGLE, 1000, **options)
    for scheme, usage in zip((IBSTS, OGBSPT, FixedCardinality), expected, strict=True):
        measured, moments, _ = play(scheme(envs), envs, 100)
        assert measured == pytest.approx(usage, rel=0.01)
        assert moments[0] < 1.03


@pytest.mark.parametrize(
    ("scheme", "options", "name", "usage"),
    [
        (PBSBDPT, {}, "PBS-BD-PT", 1.0416),
        (PBSTDMAPT, {}, "PBS-TDMA-PT", 1.6812),
        (HybridBDTDMA, {}, "Hybrid-BD-TDMA", 1.0086),
        (PBSBDPT, {"ranking": "random"}, "Semi-random-BD-PT", 1.2228),
        (PBSTDMAPT, {"ranking": "random"}, "Semi-random-TDMA-PT", 1.9426),
        (PBSBDPT, {"station_antennas": 4, "load_kbps": 200}, "PBS-BD-PT", 1.80),
        (HybridBDTDMA, {"station_antennas": 4}, "Hybrid-BD-TDMA", 1.4741),
    ],
)
def test_multi_user_usage_matches_an_independent_implementation(scheme, options, name, usage):
    envs = gym.make_vec(MULTI, 1000, **options)
    policy = scheme(envs)
    measured, moments, _ = play(policy, envs, 60)
    assert policy.name == name
    assert measured == pytest.approx(usage, rel=0.015)
    assert moments.max() < 1.03


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [PBSBDPT, PBSTDMAPT])
@pytest.mark.parametrize(
    "options",
    [{"load_kbps": 1}, {"load_kbps": [2, 600, 30], "violation_prob": [0.1, 1e-4, 1e-2]}],
    ids=["low load", "slack users"],
)
def test_calibration_converges_where_the_dual_is_awkward(scheme, options):
    envs = gym.make_vec(MULTI, 1000, **options)
    _, moments, _ = play(scheme(envs), envs, 60)
    assert moments.max() == pytest.approx(1, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "make", "load"),
    [
        (IBSTS, single, 1700),
        (OGBSPT, single, 1700),
        (FixedCardinality, single, 1700),
        (PBSTDMAPT, multi, 600),
    ],
)
def test_an_infeasible_load_names_the_largest_that_can_be_carried(scheme, make, load):
    with pytest.raises(InfeasibleError, match=f"load_kbps={load} is more than {scheme.name}") as caught:
        scheme(make(load_kbps=load))
    error = pickle.loads(pickle.dumps(caught.value))
    assert f"{error.max_load_kbps[0]:g} kbps" in str(error)
    assert error.max_load_kbps[0] == pytest.approx(load * error.max_scale, rel=1e-3)
    scheme(make(load_kbps=error.max_load_kbps))
    with pytest.raises(InfeasibleError):
        scheme(make(load_kbps=1.01 * error.max_load_kbps[0]))


@pytest.mark.slow
def test_the_largest_load_counts_a_user_who_is_slack_at_higher_loads():
    uneven = {
        "stations": [(-5, 0), (-22, 25), (-18, -10), (46, -39), (48, 8)],
        "users": [(-7, 5), (-33, -30), (-19, 16)],
        "station_antennas": [1, 5, 4, 5, 1],
        "user_antennas": 3,
        "delay_ms": [50, 20, 200],
        "violation_prob": [1e-3, 1e-2, 1e-3],
        "kappa": 0,
    }
    with pytest.raises(InfeasibleError) as caught:
        PBSTDMAPT(multi(load_kbps=[8000, 9400, 14_000], **uneven))
    largest = np.array(caught.value.max_load_kbps)
    PBSTDMAPT(multi(load_kbps=largest, **uneven))
    with pytest.raises(InfeasibleError):
        PBSTDMAPT(multi(load_kbps=1.01 * largest, **uneven))


def test_block_diagonalisation_without_a_null_space_is_infeasible():
    with pytest.raises(InfeasibleError, match="needs more than 4 station antennas"):
        PBSBDPT(multi(stations=[(9, 9), (-9, 9)], station_antennas=2))


def test_a_search_that_does_not_converge_gives_no_policy(monkeypatch):
    monkeypatch.setattr(multipliers, "_ROUGH_STAGES", ())
    monkeypatch.setattr(multipliers, "_FINE_STAGES", (3.0,))
    with pytest.raises(CalibrationError, match="did not converge"):
        PBSTDMAPT(multi())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "env_id", "usages"),
    [
        (IBSTS, SINGLE, (1.2257, 2.2563)),
        (OGBSPT, SINGLE, (1.2691, 2.2801)),
        (PBSBDPT, MULTI, (1.0416, 1.8401)),
        (PBSTDMAPT, MULTI, (1.6812, 2.2078)),
    ],
)
def test_tracking_settles_and_follows_a_change(scheme, env_id, usages):
    changed = {"p_ref": 1, "kappa": 2, "load_kbps": 1100} if env_id == SINGLE else {"station_antennas": 4}
    policy, state = scheme(gym.make(env_id), tracking=True), None
    assert policy.log_multipliers is None
    for options, usage in zip(({}, changed), usages, strict=True):
        envs = gym.make_vec(env_id, 16, max_episode_steps=-1, **options)
        state = play(policy, envs, 4000, state)[2]
        measured, moments, state = play(policy, envs, 2000, state)
        assert measured == pytest.approx(usage, rel=0.02)
        assert moments.max() < 1.03


@pytest.mark.parametrize(
    ("scheme", "env_id", "options"),
    [
        (IBSTS, SINGLE, {}),
        (OGBSPT, SINGLE, {"tracking": True}),
        (FixedCardinality, SINGLE, {}),
        (PBSBDPT, MULTI, {"tracking": True}),
    ],
)
def test_a_scheme_acts_like_a_stable_baselines3_model(scheme, env_id, options):
    policy, batch = scheme(make_sb3_env(env_id, 2), **options), observations_of(env_id, 20)
    actions, _ = policy.predict(batch)
    np.testing.assert_array_equal(actions, [pickle.loads(pickle.dumps(policy)).predict(each)[0] for each in batch])
    assert all(action in policy.action_space for action in actions)
    assert -600 < evaluate_policy(policy, Monitor(gym.make(env_id, max_episode_steps=50)), 2)[0] < -40
    with pytest.raises(ValueError, match="shape"):
        policy.predict(batch[:, 1:])


def test_ordered_gain_schemes_run_on_the_discrete_environment_ranked_by_gain():
    discrete = gym.make("DMIMO-SingleUserDiscrete-v0", ranking="gain")
    assert evaluate(OGBSPT(discrete), discrete, 1600) == evaluate(
        OGBSPT(single(ranking="gain")), single(ranking="gain"), 1600
    )


@pytest.mark.parametrize(
    ("scheme", "env_id", "options", "need"),
    [
        (IBSTS, MULTI, {}, SINGLE),
        (PBSBDPT, SINGLE, {}, MULTI),
        (IBSTS, "DMIMO-SingleUserDiscrete-v0", {}, SINGLE),
        (OGBSPT, "DMIMO-SingleUserDiscrete-v0", {}, "ranking='gain'"),
        (PBSTDMAPT, MULTI, {"observation": "channel"}, "observation='features'"),
    ],
)
def test_a_scheme_says_what_it_needs(scheme, env_id, options, need):
    with pytest.raises(ValueError, match=need):
        scheme(gym.make(env_id, **options))


@pytest.mark.slow
def test_packets_count_at_their_effective_bandwidth():
    (load,) = design_scenario(Scenario(load_kbps=300, packet_bytes=500), 1).load_kbps
    theta_per_bit = np.log(1e4) / (5 * load * 10)  # Eq. 6.
    assert 0.75 * np.expm1(theta_per_bit * 4000) / theta_per_bit == pytest.approx(load * 10)
    env = single(load_kbps=300, packet_bytes=500)
    assert evaluate(IBSTS(env), env, 16_000).usage == pytest.approx(0.2217 * load / 200, rel=0.01)
    with pytest.raises(InfeasibleError) as caught:
        IBSTS(single(packet_bytes=1500))
    IBSTS(single(packet_bytes=1500, load_kbps=caught.value.max_load_kbps))


@pytest.mark.slow
def test_slow_fading_breaks_a_scheme_until_it_is_tightened():
    env = gym.make("DMIMO-SlowFading-v0", violation_prob=1e-2)
    published, strict = (
        evaluate(IBSTS(env), env, 200_000),
        evaluate(policy := tightened(IBSTS, env), env, 200_000),
    )
    assert published.verdict == "misses"
    assert strict.verdict == "meets"
    assert policy.name == "IBS-TS (tightened)"
    assert published.usage < strict.usage < 1.04 * published.usage  # Measured: 1.021 times.


def test_at_low_load_the_scheme_idles_on_the_worst_channels():
    env, observations = single(load_kbps=20), observations_of(SINGLE, 4000, load_kbps=20)
    idle, strength = (
        OGBSPT(env).predict(observations)[0].max(axis=1) < 0,
        field(env, observations, "gain_rate")[:, -1],
    )
    assert idle.mean() == pytest.approx(1e-4 ** (1 / 5), abs=0.02)
    assert strength[idle].max() <= strength[~idle].min() * (1 + 1e-4)
