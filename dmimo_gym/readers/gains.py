"""A matrix of mean gains from a file: one row a user, one column a station."""

from pathlib import Path
from typing import Any

from dmimo_gym.readers.arrays import SUFFIXES, read_array
from dmimo_gym.readers.table import is_number, read_table


def read_gains(path: Path) -> Any:
    """A table may have headings and row labels, as long as they are not numbers."""
    if path.suffix.lower() in SUFFIXES:
        return read_array(path, 2, ("gain_db",))
    table = read_table(path)
    widest = max(sum(map(is_number, row.cells)) for row in table.rows)
    first = next(index for index, row in enumerate(table.rows) if sum(map(is_number, row.cells)) >= min(widest, 2))
    rows = [row for row in table.rows[first:] if not row.cells[0].startswith("#")]
    columns = sorted({index for row in rows for index, cell in enumerate(row.cells) if is_number(cell)})
    matrix = table.numbers(rows, {index: f"column {index + 1}" for index in columns})
    for counting in (matrix[0], [row[0] for row in matrix]):
        if len(counting) > 1 and counting in (list(range(len(counting))), list(range(1, len(counting) + 1))):
            raise table.error(
                rows[0],
                "the first row or column counts upwards, so it could be labels or gains; remove the labels",
            )
    return matrix
