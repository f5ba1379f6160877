"""Figures for one column of a paper: panels above each other, with one legend below them."""

import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.transforms import Affine2DBase, ScaledTranslation, Transform, blended_transform_factory

from dmimo_cli.runner.result import Result
from dmimo_cli.storage import files
from dmimo_gym.atomic import atomic
from dmimo_gym.checks import invalid
from dmimo_gym.core.picture import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION

WIDTH_IN, TEXT_PT, SMALL_TEXT_PT = 3.5, 8, 7
_STYLE: Any = {
    "font.size": TEXT_PT,
    "axes.titlesize": TEXT_PT,
    "axes.labelsize": TEXT_PT,
    "lines.linewidth": 1.0,
    "lines.markersize": 4,
    "text.usetex": False,
    "pdf.fonttype": 42,  # TrueType. IEEE's check refuses Matplotlib's default, Type 3.
    "ps.fonttype": 42,
}
_LEGEND: Any = {
    "frameon": False,
    "fontsize": SMALL_TEXT_PT,
    "handlelength": 2.8,
    "labelspacing": 0.3,
    "columnspacing": 1,
}
_LINE_CHARACTERS, _HALF_LINE_CHARACTERS, _LEGEND_LINE_IN = 50, 22, 0.135
_NO_BREAK = "\N{NO-BREAK SPACE}"
_LABELS = {
    "usage": "Usage (stations on)",
    "power_w": "Power (W)",
    "throughput_kbps": "Throughput of all users (kbps)",
    "bits_per_joule": "Energy efficiency (bit/J)",
    "fairness": "Jain's fairness index",
    "reward": "Reward a frame",
    "interfering_range_m2": "Interfering range (m²)",
    "load_kbps": "Load of each user (kbps)",
    "delay_ms": "Delay bound (ms)",
    "kappa": "Power of each further station, κ (over the noise)",
}
_MISSES: dict[str, Any] = {"markersize": 10, "markerfacecolor": "none", "color": "red", "label": "Misses its target"}
# The height of one curve's row in the strip above the axes. As a share of theirs, it would defeat the layout.
_ROW_IN = 0.076

# Markers and dashes repeat what the colours say, so that a figure can be read in grey.
_STYLES = {
    "IBS-TS": (BLUE, "o", "-"),
    "Optimal-TS": (BLACK, "+", ":"),
    "OGBS-PT": (ORANGE, "s", "--"),
    "Fixed cardinality": (PURPLE, "^", "-."),
    "PBS-BD-PT": (BLUE, "D", "-"),
    "Semi-random-BD-PT": (SKY, "v", "--"),
    "PBS-TDMA-PT": (ORANGE, "P", "-"),
    "Semi-random-TDMA-PT": (PURPLE, "<", "--"),
    "Hybrid-BD-TDMA": (SKY, "p", "-."),
    "PBS-BD-PT, silent when empty": (PURPLE, "d", "--"),
    "Partial-frame TDMA": (GREY, "X", "-."),
    "AlwaysOn": (PURPLE, "^", "-."),
    "SwitchOff": (ORANGE, "s", "--"),
    "NearestStation": (BLUE, "o", "-"),
    "QueueAware": (GREEN, "v", "-."),
    "LookAhead": (SKY, "D", "-"),
    "EqualPower": (PURPLE, "^", "-."),
    "FractionalPower": (ORANGE, "s", "--"),
    "MaxMinFairness": (GREEN, "v", "-."),
    "MaxSumRate": (SKY, "D", "-"),
    "PPO": (VERMILION, "x", "-"),
    "Plain PPO": (VERMILION, "X", ":"),
    "Graph PPO": (GREY, "P", ":"),
    "Shipped agent": (BLACK, "*", "--"),
    "Floor": (GREY, "", ":"),
}
TARGET: dict[str, Any] = {"color": BLACK, "linewidth": 0.7, "linestyle": (0, (6, 1.5)), "label": "Target"}
_SPARE_MARKERS = "><1234"
_SPARE_COLOURS = ("#882255", "#332288", "#999933", "#44AA99", "#663300")
_SPARE_DASHES = ((0, (5, 2)), (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (9, 2)), (0, (5, 1, 1, 1, 1, 1)))
_HIDDEN_WITHIN = 0.008  # Of the axes' size.
_HIDDEN_SHARE = 0.7  # Of a curve's points. One that parts from the others can be followed back.
_SPARE_FILLS = ("none", "left", "top", "right", "bottom")


class Panel(NamedTuple):
    draw: Callable[[Axes], object]
    height_in: float = 2.2
    is_shown: bool = True  # In the whole figure. The others are drawn only when they are asked for.


Panels = Mapping[str, Panel]


