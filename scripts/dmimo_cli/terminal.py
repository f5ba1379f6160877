"""Consoles that never read users' text as markup."""

from rich.console import Console

# A table that goes to a file or a pipe need not fit a window.
_UNLIMITED_WIDTH = 200


def console(stderr: bool = False) -> Console:
    result = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not result.is_terminal:
        result.width = _UNLIMITED_WIDTH
    return result
