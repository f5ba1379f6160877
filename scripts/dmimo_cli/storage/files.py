"""Reading and writing the commands' text files, so that neither an interruption nor a spreadsheet spoils one."""

import contextlib
import csv
import io
import json
import signal
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from dmimo_gym.atomic import atomic

_FORMULA_STARTS = ("=", "+", "-", "@")


@contextlib.contextmanager
def handling(handler: Callable[..., object], *numbers: int) -> Iterator[None]:
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, each in previous.items():
            signal.signal(number, each)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C and SIGTERM wait while files that belong together are written."""
    waiting: list[int] = []
    try:
        with handling(lambda number, _: waiting.append(number), signal.SIGINT, signal.SIGTERM):
            yield
    finally:
        if waiting:
            signal.raise_signal(waiting[0])


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite.")
    require_writable(path.parent)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    write_text(path, csv_text(columns, rows))


def csv_text(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    return "".join(map(_csv_line, [columns, *([row.get(name, "") for name in columns] for row in rows)]))


def _csv_line(cells: Iterable[Any]) -> str:
    """The writer quotes only the line ends that it uses itself. So it gets both, though our lines end in one."""
    csv.writer(text := io.StringIO(), lineterminator="\r\n").writerow(map(_as_cell, cells))
    return text.getvalue().removesuffix("\r\n") + "\n"


def _as_cell(value: Any) -> Any:
    """A spreadsheet runs text that looks like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value[:1] in ("\t", "\r"))
    return f"'{value}" if is_formula else value


def read_versioned_json(path: Path, kind: str, newest: int) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}.") from error
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} does not describe a {kind}: it has no format_version.")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {newest}. Upgrade dmimo-gym."
        )
    return dict(content)


def require_writable(folder: Path) -> None:
    """Make the folder, and try it before any work is done."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"Cannot write to the folder {folder}: {error.strerror}.") from error
