"""What each of the paper's panels shows. docs/paper.md explains the choices where the paper is silent."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from dmimo_cli.runner.job import Job
from dmimo_cli.runner.study import Study
from dmimo_gym.core.task import make_task
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER

LAYOUTS = "5"
IBS, OPTIMAL, OGBS, FIXED = "IBS-TS", "Optimal-TS", "OGBS-PT", "Fixed cardinality"
BD, TDMA, RANDOM_BD, RANDOM_TDMA = "PBS-BD-PT", "PBS-TDMA-PT", "Semi-random-BD-PT", "Semi-random-TDMA-PT"
_SEMI_RANDOM = {RANDOM_BD: BD, RANDOM_TDMA: TDMA}
_SINGLE_USER_SCHEMES, _MULTI_USER_SCHEMES = (FIXED, OGBS, IBS, OPTIMAL), (BD, RANDOM_BD, TDMA, RANDOM_TDMA)
# Frames for each point. They settle the usage, and are too few for a verdict.
_FRAMES, _QUICK_FRAMES = {SINGLE_USER: 400_000, MULTI_USER: 128_000}, 32_000


class Panel(NamedTuple):
    title: str
    env_id: str
    options: dict[str, Any]
    x_name: str
    x_values: tuple[float, ...]
    quick_values: tuple[float, ...]
    schemes: tuple[str, ...]
    settings: dict[str, dict[str, Any]] = {"": {}}  # noqa: RUF012  # Each scheme has a curve for each.
    y_name: str = "usage"
    interference: bool = False


class Point(NamedTuple):
    scheme: str
    setting: str
    x: float
    job: Job


_FIG_6 = Panel(
    title="one user; 50 ms, 1e-4, p_ref = 4, κ = 2.4",
    env_id=SINGLE_USER,
    options={},
    x_name="load_kbps",
    x_values=(200, 400, 600, 800, 900, 1000, 1100, 1200, 1300, 1400, 1500, 1600, 1700),
    quick_values=(600, 1000, 1700),
    schemes=_SINGLE_USER_SCHEMES,
    interference=True,
)
_FIG_7A = Panel(
    title="one user; 1100 kbps, 50 ms, 1e-4, p_ref = 1",
    env_id=SINGLE_USER,
    options={"load_kbps": 1100, "p_ref": 1},
    x_name="kappa",
    x_values=(0.25, 0.5, 0.75, 1, 1.5, 2, 3),
    quick_values=(0.5, 2),
    schemes=_SINGLE_USER_SCHEMES,
)
_FIG_7B = Panel(
    title="one user; 600 kbps, 1e-6, p_ref = 1, κ = 0.4",
    env_id=SINGLE_USER,
    options={"load_kbps": 600, "violation_prob": 1e-6, "p_ref": 1, "kappa": 0.4},
    x_name="delay_ms",
    x_values=(20, 30, 40, 50, 60, 80, 100),
    quick_values=(20, 100),
    schemes=_SINGLE_USER_SCHEMES,
)
_FIG_8 = Panel(
    title="three users; 50, 50 and 40 ms, 1e-4, p_ref = 4, κ = 1.2",
    env_id=MULTI_USER,
    options={},
    x_name="load_kbps",
    x_values=(100, 200, 300, 400, 500, 600, 800, 1000),
    quick_values=(200, 600),
    schemes=_MULTI_USER_SCHEMES,
    settings={"6 antennas": {"station_antennas": 6}, "4 antennas": {"station_antennas": 4}},
    interference=True,
)
_FIG_9A = Panel(
    title="three users; 300 kbps, 1e-4, p_ref = 1, κ = 0.1",
    env_id=MULTI_USER,
    options={"load_kbps": 300, "p_ref": 1, "kappa": 0.1},
    x_name="delay_ms",
    x_values=(20, 30, 50, 70, 100),
    quick_values=(30, 100),
    schemes=_MULTI_USER_SCHEMES,
)
_FIG_9B = Panel(
    title="three users; 600 kbps, p_ref = 4",
    env_id=MULTI_USER,
    options={"load_kbps": 600},
    x_name="kappa",
    x_values=(0, 1, 2, 4, 8),
    quick_values=(2, 8),
    schemes=(BD, TDMA),
    settings={  # Each is stricter than the one before.
        "100 ms, 1e-2": {"delay_ms": 100, "violation_prob": 1e-2},
        "50 ms, 1e-2": {"delay_ms": 50, "violation_prob": 1e-2},
        "50 ms, 1e-6": {"delay_ms": 50, "violation_prob": 1e-6},
    },
)
PANELS = {
    "6a": _FIG_6,
    "6b": _FIG_6._replace(y_name="interfering_range_m2"),
    "7a": _FIG_7A,
    "7b": _FIG_7B,
    "8a": _FIG_8,
    "8b": _FIG_8._replace(y_name="interfering_range_m2"),
    "9a": _FIG_9A,
    "9b": _FIG_9B,
}
FIGURES = (LAYOUTS, *PANELS)


def figures_named(names: tuple[str, ...]) -> list[str]:
    """`6` stands for 6a and 6b, and no name for all."""
    wanted = set()
    for name in names:
        plain = name.lower().removeprefix("fig").strip(". ")
        matches = [
            figure
            for figure in FIGURES
            if plain in (figure, figure[0]) or (figure == LAYOUTS and plain in ("5a", "5b"))
        ]
        if not matches:
            raise ValueError(f"Unknown figure {name!r}. The figures are {', '.join(FIGURES)}.")
        wanted.update(matches)
    return [figure for figure in FIGURES if figure in wanted or not names]


def points_of(panel: Panel, quick: bool) -> Iterator[Point]:
    """Points on the same radio follow each other, so that a worker can keep its sample of channels."""
    x_values, frames = (panel.quick_values, _QUICK_FRAMES) if quick else (panel.x_values, _FRAMES[panel.env_id])
    cases = [(scheme, setting, x) for setting in panel.settings for x in x_values for scheme in panel.schemes]
    if panel.x_name == "kappa":
        cases.sort(key=lambda case: case[2])
    else:
        cases.sort(key=lambda case: (case[1], case[0] in _SEMI_RANDOM))
    for scheme, setting, x in cases:
        ranking = {"ranking": "random"} if scheme in _SEMI_RANDOM else {}
        task = make_task(panel.env_id, **panel.options, **panel.settings[setting], **{panel.x_name: x}, **ranking)
        yield Point(
            scheme,
            setting,
            x,
            Job(task, _SEMI_RANDOM.get(scheme, scheme), Study(frames=frames, interference=panel.interference)),
        )
