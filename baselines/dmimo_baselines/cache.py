"""What baselines find when they tune themselves, kept in the user's cache. Whatever goes wrong costs only time.

An entry is a NumPy archive of plain arrays, named by a digest of all that the result depends on.
"""

import contextlib
import functools
import hashlib
import json
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from importlib import metadata
from pathlib import Path
from typing import Any

import llvmlite.binding
import numpy as np
import platformdirs
from numpy.typing import NDArray

import dmimo_gym
from dmimo_baselines.baseline import InfeasibleError
from dmimo_gym.atomic import atomic
from dmimo_gym.core.own_code import name_of
from dmimo_gym.core.task import Task, task_to_json
from dmimo_gym.evaluation.behaviour import behaviour_of_stages, is_same
from dmimo_gym.progress import explained_wait

VARIABLE = "DMIMO_CACHE_DIR"  # Another folder, or empty for no cache.
_MOST_BYTES, _MOST_ENTRIES = 50_000_000, 2000
_is_ignored = ContextVar("is_ignored", default=False)
_PACKAGE = Path(__file__).parent
Arrays = dict[str, NDArray[Any]]


def remembered(owner: Any, task: Task, tune: Callable[[], Mapping[str, Any]], *details: object) -> Arrays:
    """What `tune` returns, as arrays. Its warnings and its `InfeasibleError` are remembered too.

    `owner` is the class or function that tunes, and `details` whatever it depends on besides the task.
    """
    # The code of a user's subclass is not in the key.
    folder = cache_folder() if owner.__module__.startswith(_PACKAGE.name) else None
    path = folder and folder / f"{_key(task, [owner.__qualname__, *details])}.npz"
    entry = _read(path) if path and not _is_ignored.get() else None
    behaviour = behaviour_of_stages(task) if path and task.scenario.own_stages else []
    if entry and not is_same(entry["_behaviour"].tolist(), behaviour):
        entry = None
        print(f"{name_of(owner)} tunes itself again: your stages act otherwise than last time.", file=sys.stderr)
    if not entry:
        kept = ". The result is kept for next time" if path else ""
        with explained_wait(f"Setting up {name_of(owner)} for this scenario{kept}"):
            entry = _tuned(tune) | {"_behaviour": np.array([np.nan] if behaviour is None else behaviour)}
        if path:
            _write(path, entry)
    del entry["_behaviour"]
    for message in entry.pop("_warnings").tolist():
        warnings.warn(message, stacklevel=_level_of_the_caller())
    if "_infeasible" in entry:
        raise InfeasibleError(str(entry["_infeasible"]), float(entry["scale"]), tuple(entry["loads"].tolist()))
    return entry


@contextlib.contextmanager
def ignoring_the_cache() -> Iterator[None]:
    """Baselines tune themselves anew, and replace what it holds."""
    token = _is_ignored.set(True)
    try:
        yield
    finally:
        _is_ignored.reset(token)


def cache_folder() -> Path | None:
    given = os.environ[VARIABLE] if VARIABLE in os.environ else _usual_folder()
    return Path(given, "tuning") if given else None


def _usual_folder() -> Path | None:
    """Without a home folder, as in many containers, it is a temporary one that nobody else can write to."""
    with contextlib.suppress(RuntimeError, KeyError, OSError):
        if (folder := Path(platformdirs.user_cache_dir("dmimo-gym"))).is_absolute():
            folder.mkdir(parents=True, exist_ok=True)
            return folder
    with contextlib.suppress(AttributeError, OSError):  # Windows has no getuid.
        (folder := Path(tempfile.gettempdir(), f"dmimo-gym-{os.getuid()}")).mkdir(mode=0o700, exist_ok=True)
        if folder.lstat().st_uid == os.getuid():
            return folder
    return None


def _tuned(tune: Callable[[], Mapping[str, Any]]) -> Arrays:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = dict(tune())
        except InfeasibleError as error:
            result = {"_infeasible": str(error), "scale": error.max_scale, "loads": error.max_load_kbps}
    result["_warnings"] = np.array(list(dict.fromkeys(str(each.message) for each in caught)), np.str_)
    return {name: np.array(each, order="C") for name, each in result.items()}


def _key(task: Task, details: list[object]) -> str:
    """Recordings and own stages count by their digests. The trials' seeds are a part of our code."""
    parts = [task_to_json(task, portable=True), details, _code_digest()]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


@functools.cache
def _code_digest() -> str:
    """With the libraries and the processor, which decide the last digits."""
    folders = (_PACKAGE, Path(dmimo_gym.__file__).parent)
    paths = [path for folder in folders for path in sorted(folder.rglob("*")) if path.suffix in (".py", ".json")]
    machine = [*map(metadata.version, ("numpy", "numba", "scipy")), llvmlite.binding.get_host_cpu_name()]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths) + repr(machine).encode()).hexdigest()


def _read(path: Path) -> Arrays | None:
    try:
        with np.load(path, allow_pickle=False) as archive:
            entry = {name: np.array(archive[name], order="C") for name in archive.files}
        if str(entry.pop("_checksum")) != _checksum(path, entry):
            return None
    except Exception:  # A damaged archive can raise nearly anything.
        return None
    with contextlib.suppress(OSError):
        path.touch()  # It is the last to go now.
    return entry


def _write(path: Path, entry: Arrays) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as temporary:
            np.savez(temporary, _checksum=_checksum(path, entry), **entry)  # type: ignore[arg-type]
        _trim(path.parent)


def _checksum(path: Path, entry: Arrays) -> str:
    parts = (f"{name} {each.dtype} {each.shape}".encode() + each.tobytes() for name, each in sorted(entry.items()))
    return hashlib.sha256(path.stem.encode() + b"".join(parts)).hexdigest()


def _trim(folder: Path) -> None:
    """Remove the entries that were used longest ago, and with them what a killed writer left."""
    entries = [(path.stat(), path) for path in folder.glob(f"*{'[0-9a-f]' * 32}*.npz")]
    total = 0
    for count, (status, path) in enumerate(sorted(entries, key=lambda entry: -entry[0].st_mtime_ns), start=1):
        if (total := total + status.st_size) > _MOST_BYTES or count > _MOST_ENTRIES:
            path.unlink(missing_ok=True)


def _level_of_the_caller() -> int:
    level = 1
    while Path(sys._getframe(level).f_code.co_filename).is_relative_to(_PACKAGE):
        level += 1
    return level
