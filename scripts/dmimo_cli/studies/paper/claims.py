"""The claims of Section VI, each judged from the figures' points.

A claim is a set of comparisons. It holds if all of them do, holds in part if some do, and otherwise does
not hold. An infeasible point counts as infinitely costly, and two of them are not compared.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from dmimo_cli.studies.paper.figures import BD, FIXED, IBS, OGBS, OPTIMAL, PANELS, RANDOM_BD, RANDOM_TDMA, TDMA

Points = Mapping[str, Sequence[dict[str, Any]]]  # The rows of each panel.
# A ratio this close to 1 is a tie. It covers the sampling error of two points.
TIE = 0.005
# How close "almost the same" and "slight" must be.
ALMOST, SLIGHT = 0.01, 0.05
LOW_LOAD_KBPS, HIGH_LOAD_KBPS, HIGH_SINGLE_LOAD_KBPS = 300, 500, 1000
_UNITS = {"load_kbps": "{:g} kbps", "delay_ms": "{:g} ms", "kappa": "κ = {:g}"}
_MOST_EXCEPTIONS_SHOWN = 3


class Pair(NamedTuple):
    where: str
    first: float
    second: float

    @property
    def ratio(self) -> float:
        return self.first / self.second


class Finding(NamedTuple):
    claim: str
    figures: str
    verdict: str
    evidence: str


class _Claim(NamedTuple):
    text: str
    figures: tuple[str, ...]
    pairs: Callable[[Points, str], Iterator[Pair]]
    accepts: Callable[[float], bool]


def _curve(points: Points, figure: str, scheme: str, setting: str) -> dict[float, float]:
    panel = PANELS[figure]
    rows = (
        row
        for row in points[figure]
        if (row["scheme"], row["setting"]) == (scheme, setting) and row["status"] != "failed"
    )
    return dict(sorted((row[panel.x_name], row[panel.y_name] if row["status"] == "ok" else math.inf) for row in rows))


def _place(figure: str, x: float, *details: str) -> str:
    return ", ".join([figure, _UNITS[PANELS[figure].x_name].format(x), *filter(None, details)])


def _between(
    *schemes: tuple[str, str], setting: str | None = None, low: float = 0, high: float = math.inf
) -> Callable[[Points, str], Iterator[Pair]]:
    """One scheme against another, at the same points."""

    def pairs(points: Points, figure: str) -> Iterator[Pair]:
        for (first, second), each in itertools.product(schemes, [setting] if setting else PANELS[figure].settings):
            ours, theirs = _curve(points, figure, first, each), _curve(points, figure, second, each)
            for x in (x for x in ours if x in theirs and low <= x <= high):
                yield Pair(_place(figure, x, each, first if len(schemes) > 1 else ""), ours[x], theirs[x])

    return pairs


def _along(points: Points, figure: str) -> Iterator[Pair]:
    """Each point against the one before it on its curve."""
    for scheme, setting in itertools.product(PANELS[figure].schemes, PANELS[figure].settings):
        for (_, before), (x, after) in itertools.pairwise(_curve(points, figure, scheme, setting).items()):
            yield Pair(_place(figure, x, setting, scheme), after, before)


def _stricter(points: Points, figure: str) -> Iterator[Pair]:
    """Each target against the next stricter one."""
    for scheme, (loose, strict) in itertools.product(
        PANELS[figure].schemes, itertools.pairwise(PANELS[figure].settings)
    ):
        ours, theirs = _curve(points, figure, scheme, loose), _curve(points, figure, scheme, strict)
        yield from (Pair(_place(figure, x, loose, scheme), ours[x], theirs[x]) for x in ours if x in theirs)


def _at_most(ratio: float) -> bool:
    return ratio <= 1 + TIE


def _under(ratio: float) -> bool:
    return ratio < 1 - TIE


def _within(share: float) -> Callable[[float], bool]:
    return lambda ratio: abs(ratio - 1) <= share


_SINGLE, _PRIORITY = ("6a", "7a", "7b"), ((BD, RANDOM_BD), (TDMA, RANDOM_TDMA))
_CLAIMS = (
    _Claim("IBS-TS uses no more stations than OGBS-PT", _SINGLE, _between((IBS, OGBS)), _at_most),
    _Claim("OGBS-PT uses no more stations than fixed cardinality", _SINGLE, _between((OGBS, FIXED)), _at_most),
    _Claim("The interfering ranges keep that order", ("6b",), _between((IBS, OGBS), (OGBS, FIXED)), _at_most),
    _Claim(
        "IBS-TS is almost optimal (within 1%), in usage and range",
        (*_SINGLE, "6b"),
        _between((IBS, OPTIMAL)),
        _within(ALMOST),
    ),
    _Claim("IBS-TS and OGBS-PT differ only slightly (within 5%)", ("6a",), _between((IBS, OGBS)), _within(SLIGHT)),
    _Claim(
        "They differ only slightly at high load (from 1000 kbps)",
        ("6a",),
        _between((IBS, OGBS), low=HIGH_SINGLE_LOAD_KBPS),
        _within(SLIGHT),
    ),
    _Claim("Usage falls, or stays, as κ grows", ("7a", "9b"), _along, _at_most),
    _Claim("Usage falls, or stays, as the delay bound grows", ("7b", "9a"), _along, _at_most),
    _Claim(
        "Usage and range rise, or stay, as the load grows",
        ("6a", "6b", "8a", "8b"),
        _along,
        lambda ratio: ratio >= 1 - TIE,
    ),
    _Claim(
        "Block diagonalisation beats TDMA at high load (from 500 kbps)",
        ("8a",),
        _between((BD, TDMA), low=HIGH_LOAD_KBPS),
        _under,
    ),
    _Claim(
        "With 6 antennas, block diagonalisation beats TDMA at every load",
        ("8a",),
        _between((BD, TDMA), setting="6 antennas"),
        _under,
    ),
    _Claim(
        "With 4 antennas, TDMA wins at low load (up to 300 kbps)",
        ("8a",),
        _between((TDMA, BD), setting="4 antennas", high=LOW_LOAD_KBPS),
        _under,
    ),
    _Claim("Priority selection uses no more stations than semi-random", ("8a",), _between(*_PRIORITY), _at_most),
    _Claim(
        "Priority selection uses clearly fewer (by 5%) at every delay bound",
        ("9a",),
        _between(*_PRIORITY),
        lambda ratio: ratio < 1 - SLIGHT,
    ),
    _Claim(
        "With 4 antennas, priority and semi-random block diagonalisation use the same (within 1%)",
        ("8a",),
        _between((BD, RANDOM_BD), setting="4 antennas"),
        _within(ALMOST),
    ),
    _Claim(
        "Even so, priority selection has the smaller range",
        ("8b",),
        _between((BD, RANDOM_BD), setting="4 antennas"),
        _under,
    ),
    _Claim("A looser target needs no more stations", ("9b",), _stricter, _at_most),
)


def judge_claims(points: Points) -> list[Finding]:
    """The claims that the given panels bear on."""
    findings = []
    for claim in _CLAIMS:
        figures = sorted(figure for figure in claim.figures if figure in points)
        pairs = [
            pair
            for figure in figures
            for pair in claim.pairs(points, figure)
            if min(pair.first, pair.second) < math.inf
        ]
        if pairs:
            exceptions = [pair for pair in pairs if not claim.accepts(pair.ratio)]
            verdict = (
                "holds" if not exceptions else "holds in part" if len(exceptions) < len(pairs) else "does not hold"
            )
            findings.append(Finding(claim.text, ", ".join(figures), verdict, _evidence(pairs, exceptions)))
    return findings


def _evidence(pairs: list[Pair], exceptions: list[Pair]) -> str:
    def shown(value: float) -> str:
        return "infeasible" if value == math.inf else f"{value:.0f}" if value > 100 else f"{value:.3f}"

    ratios = [pair.ratio for pair in pairs if 0 < pair.ratio < math.inf]
    text = f"{len(pairs) - len(exceptions)} of {len(pairs)} points"
    text += f"; ratios from {min(ratios):.3f} to {max(ratios):.3f}." if ratios else "; the other is infeasible."
    listed = [
        f"{pair.where} ({shown(pair.first)} against {shown(pair.second)})"
        for pair in exceptions[:_MOST_EXCEPTIONS_SHOWN]
    ]
    more = f"; and {len(exceptions) - len(listed)} more" if len(exceptions) > len(listed) else ""
    return f"{text} Not at {'; '.join(listed)}{more}." if exceptions else text
