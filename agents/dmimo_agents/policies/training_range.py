"""The networks that the shipped cell-free agents learn on, and the ranges in which they are known to work."""

from collections.abc import Iterator

import numpy as np

from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.tasks import CELL_FREE, CITY
from dmimo_gym.core.options import options_of
from dmimo_gym.core.task import Task, make_task, what_differs

# It learns on lower loads too, but misses the target there by its late packets.
RANGE = {"stations": (9, 36), "users": (4, 16), "load_kbps": (16_000, 24_000), "area_m": (400, 600)}
_CITY_RANGE = {"stations": (16, 36), "slots a station": (0.48, 0.75), "m between stations": (98, 102)}
# As stations, users, load and area: the default twice, the range's corners, and points between them.
_MIX = (
    (16, 8, 16_000, 500), (9, 4, 8000, 500), (36, 16, 8000, 500), (16, 8, 24_000, 500),
    (16, 12, 16_000, 500), (9, 16, 8000, 480), (36, 4, 24_000, 400), (12, 10, 16_000, 500),
    (16, 8, 16_000, 500), (9, 6, 16_000, 430), (25, 16, 24_000, 550), (25, 5, 12_000, 600),
    (16, 8, 8000, 500), (9, 16, 16_000, 400), (30, 11, 20_000, 600), (12, 5, 20_000, 450),
)  # fmt: skip
# Beyond a spacing of about this, too many layouts leave a user whom no policy that we know can serve in time.
_WIDEST_SPACING_M, _M_PER_USERS_MBPS, _M_PER_STATIONS_MBPS = 195.0, 2.5, 0.5
# On a square of random sites, one user in twenty is this many spacings from the nearest station, and half of the
# sites are within 0.4 sides of the middle.
_FAR_USERS_SPACINGS, _LEAST_SPREAD = 1.2, 0.17
# Where stations are sparse, bad layouts use up most of the target, so the active set must be larger in all others.
_SPARE_SPACINGS_M, _MARGINS, _MARGIN_WITH_GAINS = (-15.0, 4.0, 26.0, 40.0), (3.0, 1.6, 0.9, 0.7), 1.3
# However dense they are, an active set that is too small for the total load falls behind in every layout.
_TOTAL_LOADS_KBPS, _LEAST_MARGINS = (80_000, 128_000, 256_000, 384_000), (0.7, 0.9, 1.2, 1.4)
# These change nothing for an agent, or are judged by their sizes.
_FREE = ("delay_weight", "reward", "metrics", "gain_db", *RANGE)


def require_usual_problem(task: Task, agent: str) -> None:
    if changed := task.scenario_as(CellFreeScenario).changed_problem:
        raise ValueError(
            f"{agent} cannot play a problem with {' and '.join(changed)}. Train an MlpPolicy, or a network of your own."
        )


def mixed_tasks(task: Task) -> list[Task]:
    if changed := task.scenario.own_stages:
        raise ValueError(f"The mix of networks has the built-in model, so it cannot use your {', '.join(changed)}.")
    return [make_task(CELL_FREE, **dict(zip(RANGE, each, strict=True))) for each in _MIX]


def active_set_margin(scenario: CellFreeScenario) -> float:
    """What an agent takes in place of the one that a rule finds in trials. Stored agents depend on it."""
    margin = float(np.interp(spare_spacing_m(scenario), _SPARE_SPACINGS_M, _MARGINS))
    margin = margin if scenario.gain_db is None else _MARGIN_WITH_GAINS
    return max(margin, float(np.interp(sum(scenario.load_kbps), _TOTAL_LOADS_KBPS, _LEAST_MARGINS)))


def spare_spacing_m(scenario: CellFreeScenario) -> float:
    """How much further apart the stations could stand, at this load."""
    return _widest_spacing_m(scenario) - float(_side_m(scenario) / scenario.station_count**0.5)


