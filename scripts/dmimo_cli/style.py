"""One look for each policy in every figure, and how figures are saved."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from dmimo_cli import files

# Okabe and Ito's colours, which stay apart under colour blindness. Markers and dashes repeat the distinction.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, BLACK, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#777777",
)  # fmt: skip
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
    "QueueAware": (GREEN, "h", "-"),
    "PPO": (VERMILION, "*", "-"),
    "Shipped agent": (BLACK, "*", "--"),
    "Floor": (GREY, "", ":"),
}


def style_of(policy: str) -> dict[str, Any]:
    colour, marker, dashes = _STYLES.get(policy, (GREY, ">", "-"))
    return {"color": colour, "marker": marker, "linestyle": dashes}


def literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics, and hides labels that start with _."""
    return text.replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", text.startswith("_"))


def new_figure(width: float = 6.4, height: float = 4.4) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    with files.atomic(path) as temporary:
        figure.savefig(temporary, dpi=130, metadata={"CreationDate": None} if path.suffix == ".pdf" else None)
