"""What a command has understood the network to be. It is said before any work starts."""

import sys
from collections.abc import Sequence

import numpy as np

from dmimo_gym.options import current_notes
from dmimo_gym.scenario import AnyScenario, Task, derived, own_stages

_MOST_TASKS = 50
_NO_PATH_DB, _WEAK_DB = -200.0, -30.0


def announce(*tasks: Task) -> None:
    """On standard error, so that it never mixes with a result. A function that is called from Python says nothing."""
    if current_notes() is not None:
        lines = list(dict.fromkeys(line for task in tasks[:_MOST_TASKS] for line in describe(task)))
        print("\n".join(lines), file=sys.stderr)


def describe(task: Task) -> list[str]:
    scenario = task.scenario
    stations = _counted(scenario.station_antennas, "station")
    users = _counted(getattr(scenario, "user_antennas", (1,) * len(scenario.load_kbps)), "user")
    users = (
        users.replace(" user", " place", 1).replace(" of ", " for users of ") if derived.has_places(scenario) else users
    )
    snr = derived.link_snr_db(scenario)
    linked, blocked = snr[snr > _NO_PATH_DB], int(np.sum(snr <= _NO_PATH_DB))
    levels = f"{linked.min():z.0f} to {linked.max():z.0f} dB" if len(linked) else "none"
    lines = [f"Network: {stations} and {users}, {_extent(scenario)}."]
    if snr.size:
        lines.append(
            f"Mean signal-to-noise ratios of the links: {levels}{f'; {blocked} with no path' * bool(blocked)}."
        )
    if derived.has_places(scenario) and task.cell_free.stay_s:
        taken, hour = _span(derived.activities(scenario).ravel()), task.cell_free.hour
        when = " over the day" * derived.has_day(scenario) + ("" if hour is None else f"; the hour is {hour:g}")
        lines.append(f"Users stay {task.cell_free.stay_s:g} s on average, and take {taken} of the places{when}.")
    if stages := own_stages(scenario):
        lines.append(f"Stages of your own: {', '.join(f'{name}={stage.name}' for name, stage in stages.items())}.")
    if scenario.arrivals is not None:
        factors = np.array(scenario.load_kbps) / scenario.arrivals.load_kbps(scenario.frame_ms)
        rescaled = "" if np.allclose(factors, 1) else f", rescaled by {_span(factors)}"
        lines.append(f"Traffic: a trace{rescaled}, at {_span(scenario.load_kbps)} kbps a user.")
    lines += [f"Read {note}" for note in current_notes() or ()]
    blocked_users = derived.users_without_a_path(scenario)
    for user in np.flatnonzero(snr.max(axis=1) < _WEAK_DB):
        finding = "has no channel" if user in blocked_users else f"hears no station above {snr[user].max():.0f} dB"
        lines.append(f"Warning: user {user + 1} {finding}.")
    return lines


def _span(values: Sequence[float] | np.ndarray) -> str:
    return f"{min(values):.6g}" if min(values) == max(values) else f"{min(values):.6g} to {max(values):.6g}"


def _counted(antennas: Sequence[int], kind: str) -> str:
    return f"{len(antennas)} {kind}{'s' * (len(antennas) > 1)} of {_span(antennas)} antenna{'s' * (max(antennas) > 1)}"


def _extent(scenario: AnyScenario) -> str:
    if not derived.has_path_loss(scenario):
        return "with given gains, so positions play no part"
    if "placement" in own_stages(scenario):
        return "placed by a stage of your own"
    given = [np.array(sites) for sites in (scenario.stations, scenario.users) if not isinstance(sites, int)]
    parts = ["within {:,.1f} m by {:,.1f} m".format(*np.ptp(np.concatenate(given), axis=0))] if given else []
    kinds = ("stations",) if getattr(scenario, "trajectories", None) else ("stations", "users")
    if drawn := [kind for kind in kinds if isinstance(getattr(scenario, kind), int)]:
        parts.append(f"the {' and '.join(drawn)} placed at random in a square of {vars(scenario)['area_m']:g} m")
    return ", ".join(parts)
