"""One curve of a figure, in which points without a figure are marked instead of dropped."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from dmimo_cli.plots.figure import SMALL_TEXT_PT, set_title
from dmimo_cli.plots.style import literal, uncover

_LABELS = {
    "usage": "Usage (stations on)",
    "power_w": "Power (W)",
    "interfering_range_m2": "Interfering range (m²)",
    "load_kbps": "Load of each user (kbps)",
    "delay_ms": "Delay bound (ms)",
    "kappa": "Power of each further station, κ (over the noise)",
}
_MISSES: dict[str, Any] = {"markersize": 10, "markerfacecolor": "none", "color": "red", "label": "Misses its target"}
# The height of one curve's row in the strip above the axes, as a share of the axes.
_ROW = 0.045


def axis_label(name: str) -> str:
    return _LABELS.get(name, literal(name))


class Curves:
    """Draws curves on one pair of axes. A point with no figure becomes a mark in a strip above them."""

    def __init__(self, axes: Axes) -> None:
        self._axes, self._strips = axes, 0
        self._reasons: set[str] = set()
        self._lines: list[Line2D] = []
        axes.grid(alpha=0.25)

    def add(
        self,
        label: str,
        style: dict[str, Any],
        x: Sequence[float],
        y: Sequence[float | None],
        statuses: Sequence[str],
        errors: Any = None,
    ) -> None:
        """A status is "ok", "misses", or why there is no figure. `errors` are the bars' lengths, (2, points)."""
        xs, ys = np.array(x, float), np.array(y, float)
        drawn = self._axes.errorbar(
            xs, ys, errors, label=literal(label), markersize=4, linewidth=1, capsize=1.5, **style
        )
        self._lines.append(drawn.lines[0])
        if (misses := np.array(statuses) == "misses").any():
            self._axes.plot(xs[misses], ys[misses], "o", **_MISSES)
        if (absent := np.isnan(ys)).any():
            self._strips += 1
            self._reasons |= set(np.array(statuses)[absent])
            marks: dict[str, Any] = style | {"linestyle": "", "marker": style["marker"] or "x"}
            heights = np.full(absent.sum(), 1 + _ROW * self._strips)
            self._axes.plot(
                xs[absent],
                heights,
                transform=self._axes.get_xaxis_transform(),
                clip_on=False,
                markersize=3.5,
                **marks,
            )

    def finish(self, title: str, x_name: str, y_name: str) -> None:
        axes, top = self._axes, 1 + _ROW * (self._strips + 0.8) * bool(self._strips)
        uncover(self._lines)
        axes.set(xlabel=axis_label(x_name), ylabel=axis_label(y_name))
        set_title(axes, literal(title), y=top)
        if self._strips:
            axes.add_artist(
                Rectangle((0, 1), 1, top - 1, transform=axes.transAxes, color="0.92", clip_on=False, zorder=0)
            )
            axes.text(
                -0.01,
                (1 + top) / 2,
                "\n".join(sorted(self._reasons)),
                transform=axes.transAxes,
                ha="right",
                va="center",
                fontsize=SMALL_TEXT_PT,
            )
