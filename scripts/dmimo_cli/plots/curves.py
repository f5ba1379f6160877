"""One curve of a figure, in which points without a figure are marked instead of dropped."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.transforms import Affine2DBase, ScaledTranslation, Transform, blended_transform_factory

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
# The height of one curve's row in the strip above the axes. As a share of theirs, it would defeat the layout.
_ROW_IN = 0.076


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
            heights = np.full(absent.sum(), _ROW_IN * self._strips)
            strip = self._above(self._axes.transData)
            self._axes.plot(xs[absent], heights, transform=strip, clip_on=False, markersize=3.5, **marks)

    def finish(self, title: str, x_name: str, y_name: str) -> None:
        axes, height_in = self._axes, _ROW_IN * (self._strips + 0.8) * bool(self._strips)
        uncover(self._lines)
        axes.set(xlabel=axis_label(x_name), ylabel=axis_label(y_name))
        set_title(axes, literal(title), y=1, pad=72 * height_in + 6)
        if self._strips:
            strip, reasons = self._above(axes.transAxes), "\n".join(sorted(self._reasons))
            axes.add_artist(Rectangle((0, 0), 1, height_in, transform=strip, color="0.92", clip_on=False, zorder=0))
            axes.text(-0.01, height_in / 2, reasons, transform=strip, ha="right", va="center", fontsize=SMALL_TEXT_PT)

    def _above(self, across: Transform) -> Transform:
        """x goes by `across`, and y is in inches above the axes."""
        top = ScaledTranslation(0, 1, cast(Affine2DBase, self._axes.transAxes))
        return blended_transform_factory(across, self._axes.figure.dpi_scale_trans + top)
