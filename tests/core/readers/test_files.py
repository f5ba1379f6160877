"""Users' files, as people really save them."""

import numpy as np
import pytest

from dmimo_gym import Scenario
from helpers import DATA, multi, roll, single

CLEAN = "x,y,load_kbps,violation_prob\n-11.5,0,300,1e-4\n3,5.25,200,0.001\n"
SPELLINGS = {
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "a code page and extra columns": "id,x,y,load,violation,z\nZoë,-11.5,0,300,1e-4,3\n#2,3,5.25,200,.001,".encode(
        "cp1252"
    ),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 'x,y,load_kbps,violation_prob\n"-11,5",0,300,"0,0001"\n3,"5,25",200,"0,001"\n',
    "aligned with spaces": "  X (m)  Y (m)  Load (kbps)  violation\n  -11.5  0  300  0.0001\n  3  5.25  200  1E-03\n",
    "units and another order": "Violation [%],LOAD (Mbit/s),Y_km,x_m\n0.01,0.3,0,-11.5\n0.1,0.2,0.00525,3\n",
    "a title and blank rows": "Survey of 2024, site 7, floor 2\n\n,,,\n"
    + CLEAN.replace("\n", "\n\n")
    + "# checked\n,,,\n",
    "a typeset minus": CLEAN.replace("-11", "\N{MINUS SIGN}11").replace(",", ", "),
}


def written(folder, content, name="users.csv"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("content", [CLEAN, *SPELLINGS.values()], ids=["clean", *SPELLINGS])
def test_every_spelling_gives_the_same_sites(tmp_path, content):
    scenario = Scenario.multi_user(users=written(tmp_path, content))
    np.testing.assert_allclose(scenario.users, [(-11.5, 0), (3, 5.25)])
    np.testing.assert_allclose([scenario.load_kbps, scenario.violation_prob], [(300, 200), (1e-4, 1e-3)])


@pytest.mark.parametrize(
    "content",
    ["-11.5,0\n3,5.25\n", "My users\n-11,5;0\n3;5,25", "a\t-11.5\t0\nb\t3\t5.25", "-11,5 0,0\n3,0 5,25\n"],
)
def test_two_numbers_a_row_need_no_header(tmp_path, content):
    assert Scenario.multi_user(users=written(tmp_path, content)).users == ((-11.5, 0), (3, 5.25))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y;load_kbps\n1;2;1.200\n", r"line 2.*'1.200' could mean 1200 or 1.2"),
        ('x,y,load_kbps\n1.5,2,"1,200"\n', "line 2.*could mean"),
        ("x,y\n1,2\n3,\n", "line 3.*missing"),
        ("x,y\n1,2\n3,nan\n", "line 3.*'nan' is not a plain number"),
        ("x,y\n1,5,2,5\n", "line 2.*4 values stand under 2 headings"),
        ("1,2,3\n4,5,6\n", "line 1.*without a header"),
        ("48.1371,11.5754\n48.1375,11.5761\n", "line 1.*metres or degrees"),
        ("a,b\n1,2\n", "line 1.*give no position"),
        ("x (miles),y (miles)\n1,2\n", "line 1.*unit"),
        ("x,y,X\n1,2,3\n", "line 1.*two columns"),
        ("x,y,load_kpbs\n1,2,3\n", "line 1.*did you mean 'load_kbps'"),
        ("lat,lon\n111,2\n", "line 2.*not on the Earth"),
        ("lat,lon\n48,11\n", "stations must be such a file too"),
        ("x,y\n" + "1,2\n" * 129, "line 130.*the limit is 128"),
        ("x,y\n" + " " * 2**22, "the limit is 4 MiB"),
        ("", "no rows"),
        ("name,x,y\nA,1,2\nTotal,1,2\n", "line 3.*summary"),
        (b"PK\x03\x04", "not a text file"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_ambiguous_or_broken_file_names_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=rf"users\.csv.*{message}"):
        Scenario.multi_user(users=written(tmp_path, content))


def test_latitude_and_longitude_become_metres(tmp_path):
    stations = written(tmp_path, "Longitude (°),Latitude (°),antennas\n10,60,1\n10.001,60,3\n", "stations.csv")
    scenario = Scenario.single_user(stations=stations, users=written(tmp_path, "lat,lon\n60.001,10\n"))
    # At 60 degrees north, a degree of longitude is 55,800 m long, and one of latitude 111,412 m.
    np.testing.assert_allclose(
        np.array([scenario.stations[1], *scenario.users]) - scenario.stations[0],
        [(55.8, 0), (0, 111.41)],
        atol=0.01,
    )
    assert scenario.station_antennas == (1, 3)
    with pytest.raises(ValueError, match="swapped"):
        Scenario.single_user(stations=stations, users=written(tmp_path, "lat,lon\n10,60\n"))


@pytest.mark.parametrize("content", ["3,-2.5\n0,7\n", "Gains\n;north;south\nAnn;3;-2,5\nBo;0;7\n"])
def test_gains_come_from_a_table(tmp_path, content):
    assert Scenario.multi_user(gain_db=written(tmp_path, content)).gain_db == ((3, -2.5), (0, 7))


@pytest.mark.parametrize("content", ["#DIV/0!,3\n1,4\n", "NaN,3,7\nNaN,4,8\n", "3,7,x\n5,8,y\n"])
def test_a_broken_gain_is_never_skipped(tmp_path, content):
    with pytest.raises(ValueError, match=r"line 1.*not a plain number"):
        Scenario.multi_user(gain_db=written(tmp_path, content))


@pytest.mark.parametrize("content", ["x;y\n37,965;-21,560\n", "x,y\n37.965,-21.560\n", "x;y\n37.965;-21.56\n"])
def test_three_decimals_are_read_where_the_file_shows_its_decimal_mark(tmp_path, content):
    assert Scenario.single_user(users=written(tmp_path, content)).users == ((37.965, -21.56),)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_file_gives_the_run_of_the_same_options(tmp_path, encoding):
    written(tmp_path, CLEAN, "study/users.csv")
    text = "# Zoë's site\r\nformat_version = 1\r\nUsers = 'users.csv'\r\nkappa = 2\r\n"
    text += "packet_bytes = [100, 200]\r\nviolation_prob = 0.01\r\n"
    path = written(tmp_path, text.encode(encoding), "study/site.toml")
    options = {
        "users": [(-11.5, 0), (3, 5.25)],
        "load_kbps": [300, 200],
        "packet_bytes": [100, 200],
        "violation_prob": 1e-2,
    }
    np.testing.assert_array_equal(roll(multi(scenario=path, kappa=3), 5)[0], roll(multi(**options, kappa=3), 5)[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kapa = 1", "Did you mean 'kappa'"),
        ("format_version = 2", "format_version 2"),
        ("kappa = 1,5", "line 1"),
        ("kappa = -1", "kappa=-1"),
        ("users = 'gone.csv'", "gone.csv: there is no such file"),
    ],
)
def test_a_wrong_scenario_file_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=rf"site\.toml.*{message}"):
        single(scenario=written(tmp_path, text, "site.toml"))


def test_init_writes_the_default_scenario_and_never_overwrites(dmimo, refusal):
    assert dmimo("init").status == 0
    assert single(scenario="scenario.toml").unwrapped.scenario == Scenario()
    assert "--overwrite" in refusal("init")


def test_a_scenario_file_of_version_1_opens():
    assert single(scenario=DATA / "v1" / "scenario.toml").unwrapped.scenario == Scenario()
