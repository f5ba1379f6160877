"""A matrix of mean gains from a file: one row a user, one column a station."""

import itertools
import re
from pathlib import Path
from typing import Any

from dmimo_gym.options.readers.arrays import SUFFIXES, read_array
from dmimo_gym.options.readers.table import is_comment, is_number, read_table

_NO_LABEL = re.compile(r"[-+]?(nan|inf)|n/a|#\D.*", re.IGNORECASE)


def read_gains(path: Path) -> Any:
    """A table may have headings and row labels, as long as they are not numbers."""
    if path.suffix.lower() in SUFFIXES:
        return read_array(path, 2, ("gain_db",))
    table = read_table(path)
    rows = list(itertools.dropwhile(lambda row: not any(map(is_number, row.cells)), table.rows))
    rows = [row for row in rows if not is_comment(row)] or rows
    has_labels = not any(is_number(row.cells[0]) or _NO_LABEL.fullmatch(row.cells[0]) for row in rows)
    width = max(index + 1 for row in rows for index, cell in enumerate(row.cells) if cell)
    names = {index: f"column {index + 1}" for index in range(has_labels, width)}
    matrix = table.numbers(rows, names, small=names.values())
    for counting in (matrix[0], [row[0] for row in matrix]):
        if len(counting) > 1 and counting in (list(range(len(counting))), list(range(1, len(counting) + 1))):
            raise table.error(
                rows[0],
                "the first row or column counts upwards, so it could be labels or gains; remove the labels",
            )
    return matrix
