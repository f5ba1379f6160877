"""A file with its hints, and the notes on what was read from it."""

import base64
import contextlib
import io
import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym import checks
from dmimo_gym.checks import split_hints

_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class DoubtfulInputWarning(UserWarning):
    """An input was read, but may have meant something else."""


class Source(NamedTuple):
    option: str
    path: Path | None
    array: Any  # In place of a path.
    hints: dict[str, Any]

    def __str__(self) -> str:
        return str(self.path or self.option)

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self}: {cause}.")

    def doubt(self, cause: str) -> None:
        warnings.warn(f"{self}: {cause}.", DoubtfulInputWarning, stacklevel=2)

    def note(self, text: str) -> None:
        if (notes := _notes.get()) is not None:
            notes.append(f"{self}: {text}.")

    def hint(self, **hints: Any) -> str:
        """How to give these hints, in the words of an error."""
        given = {
            key: ",".join(map(str, each)) if isinstance(each, list | tuple) else each
            for key, each in self.hints.items()
        }
        query = "&".join(f"{key}={value}" for key, value in (given | hints).items())
        spelt = " and ".join(f'{key}="{value}"' for key, value in hints.items())
        example = f"'{self.path}?{query}'" if self.path else repr({"file": "..."} | hints).replace("'...'", "array")
        return f"the hint {spelt}, as in {example}"

    def choice(self, key: str, allowed: Collection[str]) -> str | None:
        if key not in self.hints:
            return None
        return checks.choice(f"{self}: {key}", str(self.hints[key]).lower(), allowed)

    def axes(self, allowed: Collection[str]) -> list[str] | None:
        if (given := self.hints.get("axes")) is None:
            return None
        names = given if isinstance(given, list | tuple) else str(given).split(",")
        return [checks.choice(f"{self}: axes", str(name).strip().lower().replace(" ", "_"), allowed) for name in names]

    def columns(self, known: Collection[str], found: int) -> list[str] | None:
        """What each of the `found` columns is, where "-" is one to leave out. None without that hint."""
        if (given := self.hints.get("columns")) is None:
            return None
        parts = given if isinstance(given, list | tuple) else str(given).split(",")
        names = [str(name).strip().lower() for name in parts]
        unknown = [name for name in names if name not in (*known, "-")]
        if unknown or len(names) != found:
            cause = f"has the unknown word {unknown[0][:40]!r}" if unknown else f"names {len(names)}"
            raise self.error(
                f"it has {found} columns, and the hint columns {cause}; name each as one of {', '.join(known)}, "
                "or - to leave it out"
            )
        return names

    def doubt_letter_case(self, names: Iterable[str]) -> None:
        spellings: dict[str, str] = {}
        for name in names:
            if (other := spellings.setdefault(name.casefold(), name)) != name and "columns" not in self.hints:
                self.doubt(
                    f"{other!r} and {name!r} differ only in letter case, and were read as two; spell them alike, or "
                    "confirm it with the hint columns"
                )
                break

    def to_json(self) -> Any:
        """What opens the same file again, from any folder."""
        return {"file": str(self.path)} | self.hints if self.hints else str(self.path)


def array_to_json(array: Any) -> dict[str, Any]:
    np.save(content := io.BytesIO(), array, allow_pickle=False)
    return {"npy": base64.b64encode(content.getvalue()).decode()}


def names_a_file(value: object) -> bool:
    return isinstance(value, str | os.PathLike | Mapping)


def source_of(option: str, value: Any, allowed_hints: Collection[str]) -> Source:
    """From a path, `FILE?key=value`, a table with `file` and hints, or an array."""
    hints = dict(value) if isinstance(value, Mapping) else {"file": value}
    if "npy" in hints:  # As `array_to_json` writes it.
        hints["file"] = np.load(io.BytesIO(base64.b64decode(hints.pop("npy"))), allow_pickle=False)
    if (content := hints.pop("file", None)) is None:
        raise checks.invalid(option, value, "a table of hints must give the path under the key 'file'")
    if isinstance(content, str | os.PathLike):
        text, more = split_hints(os.fspath(content))
        source = Source(option, Path(text).expanduser(), None, more | hints)
    else:
        source = Source(option, None, content, hints)
    for key in source.hints.keys() - set(allowed_hints):
        raise source.error(f"{option} has no hint {key!r}; its hints are {', '.join(allowed_hints)}")
    return source


@contextlib.contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Gives the list to which readers add what they took from each file, and what they left."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def current_notes() -> list[str] | None:
    """Those so far, each once. None if nobody collects them."""
    notes = _notes.get()
    return None if notes is None else list(dict.fromkeys(notes))