class PrintFigure(Figure):
    """It embeds TrueType fonts, whoever saves it."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with mpl.rc_context(_STYLE):
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        """A notebook shows other figures only once pyplot has drawn one."""
        self.savefig(picture := io.BytesIO(), format="png", dpi=130)
        return picture.getvalue()


def draw(panels: Panels, name: str | None = None, axes: Axes | None = None) -> Figure:
    """The whole figure, or the panel of this `name`. In a user's `axes`, the style is theirs."""
    if name is None and axes is not None and len(panels) == 1:
        (name,) = panels
    if name not in panels and (name is not None or axes is not None):
        raise invalid("panel", name, f"it must be one of {', '.join(map(repr, panels))}")
    chosen = [each for each in panels.values() if each.is_shown] if name is None else [panels[name]]
    if axes is not None:
        chosen[0].draw(axes)
        if entries := _legend_entries([axes]):
            axes.legend(entries.values(), entries.keys(), **_LEGEND)
        return axes.figure.figure
    with mpl.rc_context(_STYLE):
        heights = [each.height_in for each in chosen] if len(chosen) > 1 else [max(chosen[0].height_in, 2.4)]
        figure = PrintFigure(figsize=(WIDTH_IN, sum(heights)), dpi=200, layout="constrained")
        for panel, own in zip(
            chosen, figure.subplots(len(chosen), squeeze=False, height_ratios=heights)[:, 0], strict=True
        ):
            own.tick_params(which="both", labelsize=SMALL_TEXT_PT)
            panel.draw(own)
        _add_legend(figure)
    return figure


def _legend_entries(all_axes: list[Axes]) -> dict[str, Any]:
    pairs = (pair for axes in all_axes for pair in zip(*axes.get_legend_handles_labels(), strict=True))
    return {textwrap.fill(label, _LINE_CHARACTERS): handle for handle, label in pairs}


def _add_legend(figure: Figure) -> None:
    if entries := _legend_entries(figure.axes):
        columns = 2 if max(map(len, entries)) <= _HALF_LINE_CHARACTERS else 1
        lines = -(-sum(label.count("\n") + 1 for label in entries) // columns)
        figure.set_figheight(figure.get_figheight() + _LEGEND_LINE_IN * (lines + 1))
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, **_LEGEND)


def set_title(axes: Axes, title: str, **placement: Any) -> None:
    whole_settings = title.replace(" = ", f"{_NO_BREAK}={_NO_BREAK}")
    axes.set_title(textwrap.fill(whole_settings, _LINE_CHARACTERS - 6).replace(_NO_BREAK, " "), **placement)


def check_figure_path(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"{path} must end in .png, .pdf, .svg or .jpg.")
    files.require_writable(path.parent)


def save_figure(panels: Panels, *paths: Path) -> None:
    figure = draw(panels)
    for path in paths:
        with atomic(path) as temporary:
            figure.savefig(temporary, metadata={"CreationDate": None} if path.suffix == ".pdf" else None)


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
        axes, height_in = self._axes, _ROW_IN * (self._strips + 0.8) if self._strips else 0.0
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


def style_of(policy: str, index: int = 0) -> dict[str, Any]:
    """`index` tells apart the policies that have no style of their own."""
    plain = policy.removesuffix(" (tightened)")
    colour, marker, dashes = _STYLES.get(
        plain, (_SPARE_COLOURS[index % len(_SPARE_COLOURS)], _SPARE_MARKERS[index % len(_SPARE_MARKERS)], "-")
    )
    if plain != policy:
        return {"color": colour, "marker": marker, "linestyle": (0, (1, 1)), "markerfacecolor": "white"}
    return {"color": colour, "marker": marker, "linestyle": dashes}


def variant_of(style: dict[str, Any], index: int, count: int) -> dict[str, Any]:
    """For one policy in `count` settings: hue and marker stay, and shade, dashes and fill tell the setting."""
    if count == 1:
        return style
    if index == 0:
        return style | {"linestyle": "-"}
    spare = (index - 1) % len(_SPARE_DASHES)
    shade = to_hex(tuple(np.array(to_rgb(style["color"])) * 0.65 ** (index % 3)))
    return style | {"color": shade, "linestyle": _SPARE_DASHES[spare], "fillstyle": _SPARE_FILLS[spare]}


def literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics, and hides labels that start with _."""
    return text.replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", text.startswith("_"))


def label_of(row: Result) -> str:
    cost = f"usage {row.usage:.3f}" if row.power_w is None else f"{row.power_w:.1f} W"
    verdict = row.verdict if row.packets_counted else f"{row.verdict} (packets not counted)"
    return literal(f"{row.policy}: {cost}, {verdict}" if row.verdict else f"{row.policy}: {cost}")


def uncover(lines: Sequence[Line2D]) -> None:
    """Widen each curve that later ones would hide, so that it shows on both sides of them."""
    axes = lines[0].axes if lines else None
    if axes is None:
        return
    axes.autoscale_view()
    points = [(axes.transScale + axes.transLimits).transform(line.get_xydata()) for line in lines]
    layers = [0] * len(lines)
    for index in reversed(range(len(lines))):
        for later in range(index + 1, len(lines)):
            with np.errstate(invalid="ignore"):
                close = np.abs(points[index][:, None] - points[later]).max(axis=2) < _HIDDEN_WITHIN
            if close.any(axis=1).sum() >= max(_HIDDEN_SHARE * np.isfinite(points[index]).all(axis=1).sum(), 1):
                layers[index] = max(layers[index], layers[later] + 1)
    for line, layer in zip(lines, layers, strict=True):
        if layer:
            line.set(linewidth=line.get_linewidth() + 1.1 * layer, markersize=line.get_markersize() + 2.5 * layer)
            line.set_alpha(0.75**layer)
