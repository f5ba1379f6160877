"""Read what is certain, and otherwise ask: headers, the hint `columns`, and checks of plausibility."""

import bz2
import csv
import json
import re
import warnings

import gymnasium as gym
import h5py
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io

from dmimo_gym import CellFreeScenario, Scenario
from helpers import CELL_FREE, DATA, MULTI, SINGLE

CASES = DATA / "cases"
G = [[-88.5, -95.2, -101.5], [-99.5, -92.7, -90.2]]
NOISE_DBM = -174 + 10 * np.log10(20e6) + 7
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(option, path, **hints):
    make = Scenario.multi_user if option in ("channels", "users") else CellFreeScenario
    return make(**{option: {"file": path} | hints})


def value(option, path, **hints):
    scenario = read(option, path, **hints)
    return scenario.load_kbps[: scenario.arrivals.users] if option == "arrivals" else getattr(scenario, option)


def messages(option, path, **hints):
    """Every warning and error, and the result if there is one."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result, errors = value(option, path, **hints), []
        except ValueError as error:
            result, errors = None, [error]
    return [str(each) for each in (*(each.message for each in caught), *errors)], result


@pytest.fixture
def written(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("option", "name", "expected"),
    [
        ("stations", "hash_header_stations.txt", [(15, 25), (115, 45), (65, 135)]),
        ("gain_db", "hash_header_links.txt", [[-80.5, -83.5, -86.5], [-87.5, -90.5, -93.5]]),
        ("arrivals", "hash_header_trace.txt", [400]),
        ("arrivals", "percent_header.txt", [400]),
        ("stations", "sites_with_text_position.geojson", [(-130.2, 0), (130.2, 0)]),
        ("stations", "sites_level_5.csv.bz2", [(0, 0), (100, 50)]),
        ("gain_db", "workspace_with_string.mat", G),
        ("gain_db", "gains_in_struct.mat", G),
    ],
)
def test_what_is_certain_is_read_without_a_hint(option, name, expected):
    np.testing.assert_allclose(value(option, CASES / name), expected, atol=0.1)


@pytest.mark.parametrize(
    ("name", "columns", "kbps", "is_the_messages_own"),
    [
        ("keyframe_flag.txt", "time,bytes,-", 240, True),
        ("text_column.txt", "-,-,bytes,-,time", 216, False),
        ("rate_log_mbps.txt", "time,mbps", 1013, True),
        ("counters_per_second.csv", "time,total_bytes", 400, True),
        ("time_is_gap.csv", "-,gap,-,bytes", 800, True),
    ],
)
def test_a_trace_that_could_mean_two_things_names_the_hint_and_reads_right_with_it(
    name, columns, kbps, is_the_messages_own
):
    said, _ = messages("arrivals", CASES / name)
    assert all(name in each and len(each) < 520 + len(str(CASES)) for each in said)
    assert any(f"{name}?columns={columns * is_the_messages_own}" in each for each in said)
    assert value("arrivals", CASES / name, columns=columns) == pytest.approx([kbps], rel=0.03)


def test_a_log_is_spread_evenly_over_the_time_to_its_next_row(written):
    assert read("arrivals", CASES / "counters_per_second.csv", columns="time,total_bytes").arrivals.shares(
        10.0
    ) == pytest.approx(1)
    rates, counter = "t,user,kbps\n0,a,80\n0,b,8\n0.02,a,240\n0.02,b,8\n", "0 100\n20 300\n40 900\n"
    np.testing.assert_allclose(read("arrivals", written(rates)).arrivals.shares(10.0), [[0.5, 0.5, 1.5, 1.5], [1] * 4])
    assert value("arrivals", written(counter), columns="time,cumulative_bytes", unit="ms") == pytest.approx([160])


def test_gains_over_the_noise_follow_the_scenarios_own_noise():
    path = CASES / "gain_over_noise.mat"
    stored, (said, _) = io.loadmat(path)["gainOverNoisedB"].T, messages("gain_db", path)
    assert "gain_over_noise.mat?axes=station,user&unit=over_noise_db" in said[-1]
    hinted = f"{path}?axes=station,user&unit=over_noise_db"
    np.testing.assert_allclose(CellFreeScenario(gain_db=hinted).gain_db, stored + NOISE_DBM)
    np.testing.assert_allclose(CellFreeScenario(gain_db=hinted, bandwidth_hz=2e6).gain_db, stored + NOISE_DBM - 10)
    np.testing.assert_allclose(Scenario.multi_user(gain_db=hinted, noise_power=0.01).gain_db, stored - 20)


@pytest.mark.parametrize("batch", ["frame,", ""])
def test_sionnas_seven_axes_have_a_recipe(batch):
    axes = f"{batch}user,user_antenna,station,station_antenna,frame,subcarrier"
    assert value("channels", CASES / "sionna_cfr_7d.npy", axes=axes).shape == (40, 3, 1, 2, 2)


def test_four_axes_from_matlab_are_doubted_until_they_are_named():
    said, recording = messages("channels", CASES / "deepmimo_4d.mat")
    assert "axes=frame,user,user_antenna,station confirms" in said[0]
    assert recording.shape == (50, 1, 4, 8, 1)
    assert value("channels", CASES / "deepmimo_4d.mat", axes="frame,user,user_antenna,station") == recording
    assert value("channels", CASES / "deepmimo_4d.mat", axes="user,user_antenna,station_antenna,subcarrier").shape == (
        1,
        50,
        1,
        1,
        4,
    )


@pytest.mark.parametrize(
    ("option", "name", "cause"),
    [
        ("users", "trajectory_ids.csv", "'car.' is in 10 places .* trajectory; .* trajectories"),
        ("arrivals", "user_case.csv", "'Cam' and 'cam' differ only in letter case"),
        ("arrivals", "week_profile.csv", "every 600 s, so it looks like a load profile"),
    ],
)
def test_a_file_of_another_kind_is_named_as_such(option, name, cause):
    assert re.search(cause, messages(option, CASES / name)[0][0])


@pytest.mark.parametrize(
    ("option", "text", "expected"),
    [
        ("stations", "# my stations\n10 20\n30 40\n", [(10, 20), (30, 40)]),
        ("stations", "# x y\n1 10 20\n2 30 40\n", [(10, 20), (30, 40)]),
        ("stations", '# a 5" mast\n# y x\n# from the survey\n10,20\n30,40\n', [(20, 10), (40, 30)]),
        ("stations", "%% Columns: y, x\n10\t20\n30\t40\n", [(20, 10), (40, 30)]),
        ("stations", "#,x,y\n#1,10,20\n#2,30,40\n", [(10, 20), (30, 40)]),
        ("gain_db", "# distance based gains\n-88.5 -95.2 -101.5\n-99.5 -92.7 -90.2\n", G),
        ("gain_db", "# ue1 ue2\n-88.5 -99.5\n-95.2 -92.7\n-101.5 -90.2\n", G),
        ("arrivals", "#bytes,time (ms)\n500 0\n500 10\n", [400]),
    ],
)
def test_a_comment_is_a_header_only_if_it_fits_the_columns(written, option, text, expected):
    np.testing.assert_allclose(value(option, written(text)), expected)


@pytest.mark.parametrize(
    ("option", "text", "columns", "expected"),
    [
        ("stations", "Nr;Ost (km);Nord (km)\n1;0,1;0,2\n2;0,3;0,4\n", "-,x,y", [(100, 200), (300, 400)]),
        ("stations", "A 7 10 20\nB 8 30 40\n", "-,-,y,x", [(20, 10), (40, 30)]),
        ("stations", "0,1\n10.5,20\n30,40\n", "x,y", [(10.5, 20), (30, 40)]),
        ("gain_db", "a,b,c,d\n1,p,9,80\n2,p,9,90\n", "station,user,-,loss_db", [[-80, -90]]),
        ("gain_db", "1,-80,-90\n2,-70,-60\n", "station,gain_db,gain_db", [[-80, -70], [-90, -60]]),
        ("arrivals", "rx_ms,what,n\n0,UDP,4000\n10,TCP,4000\n", "time,-,bits", [400]),
    ],
)
def test_the_hint_names_the_columns_of_every_table(written, option, text, columns, expected):
    np.testing.assert_allclose(value(option, written(text), columns=columns), expected)


@pytest.mark.parametrize(
    ("option", "columns", "cause"),
    [
        ("arrivals", "time,bytes", "3 columns, and the hint columns names 2.*time, gap, user, bytes, bits, kbps"),
        ("arrivals", "time,size,-", "3 columns.*unknown word 'size'.*total_bytes"),
        ("arrivals", "time,bytes,bits", "one amount"),
        ("stations", "x,lon,-", "x and y, or lat and lon"),
        ("gain_db", "user,station,-", "one gain_db"),
    ],
)
def test_a_wrong_hint_lists_the_words_and_the_number_of_columns(written, option, columns, cause):
    with pytest.raises(ValueError, match=cause):
        read(option, written("0 500 1\n0.01 500 2\n"), columns=columns)


def save(path, table, tool, has_header, separator):
    if tool == "numpy":
        np.savetxt(path, table.to_numpy(), delimiter=separator, header=" ".join(table.columns) * has_header)
    elif tool == "csv":
        with path.open("w", newline="") as file:
            csv.writer(file, delimiter=separator).writerows([*[table.columns] * has_header, *table.itertuples(False)])
    else:
        table.to_csv(path, sep=separator, header=has_header, index=tool == "pandas with its index" and separator != " ")


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["stations", "arrivals", "gain_db"]),
    st.sampled_from(["numpy", "csv", "pandas", "pandas with its index"]),
    st.booleans(),
    st.sampled_from([",", ";", "\t", " "]),
)
def test_a_random_table_is_read_right_or_names_a_hint_that_reads_it_right(
    tmp_path_factory, seed, option, tool, has_header, separator
):
    generator, path = np.random.default_rng(seed), tmp_path_factory.mktemp("t") / "table.txt"
    if option == "stations":
        expected = generator.uniform(-300, 300, (generator.integers(3, 9), 2)).round(2)
        columns = {"x": expected[:, 0], "y": expected[:, 1]}
    elif option == "arrivals":
        milliseconds, sizes = np.cumsum([0, *generator.integers(1, 30, 40)]), generator.integers(60, 1500, 41)
        columns, expected = (
            {"time": milliseconds / 1000, "bytes": sizes},
            [sizes.sum() * 0.8 / (milliseconds[-1] // 10 + 1)],
        )
    else:
        expected = generator.uniform(-120, -70, (2, 4)).round(1)
        columns = {"user": np.arange(8) // 4, "station": np.arange(8) % 4, "gain_db": expected.ravel()}
    if generator.random() < 0.5:
        columns["flag"] = generator.random(len(next(iter(columns.values())))) < 0.2
    table = pd.DataFrame(columns).astype({"flag": int} if "flag" in columns else {})
    if has_header:  # Without one, the manual states the order.
        table = table[generator.permutation(table.columns)]
    save(path, table, tool, has_header, separator)
    said, result = messages(option, path)
    if said:
        assert any("hint" in each for each in said)
    else:
        np.testing.assert_allclose(result, expected)
    words = ["-"] * (tool == "pandas with its index" and separator != " ") + [
        each.replace("flag", "-") for each in table
    ]
    np.testing.assert_allclose(value(option, path, columns=words), expected)


@pytest.mark.parametrize("level", [1, 9])
def test_every_level_of_bzip2_is_unpacked(tmp_path, level):
    (tmp_path / "sites.bz2").write_bytes(bz2.compress(b"x,y\n1,2\n30,40", level))
    assert value("stations", tmp_path / "sites.bz2") == ((1, 2), (30, 40))


def test_in_geojson_no_property_is_the_position(written):
    points = [{"type": "Point", "coordinates": [longitude, 48.1374]} for longitude in (11.5755, 11.579)]
    properties = {"lat": 1, "lon": 2, "x": 3, "y": 4, "geometry": "roof", "antennas": 2}
    path = written(
        json.dumps({"features": [{"geometry": each, "properties": properties} for each in points]}), "s.json"
    )
    np.testing.assert_allclose(value("stations", path), [(-130.2, 0), (130.2, 0)], atol=0.1)
    assert read("stations", path).station_antennas == (2, 2)


def test_a_workspace_may_hold_text_cells_and_nested_structs(tmp_path):
    io.savemat(
        tmp_path / "a.mat", {"note": "text", "cells": np.array([["a", "b"]], object), "run": {"out": {"beta": G}}}
    )
    with h5py.File(tmp_path / "b.mat", "w") as file:
        file["run/beta"], file["gain_note"] = np.transpose(G), np.ones((6, 1), np.uint32)
        file["gain_note"].attrs["MATLAB_class"] = np.bytes_("string")
    for name, hints in (("a.mat", {}), ("a.mat", {"name": "run.out.beta"}), ("b.mat", {})):
        np.testing.assert_allclose(value("gain_db", tmp_path / name, **hints), G)


@pytest.mark.parametrize("shape", [(600, 600), (140, 200), (3, 700), (70_000, 3)])
def test_a_table_of_gains_past_the_limit_is_refused_by_it(tmp_path, shape):
    np.savetxt(tmp_path / "large.csv", np.full(shape, -90.5), "%.1f", ",")
    with pytest.raises(ValueError, match="128 users by 512 stations"):
        read("gain_db", tmp_path / "large.csv")


PACKETS = np.column_stack([np.arange(60) / 100, np.arange(60) % 7 * 50 + 100, np.arange(60) % 3])
CHANNELS = np.random.default_rng(0).normal(size=(20, 1, 2, 5, 2, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        (SINGLE, {"arrivals": PACKETS[:, :2]}),
        (MULTI, {"arrivals": PACKETS, "load_kbps": [np.float32(300)] * 3}),
        (CELL_FREE, {"scenario": CellFreeScenario(arrivals=PACKETS), "control": {"mode", "power"}}),
        (CELL_FREE, {"arrivals": {"file": PACKETS, "columns": "time,kbps,user"}}),
        (CELL_FREE, {"gain_db": {"file": np.array(G) - NOISE_DBM, "unit": "over_noise_db"}}),
        (CELL_FREE, {"arrivals": {"file": CASES / "rate_log_mbps.txt", "columns": ["time", "mbps"]}}),
        (SINGLE, {"channels": CHANNELS}),
        (SINGLE, {"channels": CHANNELS.reshape(20, 2, 10)}),
    ],
)
def test_a_scenario_of_data_goes_to_json_and_back(env_id, options):
    env = gym.make(env_id, **options)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    np.testing.assert_array_equal(again.reset(seed=1)[0], env.reset(seed=1)[0])
    assert again.unwrapped.scenario == env.unwrapped.scenario


@pytest.mark.parametrize(
    ("option", "text", "hints", "cause"),
    [
        ("stations", "X,Y\n9.3104,47.2031e9998\n", {}, "line 2.*too large"),
        ("stations", "1e300,5\n5,5\n6,5\n", {"near": "0,0", "count": 2}, "line 1.*too large"),
    ],
)
def test_what_fuzzing_found_gets_a_clear_error(written, option, text, hints, cause):
    with pytest.raises(ValueError, match=cause):
        read(option, written(text), **hints)
