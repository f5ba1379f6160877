"""Draw a cell-free frame: each station's mode, the links and the delays."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Complexes, Floats, Ints
from dmimo_gym.cell_free.kernels import World
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.state import Layouts, Mode
from dmimo_gym.core.picture import BLUE, GREY, ORANGE, SKY, draw_panels, frame_map, number_sites

# The label, size, fill and outline of each mode, and then of a wake-up.
_LOOKS = (
    ("deep sleep", 30, "white", GREY),
    ("light sleep", 65, "white", BLUE),
    ("ready", 75, SKY, BLUE),
    ("transmitting", 100, BLUE, BLUE),
    ("waking", 75, ORANGE, BLUE),
)


class Snapshot(NamedTuple):
    stations: Complexes  # (K,) positions
    users: Complexes  # (U,)
    present: Bools  # (U,)
    gain: Floats  # (K, U) times any link powers, and zero outside a user's cluster
    mode: Ints  # (K,)
    is_waking: Bools  # (K,)
    power_w: float
    rate_kbps: Floats  # (U,)
    delay_ms: Floats  # (U,)


def draw_frame(scenario: CellFreeScenario, snapshot: Snapshot) -> NDArray[np.uint8]:
    return draw_panels(scenario, snapshot.delay_ms, lambda axes: _draw_map(axes, scenario, snapshot))


def _draw_map(axes: Axes, scenario: CellFreeScenario, snapshot: Snapshot) -> None:
    """A link's width is the station's share of the user's mean signal."""
    stations, users = (np.column_stack([sites.real, sites.imag]) for sites in (snapshot.stations, snapshot.users))
    signal = snapshot.gain * np.outer(snapshot.mode == Mode.TRANSMIT, snapshot.rate_kbps > 0)
    shares = signal / np.maximum(signal.sum(axis=0), 1e-300)
    links = np.argwhere(shares > 0.02)
    widths = [0.3 + 1.9 * shares[station, user] for station, user in links]
    axes.add_collection(
        LineCollection([(stations[k], users[u]) for k, u in links], colors=BLUE, linewidths=widths, alpha=0.6)
    )
    looks = np.where(snapshot.is_waking, len(Mode), snapshot.mode)
    for index, (label, size, fill, outline) in enumerate(_LOOKS):
        x, y = stations[looks == index].T
        axes.scatter(x, y, s=size, marker="^", c=fill, edgecolors=outline, zorder=3, label=label)
    x, y = users[snapshot.present].T
    axes.scatter(x, y, s=26, c="black", zorder=4, label="user")
    number_sites(axes, stations, np.where(snapshot.present[:, None], users, np.nan))
    corner = scenario.square_corner
    square = np.array([corner.real, corner.imag]) + np.array([[0], [scenario.area_m]])
    sites = np.concatenate([stations, square if scenario.is_mobile else users])  # The map must stand still.
    half_width = max(0.63 * np.ptp(sites, axis=0).max(), 6.0)
    frame_map(axes, (sites.min(axis=0) + sites.max(axis=0)) / 2 - (0, 0.12 * half_width), half_width, legend_columns=3)
    remark = "" if scenario.gain_db is None else " (positions are arbitrary)"
    axes.set_title(f"Power in this frame: {snapshot.power_w:.1f} W{remark}", fontsize=9)


def take_snapshot(world: World, layouts: Layouts, kept: Any, outcome: Any, copy: int, has_served: bool) -> Snapshot:
    """`kept` is what the step has overwritten."""
    was_waking, users, present = (each[copy] for each in kept)
    links = [each[copy].T for each in (world.control.cluster, world.control.link_power) if each.size]
    mode = outcome.mode[copy] if has_served else world.stations.mode[copy]
    starts_waking = (mode < Mode.READY) & (world.control.mode[copy] > mode)
    return Snapshot(
        stations=layouts.stations[copy],
        users=users,
        present=present,
        gain=np.prod([layouts.gain[copy], *links], axis=0),
        mode=mode,
        is_waking=has_served & (was_waking | starts_waking),
        power_w=outcome.power_w[copy],
        rate_kbps=outcome.rate_kbps[copy],
        delay_ms=outcome.delay_ms[copy],
    )
