"""Tracks and daily profiles in the shapes that real tools write. All of them are invented."""

import re
import warnings

import numpy as np
import pytest

from dmimo_gym import CellFreeScenario, describe_files
from helpers import CELL_FREE, DATA

CASES = DATA / "logs"
DAY = 0.45 - 0.35 * np.cos(2 * np.pi * (np.arange(24) - 4) / 24)
EAST = 1 / 69_890  # Degrees a metre, at 51.2 degrees north.


def table(header, rows):
    return "\n".join([*[header] * bool(header), *(",".join(map(str, row)) for row in rows)]) + "\n"


def walk(header, row, count=4):
    """Two users who each go 15 m east every 10 s, 40 m apart, and one after the other in the file."""
    return table(header, (row(user, 10 * step, 15 * step, 40 * user) for user in range(2) for step in range(count)))


def path_of(name, tmp_path):
    if name not in MORE:
        return str(CASES / name)
    (tmp_path / name).write_text(MORE[name])
    return str(tmp_path / name)


def stays(path, **options):
    """Each one's first and last second, and how far east and north it gets."""
    replayed = CellFreeScenario(trajectories=path, **options).trajectories
    seconds, metres, first, last = replayed.tracks.seconds, replayed.tracks.metres, replayed.firsts, replayed.lasts
    return sorted(np.column_stack([seconds[first], seconds[last], metres[last] - metres[first]]).tolist())


def with_its_hint(read, path):
    """Reads the file with the first hint of its refusal, just as that is printed."""
    with pytest.raises(ValueError, match="as in '") as error:
        read(path)
    return read(re.search(r"as in '([^']+)'", str(error.value))[1])


