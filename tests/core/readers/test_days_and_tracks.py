"""Users' own days and tracks."""

import re
import warnings

import gymnasium as gym
import numpy as np
import pytest

from dmimo_baselines import NearestStation
from dmimo_gym import CellFreeScenario, Toolkit, evaluate
from helpers import cell_free, city

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAY = np.round(0.45 + 0.4 * np.sin(np.arange(24) / 3), 2)
# As id, seconds, x and y. The second comes after half a second, and leaves after one and a half.
POINTS = [
    ("a", 0.0, 0.0, 0.0),
    ("b", 0.5, 100.0, 50.0),
    ("a", 1.0, 10.0, 0.0),
    ("b", 1.5, 100.0, 60.0),
    ("a", 2.0, 10.0, 20.0),
]
METRES_A_DEGREE = 111_250  # Near 48 degrees north, to 0.1%.


def written(tmp_path, text, name="file.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return str(tmp_path / name)


def lines(header, rows, separator=","):
    return "\n".join([*[header] * bool(header), *(separator.join(map(str, row)) for row in rows)]) + "\n"


def hint_in(error):
    return re.search(r"file\.csv(\?\S+?)['\"]?[;,.]?(?:\s|$)", str(error.value))[1]


@pytest.mark.parametrize(
    "text",
    [
        lines("", [[value] for value in DAY]),
        lines("hour,activity", enumerate(DAY)),
        lines("", enumerate(DAY), " "),
        lines("# hour load", enumerate(DAY), " "),
        lines(
            "Time;Load (%)",
            [(f"{hour}:00", f"{100 * value:.1f}".replace(".", ",")) for hour, value in enumerate(DAY)],
            ";",
        ),
        lines("activity,hour", [(DAY[hour % 24], hour % 24) for hour in range(6, 30)]),
        lines(
            "timestamp,cell,load", [(f"2026-03-02T{hour:02}:00:00+01:00", "A", value) for hour, value in enumerate(DAY)]
        ),
        lines("", [DAY]),
    ],
)
def test_a_day_is_read_in_the_usual_forms(text, tmp_path):
    assert city(activity=written(tmp_path, text)).unwrapped.scenario.activity == pytest.approx(DAY)


@pytest.mark.parametrize(("days", "slots"), [(1, 96), (1, 144), (7, 24), (7, 96), (7, 144)])
def test_the_hour_picks_its_value_in_a_finer_day_or_a_week(days, slots, tmp_path):
    values = np.round(np.random.default_rng(0).uniform(0, 1, (days, slots)), 3)
    path = written(
        tmp_path, lines("minute,load", zip(np.arange(values.size) * 1440 // slots, values.flat, strict=True))
    )
    envs = gym.make_vec("DMIMO-City-v0", 100, activity=path, hour=13.5)
    seen = Toolkit(envs).fields(envs.reset(seed=0)[0])["activity"]
    assert np.unique(seen) == pytest.approx(np.unique(values[:, int(13.5 / 24 * slots)]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("hour,load", enumerate(100 * DAY)), "line 2.*from 0 to 1"),
        (lines("", [(hour, 7, value) for hour, value in enumerate(DAY)]), "which column"),
        (lines("hour,load", [(hour % 23, value) for hour, value in enumerate(DAY)]), "line 25.*60 minutes apart"),
    ],
)
def test_a_doubtful_day_names_a_hint_that_works(text, message, tmp_path):
    with pytest.raises(ValueError, match=message) as error:
        city(activity=(path := written(tmp_path, text)))
    assert city(activity=path + hint_in(error)).unwrapped.scenario.activity == pytest.approx(DAY)


@pytest.mark.parametrize("cell", ["", "n/a", "NaN"])
def test_a_missing_first_value_is_named_as_that(cell, tmp_path):
    with pytest.raises(ValueError, match=r"line 2: in column 3, .*(missing|not a plain number)"):
        city(
            activity=written(
                tmp_path, lines("hour,cell,load", [(hour, 1, each) for hour, each in enumerate([cell, *DAY[1:]])])
            )
        )


def test_a_day_of_another_length_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"25 values.*24:00"):
        city(activity=written(tmp_path, lines("hour,load", enumerate([*DAY, DAY[0]]))))


def degrees(x, y):
    return round(48 + y / METRES_A_DEGREE, 8), round(11 + x / METRES_A_DEGREE / np.cos(np.radians(48)), 8)


def gpx():
    def track(name):
        points = (
            '<trkpt lat="{}" lon="{}"><ele>5</ele><time>2026-03-02T08:00:{:06.3f}Z</time></trkpt>'.format(
                *degrees(x, y), time
            )
            for each, time, x, y in POINTS
            if each == name
        )
        return f"<trk><name>{name}</name><trkseg>{''.join(points)}</trkseg></trk>"

    about = "<metadata><time>2020-01-01T00:00:00Z</time></metadata><wpt lat='1' lon='1'/>"
    return (
        f'<?xml version="1.0"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1">{about}{track("a")}{track("b")}</gpx>'
    )


def sumo_xml():
    step = '<timestep time="{1:.2f}"><{4} id="{0}" x="{2}" y="{3}" angle="90" speed="3" pos="5.1"/></timestep>\n'
    steps = (step.format(*point, "vehicle" if point[0] == "a" else "person") for point in POINTS)
    return f'<?xml version="1.0"?>\n<fcd-export>\n{"".join(steps)}<timestep time="3.00"/></fcd-export>'


SUMO_HEADER = "timestep_time;vehicle_angle;vehicle_id;vehicle_lane;vehicle_pos;vehicle_speed;vehicle_x;vehicle_y"
TRACKS = {
    "plain.csv": lines("id,time,x,y", POINTS),
    "units.csv": lines("y (km),UE,x_km,t_ms", [(y / 1000, name, x / 1000, 1000 * time) for name, time, x, y in POINTS]),
    "savetxt.txt": lines("# id time x y", [(ord(name), *rest) for name, *rest in POINTS], " "),
    "degrees.csv": lines("id,time,lat,lon", [(name, time, *degrees(x, y)) for name, time, x, y in POINTS]),
    "walk.gpx": gpx(),
    "fcd.xml": sumo_xml(),
    "fcd.csv": lines(
        SUMO_HEADER, [*((t, 90, name, "e_0", 5, 3, x, y) for name, t, x, y in POINTS), (3.0, *[""] * 7)], ";"
    ),
}


@pytest.mark.parametrize("name", TRACKS)
def test_a_user_follows_its_track_from_its_first_point_to_its_last(name, tmp_path):
    env = cell_free(trajectories=written(tmp_path, TRACKS[name], name), users=2, load_kbps=1, max_episode_steps=-1)
    env.reset(seed=0)
    places, present = [], []
    for _ in range(201):
        places.append(env.unwrapped.user_positions.copy())
        present.append(env.step(np.full(16, 3))[4]["present"])
    places = np.array(places) - places[0][0]
    assert np.array(present)[:, 0].all()
    assert np.flatnonzero(np.array(present)[:, 1])[[0, -1]].tolist() == [50, 150]
    np.testing.assert_allclose(places[[50, 150], 0], [[5, 0], [10, 10]], atol=0.3)
    np.testing.assert_allclose(places[100, 1], [100, 55], atol=0.4)


def test_the_city_takes_tracks_in_place_of_its_own_crowd(tmp_path):
    env = city(trajectories=written(tmp_path, TRACKS["plain.csv"]))
    report = evaluate(NearestStation(env), env, 10_000)
    assert env.unwrapped.scenario.stay_s is None
    assert report.energy_kwh_per_day is None
    assert report.by_layout["present_share"].sum(axis=1).mean() == pytest.approx(1.5, abs=0.1)


def test_a_table_without_headings_names_a_hint_that_works(tmp_path):
    with pytest.raises(ValueError, match="no headings") as error:
        cell_free(trajectories=(path := written(tmp_path, lines("", POINTS))))
    expected = CellFreeScenario(trajectories=written(tmp_path, TRACKS["plain.csv"], "plain.csv"))
    assert CellFreeScenario(trajectories=path + hint_in(error)) == expected


def test_tracks_from_an_array_go_to_json_and_back():
    points = np.array([(ord(name), *rest) for name, *rest in POINTS])
    env = cell_free(trajectories={"file": points, "columns": "id,time,x,y"})
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    np.testing.assert_array_equal(again.reset(seed=0)[0], env.reset(seed=0)[0])


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ([("b", 1.5, 100, 61)], {}, "line 7: the track 'b' has the same time twice"),
        ([("b", 1.2, 100, 61)], {}, "line 7: the track 'b' goes back in time"),
        ([("a", 3, 900, 20)], {}, "line 7: the track 'a' jumps 890 m in 1 s"),
        ([], {"users": 1}, "line 3: the track 'b' finds all 1 slots taken"),
        ([("c", 0, 3000, 0)], {"stations": [[0, 0], [50, 50]]}, "line 7: the track 'c' is 2,950 m from every station"),
        ([("a", 3, "east", 20)], {}, "line 7.*east"),
        ([], {"stay_s": 5}, "stay_s.*trajectories"),
        ([], {"speed_kmh": 5}, "speed_kmh.*trajectories"),
    ],
)
def test_a_doubtful_track_gets_a_message_with_its_id_and_line(more, options, message, tmp_path):
    with warnings.catch_warnings(action="error"), pytest.raises((ValueError, UserWarning), match=message):
        cell_free(trajectories=written(tmp_path, lines("id,time,x,y", POINTS + more)), **options)


def test_xml_with_entity_definitions_is_refused(tmp_path):
    text = sumo_xml().replace("<fcd-export>", '<!DOCTYPE fcd-export [<!ENTITY a "b">]><fcd-export>')
    with pytest.raises(ValueError, match=r"line 2.*entity definitions"):
        cell_free(trajectories=written(tmp_path, text, "fcd.xml"))


def test_sites_and_tracks_in_degrees_share_their_origin(tmp_path):
    sites = written(tmp_path, lines("lat,lon", [degrees(0, 0), degrees(300, 200)]), "sites.csv")
    (env := cell_free(stations=sites, trajectories=written(tmp_path, gpx(), "walk.gpx"))).reset(seed=0)
    np.testing.assert_allclose(env.unwrapped.user_positions[0], env.unwrapped.station_positions[0], atol=0.01)
