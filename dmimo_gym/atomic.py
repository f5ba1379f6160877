"""Writing a file so that an interruption never leaves half of one."""

import contextlib
import os
import uuid
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

_VIEWED = (".csv", ".pdf", ".png")


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Gives a temporary path with the same suffix, which replaces `path` once it is complete.

    Windows does not replace a file that is open. A table or a picture then goes beside it, where `newest` finds it.
    """
    temporary = path.with_name(f".{path.stem}-{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        _replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def newest(path: Path) -> Path:
    return _spare(path) if _spare(path).exists() else path


def _spare(path: Path) -> Path:
    return path.with_name(f"{path.stem}.newer{path.suffix}")


def _replace(temporary: Path, path: Path) -> None:
    if path.suffix.lower() not in _VIEWED:
        temporary.replace(path)
        return
    try:
        temporary.replace(path)
    except PermissionError:
        temporary.replace(_spare(path))
        warnings.warn(f"{path} is open in another program, so the new one is {_spare(path).name}.", stacklevel=1)
    else:
        with contextlib.suppress(OSError):
            _spare(path).unlink()


def remove_leftovers(folder: Path, names: Iterable[str]) -> None:
    """The temporary files that `atomic` had for these names, when its process was killed."""
    for name in map(Path, names):
        for path in folder.glob(f".{name.stem}-{'[0-9a-f]' * 8}{name.suffix}"):
            path.unlink(missing_ok=True)
