"""`evaluate` must not be fooled."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.monitor import Monitor

from dmimo_baselines import QueueAware
from dmimo_gym import evaluate
from helpers import SINGLE, Rule, constant, multi, single

ALL_ON = constant(np.ones(5))


def serving(multiple):
    """Serves `multiple` (a number, or a function of the batch's size) times the load, with all stations."""

    def act(observations):
        wanted = multiple(len(observations)) if callable(multiple) else multiple
        return np.repeat(2 * wanted / observations[:, 5].astype(float) - 1, 5).reshape(-1, 5)

    return Rule(act)


@pytest.mark.parametrize(
    ("idle", "bound", "frames"), [(0.4, 5, 16_000), (0.45, 25, 32_000)], ids=["short runs", "a few long runs"]
)
@pytest.mark.slow
def test_the_interval_covers_a_known_tail_in_90_percent_of_seeds(idle, bound, frames):
    """Serving nothing or twice the load makes the backlog a reflected walk, whose law is geometric."""
    weights = (idle / (1 - idle)) ** np.arange(2 * bound + 1)
    truth, env = weights[bound + 1 :].sum() / weights.sum(), single(load_kbps=200, delay_ms=10 * bound)
    intervals = []
    for seed in range(40):
        generator = np.random.default_rng(seed)
        policy = serving(lambda rows, generator=generator: (2 + 1e-6) * (generator.random(rows) > idle))
        intervals.append(evaluate(policy, env, frames, seed).violation_ci[0])
    low, high = np.transpose(intervals)
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9
    assert np.median(high) < 6 * truth


def test_no_violation_seen_leaves_an_interval_that_shrinks_with_the_frames():
    short, long = evaluate(ALL_ON, single(), 8_000), evaluate(ALL_ON, single(), 200_000)
    assert short.verdict == "undecided"
    assert long.verdict == "meets"
    assert short.violation_ci[0, 1] > long.violation_ci[0, 1] >= 3 / 200_000
    assert long.usage == 5
    assert long.usage_ci == (5, 5)
    assert long.frames == 200_000
    assert long.mean_delay_ms[0] == 0


@pytest.mark.parametrize("multiple", [0.998, 0.99999])
def test_serving_a_little_less_than_the_load_never_meets(multiple):
    report = evaluate(serving(multiple), single(load_kbps=500), 200_000)
    assert report.verdict == ("misses" if multiple == 0.998 else "undecided")
    assert report.violation_ci[0, 1] > 0.99


def test_recurrent_state_is_carried_and_a_periodic_policy_meets():
    class EveryThirdFrame:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            assert deterministic
            assert episode_start.all() if state is None else not episode_start.any()
            return np.full((len(observation), 5), 1 if state == 2 else -1), ((state or 0) + 1) % 3

    report = evaluate(EveryThirdFrame(), single(load_kbps=200), 200_000)
    assert report.verdict == "meets"
    assert (report.usage, report.mean_delay_ms[0]) == pytest.approx((5 / 3, 10), rel=1e-3)


def test_power_and_reward_are_means_over_the_slots():
    report = evaluate(constant([0.5, 0, -1, -1, -1]), single(load_kbps=100), 1_600)
    assert report.mean_power == pytest.approx(0.5 * 6.4 + 0.25 * 4)
    assert report.mean_reward == pytest.approx(-1.25 - 2.5e-4)


def test_one_starved_user_makes_the_verdict_misses():
    report = evaluate(constant([1] * 9 + [-1]), multi(), 1_600)
    assert report.verdict == "misses"
    assert report.violation_rate.tolist() == [0, 0, 1]


def test_seeds_give_the_same_or_unrelated_channels_for_any_kind_of_environment():
    policy, env = serving(1.1), single()
    env.reset(seed=0)
    before = env.unwrapped.channel
    report = evaluate(policy, env, 3_200)
    assert report == evaluate(policy, gym.make_vec(SINGLE, 3), 3_200)
    assert report == evaluate(policy, gym.make_vec(SINGLE, 2, vectorization_mode="sync"), 3_200)
    assert report == evaluate(policy, Monitor(single(max_episode_steps=50)), 3_200)
    assert report != evaluate(policy, env, 3_200, seed=1)
    np.testing.assert_array_equal(env.unwrapped.channel, before)


@pytest.mark.parametrize(
    ("env", "kind"), [(single(), wrappers), (gym.make_vec(SINGLE, 4, max_episode_steps=10), wrappers.vector)]
)
def test_wrappers_are_honoured(env, kind):
    extra = (None,) if kind is wrappers else ()
    wrapped = kind.TransformReward(kind.TransformAction(env, np.negative, *extra), lambda reward: 2 * reward)
    report = evaluate(ALL_ON, wrapped, 640)
    assert report.usage == 0
    assert report.violation_rate[0] == 1
    assert report.mean_reward == (-30)


def test_a_wrapper_that_ends_episodes_is_refused():
    class Ending(gym.Wrapper):
        def step(self, action):
            observation, reward, _, truncated, info = self.env.step(action)
            return observation, reward, True, truncated, info

    with pytest.raises(ValueError, match="ended an episode"):
        evaluate(ALL_ON, Ending(single()), 100)


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="frames=0"):
        evaluate(ALL_ON, single(), 0)
    with pytest.raises(ValueError, match="seed=-1"):
        evaluate(ALL_ON, single(), 100, seed=-1)
    with pytest.raises(TypeError, match="predict"):
        evaluate(len, single())
    with pytest.raises(TypeError, match="dmimo-gym environment"):
        evaluate(ALL_ON, gym.make("CartPole-v1"))


