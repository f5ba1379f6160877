"""Locks between processes that a killed one never leaves behind, also where the file system has none."""

import contextlib
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

# Without locks, the holder writes something new into the file so often. It counts as dead after so many missed beats.
_BEAT_S, _MISSED_BEATS = 1.0, 12


def has_locks(folder: Path) -> bool:
    """Some cluster file systems refuse `flock`. filelock then raises, or makes a file that a kill leaves behind."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Raises `BlockingIOError` if another process holds it. The file is removed at the end."""
    with _system_lock(path) if has_locks(path.parent) else _heartbeat(path):
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # Windows cannot remove it yet, and does so itself.
                path.unlink()


@contextlib.contextmanager
def _system_lock(path: Path) -> Iterator[None]:
    lock = filelock.FileLock(path, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(path) from None
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def _heartbeat(path: Path) -> Iterator[None]:
    """It compares no clocks, since those of two nodes may differ."""

    def beat() -> None:
        while not is_over.wait(_BEAT_S):
            with contextlib.suppress(OSError), path.open("r+") as file:  # It does not bring back a removed file.
                file.write(uuid.uuid4().hex)

    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        if _is_beating(path):
            raise BlockingIOError(path) from None
    path.write_text(uuid.uuid4().hex)
    is_over, thread = threading.Event(), threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def _is_beating(path: Path) -> bool:
    with contextlib.suppress(FileNotFoundError):
        first = path.read_bytes()
        for _ in range(_MISSED_BEATS):
            time.sleep(_BEAT_S)
            if path.read_bytes() != first:
                return True
    return False
