"""Evaluation over many layouts, and over a day."""

import numpy as np
import pytest

from dmimo_baselines import AlwaysOn, NearestStation
from dmimo_cli import compare
from dmimo_gym import Toolkit, evaluate
from helpers import cell_free, city, single

SMALL = {"stations": 6, "users": 3, "area_m": 300}
TOWN = {"stations": 4, "users": 6, "area_m": 200, "stay_s": 0.3, "delay_ms": 40, "packet_bytes": 20_000}


class FrameCounter:
    """It works hard just before the frames that a fixed protocol would measure, and sleeps just before their end."""

    def __init__(self, env, warm_up, steps):
        self.rule, self.warm_up, self.end = NearestStation(env), warm_up, warm_up + steps

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        frame = np.where(episode_start, 0, 0 if state is None else state[0])
        modes = self.rule.predict(observation)[0]
        is_early, is_last = (frame >= self.warm_up - 3) & (frame < self.warm_up), frame >= self.end - 4
        modes = np.where(is_early[:, None] & (modes > 0), 3, modes)
        return np.where(is_last[:, None], 0, modes), (frame + 1,)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [250, 275, 296, 300])
def test_counting_frames_gains_next_to_nothing_or_loses_the_verdict(steps):
    env = cell_free()
    honest, counting = (evaluate(each, env, 750_000) for each in (NearestStation(env), FrameCounter(env, 50, steps)))
    assert honest.verdict == "meets"
    assert counting.power_w > honest.power_w - 0.1 or counting.verdict != "meets"


def test_the_frames_are_spread_over_the_layouts_that_were_asked_for():
    env = cell_free(**SMALL, load_kbps=30_000)
    report = evaluate(NearestStation(env), env, 70_000, layouts=7)
    shapes = {name: values.shape for name, values in report.by_layout.items()}
    assert report.layouts == 7
    assert report.frames == 70_000
    assert shapes == {"power_w": (7,), "violation_rate": (7, 3), "rate_kbps": (7, 3)}
    assert report.by_layout["power_w"].mean() == pytest.approx(report.power_w)
    assert report.by_layout["violation_rate"].mean() == pytest.approx(report.violation_rate[0])
    assert report.by_layout["rate_kbps"].min() > 30_000
    assert "pooled over 7 layouts" in repr(report)


@pytest.mark.parametrize("layouts", [0, -1, 2.5, True, "many", 1000])
def test_a_bad_number_of_layouts_is_refused_by_name(layouts):
    with pytest.raises(ValueError, match="layouts"):
        evaluate(AlwaysOn(env := cell_free(**SMALL)), env, 2000, layouts=layouts)


def test_fixed_gains_are_one_layout_and_the_papers_tasks_have_none():
    env = cell_free(gain_db=[[-90, -100], [-100, -90]])
    with pytest.warns(UserWarning, match="one layout"):
        report = evaluate(AlwaysOn(env), env, 20_000, layouts=5)
    assert report.layouts == 1
    assert not report.pooled
    assert "of one layout" in repr(report)
    with pytest.raises(ValueError, match="layouts does not apply"):
        evaluate(lambda observations: observations[:, :1], single(), 1000, layouts=5)


def test_a_verdict_names_the_figure_that_decided():
    def asleep(observations):
        return np.zeros((len(observations), 6), np.int64)

    busy, sparse = cell_free(**SMALL), cell_free(**SMALL, load_kbps=20, violation_prob=0.05)
    assert evaluate(asleep, busy, 4000).verdict_reason.startswith("the violation rate is at least")
    assert evaluate(asleep, sparse, 200_000).verdict_reason.startswith("the late share is at least")
    assert "may be as high as" in evaluate(AlwaysOn(busy), busy, 4000).verdict_reason


def test_one_unlucky_burst_does_not_count_as_giving_a_user_up():
    env = cell_free(**SMALL, load_kbps=24_000)
    report = evaluate(NearestStation(env), env, 500_000)
    assert 0 < report.given_up_share < 0.7 * np.mean(report.by_layout["violation_rate"] > 0.01)


@pytest.mark.slow
def test_the_paired_interval_covers_the_difference_of_a_long_run():
    def thrifty(env):
        rule, kit = NearestStation(env), Toolkit(env)
        return lambda seen: np.minimum(rule.predict(seen)[0], 2 + (kit.fields(seen)["age"].max(axis=1) > 0)[:, None])

    def row(frames, seed):
        return compare("cell-free", policies=["NearestStation", thrifty], frames=frames, seed=seed, workers=1, **SMALL)[
            1
        ]

    truth, rows = row(6_000_000, 1000)["difference"], [row(40_000, seed) for seed in range(60)]
    assert np.mean([low <= truth <= high for low, high in (each["difference_ci"] for each in rows)]) >= 0.9
    assert np.ptp(rows[0]["difference_ci"]) < 0.6 * np.ptp(rows[0]["power_ci"])


def test_a_day_is_covered_evenly_and_only_present_users_count():
    env = city(**TOWN)
    report = evaluate(NearestStation(env), env, 48_000, layouts=96)
    hours, present = report.by_layout["hour"], report.by_layout["present_share"]
    assert np.bincount(hours.astype(int)).tolist() == [4] * 24
    assert report.energy_kwh_per_day == pytest.approx(0.024 * report.power_w)
    is_quiet, late = (hours >= 3) & (hours < 9), report.by_layout["violation_rate"] * present
    for name, mask in (("quiet", is_quiet), ("other", ~is_quiet)):
        expected = late[mask, 1::3].sum() / present[mask, 1::3].sum()
        assert report.by_period[name]["violation_rate"][1] == pytest.approx(expected)
    assert report.by_period["quiet"]["violation_rate"][1] > 0


def test_a_busy_evening_cannot_hide_a_late_night():
    env = city(**TOWN, activity=[0.02, 1, 1, 1], violation_prob=0.05, gains_known="all")
    kit = Toolkit(env)

    def by_day_only(observations):
        return kit.action(mode=np.where(kit.fields(observations)["activity"] > 0.5, [3] * 4, 0))

    report = evaluate(by_day_only, env, 200_000)
    assert report.violation_ci[:, 1].max() < 0.05
    assert report.verdict == "misses"
    assert "in the quiet hours" in report.verdict_reason


def test_the_hour_that_is_asked_for_is_kept():
    env = city(**TOWN, hour=6)
    report = evaluate(NearestStation(env), env, 20_000)
    assert set(report.by_layout["hour"]) == {6}
    assert report.energy_kwh_per_day is None
    assert report.by_period is None
