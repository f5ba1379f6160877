"""What users' files mean: units, labels, axes and columns.

tests/data/cases holds invented files in real tools' shapes.
"""

import gzip
import itertools
import json
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from dmimo_gym import CellFreeScenario, Scenario
from helpers import DATA

pytestmark = pytest.mark.filterwarnings("error")
CASES = DATA / "cases"
G = [[-88.5, -95.2, -101.5], [-99.5, -92.7, -90.2]]


def read(option, name, **hints):
    noise = {"noise_power": 1e-10} if option == "gain_db" else {}
    return Scenario.multi_user(**{option: {"file": CASES / name, **hints}}, **noise)


def sizes(scenario):
    return scenario.channels.frames, scenario.user_antennas, scenario.station_antennas


@pytest.mark.parametrize(
    "name", ["gain_numeric_station_ids.csv", "gain_long_form.csv", "gain_pandas_default.csv", "path_loss_positive.csv"]
)
def test_labels_are_not_gains_and_a_loss_is_no_gain(name):
    np.testing.assert_allclose(read("gain_db", name).gain_db, G)


def test_a_blocked_link_has_no_path():
    gains = np.array(read("gain_db", "gain_blocked_link.csv").gain_db)
    assert gains[0, 1] < -250
    np.testing.assert_allclose(np.delete(gains, 1), np.delete(G, 1))


def test_loads_and_delays_are_found_under_other_headings_and_units():
    scenario = read("users", "users_rate_latency.csv")
    assert scenario.load_kbps == (900, 150)
    assert scenario.delay_ms == (20, 100)
    assert read("users", "users_megabytes.csv").load_kbps == (800,)


@pytest.mark.parametrize("name", ["xy_and_latlon.csv", "sites.geojson"])
def test_sites_in_degrees_keep_their_distance(name):
    first, second = np.array(read("stations", name).stations)
    assert np.linalg.norm(first - second) == pytest.approx(68, abs=0.6)


def test_positions_in_a_matlab_file_and_with_thousands():
    assert read("stations", "positions.mat").stations == ((10, 20), (-30, 5))
    assert read("stations", "stations_thousands.csv").stations[0][0] == 1250.5


@pytest.mark.parametrize("name", ["channels.h5", "split_real_imag.npz"])
def test_channels_in_hdf5_and_in_two_parts(name):
    assert sizes(read("channels", name)) == (40, (2, 2), (4, 4, 4))


def test_degrees_under_x_and_y_are_refused_until_the_hint_says_so():
    files = {kind: CASES / f"xy_degrees_town_{kind}.csv" for kind in ("stations", "users")}
    with pytest.raises(ValueError, match='unit="degrees"'):
        Scenario.multi_user(**files)
    scenario = Scenario.multi_user(**{kind: f"{path}?unit=degrees" for kind, path in files.items()})
    distances = np.linalg.norm(np.array(scenario.stations) - scenario.users[0], axis=1)
    np.testing.assert_allclose(distances, [478, 620, 702], atol=1.5)


@pytest.mark.parametrize(
    ("option", "name", "hint"),
    [
        ("gain_db", "gain_linear.mat", 'unit="linear"'),
        ("gain_db", "gain_stations_by_users.mat", 'axes="station,user"'),
        ("gain_db", "workspace_without_gains.mat", r"U \(4, 4\)"),
        ("channels", "quadriga_coeff.mat", "user_antenna,station_antenna,path,frame"),
        ("channels", "sionna_time_last.npy", "user,user_antenna,station,station_antenna,frame"),
        ("channels", "sionna_cfr_6d.npy", "axes"),
        ("users", "too_many_users.csv", "near"),
    ],
)
def test_what_may_mean_something_else_is_never_read_in_silence(option, name, hint):
    with pytest.raises((ValueError, UserWarning), match=hint):
        Scenario.multi_user(**{option: CASES / name})


