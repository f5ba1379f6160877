"""Writing a file so that an interruption never leaves half of one."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Gives a temporary path with the same suffix, which replaces `path` once it is complete."""
    temporary = path.with_name(f".{path.stem}-{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def remove_leftovers(folder: Path, names: Iterable[str]) -> None:
    """The temporary files that `atomic` had for these names, when its process was killed."""
    for name in map(Path, names):
        for path in folder.glob(f".{name.stem}-{'[0-9a-f]' * 8}{name.suffix}"):
            path.unlink(missing_ok=True)
