"""Figures for one column of a paper: panels above each other, with one legend below them."""

import io
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmimo_cli.storage import files
from dmimo_gym.options import invalid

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
        columns = 1 + (max(map(len, entries)) <= _HALF_LINE_CHARACTERS)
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
        with files.atomic(path) as temporary:
            figure.savefig(temporary, metadata={"CreationDate": None} if path.suffix == ".pdf" else None)
