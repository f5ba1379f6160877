"""LookAhead, on networks that stand still and in the city."""

import gymnasium as gym
import numpy as np
import pytest

from dmimo_baselines import AlwaysOn, InfeasibleError, LookAhead, NearestStation, QueueAware, SwitchOff
from dmimo_baselines.cell_free.look_ahead.constants import fitted, variant_of
from dmimo_baselines.cell_free.look_ahead.policy import Night, Rule
from dmimo_gym import Toolkit, evaluate, record
from helpers import CELL_FREE, CITY, cell_free, city, visited

FEW_ANTENNAS = {
    "stations": 8,
    "users": 4,
    "station_antennas": 2,
    "area_m": 270,
    "load_kbps": 12_000,
    "delay_ms": 30,
    "packet_bytes": 30_000,
}


def untuned(env):
    return Rule(env, fitted(variant_of(env.unwrapped.scenario)))


@pytest.mark.parametrize("env_id", [CELL_FREE, CITY])
def test_it_acts_from_the_observation_alone(env_id):
    envs = gym.make_vec(env_id, 12)
    rule, observations = untuned(envs), envs.reset(seed=0)[0]
    for _ in range(80):
        actions = rule.predict(observations)[0]
        np.testing.assert_array_equal(untuned(envs).predict(observations[::-1])[0][::-1], actions)
        observations = envs.step(actions)[0]


def test_each_copy_gets_the_constants_of_its_own_part_of_the_day():
    envs, by_day = gym.make_vec(CITY, 24), fitted("city")
    rules = Rule(envs, by_day, Night(0.4, by_day.at_night())), Rule(envs, by_day.at_night()), Rule(envs, by_day)
    observations = visited(envs, rules[2])
    both, night, day = (rule.predict(observations)[0] for rule in rules)
    np.testing.assert_array_equal(both, np.where(Toolkit(envs).fields(observations)["activity"] <= 0.4, night, day))
    assert not any(np.array_equal(both, each) for each in (night, day))


@pytest.mark.slow
def test_it_sets_itself_up_for_another_size_and_load():
    env = cell_free(stations=9, users=4, area_m=300, load_kbps=8000, violation_prob=1e-2)
    ours, nearest = (evaluate(rule(env), env, 100_000) for rule in (LookAhead, NearestStation))
    assert ours.verdict == "meets"
    assert ours.power_w < 0.57 * nearest.power_w  # Measured: 0.537 times.


@pytest.mark.slow
def test_at_a_hundredth_of_the_load_its_active_set_still_carries_a_packet():
    env = cell_free(load_kbps=160)
    ours, nearest = (evaluate(rule(env), env, 300_000) for rule in (untuned, NearestStation))
    assert ours.late_share[0] < 3e-3
    assert ours.power_w < 0.54 * nearest.power_w  # Measured: 0.509 times.


@pytest.mark.slow
def test_where_it_finds_no_setting_it_says_only_that():
    with pytest.raises(InfeasibleError, match=r"LookAhead found no setting.*another policy might not"):
        LookAhead(cell_free(stations=2, users=2, load_kbps=500_000, violation_prob=1e-2))


@pytest.mark.slow
def test_the_power_action_and_micro_sleep_each_save_power():
    choices = ({}, {"micro_sleep": True}, {"control": ("mode", "power")})
    plain, *others = (evaluate(untuned(env := cell_free(**each)), env, 50_000).power_w for each in choices)
    assert max(others) < plain


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "most_watts"), [({}, 36.9), ({"control": ("mode", "power"), "micro_sleep": True}, 30.4)]
)
def test_it_meets_the_target_with_little_power(options, most_watts):
    report = evaluate(LookAhead(env := cell_free(**options)), env, 2_000_000)
    assert report.verdict == "meets"
    assert report.power_w < most_watts


@pytest.mark.slow
def test_with_few_antennas_both_tuned_rules_beat_nearest_station():
    env = cell_free(**FEW_ANTENNAS)
    nearest, *others = (evaluate(rule(env), env, 2_000_000) for rule in (NearestStation, QueueAware, LookAhead))
    assert [each.verdict for each in others] == ["meets"] * 2
    assert others[0].power_w < 0.88 * nearest.power_w  # Measured: 0.869 times.
    assert others[1].power_w < 0.92 * nearest.power_w  # Measured: 0.898 times.


def test_at_night_it_keeps_a_station_for_newcomers_and_measures_others_for_them():
    env = city(activity=0.05, stay_s=1)
    run = record(Rule(env, fitted("city")), env, 1500)
    fields = Toolkit(env).fields(run["observation"])
    awake, users = np.sum(fields["mode"][..., 0] == 0, axis=1), fields["present"].sum(axis=1)
    assert 1 <= awake.min() <= awake[users == 0].mean() < 3
    arrivals = np.flatnonzero(np.diff(users) > 0)[:-1] + 2
    assert np.mean(fields["waking"][arrivals].any(axis=1)) > 0.5


@pytest.mark.parametrize("rule", [QueueAware, SwitchOff])
def test_a_rule_that_cannot_follow_the_users_says_why(rule):
    with pytest.raises(ValueError, match="chooses its active set for users who stay"):
        rule(city())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "hour", "layouts", "watts"),
    [
        (AlwaysOn, None, 48, 291),
        (NearestStation, None, 96, 51.3),
        (NearestStation, 22, 48, 80),
        (NearestStation, 6, 200, 16.5),
    ],
)
def test_the_exact_rules_agree_with_a_separate_implementation_of_the_city(rule, hour, layouts, watts):
    env = city(hour=hour)
    assert evaluate(rule(env), env, 2000 * layouts, layouts=layouts).power_w == pytest.approx(watts, rel=0.04)


@pytest.mark.slow
def test_in_the_city_it_meets_where_nearest_station_is_late_at_night():
    env = city()
    ours, nearest = evaluate(LookAhead(env), env, 2_000_000), evaluate(NearestStation(env), env, 700_000)
    assert ours.verdict == "meets"
    assert ours.power_w < 26.7  # Measured: 26.14.
    assert nearest.verdict == "misses"
    assert "quiet hours" in nearest.verdict_reason
