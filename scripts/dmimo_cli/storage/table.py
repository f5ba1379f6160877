"""One model of a table, for the terminal, Markdown, LaTeX and CSV. A column is a heading and a function of a row."""

import html
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import rich.table
from rich import box
from rich.text import Text

from dmimo_cli.storage import files
from dmimo_cli.storage.latex import latex_numbers, latex_text

Row = TypeVar("Row")


class Column(NamedTuple, Generic[Row]):
    heading: str
    cell: Callable[[Row], Any]
    is_text: bool = False  # Text may be a user's. It is escaped, and set flush left.
    colour: Callable[[Row], str] = lambda row: ""  # In a terminal.
    is_named: bool = False  # Whether a user may have chosen the heading, though the cells are numbers.


class Table(NamedTuple, Generic[Row]):
    columns: Sequence[Column[Row]]
    rows: Sequence[Row]

    def terminal(self, is_narrow: bool = False) -> rich.table.Table:
        """Only the first column may be folded."""
        padding = (0, 0 if is_narrow else 1)
        table = rich.table.Table(
            box=box.SIMPLE_HEAD, padding=padding, pad_edge=False, collapse_padding=True, show_edge=False
        )
        first, *others = self.columns
        table.add_column(Text(first.heading), overflow="fold")
        for column in others:
            table.add_column(Text(column.heading), justify="left" if column.is_text else "right", no_wrap=True)
        for row in self.rows:
            table.add_row(*(Text(column.cell(row), column.colour(row)) for column in self.columns))
        return table

    def markdown(self) -> str:
        headings = [
            literal(column.heading) if column.is_text or column.is_named else column.heading.replace("\n", " ")
            for column in self.columns
        ]
        return markdown_table(headings, self._cells(literal, lambda text: text.replace("\n", "<br>")))

    def latex(self, caption: str) -> str:
        headings = [latex_text(column.heading) for column in self.columns]
        head, *body = (" & ".join(cells) + r" \\" for cells in (headings, *self._cells(latex_text, latex_numbers)))
        alignment = "".join("l" if column.is_text else "r" for column in self.columns)
        lines = [
            r"% Needs \usepackage{booktabs}.",
            r"\begin{table*}",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            rf"\caption{{{latex_text(caption)}}}",
            rf"\begin{{tabular}}{{{alignment}}}",
            *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
            r"\end{tabular}",
            r"\end{table*}",
        ]
        return "\n".join(lines) + "\n"

    def csv(self) -> str:
        rows = ({column.heading: column.cell(row) for column in self.columns} for row in self.rows)
        return files.csv_text([column.heading for column in self.columns], rows)

    def _cells(self, text: Callable[[str], str], numbers: Callable[[str], str]) -> list[list[str]]:
        return [
            [(text if each.is_text else numbers)(str(each.cell(row))) for each in self.columns] for row in self.rows
        ]


def markdown_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (headings, ["---"] * len(headings), *rows)
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)


def literal(text: str) -> str:
    """A user's text, on one line and with nothing that Markdown or HTML would act on."""
    return re.sub(r"[\\`*_\[\]$~!#]", r"\\\g<0>", html.escape(" ".join(text.split()), quote=False))
