"""The options of users who move, come and go: what they exclude, and what follows from them."""

import warnings
from typing import Any

import numpy as np

from dmimo_gym.arrays import Bools, Floats
from dmimo_gym.checks import MOST_SITES, invalid
from dmimo_gym.options import kinds
from dmimo_gym.readers.formats.source import DoubtfulInputWarning
from dmimo_gym.scenario.base import count_of

# Each function takes a `CellFreeScenario`, whose own module imports this one.
_Scenario = Any
_USUAL_ACTIVITY = 0.5
# The mean gains are renewed so often. A link's shadowing and its line of sight fall to a correlation of 1/e so far on.
RENEWAL_MS, SHADOWING_M, SIGHT_M = 100.0, 13.0, 50.0


def has_places(scenario: _Scenario) -> bool:
    """Whether users come and go."""
    return scenario.stay_s is not None or scenario.trajectories is not None


def changes(scenario: _Scenario) -> bool:
    """Whether the mean gains change within an episode."""
    return has_places(scenario) or any(scenario.speed_kmh or ())


def activities(scenario: _Scenario) -> Floats:
    """Shape (days, slots of a day)."""
    return np.atleast_2d(np.array(scenario.activity, np.float64))


def has_day(scenario: _Scenario) -> bool:
    return isinstance(scenario.activity, tuple)


def spans_the_day(scenario: _Scenario) -> bool:
    return has_day(scenario) and scenario.hour is None


def quiet_slots(scenario: _Scenario) -> Bools:
    """The quietest quarter of the slots, as flat as `activities` is in a row."""
    values = activities(scenario).ravel()
    return np.asarray(np.argsort(np.argsort(values, kind="stable")) < max(round(len(values) / 4), 1))


def check(scenario: _Scenario) -> None:
    for name in ("speed_kmh", "stay_s") if scenario.trajectories else ():
        if getattr(scenario, name) is not None:
            raise invalid(name, getattr(scenario, name), "trajectories takes its place; leave out one of the two")
    if scenario.trajectories and not isinstance(scenario.users, int):
        raise invalid("users", scenario.users, "trajectories gives the positions, so it can only be a number of places")
    if scenario.trajectories and (crowding := scenario.trajectories.crowding(scenario.users)):
        raise ValueError(f"{crowding}. Raise users, which can be up to {MOST_SITES['users']}, or keep fewer tracks.")
    for name in ("speed_kmh", "stay_s", "trajectories") if changes(scenario) and scenario.gain_db is not None else ():
        if getattr(scenario, name) is not None:
            raise invalid(name, getattr(scenario, name), "gain_db fixes every link; leave out one of the two")
    if scenario.stay_s is None and scenario.activity != _USUAL_ACTIVITY:
        raise invalid("activity", scenario.activity, "it needs users who come and go at random; give stay_s too")
    if scenario.stay_s is None and scenario.hour is not None:
        raise invalid("hour", scenario.hour, "it needs stay_s, and an activity with values over a day")
    if scenario.stay_s is not None and 1000 * scenario.stay_s < scenario.frame_ms:
        raise invalid("stay_s", scenario.stay_s, f"it must be at least one frame (frame_ms={scenario.frame_ms:g})")


def implied_by(before: _Scenario, options: dict[str, Any]) -> dict[str, Any]:
    """New tracks switch off what they replace. Converts them in `options`."""
    implied: dict[str, Any] = {}
    if options.get("trajectories") is not None:
        tracks = options["trajectories"] = kinds.TRAJECTORIES.check("trajectories", options["trajectories"])
        implied = {"speed_kmh": None, "stay_s": None, "users": count_of(before.users)}
        if "users" not in options and (crowding := tracks.crowding(implied["users"])):
            implied["users"] = min(tracks.most_at_once(), MOST_SITES["users"])
            warnings.warn(f"{crowding}, so users is now {implied['users']}.", DoubtfulInputWarning, stacklevel=2)
        _check_reach(tracks, before._value_after("stations", options), before._value_after("area_m", options))
    if (implied | options).get("stay_s", before.stay_s) is None:
        implied |= {"activity": _USUAL_ACTIVITY, "hour": None}
    elif options.get("hour") is not None and isinstance(options.get("activity", before.activity), int | float):
        warnings.warn("hour has no effect while activity is one number.", DoubtfulInputWarning, stacklevel=2)
    return implied


def _check_reach(tracks: Any, stations: Any, area_m: float) -> None:
    if isinstance(stations, int):  # They can be anywhere in the square around the tracks.
        steps = np.linspace(-area_m / 2, area_m / 2, 33)
        sites = tracks.extent.mean(axis=0) + np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2)
    elif tracks.tracks.was_degrees and "origin" not in tracks.source.hints:
        raise tracks.source.error(
            "it is in latitude and longitude, and the stations are in metres. Give them as a file in degrees too, or "
            f"say where their (0, 0) is, with {tracks.source.hint(origin='LAT,LON')}"
        )
    else:
        sites = np.array(stations)
    if far := tracks.far_point(sites):
        advice = "Raise area_m" if isinstance(stations, int) else "Check that both have the same origin and unit"
        warnings.warn(f"{far}. {advice}, or cut the tracks to the network.", DoubtfulInputWarning, stacklevel=3)
