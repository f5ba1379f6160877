"""Markdown for generated pages."""

import html
import re
from collections.abc import Iterable, Sequence


def markdown_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (headings, ["---"] * len(headings), *rows)
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)


def literal(text: str) -> str:
    """A user's text, on one line and with nothing that Markdown or HTML would act on."""
    return re.sub(r"[\\`*_\[\]$~!#]", r"\\\g<0>", html.escape(" ".join(text.split()), quote=False))
