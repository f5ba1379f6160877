"""What a command has understood the network to be. It is said before any work starts."""

import sys
from collections.abc import Sequence

import numpy as np
from rich.console import Console

from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.checks import counted
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.core.task import Task
from dmimo_gym.readers.formats.source import current_notes

_MOST_TASKS = 50
_NO_PATH_DB, _WEAK_DB = -200.0, -30.0
# A table that goes to a file or a pipe need not fit a window.
_UNLIMITED_WIDTH = 200


def announce(*tasks: Task) -> None:
    """On standard error, so that it never mixes with a result. A function that is called from Python says nothing."""
    if current_notes() is not None:
        lines = list(dict.fromkeys(line for task in tasks[:_MOST_TASKS] for line in describe(task)))
        print("\n".join(lines), file=sys.stderr)


def describe(task: Task) -> list[str]:
    scenario, snr = task.scenario, task.scenario.link_snr_db
    stations = _counted(scenario.station_antennas, "station")
    users = _counted(getattr(scenario, "user_antennas", (1,) * scenario.user_count), "user")
    if scenario.users_come_and_go:
        users = users.replace(" user", " slot", 1).replace(" of ", " for users of ")
    lines = [f"Network: {stations} and {users}, {_extent(scenario)}."]
    if snr.size:
        linked, blocked = snr[snr > _NO_PATH_DB], int(np.sum(snr <= _NO_PATH_DB))
        levels = f"{linked.min():z.0f} to {linked.max():z.0f} dB" if len(linked) else "none"
        if blocked:
            levels += f"; {blocked} with no path"
        lines.append(f"Mean signal-to-noise ratios of the links: {levels}.")
    if isinstance(scenario, CellFreeScenario) and scenario.stay_s:
        taken = f"{_span(scenario.activities.ravel())} of the slots"
        if scenario.has_day:
            taken += " over the day"
        if scenario.hour is not None:
            taken += f"; the hour is {scenario.hour:g}"
        lines.append(f"Users stay {scenario.stay_s:g} s on average, and take {taken}.")
    if stages := scenario.own_stages:
        lines.append(f"Stages of your own: {', '.join(f'{name}={stage.name}' for name, stage in stages.items())}.")
    if scenario.arrivals is not None:
        factors = np.array(scenario.load_kbps) / scenario.arrivals.load_kbps(scenario.frame_ms)
        rescaled = "" if np.allclose(factors, 1) else f", rescaled by {_span(factors)}"
        lines.append(f"Traffic: a trace{rescaled}, at {_span(scenario.load_kbps)} kbps a user.")
    lines += [f"Read {note}" for note in current_notes() or ()]
    blocked_users = scenario.users_without_a_path
    for user in np.flatnonzero(snr.max(axis=1) < _WEAK_DB):
        finding = "has no channel" if user in blocked_users else f"hears no station above {snr[user].max():.0f} dB"
        lines.append(f"Warning: user {user + 1} {finding}.")
    return lines


def _span(values: Sequence[float] | np.ndarray) -> str:
    return f"{min(values):.6g}" if min(values) == max(values) else f"{min(values):.6g} to {max(values):.6g}"


def _counted(antennas: Sequence[int], kind: str) -> str:
    return f"{counted(len(antennas), kind)} of {_span(antennas)} {'antennas' if max(antennas) > 1 else 'antenna'}"


def _extent(scenario: BaseScenario) -> str:
    if not scenario.has_path_loss:
        return "with given gains, so positions play no part"
    if "placement" in scenario.own_stages:
        return "placed by a stage of your own"
    given = [np.array(sites) for sites in (scenario.stations, scenario.users) if not isinstance(sites, int)]
    parts = ["within {:,.1f} m by {:,.1f} m".format(*np.ptp(np.concatenate(given), axis=0))] if given else []
    kinds = ("stations",) if getattr(scenario, "trajectories", None) else ("stations", "users")
    if drawn := [kind for kind in kinds if isinstance(getattr(scenario, kind), int)]:
        parts.append(f"the {' and '.join(drawn)} placed at random in a square of {vars(scenario)['area_m']:g} m")
    return ", ".join(parts)


def plain_console(stderr: bool = False) -> Console:
    result = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not result.is_terminal:
        result.width = _UNLIMITED_WIDTH
    return result
