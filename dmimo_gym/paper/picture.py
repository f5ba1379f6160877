"""Draw a frame: the map, the active stations and links, the interfering area and the delays."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb, to_rgba
from numpy.typing import NDArray

from dmimo_gym.arrays import Complexes, Floats
from dmimo_gym.compiled.lanes import LaneArray, by_copy
from dmimo_gym.compiled.vector_types import WIDTH
from dmimo_gym.core.picture import BLUE, ORANGE, draw_panels, frame_map, number_sites
from dmimo_gym.paper.interference import radiated_powers, received_power
from dmimo_gym.paper.links import reach_m
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.state import ChannelProcess, Control, PaperOutcome

_GRID_POINTS, _MOST_SLOTS = 150, 24
_AREA_OPACITY = 0.35


class Snapshot(NamedTuple):
    users: Complexes  # (U,) positions
    channel: Complexes  # (N, T)
    duty: Floats  # (K,) by station
    diagonalise: bool
    share: Floats  # (U,)
    rate_kbps: Floats  # (U,)
    delay_ms: Floats  # (U,)


def draw_frame(scenario: Scenario, snapshot: Snapshot) -> NDArray[np.uint8]:
    return draw_panels(scenario, snapshot.delay_ms, lambda axes: _draw_map(axes, scenario, snapshot))


def _draw_map(axes: Axes, scenario: Scenario, snapshot: Snapshot) -> None:
    stations = np.array(scenario.stations)
    users = np.stack([snapshot.users.real, snapshot.users.imag], axis=1)
    sites = np.array(scenario.stations + scenario.users)
    centre = (sites.min(axis=0) + sites.max(axis=0)) / 2
    half_width = max(0.6 * np.ptp(sites, axis=0).max(), 6.0)
    if scenario.has_path_loss:
        reach = reach_m(np.array(scenario.p_ref), scenario.path_loss_exponent, scenario.unit_gain_distance_m)
        half_width += min(float(reach), 3 * half_width)
        _draw_area(axes, scenario, snapshot, centre, half_width)
    links = [
        (station, user) for station in np.flatnonzero(snapshot.duty) for user in np.flatnonzero(snapshot.rate_kbps)
    ]
    widths = [0.4 + 2.6 * snapshot.duty[station] * snapshot.share[user] for station, user in links]
    axes.add_collection(
        LineCollection([(stations[station], users[user]) for station, user in links], colors=BLUE, linewidths=widths)
    )
    fills = [to_rgba(BLUE, 0.3 + 0.7 * duty) if duty else to_rgba("white") for duty in snapshot.duty]
    axes.scatter(stations[:, 0], stations[:, 1], s=75, marker="^", c=fills, edgecolors=BLUE, zorder=3, label="station")
    axes.scatter(users[:, 0], users[:, 1], s=32, c="black", zorder=4, label="user")
    number_sites(axes, stations, users)
    frame_map(axes, centre, half_width, legend_columns=3)
    method = "" if len(users) == 1 or not links else ", block diagonalisation" if snapshot.diagonalise else ", TDMA"
    axes.set_title(f"Usage in this frame: {snapshot.duty.sum():.2f}{method}", fontsize=9)


def _draw_area(axes: Axes, scenario: Scenario, snapshot: Snapshot, centre: Floats, half_width: float) -> None:
    """Each point is shaded by the share of the frame in which the stations are heard there."""
    x, y = (np.linspace(middle - half_width, middle + half_width, _GRID_POINTS) for middle in centre)
    distances = np.abs((x + 1j * y[:, None])[..., None] - np.array(scenario.stations) @ (1, 1j))
    ends = np.unique(snapshot.duty[snapshot.duty > 0])
    shares = snapshot.share[None] if snapshot.diagonalise else np.eye(len(snapshot.share))
    slots = [
        (
            length * (1.0 if snapshot.diagonalise else float(share @ snapshot.share)),
            snapshot.duty >= end,
            share,
        )
        for end, length in zip(ends, np.diff(ends, prepend=0.0), strict=True)
        for share in shares
    ]
    longest, heard = sorted(slots, key=lambda slot: -slot[0])[:_MOST_SLOTS], np.zeros(distances.shape[:2])
    for length, active, share in longest:
        (powers,) = radiated_powers(
            scenario, snapshot.channel[None], active[None], np.array([snapshot.diagonalise]), share[None]
        )
        heard += length * (received_power(scenario, distances[..., active], powers[active]) > 1)
    colours = np.dstack([*(np.full_like(heard, part) for part in to_rgb(ORANGE)), _AREA_OPACITY * heard])
    axes.imshow(colours, extent=(x[0], x[-1], y[0], y[-1]), origin="lower", interpolation="bilinear")
    axes.fill([], [], color=ORANGE, alpha=_AREA_OPACITY, label="interfering area")


def take_snapshot(
    scenario: Scenario,
    process: ChannelProcess | None,
    control: Control,
    channel: LaneArray,
    outcome: PaperOutcome,
    copy: int,
) -> Snapshot:
    """`channel` is that of the frame that was served, which the step has overwritten since."""
    block, lane = divmod(copy, WIDTH)
    return Snapshot(
        users=process.walk.position[copy] if process and scenario.is_mobile else np.array(scenario.users) @ (1, 1j),
        channel=by_copy(channel[block : block + 1], WIDTH)[lane],
        duty=outcome.duty[copy],
        diagonalise=bool(control.diagonalise[copy, 0]),
        share=control.share[copy],
        rate_kbps=outcome.rate_kbps[copy],
        delay_ms=outcome.delay_ms[copy],
    )
