"""The cell-free baselines, their evaluation, and the commands."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from dmimo_baselines import IBSTS, AlwaysOn, InfeasibleError, NearestStation, QueueAware, SwitchOff, usage_floor
from dmimo_gym import Toolkit, evaluate
from helpers import CELL_FREE, cell_free, single


@pytest.mark.parametrize(
    ("rule", "load_kbps", "watts"),
    [(AlwaysOn, 16_000, 264.0), (NearestStation, 16_000, 58.5), (NearestStation, 8000, 42.4)],
)
def test_the_exact_rules_agree_with_a_separate_implementation(rule, load_kbps, watts):
    env = cell_free(load_kbps=load_kbps)
    assert evaluate(rule(env), env, 200_000).power_w == pytest.approx(watts, rel=0.01)


def test_switch_off_keeps_an_active_set_from_which_no_station_can_be_spared():
    envs = gym.make_vec(CELL_FREE, 50)
    observations, _ = envs.reset(seed=0)
    actions = SwitchOff(envs, level_db=8).predict(observations)[0]
    snr = 4 * np.expm1(Toolkit(envs).fields(observations)["log_snr"])
    assert set(actions.ravel()) == {0, 3}
    for links, on in zip(snr, actions > 0, strict=True):
        if links.sum(axis=0).min() > 10**0.8:
            assert links[on].sum(axis=0).min() >= 10**0.8
            assert np.all((links[on].sum(axis=0) - links[on]).min(axis=1) < 10**0.8)


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "most_watts"), [(QueueAware, 40.3), (SwitchOff, 77)])
def test_the_tuned_rules_meet_the_target(rule, most_watts):
    report = evaluate(rule(cell_free()), cell_free())
    assert report.verdict == "meets"
    assert report.power_w < most_watts


@pytest.mark.slow
def test_queue_aware_beats_nearest_station_on_another_size_and_load():
    env = cell_free(stations=9, users=4, area_m=300, load_kbps=8000, violation_prob=1e-2)
    ours, nearest = (evaluate(rule(env), env, 100_000) for rule in (QueueAware, NearestStation))
    assert ours.verdict == "meets"
    assert ours.power_ci[1] < nearest.power_ci[0]


@pytest.mark.parametrize("rule", [QueueAware, SwitchOff])
def test_a_load_that_cannot_be_carried_is_infeasible(rule):
    with pytest.raises(InfeasibleError, match="load"):
        rule(cell_free(stations=2, users=2, load_kbps=500_000, violation_prob=1e-2))


def test_each_family_refuses_the_others_baselines():
    for make, env in ((IBSTS, cell_free()), (usage_floor, cell_free()), (AlwaysOn, single())):
        with pytest.raises(ValueError, match=r"cell-free|CellFree"):
            make(env)


@pytest.mark.slow
def test_the_intervals_cover_a_long_run_across_layouts():
    env = cell_free(stations=8, users=4)
    rule = NearestStation(env)
    truth, reports = evaluate(rule, env, 6_000_000, 1000), [evaluate(rule, env, 60_000, seed) for seed in range(60)]
    assert np.mean([low <= truth.power_w <= high for low, high in (each.power_ci for each in reports)]) >= 0.9
    assert (
        np.mean([low <= truth.violation_rate[0] <= high for low, high in (each.violation_ci[0] for each in reports)])
        >= 0.9
    )


def test_the_commands_take_it_with_own_policies_and_sites(dmimo):
    Path("sites.csv").write_text("x,y\n0,0\n100,0\n0,100\n")
    Path("mine.py").write_text("import numpy as np\ndef make(env):\n    return lambda x: np.full((len(x), 3), 3)\n")
    network = "cell-free --stations sites.csv --users 2"
    status, out, _ = dmimo(f"compare {network} --frames 2000 --workers 1 --policy AlwaysOn --policy mine.py:make")
    rows = [line.split() for line in out.splitlines() if line.startswith(("AlwaysOn ", "mine.py:make "))]
    assert status == 0
    assert "Transmitting" in out
    assert len(rows) == 4  # Each has one for its cost, and one for its packets' delays.
    assert rows[2][1:] == rows[3][1:]
    assert rows[1][1:] == [rows[0][1], "+0.00", "±", "0.00", *rows[0][3:]]
    assert dmimo(f"render {network} --policy NearestStation --policy mine.py:make --frames 3 --out a.gif").status == 0
    assert Image.open("a.gif").n_frames == 3
    assert dmimo("init cell-free own.toml").status == 0
    line = (
        "sweep cell-free --scenario own.toml --vary users=2,3 --policy AlwaysOn --frames 2000 --workers 1 --out study"
    )
    assert dmimo(line).status == 0
    assert "power_w" in Path("study/results.csv").read_text().splitlines()[0]
