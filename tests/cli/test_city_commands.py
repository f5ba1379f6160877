"""The commands, on a network whose users come and go."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from dmimo_cli import compare
from dmimo_cli.policies.named import default_policies
from dmimo_gym import CellFreeScenario
from dmimo_gym.core.task import make_task
from helpers import CITY, city

TOWN = "city --stations 4 --users 6 --area-m 200 --stay-s 0.3 --delay-ms 40"
QUICK = "--policy NearestStation --frames 24000 --workers 1"


def test_by_default_only_the_rules_that_can_run_are_compared():
    assert default_policies(make_task(CITY)) == ["AlwaysOn", "NearestStation", "LookAhead", "Shipped agent"]


def test_compare_shows_the_energy_and_each_class_in_both_periods(dmimo):
    status, out, err = dmimo(f"compare {TOWN} {QUICK} --plot day.png")
    assert status == 0
    assert "kWh" in out
    assert "6 slots" in err
    assert all(f"{user}, {period}" in out for user in (1, 2, 3) for period in ("quiet", "other"))
    assert Image.open("day.png").height > 900
    (row,) = json.loads(dmimo(f"compare {TOWN} {QUICK} --json").out)["policies"]
    assert row["by_hour"]["hour"] == list(range(24))
    assert np.mean(row["by_hour"]["power_w"]) == pytest.approx(row["power_w"])
    assert row["by_hour"]["power_w"][22] > 4.5 * row["by_hour"]["power_w"][6]


def test_a_sweep_has_the_energy_and_the_quiet_hours(dmimo):
    assert dmimo(f"sweep {TOWN} {QUICK} --vary gains_known=all,awake --out study").status == 0
    rows = list(csv.DictReader(Path("study/results.csv").read_text().splitlines()))
    assert [float(row["energy_kwh_per_day"]) / float(row["power_w"]) for row in rows] == pytest.approx([0.024] * 2)
    assert {"violation_rate_quiet", "late_share_other_user2"} < rows[0].keys()


def test_render_show_and_init_take_it(dmimo):
    assert dmimo(f"render {TOWN} --policy AlwaysOn --policy NearestStation --frames 3 --out a.gif").status == 0
    assert Image.open("a.gif").n_frames == 3
    assert dmimo("show city").status == 0
    assert dmimo("init city").status == 0
    assert CellFreeScenario().replace("scenario.toml") == city().unwrapped.scenario


@pytest.mark.slow
def test_tracks_reach_the_workers(tmp_path):
    (path := tmp_path / "tracks.csv").write_text("id,time,x,y\na,0,0,0\na,9,90,0\nb,2,50,50\nb,5,50,60\n")
    rows = compare(
        "city", trajectories=path, stations=4, policies=["AlwaysOn", "NearestStation"], frames=4000, workers=2
    )
    assert [row["status"] for row in rows] == ["ok", "ok"]