def test_without_frames_the_run_stops_once_the_verdict_is_clear():
    easy, harder = evaluate(ALL_ON, single()), evaluate(ALL_ON, single(violation_prob=3e-6))
    assert easy.verdict == harder.verdict == "meets"
    assert harder.frames == 2 * easy.frames


def test_a_policy_that_never_transmits_misses_however_sparse_the_packets():
    env = single(packet_bytes=1500, load_kbps=1.5, violation_prob=1e-2)
    silent, busy = (evaluate(policy, env, 800_000) for policy in (constant(-np.ones(5)), ALL_ON))
    assert silent.violation_ci[0, 1] < 1e-2
    assert silent.verdict == "misses"
    assert busy.verdict == "meets"
    assert (silent.late_share[0], silent.dropped_share[0]) == pytest.approx((1, 1), abs=0.01)
    assert evaluate(ALL_ON, env, 80_000).verdict == "undecided"  # A hundred packets cannot show 1%.


def test_the_late_and_dropped_shares_are_those_of_the_data():
    half = evaluate(serving(0.5), single(load_kbps=200), 1600)
    assert (half.late_share[0], half.dropped_share[0]) == pytest.approx((1, 0.5))
    every_eighth = evaluate(
        lambda each: np.where(each[:, :1] > 1.39, 1, -1) * np.ones(5), single(load_kbps=50), 16 * 80
    )
    assert every_eighth.late_share[0] == 2 / 8
    assert every_eighth.dropped_share[0] == 0


@pytest.mark.slow
def test_the_late_shares_interval_covers_a_known_share():
    """With a bound of one frame, a packet is late if the station is off in its own frame and the next."""
    env = single(packet_bytes=100, load_kbps=4, delay_ms=10)

    def often_off(observations):
        return np.where(np.random.random((len(observations), 1)) < 0.1, -1, 1) * np.ones(5)  # noqa: NPY002

    low, high = np.transpose([evaluate(often_off, env, 16_000, seed).late_share_ci[0] for seed in range(30)])
    assert np.mean((low <= 0.01) & (high >= 0.01)) >= 0.9
    assert np.median(high) < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_a_queue_that_wanders_slowly_is_undecided_and_says_how_long_it_needs(seed):
    noisy = serving(lambda rows: 0.99999 * (1 + 0.003 * np.random.randn(rows)))  # noqa: NPY002
    report = evaluate(noisy, single(load_kbps=500, delay_ms=500), 200_000, seed)
    assert report.verdict == "undecided"
    assert report.frames_to_settle > 100 * report.frames


@pytest.mark.slow
def test_a_queue_that_fills_slowly_and_then_holds_has_settled():
    env = single(load_kbps=1400, violation_prob=1e-2)
    policy = QueueAware(env)
    assert {evaluate(policy, env, 200_000, seed).verdict for seed in range(8)} == {"meets"}


def test_a_delay_that_moves_smoothly_but_forgets_its_past_has_settled():
    frames = iter(range(10**6))
    swaying = serving(lambda rows: 1 + 0.01 * np.sin(next(frames) / 100 + np.arange(rows)))
    assert evaluate(swaying, single(load_kbps=500, violation_prob=1e-2), 200_000).verdict == "meets"
