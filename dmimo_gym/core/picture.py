"""What every picture of a frame has: a map above, and the users' delays below."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dmimo_gym.arrays import Floats
from dmimo_gym.core.packets import TOLERANCE_FRAMES
from dmimo_gym.core.queues import DROP_BOUNDS
from dmimo_gym.core.scenario import BaseScenario

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
BLACK = "#000000"
GREY = "#777777"
_SIZE_INCHES, _DOTS_PER_INCH = (4.0, 5.2), 100
_MOST_NUMBERED = 40
_UNLIKE_BOUNDS = 10  # On one axis in ms, the shortest could not be read.


def draw_panels(scenario: BaseScenario, delay_ms: Floats, draw_map: Callable[[Axes], None]) -> NDArray[np.uint8]:
    """RGB pixels, shape (520, 400, 3)."""
    figure = Figure(figsize=_SIZE_INCHES, dpi=_DOTS_PER_INCH)
    draw_map(figure.add_axes((0.15, 0.325, 0.81, 0.623)))
    _draw_delays(figure.add_axes((0.15, 0.085, 0.81, 0.14)), scenario, delay_ms)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.array(np.asarray(canvas.buffer_rgba())[:, :, :3])  # type: ignore[no-untyped-call]


def number_sites(axes: Axes, stations: Floats, users: Floats) -> None:
    for sites, colour, offset in ((stations, BLUE, (5, 4)), (users, "black", (3, -9))):
        for number, position in enumerate(sites if 1 < len(sites) <= _MOST_NUMBERED else (), start=1):
            axes.annotate(str(number), position, xytext=offset, textcoords="offset points", fontsize=7.5, color=colour)


def frame_map(axes: Axes, centre: Floats, half_width: float, legend_columns: int) -> None:
    axes.set(
        xlim=(centre[0] - half_width, centre[0] + half_width), ylim=(centre[1] - half_width, centre[1] + half_width)
    )
    axes.set_xlabel("x (m)", fontsize=8, labelpad=1)
    axes.set_ylabel("y (m)", fontsize=8, labelpad=0)
    axes.tick_params(labelsize=8)
    axes.legend(
        loc="lower center",
        ncols=legend_columns,
        fontsize=7.5,
        frameon=False,
        columnspacing=1,
        handletextpad=0.3,
        borderaxespad=0.1,
    )


def _draw_delays(axes: Axes, scenario: BaseScenario, delay_ms: Floats) -> None:
    bounds, numbers = np.array(scenario.delay_ms), np.arange(1, len(delay_ms) + 1)
    is_late = delay_ms > bounds + TOLERANCE_FRAMES * scenario.frame_ms
    label = "Age of the oldest data (ms); the line is the bound"
    if bounds.max() > _UNLIKE_BOUNDS * bounds.min():
        delay_ms, bounds, label = delay_ms / bounds, np.ones_like(bounds), "Age of the oldest data, over its bound"
    axes.barh(numbers, delay_ms, height=0.6, color=np.where(is_late, VERMILION, GREEN))
    axes.vlines(bounds, numbers - 0.45, numbers + 0.45, color="black")
    axes.set(
        xlim=(0, DROP_BOUNDS * bounds.max()),
        ylim=(numbers[-1] + 0.6, 0.4),
        yticks=numbers[:: 1 + len(numbers) // 7],
    )
    axes.set_xlabel(label, fontsize=8, labelpad=1)
    axes.set_ylabel("User", fontsize=8)
    axes.tick_params(labelsize=8)