def _widest_spacing_m(scenario: CellFreeScenario) -> float:
    stations, mbps = scenario.station_count, np.array(scenario.load_kbps) / 1000
    return float(_WIDEST_SPACING_M - _M_PER_USERS_MBPS * mbps.max() - _M_PER_STATIONS_MBPS * mbps.sum() / stations)


def _odd_geometry(scenario: CellFreeScenario) -> Iterator[str]:
    """The ways in which given sites differ from those that fall at random on the square."""
    corner, steps = scenario.square_corner, np.linspace(0, scenario.area_m, 41)
    anywhere = (corner + steps + 1j * steps[:, None]).ravel()
    stations, users = (
        anywhere if isinstance(sites, int) else np.array(sites) @ (1, 1j)
        for sites in (scenario.stations, scenario.users)
    )
    if isinstance(scenario.stations, int) and isinstance(scenario.users, int):
        return
    nearest_m = np.abs(users[:, None] - stations).min(axis=1)
    far_m = np.quantile(nearest_m, 0.95) if isinstance(scenario.users, int) else nearest_m.max()
    if far_m > (allowed_m := _FAR_USERS_SPACINGS * _widest_spacing_m(scenario)):
        yield f"stations that cover the users' area (here some are {far_m:.0f} m from any, not {allowed_m:.0f})"
    for kind, sites in (("stations", stations), ("users", users)):
        spread_m = np.sqrt(np.median(np.abs(sites - np.median(sites.real) - 1j * np.median(sites.imag)) ** 2))
        if spread_m < _LEAST_SPREAD * _side_m(scenario):
            yield f"{kind} that are spread over the square (here half of them are within {spread_m:.0f} m of one point)"


def _side_m(scenario: CellFreeScenario) -> float:
    spans = [np.ptp(sites, axis=0).max() for sites in (scenario.stations, scenario.users) if not isinstance(sites, int)]
    return float(max(spans) if len(spans) == 2 else max([scenario.area_m, *spans]))


def outside_the_range(task: Task) -> list[str]:
    """In which ways the scenario is unlike those in which the shipped agent is known to work."""
    return _unlike_the_city(task) if task.env_id == CITY else _unlike_the_mix(task.scenario_as(CellFreeScenario))


def _unlike_the_city(task: Task) -> list[str]:
    """Its agent learns on the default alone, and was checked on smaller and larger cities that are as dense."""
    stations = task.scenario.station_count
    slots = task.scenario.user_count
    side_m = task.scenario_as(CellFreeScenario).area_m
    sizes = (stations, slots / stations, side_m / stations**0.5)
    ways = [
        f"{low:g} to {high:g} {what}"
        for size, (what, (low, high)) in zip(sizes, _CITY_RANGE.items(), strict=True)
        if not low <= size <= high
    ]
    as_large = make_task(CITY, stations=stations, users=slots, area_m=side_m)  # Each user's options follow the sizes.
    return ways + [f"the default {name}" for name in what_differs(as_large, task)]


def _unlike_the_mix(scenario: CellFreeScenario) -> list[str]:
    stations, loads, default = scenario.station_count, scenario.load_kbps, CellFreeScenario()
    values = {"stations": [stations], "users": [len(loads)], "load_kbps": loads, "area_m": [_side_m(scenario)]}
    if scenario.gain_db is not None:
        del values["area_m"]
    ways = [
        f"{name} from {RANGE[name][0]} to {RANGE[name][1]}"
        for name, own in values.items()
        if min(own) < RANGE[name][0] or max(own) > RANGE[name][1]
    ]
    if scenario.gain_db is not None:
        ways.append("its own path loss, not gain_db")
    elif spare_spacing_m(scenario) < 0:
        ways.append("stations that stand closer together, or a lower load")
    if scenario.gain_db is None:
        ways += _odd_geometry(scenario)
    for name, option in options_of(CellFreeScenario).items():
        own, usual = getattr(scenario, name), getattr(default, name)
        if name not in _FREE and (set(own or ()) != set(usual or ()) if option.each else own != usual):
            ways.append(f"the default, built-in {name}" if option.kind.takes_code else f"the default {name}")
    return ways
