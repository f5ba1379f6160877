"""A table of results for a paper, as LaTeX, Markdown or CSV."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dmimo_cli.storage import files
from dmimo_cli.storage.markdown import literal, markdown_table
from dmimo_gym.evaluation import short_rate
from dmimo_gym.options import kinds

_SUFFIXES = {".tex": "latex", ".md": "markdown", ".csv": "csv"}
_COSTS = {"usage": ("Usage", 4), "power_w": ("Power (W)", 2)}
# Brackets and a star would be read as an argument of the line break before them, and dashes would merge.
_LATEX = {each: f"\\{each}" for each in "&%$#_{}"} | {each: f"{{{each}}}" for each in "[]*"} | {"-": "-{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}


class Line(NamedTuple):
    """The rates are those of the user, period and run that come closest to the target. Intervals are of 95%."""

    labels: dict[str, Any]  # The policy, after whatever else tells the lines apart.
    cost_name: str
    verdict: str
    cost: float | None = None
    cost_ci_low: float | None = None
    cost_ci_high: float | None = None
    difference: float | None = None  # From the best rule, paired.
    difference_ci_low: float | None = None
    difference_ci_high: float | None = None
    violation_rate: float | None = None
    violation_ci_low: float | None = None
    violation_ci_high: float | None = None
    late_share: float | None = None  # With packets.
    target: float | None = None


class PrintTable(NamedTuple):
    lines: Sequence[Line]
    methods: str

    def text(self, form: str) -> str:
        if kinds.choice(*_SUFFIXES.values()).check("form", form) == "csv":
            rows = [
                line.labels | dict(list(line._asdict().items())[1:]) | {"methods": self.methods} for line in self.lines
            ]
            return files.csv_text(list(rows[0]), rows)
        if form == "markdown":
            return f"{markdown_table(*self._cells(literal, str))}\n{literal(self.methods)}\n"
        headings, cells = self._cells(_latex_text, _latex_numbers)
        head, *body = (" & ".join(row) + r" \\" for row in (headings, *cells))
        labels = len(self.lines[0].labels)
        return "\n".join([
            r"% Needs \usepackage{booktabs}.", r"\begin{table*}", r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            rf"\caption{{{_latex_text(self.methods)}}}",
            rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(headings) - labels - 1)}l}}",
            r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", "\\end{table*}\n",
        ])  # fmt: skip

    def save(self, path: Path) -> None:
        check_table_path(path)
        files.write_text(path, self.text(_SUFFIXES[path.suffix.lower()]))

    def _cells(self, words: Callable[[str], str], numbers: Callable[[str], str]) -> tuple[list[str], list[list[str]]]:
        rows = [
            {"Policy" if name == "policy" else name: words(str(value)) for name, value in line.labels.items()}
            | {name: numbers(text) for name, text in _figures(line).items()}
            for line in self.lines
        ]
        order = [
            *(name for name, _ in _COSTS.values()),
            "Above the best rule",
            "Violation rate",
            "Late share",
            "Target",
        ]
        names = [name for name in rows[0] if name not in order]
        names += [name for name in order if any(name in row for row in rows)]
        cells = [
            [*(row.get(name, "") for name in names), words(line.verdict)]
            for row, line in zip(rows, self.lines, strict=True)
        ]
        return [*map(words, names), "Verdict"], cells


def check_table_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"{path} must end in .tex, .md or .csv.")
    files.require_writable(path.parent)


def _figures(line: Line) -> dict[str, str]:
    (heading, digits), figures = _COSTS[line.cost_name], {}
    if line.cost is not None:
        error = "" if line.cost_ci_high is None else f" ± {line.cost_ci_high - line.cost:.{digits}f}"
        figures[heading] = f"{line.cost:.{digits}f}{error}"
    if line.difference is not None and line.difference_ci_high is not None:
        text = f"{line.difference:+z.{digits}f} ± {line.difference_ci_high - line.difference:.{digits}f}"
        figures["Above the best rule"] = text if line.difference or line.difference_ci_high else "0"
    if line.violation_rate is not None:
        figures["Violation rate"] = short_rate(
            line.violation_rate, (line.violation_ci_low or 0, line.violation_ci_high or 0)
        )
    rates = {"Late share": line.late_share, "Target": line.target}
    return figures | {name: short_rate(rate) for name, rate in rates.items() if rate is not None}


def _latex_text(text: str) -> str:
    return re.sub(r"-(?=-)|[^-]", lambda match: _LATEX.get(match[0], match[0]), " ".join(text.split()))


def _latex_numbers(text: str) -> str:
    text = re.sub(r"e(-\d+)", r"{\\cdot}10^{\1}", text).replace("±", r"\pm").replace(" [", r"\;[")
    return f"${text}$"
