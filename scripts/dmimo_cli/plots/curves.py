"""One curve of a figure, in which points without a figure are marked instead of dropped."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from dmimo_cli.plots.style import literal, uncover

_LABELS = {
    "usage": "Usage (mean number of stations on)",
    "power_w": "Power of the network (W)",
    "interfering_range_m2": "Interfering range (m²)",
    "load_kbps": "Load of each user (kbps)",
    "delay_ms": "Delay bound (ms)",
    "kappa": "Power added by each further station, κ (multiples of the noise)",
}
# The height of one curve's row in the strip above the axes, as a share of the axes.
_ROW = 0.033


def axis_label(name: str) -> str:
    return _LABELS.get(name, literal(name))


class Curves:
    """Draws curves on one pair of axes. A point with no figure becomes a mark in a strip above them."""

    def __init__(self, axes: Axes) -> None:
        self._axes, self._strips = axes, 0
        self._reasons: set[str] = set()
        self._has_misses = False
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
            xs, ys, errors, label=literal(label), markersize=5, linewidth=1.3, capsize=2, **style
        )
        self._lines.append(drawn.lines[0])
        if (misses := np.array(statuses) == "misses").any():
            self._axes.plot(xs[misses], ys[misses], "o", markersize=12, markerfacecolor="none", markeredgecolor="red")
            self._has_misses = True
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
                markersize=5,
                **marks,
            )

    def finish(self, title: str, x_name: str, y_name: str, legend: bool = True) -> None:
        axes, top = self._axes, 1 + _ROW * (self._strips + 0.8) * bool(self._strips)
        uncover(self._lines)
        axes.set(xlabel=axis_label(x_name), ylabel=axis_label(y_name))
        axes.set_title(literal(title), y=top, fontsize=10)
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
                fontsize=8,
            )
        if not legend:
            return
        handles, _ = axes.get_legend_handles_labels()
        if self._has_misses:
            handles.append(
                Line2D(
                    [],
                    [],
                    linestyle="",
                    marker="o",
                    markersize=12,
                    markerfacecolor="none",
                    color="red",
                    label="misses its target",
                )
            )
        axes.legend(
            handles=handles,
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            frameon=False,
            fontsize=8.5,
            handlelength=3,
        )
