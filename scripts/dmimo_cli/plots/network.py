"""A network as it was read: its map, and its links' signal-to-noise ratios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dmimo_cli.plots.figure import SMALL_TEXT_PT, Panel, Panels, set_title
from dmimo_gym.arrays import Floats
from dmimo_gym.core.picture import BLUE, VERMILION
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.copies import native_copies

_MOST_NUMBERED, _MOST_LABELLED, _NO_PATH_DB = 40, 16, -200.0


def network_panels(task: Task, seed: int) -> Panels:
    scenario: Any = task.scenario
    stations, users, snr = scenario.stations, scenario.users, scenario.link_snr_db
    title = f"{task.env_id}, as it was read"
    if scenario.has_new_layouts:
        envs: Any = native_copies(task, 1)
        envs.reset(seed=seed)
        stations, users = envs.station_positions[0], envs.user_positions[0]
        snr = envs.gain_db[0] + 10 * np.log10(scenario.transmit_mw) - scenario.noise_dbm
        users = np.where(np.all(snr < _NO_PATH_DB, axis=1)[:, None], np.nan, users)  # The slots that are empty.
        title = f"{task.env_id}: the layout of seed {seed}"
    links = {"links": Panel(lambda axes: _draw_links(axes, snr), 2.6)}
    has_map = scenario.has_path_loss
    return {"map": Panel(lambda axes: draw_map(axes, stations, users, title), 3.3)} | links if has_map else links


def _draw_sites(axes: Axes, kind: str, sites: Sequence[Sequence[float]]) -> None:
    marker, colour = ("^", BLUE) if kind == "station" else ("o", VERMILION)
    axes.plot(
        *zip(*sites, strict=True),
        marker,
        color=colour,
        markersize=5 if len(sites) <= _MOST_NUMBERED else 2.5,
        label=kind.title(),
    )
    for number, (x, y) in enumerate(sites if len(sites) <= _MOST_NUMBERED else (), start=1):
        axes.annotate(
            str(number), (x, y), xytext=(3, 2), textcoords="offset points", fontsize=SMALL_TEXT_PT, color=colour
        )


def draw_map(axes: Axes, stations: Sequence[Sequence[float]], users: Sequence[Sequence[float]], title: str) -> None:
    set_title(axes, title)
    _draw_sites(axes, "station", stations)
    _draw_sites(axes, "user", users)
    axes.set(xlabel="x, to the east (m)", ylabel="y, to the north (m)")
    axes.margins(0.12)
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(alpha=0.25)


def _draw_links(axes: Axes, snr: Floats) -> None:
    users, stations = snr.shape
    image = axes.imshow(
        np.ma.masked_less(snr, _NO_PATH_DB), extent=(0.5, stations + 0.5, users + 0.5, 0.5), aspect="auto"
    )
    for (user, station), level in np.ndenumerate(snr if max(snr.shape) <= _MOST_LABELLED else snr[:0]):
        colour = "white" if level > _NO_PATH_DB and level < np.mean(image.get_clim()) else "black"
        axes.text(
            station + 1,
            user + 1,
            f"{level:z.0f}" if level > _NO_PATH_DB else "none",
            ha="center",
            va="center",
            color=colour,
            fontsize=SMALL_TEXT_PT,
        )
    axes.set(xlabel="Station", ylabel="User")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.figure.colorbar(image, location="top", label="Mean signal-to-noise ratio of each link (dB)")
