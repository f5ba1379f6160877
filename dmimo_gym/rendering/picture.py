"""Draw a frame: the map, the active stations and links, the interfering area and the delays."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dmimo_gym.arrays import Floats
from dmimo_gym.radio.path_loss import reach_m
from dmimo_gym.rendering.palette import BLUE, GREEN, ORANGE, VERMILION
from dmimo_gym.rendering.snapshot import Snapshot
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.simulator.interference import radiated_powers, received_power
from dmimo_gym.traffic.queue import DROP_BOUNDS, TOLERANCE_FRAMES

_SIZE_INCHES, _DOTS_PER_INCH = (4.0, 5.2), 100
_GRID_POINTS, _MOST_SLOTS, _MOST_NUMBERED = 150, 24, 32
_AREA_OPACITY = 0.35


def draw_frame(scenario: Scenario, snapshot: Snapshot) -> NDArray[np.uint8]:
    """RGB pixels, shape (520, 400, 3)."""
    figure = Figure(figsize=_SIZE_INCHES, dpi=_DOTS_PER_INCH)
    _draw_map(figure.add_axes((0.15, 0.325, 0.81, 0.623)), scenario, snapshot)
    _draw_delays(figure.add_axes((0.15, 0.085, 0.81, 0.14)), scenario, snapshot)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.array(np.asarray(canvas.buffer_rgba())[:, :, :3])  # type: ignore[no-untyped-call]


def _draw_map(axes: Axes, scenario: Scenario, snapshot: Snapshot) -> None:
    stations, users = (
        np.array(scenario.stations),
        np.stack([snapshot.users.real, snapshot.users.imag], axis=1),
    )
    sites = np.array(scenario.stations + scenario.users)
    centre, half_width = (
        (sites.min(axis=0) + sites.max(axis=0)) / 2,
        max(0.6 * np.ptp(sites, axis=0).max(), 6.0),
    )
    if derived.has_path_loss(scenario):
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
    for sites, colour, offset in ((stations, BLUE, (5, 4)), (users, "black", (3, -9))):
        for number, position in enumerate(sites if 1 < len(sites) <= _MOST_NUMBERED else (), start=1):
            axes.annotate(str(number), position, xytext=offset, textcoords="offset points", fontsize=7.5, color=colour)
    axes.set(
        xlim=(centre[0] - half_width, centre[0] + half_width),
        ylim=(centre[1] - half_width, centre[1] + half_width),
    )
    axes.set_xlabel("x (m)", fontsize=8, labelpad=1)
    axes.set_ylabel("y (m)", fontsize=8, labelpad=0)
    axes.tick_params(labelsize=8)
    axes.legend(
        loc="lower center",
        ncols=3,
        fontsize=7.5,
        frameon=False,
        columnspacing=1,
        handletextpad=0.3,
        borderaxespad=0.1,
    )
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


def _draw_delays(axes: Axes, scenario: Scenario, snapshot: Snapshot) -> None:
    bounds, numbers = np.array(scenario.delay_ms), np.arange(1, len(scenario.users) + 1)
    is_late = snapshot.delay_ms > bounds + TOLERANCE_FRAMES * scenario.frame_ms
    axes.barh(numbers, snapshot.delay_ms, height=0.6, color=np.where(is_late, VERMILION, GREEN))
    axes.vlines(bounds, numbers - 0.45, numbers + 0.45, color="black")
    axes.set(
        xlim=(0, DROP_BOUNDS * bounds.max()),
        ylim=(numbers[-1] + 0.6, 0.4),
        yticks=numbers[:: 1 + len(numbers) // 7],
    )
    axes.set_xlabel("Age of the oldest data (ms); the line is the bound", fontsize=8, labelpad=1)
    axes.set_ylabel("User", fontsize=8)
    axes.tick_params(labelsize=8)
