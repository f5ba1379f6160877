"""What recordings and traces have in common: they are large, never change, and are held once in a process."""

import sys
import weakref
from abc import ABC, abstractmethod
from typing import Any, Self, TypeVar

from dmimo_gym.readers.formats.source import Source

T = TypeVar("T")

# A stored model holds its scenario as a pickle. Those of the release of commit bbee763 look for `Source` here.
sys.modules["dmimo_gym.options.readers.formats.source"] = sys.modules[Source.__module__]

_held: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()


def held_once(key: str, value: T) -> T:
    """The value that this process already holds under `key`, or else this one."""
    shared: T = _held.setdefault(key, value)
    return shared


class Replayed(ABC):
    """Two of the same numbers are equal."""

    digest: str
    source: Source  # Its path is absolute, and None for an array.

    def to_json(self, portable: bool = False) -> Any:
        """Its path and hints or, if `portable` or it has no path, its digest, which cannot be read back."""
        return f"sha256:{self.digest}" if portable or self.source.path is None else self.source.to_json()

    @abstractmethod
    def with_its_numbers(self) -> dict[str, Any]:
        """For JSON, where there is no file: a value of the option that gives the same again."""

    def detached(self) -> Self:
        """One that travels with its numbers, for a process that may not see the file."""
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Replayed) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def without_data(source: Source) -> Source:
    return source._replace(path=source.path and source.path.resolve(), array=None)