def test_hints_settle_it():
    np.testing.assert_allclose(read("gain_db", "gain_linear.mat", unit="linear").gain_db, G)
    turned = Scenario.multi_user(gain_db=f"{CASES}/gain_stations_by_users.mat?axes=station,user")
    assert np.shape(turned.gain_db) == (2, 3)
    frames, users, stations = sizes(
        read("channels", "quadriga_coeff.mat", axes="user_antenna,station_antenna,path,frame")
    )
    assert frames == 30
    assert len(users) == 1
    assert len(stations) == 1
    for name in ("sionna_time_last.npy", "sionna_cfr_6d.npy"):
        recording = read("channels", name, axes="user,user_antenna,station,station_antenna,frame").channels
        np.testing.assert_array_equal(
            recording.read(np.arange(40)), np.load(CASES / name).reshape(4, 12, 40).transpose(2, 0, 1)
        )
    nearest = read("users", "too_many_users.csv", near=(0, 0), count=5).users
    everyone = np.loadtxt(CASES / "too_many_users.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(np.sort(np.linalg.norm(nearest, axis=1)), np.sort(np.linalg.norm(everyone, axis=1))[:5])


def test_messages_point_at_the_cause(dmimo):
    with pytest.warns(UserWarning, match="(?i)height|'z'"):
        read("users", "users_with_height.csv")
    with pytest.raises(ValueError, match=r"line \d") as error:
        read("stations", "one_far_site.csv")
    assert "swapped" not in str(error.value)
    _, out, err = dmimo("compare multi-user --frames 800 --policy PBS-BD-PT --channels", CASES / "blocked_user.npy")
    assert "user 2 has no channel" in err
    assert "ower the load" not in out + err


def test_show_draws_the_network_and_says_what_it_read(dmimo, tmp_path):
    (tmp_path / "sites.csv").write_text("name,x,y,owner\n$\\frac$,0,0,a\n[red]b,300,40,b\n")
    status, out, err = dmimo("show cell-free --stations sites.csv")
    assert status == 0
    assert "2 stations" in out + err
    assert "'owner'" in out + err
    with Image.open("network.png") as picture:
        assert picture.width > 400


def write_sites(path, sites):
    table = pd.DataFrame(sites, columns=["x", "y"])
    match path.name:
        case "pandas.csv" | "pandas.csv.gz":
            table.to_csv(path)
        case "km.tsv":
            (table / 1000).add_suffix(" (km)").iloc[:, ::-1].to_csv(path, sep="\t", index=False)
        case "unit_row.csv":
            path.write_text("x (m);y\nm;m\n" + table.to_csv(sep=";", decimal=",", index=False, header=False))
        case "cells.csv":
            path.write_text("x,y\n" + "".join(f'"{x:,} m","{y:,} m"\n' for x, y in sites))
        case _:
            write_array(path, "positions", sites)


def write_array(path, name, array):
    match path.suffix:
        case ".npy":
            np.save(path, array)
        case ".npz":
            np.savez_compressed(path, **{name: array})
        case ".mat":
            scipy.io.savemat(path, {name: array})
        case ".h5":
            with h5py.File(path, "w") as file:
                file[f"run/{name}"] = array


ARRAYS = ["a.npy", "a.npz", "a.mat", "a.h5"]


@given(st.integers(0, 10**6), st.integers(3, 9))
@pytest.mark.parametrize("name", ["pandas.csv", "pandas.csv.gz", "km.tsv", "unit_row.csv", "cells.csv", *ARRAYS])
def test_sites_read_back_from_every_form(name, tmp_path_factory, seed, count):
    sites, path = (
        np.random.default_rng(seed).uniform(-2000, 2000, (count, 2)).round(2),
        tmp_path_factory.mktemp("s") / name,
    )
    write_sites(path, sites)
    np.testing.assert_allclose(CellFreeScenario(stations=path).stations, sites, atol=1e-9)


@given(st.integers(0, 10**6))
def test_geojson_and_a_table_in_degrees_agree(tmp_path_factory, seed):
    generator, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("g")
    points = generator.uniform((-170, -70), (170, 70)) + generator.uniform(0, 0.01, (4, 2))
    features = [{"type": "Feature", "geometry": {"type": "Point", "coordinates": each}} for each in points.tolist()]
    (folder / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    pd.DataFrame(points, columns=["Longitude", "Latitude"]).to_csv(folder / "a.csv")
    first, second = (CellFreeScenario(stations=folder / name).stations for name in ("a.geojson", "a.csv"))
    np.testing.assert_allclose(first, second, atol=1e-6)
    metres = (points[0] - points[1]) * 111_200 * (np.cos(np.radians(points[0, 1])), 1)
    assert np.linalg.norm(np.subtract(*first[:2])) == pytest.approx(np.linalg.norm(metres), rel=0.01)


def write_gains(path, gains, generator):
    users, stations = (np.sort(generator.choice(900, count, replace=False)) + 1 for count in gains.shape)
    table = pd.DataFrame(gains, pd.Index(users, name="user"), pd.Index(stations, name="station"))
    match path.name:
        case "plain.txt":
            np.savetxt(path, gains)
        case "pandas.csv":
            pd.DataFrame(gains).to_csv(path)
        case "ids.csv.gz":
            table.to_csv(path)
        case "links.csv":
            table.stack().rename("gain_db").to_csv(path)
        case "losses.csv":
            (-table.T).stack().rename("Path loss (dB)").to_csv(path)
        case "ids_as_floats.txt":
            np.savetxt(path, np.vstack([stations, gains]))
        case "by_station.csv":
            table.T.add_prefix("UE").to_csv(path)
        case _:
            write_array(path, "gain_db", gains)


@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(4, 7))
@pytest.mark.parametrize(
    "name",
    [
        "plain.txt",
        "pandas.csv",
        "ids.csv.gz",
        "links.csv",
        "losses.csv",
        "by_station.csv",
        "ids_as_floats.txt",
        *ARRAYS,
    ],
)
def test_gains_read_back_from_every_form(name, tmp_path_factory, seed, users, stations):
    generator, path = np.random.default_rng(seed), tmp_path_factory.mktemp("g") / name
    gains = generator.uniform(-120, -70, (users, stations)).round(2)
    write_gains(path, gains, generator)
    np.testing.assert_allclose(CellFreeScenario(gain_db=path).gain_db, gains)


AXES = ["frame", "user", "user_antenna", "station", "station_antenna"]


@given(st.sampled_from(list(itertools.permutations(range(5)))), st.tuples(*[st.integers(1, 2)] * 4), st.booleans())
@pytest.mark.parametrize("name", ARRAYS)
def test_channels_read_back_in_any_order_of_axes(name, tmp_path_factory, order, shape, in_parts):
    parts, path = np.random.default_rng(0).normal(size=(20, *shape, 2)), tmp_path_factory.mktemp("c") / name
    channel = parts @ (1, 1j)
    write_array(path, "H", parts.transpose(*order, 5) if in_parts else channel.transpose(order))
    axes = [AXES[axis] for axis in order] + ["part"] * in_parts
    recording = Scenario.multi_user(channels={"file": path, "axes": ",".join(axes)}).channels
    np.testing.assert_allclose(recording.read(np.arange(20)), channel.reshape(20, shape[0] * shape[1], -1))


def test_matlab_may_drop_every_trailing_axis_of_length_one(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": np.ones((50, 3), complex)})
    with warnings.catch_warnings(action="ignore"):
        scenario = Scenario.multi_user(channels=f"{tmp_path}/h.mat?axes={','.join(AXES)}")
    assert sizes(scenario) == (50, (1, 1, 1), (1,))


def test_a_city_register_is_cut_down_in_degrees(tmp_path):
    points = np.random.default_rng(0).uniform((48, 11), (48.3, 11.5), (3000, 2))
    points[:3] = [(48.1, 11.2), (48.1, 11.20001), (48.10001, 11.2)]
    pd.DataFrame(points, columns=["lat", "lon"]).to_csv(tmp_path / "city.csv")
    sites = CellFreeScenario(stations=f"{tmp_path}/city.csv?near=48.1,11.2&count=3").stations
    assert np.ptp(sites, axis=0).max() < 2


def test_a_compressed_file_is_limited_by_what_it_unpacks_to(tmp_path):
    (tmp_path / "big.csv.gz").write_bytes(gzip.compress(b"x,y\n" + b"1,2\n" * 2_100_000))
    with pytest.raises(ValueError, match="2,000,000"):
        Scenario.multi_user(users=f"{tmp_path}/big.csv.gz?near=0,0&count=2")
