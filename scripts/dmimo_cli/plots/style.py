"""One look for each policy in every figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_hex, to_rgb
from matplotlib.lines import Line2D

from dmimo_gym.rendering.palette import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION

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


def label_of(row: dict[str, Any]) -> str:
    """Of a comparison's row."""
    cost = f"usage {row['usage']:.3f}" if row.get("power_w") is None else f"{row['power_w']:.1f} W"
    return literal(f"{row['policy']}: {cost}" + f", {row.get('verdict')}" * ("verdict" in row))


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
