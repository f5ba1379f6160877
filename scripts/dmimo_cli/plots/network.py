"""A network as it was read: its map, and its links' signal-to-noise ratios."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from dmimo_cli.plots.style import new_figure, save_figure
from dmimo_gym.arrays import Floats
from dmimo_gym.rendering.palette import BLUE, GREY, VERMILION
from dmimo_gym.scenario import AnyScenario, CellFreeScenario, Task, derived

_MOST_NUMBERED, _MOST_LABELLED_LINKS, _NO_PATH_DB = 64, 150, -200.0


def plot_network(path: Path, task: Task) -> None:
    scenario, snr = task.scenario, derived.link_snr_db(task.scenario)
    has_map, has_links = (
        derived.has_path_loss(scenario),
        snr.shape == (len(scenario.load_kbps), len(scenario.station_antennas)),
    )
    has_links &= not has_map or not any(isinstance(sites, int) for sites in (scenario.stations, scenario.users))
    figure = new_figure(5.8 * (has_map + has_links), 5.0)
    panels = list(figure.subplots(1, has_map + has_links, squeeze=False)[0])
    if has_map:
        _draw_map(panels[0], scenario)
    if has_links:
        _draw_links(panels[-1], snr)
    figure.suptitle(f"{task.env_id}, as it was read")
    save_figure(figure, path)


def draw_sites(axes: Axes, kind: str, sites: Sequence[Sequence[float]]) -> None:
    marker, colour = ("^", BLUE) if kind == "station" else ("o", VERMILION)
    axes.plot(
        *zip(*sites, strict=True),
        marker,
        color=colour,
        markersize=9 if len(sites) <= _MOST_NUMBERED else 4,
        label=kind.title(),
    )
    for number, (x, y) in enumerate(sites if len(sites) <= _MOST_NUMBERED else (), start=1):
        axes.annotate(str(number), (x, y), xytext=(7, 3), textcoords="offset points")


def _draw_map(axes: Axes, scenario: AnyScenario) -> None:
    drawn = []
    for kind, sites in (("station", scenario.stations), ("user", scenario.users)):
        if isinstance(sites, int):
            drawn.append(f"{sites} {kind}s")
        else:
            draw_sites(axes, kind, sites)
    if drawn:
        assert isinstance(scenario, CellFreeScenario)
        corner, label = derived.square_corner(scenario), f"{' and '.join(drawn)}, placed anew at each reset"
        axes.add_patch(
            Rectangle((corner.real, corner.imag), scenario.area_m, scenario.area_m, color=GREY, alpha=0.15, label=label)
        )
    axes.set(xlabel="x, to the east (m)", ylabel="y, to the north (m)")
    axes.margins(0.12)
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(alpha=0.25)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, frameon=False)


def _draw_links(axes: Axes, snr: Floats) -> None:
    users, stations = snr.shape
    image = axes.imshow(
        np.ma.masked_less(snr, _NO_PATH_DB), extent=(0.5, stations + 0.5, users + 0.5, 0.5), aspect="auto"
    )
    for (user, station), level in np.ndenumerate(snr if snr.size <= _MOST_LABELLED_LINKS else snr[:0]):
        colour = "white" if level > _NO_PATH_DB and level < np.mean(image.get_clim()) else "black"
        axes.text(
            station + 1,
            user + 1,
            f"{level:z.0f}" if level > _NO_PATH_DB else "no\npath",
            ha="center",
            va="center",
            color=colour,
            fontsize=8,
        )
    axes.set(xlabel="Station", ylabel="User")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.figure.colorbar(image, label="Mean signal-to-noise ratio from one station alone (dB)")