TWO = [(0, 30, 45, 0)] * 2
SUMO_CSV = "timestep_time;vehicle_id;vehicle_x;vehicle_y;person_id;person_x;person_y\n"
MORE = {
    "mmsi.csv": table("t,x,y,MMSI", ((10 * step, 15 * step, 90 * user, user) for step in range(4) for user in (0, 1))),
    "trips.csv": table("user,leg,t,x,y", ((1, leg, 900 * leg + t, t, 0) for leg in (0, 1) for t in (0, 10, 20, 30))),
    "serving_cell.csv": table("time,x,y,cell_id,rsrp", ((t, t, 0, t // 10, -90 - t % 3) for t in range(31))),
    "hours.csv": walk("id,t_h,x_km,y_km", lambda user, t, x, y: (user, t / 3600, x / 1000, y / 1000)),
    "centimetres.csv": walk("id,time,x (cm),y (cm)", lambda user, t, x, y: (user, t, 100 * x, 100 * y)),
    "day_numbers.csv": walk("id,day,time,x,y", lambda user, t, x, y: (user, user + 1, f"8:00:{t:02}", x, y)),
    "day_first.csv": walk("id,when,x,y", lambda user, t, x, y: (user, f"{30 + user}.05.2024 8:00:{t:02}", x, y)),
    "either_first.csv": walk("id,time,x,y", lambda user, t, x, y: (user, f"5/{6 + user}/2024 8:00:{t:02} PM", x, y)),
    "midnight.csv": table("time,x,y", [("23:59:50", 0, 0), ("00:00:00", 15, 0), ("00:00:10", 30, 0)]),
    "blank_fix.csv": table("time,lat,lon", [(0, 51.2, 4.4), (1, "", ""), (2, 51.2, 4.4 + 20 * EAST)]),
    "first_glitch.csv": table("time,x,y", [(0, 4000, 0), (1, 10, 0), (2, 20, 0), (3, 30, 0)]),
    "two_hertz.csv": table("time,x,y", ((step // 2, 7 * step, 0) for step in range(8))),
    "all_dirt.csv": table(
        "time,lat,lon",
        [(t, 51.2, 4.4 + x * EAST) for t, x in ((5, 50), (4, 40), (4, 40), (3, 900), (2, 20), (1, 10))] + [(0, 0, 0)],
    ),
    "night_off.csv": table("time,x,y", ((t, t % 100, 0) for t in (0, 10, 20, 30_030, 30_040))),
    "sumo.csv": SUMO_CSV + "0;0;0;0;;;\n0;;;;0;50;9\n1;0;10;0;;;\n1;;;;0;51;9\n2;;;;;;\n3;0;90;0;;;\n4;0;95;0;;;\n",
    "bare.csv": walk("", lambda user, t, x, y: (user, t, x, y)),
    "one_user.csv": table("", ((10 * step, 15 * step, 3) for step in range(4))),
    "t_drive.txt": walk("", lambda user, t, x, y: (user, f"2008-02-02 15:36:{t:02}", 116.4 + x * EAST, 51.2 + y / 1e5)),
    "odd_time.csv": walk("Lat,Lon,vehicle,Zeit", lambda user, t, x, y: (51.2 + y / 1e5, 4.4 + x * EAST, user, t)),
    "microseconds.csv": walk("id,time,x,y", lambda user, t, x, y: (user, 1_715_000_000_000_000 + 10**6 * t, x, y)),
    "serial.csv": walk("id,time,x,y", lambda user, t, x, y: (user, 45_418.25 + t / 86_400, x, y)),
    "gis.csv": walk("id,time,x,y", lambda user, t, x, y: (user, t, 4.4 + x * EAST, 51.2 + y / 1e5)),
    "two_days.csv": table("hour,load", enumerate(np.tile(DAY, 2))),
    "hours_first.csv": table("hour,weekday,load", ((hour, day, DAY[hour]) for hour in range(24) for day in range(7))),
    "day_columns.csv": table("hour,Mon,Tue,Wed,Thu,Fri,Sat,Sun", ((hour, *[DAY[hour]] * 7) for hour in range(24))),
    "numbered_hours.csv": table(",".join(map(str, [*range(6, 24), *range(6)])), [np.roll(DAY, -6)]),
    "per_hour.csv": table("start_hour,load_per_hour", ((hour % 24, DAY[hour % 24]) for hour in range(9, 33))),
    "latest_first.csv": table("hour,load", [*enumerate(DAY)][::-1]),
    "percent.csv": table("hour,load", enumerate(100 * DAY)),
    "megabits.csv": table("hour,traffic (Mbps)", enumerate(900 * DAY)),
    "stamps.csv": table("cell,time,load", ((7, 100 * hour, DAY[hour]) for hour in range(24))),
    "cells_in_turn.csv": table("hour,site,load", ((hour, site, DAY[hour]) for hour in range(24) for site in "AB")),
    "cell_rows.csv": table("cell," + ",".join(map(str, range(24))), [(f"c{cell}", *DAY) for cell in range(7)]),
}
TRACKS = {
    "taxi_id.csv": ([(0, 30, 60, 0), (5, 35, 60, 0)], None),
    "sumo_same_id_later.xml": ([(0, 2, 20, 0), (60, 62, 0, 2)], None),
    "sumo_same_id_together.xml": ([(0, 2, 0, 2), (0, 2, 20, 0)], None),
    "tracked_at.csv": ([(0, 50, 0, 100)], None),
    "tracked_at.csv?columns=id,time,x,y,-&unit=degrees": ([(0, 50, 0, 100)], None),
    "bonnmotion.movements": ([(0, 40, -40, -40), (0, 40, 40, 70)], None),
    "minutes.csv": ([(0, 240, 200, 0)], None),
    "minutes.csv?columns=id,time,x,y": ([(0, 240, 200, 0)], None),
    "date_and_time.csv": ([(0, 20, 30, 0), (86_400, 86_420, 30, 0)], None),
    "gpx_two_segments.gpx": ([(0, 10, 0, 11), (32_400, 32_410, 0, 11)], None),
    "gpx_segments_share_point.gpx": ([(0, 20, 0, 22)], None),
    "gpx_one_untimed.gpx": ([(0, 10, 0, 11)], r"without a time left out \(1\)"),
    "sumo_absent.xml": ([(0, 1, 10, 0), (600, 601, 10, 0)], None),
    "sumo_teleport.xml": ([(0, 1, 0, 0), (2, 3, 0, 13)], r"teleports that end a stay \(1\)"),
    "sumo_second_day.xml": ([(0, 1, 12, 0)], None),
    "repeated_second.csv": ([(0, 3, 30, 0)], r"repeated times left out \(1\)"),
    "no_fix_yet.csv": ([(0, 2, 20, 0)], r"without a fix left out \(2\)"),
    "one_glitch.csv": ([(0, 4, 40, 0)], r"line 4.*glitches left out \(1\)"),
    "newest_first.csv": ([(0, 30, 60, 0)], r"turned round \(1\)"),
    "drive_test.csv": ([(0, 30, 120, 0)], None),
    "walk.plt": ([(0, 20, 30, 0)], None),
    "walk.plt?columns=lat,lon,-,-,-,-,time": ([(0, 20, 30, 0)], None),
    "row_id.csv": ([(0, 20, 30, 0)] * 2, None),
    "mmsi.csv": (TWO, "'MMSI' seems to tell users apart"),
    "trips.csv": ([(0, 30, 30, 0), (900, 930, 30, 0)], "'leg' seems to tell users apart"),
    "serving_cell.csv": ([(0, 30, 30, 0)], None),
    "hours.csv": (TWO, None),
    "centimetres.csv": (TWO, None),
    "day_numbers.csv": ([(0, 30, 45, 0), (86_400, 86_430, 45, 0)], None),
    "day_first.csv": ([(0, 30, 45, 0), (86_400, 86_430, 45, 0)], None),
    "either_first.csv": ([(0, 30, 45, 0), (86_400, 86_430, 45, 0)], "with the month first"),
    "midnight.csv": ([(0, 20, 30, 0)], "passes midnight"),
    "blank_fix.csv": ([(0, 2, 20, 0)], "without a fix"),
    "first_glitch.csv": ([(0, 2, 20, 0)], "glitches"),
    "two_hertz.csv": ([(0, 3, 42, 0)], r"repeated times left out \(4\)"),
    "all_dirt.csv": (
        [(0, 4, 40, 0)],
        r"fix left out \(1\).*round \(1\).*times left out \(1\).*glitches left out \(1\)",
    ),
    "night_off.csv": ([(0, 30_040, 40, 0)], "line 5.*no point for 30,010 s"),
    "sumo.csv": ([(0, 1, 1, 0), (0, 1, 10, 0), (3, 4, 5, 0)], None),
}


@pytest.mark.parametrize("name", TRACKS)
def test_tracks_are_read_as_they_were_meant_with_at_most_one_warning(name, tmp_path):
    expected, warning = TRACKS[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = stays(path_of(name, tmp_path))
    np.testing.assert_allclose(found, expected, atol=0.6)
    assert len(caught) == (warning is not None), [str(each.message) for each in caught]
    if warning:
        assert re.search(warning, str(caught[0].message))


@pytest.mark.parametrize(
    ("name", "expected"),
    [(name, TWO) for name in ("bare.csv", "t_drive.txt", "odd_time.csv", "microseconds.csv", "serial.csv", "gis.csv")]
    + [("one_user.csv", TWO[:1])],
)
def test_the_hint_of_a_refused_track_gives_the_right_reading(name, expected, tmp_path):
    np.testing.assert_allclose(with_its_hint(stays, path_of(name, tmp_path)), expected, atol=0.6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("t,x,y", ((t, 9 * t, 40 * user) for t in range(9) for user in (0, 1))), "same time twice, 40 m apart"),
        (table("t,x,y", ((t, 9000 * t, 0) for t in range(9))), "jumps 9,000 m in 1 s"),
        (table("t (fortnights),x,y", ((t, t, 0) for t in range(9))), "unit of .* is unknown"),
    ],
)
def test_what_is_more_than_dirt_is_refused(text, message, tmp_path):
    (tmp_path / "file.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        stays(tmp_path / "file.csv")


def test_tracks_in_metres_beside_stations_in_degrees_warn():
    with pytest.warns(UserWarning, match="it is in metres, and the stations are in degrees"):
        stays(CASES / "fcd_metres.xml", stations=CASES / "sites_degrees.csv")


def profile(path):
    return np.atleast_2d(CellFreeScenario(activity=path, stay_s=5).activity)


PROFILES = {
    "local_hour.csv": [DAY],
    "percentile.csv": [DAY],
    "named_days.csv": np.outer(np.linspace(1, 0.7, 7), DAY),
    "half_hours.csv": [DAY.repeat(2)],
    "two_days.csv": [DAY] * 2,
    "hours_first.csv": [DAY] * 7,
    "day_columns.csv": [DAY] * 7,
    "numbered_hours.csv": [DAY],
    "per_hour.csv": [DAY],
    "latest_first.csv": [DAY],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", PROFILES)
def test_a_profile_is_read_as_it_was_meant(name, tmp_path):
    np.testing.assert_allclose(profile(path_of(name, tmp_path)), PROFILES[name], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("day_fraction.csv", DAY), ("percent.csv", DAY), ("megabits.csv", DAY / 0.8), ("stamps.csv", DAY)],
)
def test_the_hint_of_a_refused_profile_gives_the_right_reading(name, expected, tmp_path):
    np.testing.assert_allclose(with_its_hint(profile, path_of(name, tmp_path)), [expected], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "column"), [("seven_cells.csv", "cell"), ("cells_in_turn.csv", "site"), ("cell_rows.csv", "cell")]
)
def test_several_cells_are_not_taken_for_days(name, column, tmp_path):
    with pytest.raises(ValueError, match=f"'{column}' splits its rows"):
        profile(path_of(name, tmp_path))


def test_python_gets_the_text_that_a_command_prints(dmimo):
    text = describe_files(CELL_FREE, trajectories=CASES / "taxi_id.csv")
    assert "'TaxiID' as id, 'TimeStamp' as time" in text
    assert "2 users with 2 stays and 8 points in 35 s, typically at 7.2 km/h" in text
    assert text in dmimo("show cell-free --trajectories", CASES / "taxi_id.csv").out
