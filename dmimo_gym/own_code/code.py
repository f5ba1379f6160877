"""A function, class or model of the user's, in a form that needs no shared file system."""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import pickle
import re
import reprlib
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from dmimo_gym.own_code.packing import pack
from dmimo_gym.own_code.sources import Source, collect_sources, importable, is_users_own

_REFERENCE = re.compile(r"(?P<module>.+\.py|[^\W\d][\w.]*):(?P<attribute>[^\W\d][\w.]*)")


@dataclass(frozen=True)
class Code:
    name: str
    digest: str  # A stored result is reused only while this stays the same.
    reference: tuple[str, str] | None = None  # A module and a name in it. Or else:
    pickled: bytes = field(default=b"", repr=False)
    sources: dict[str, Source] = field(default_factory=dict, repr=False)

    @classmethod
    def from_reference(cls, text: str, form: str) -> tuple[Self, Any]:
        """From `mine.py:name` or `package.module:name`, and what that names. `form` says in errors what it must be."""
        if not (match := _REFERENCE.fullmatch(text)):
            raise ValueError(f"Name the function in {text}, as in {text}:make. {form}")
        module, path = _locate(match["module"])
        sources = collect_sources(module, path)
        contents = sorted((name, each.content) for name, each in sources.items())
        travels = match["module"].endswith(".py") or is_users_own(module, path)
        digest = hashlib.sha256(repr(contents).encode()).hexdigest()
        code = cls(text, digest, (module, match["attribute"]), sources=sources if travels else {})
        try:
            with importable(code.sources):
                return code, code.load()
        except (Exception, SystemExit) as error:
            raise ValueError(f"{match['module']} cannot be used: {type(error).__name__}: {error}.") from error

    @classmethod
    def from_object(cls, value: Any, advice: str) -> Self:
        try:
            pickled, digest = pack(value)
        except Exception as error:
            raise ValueError(f"{name_of(value)} cannot be sent to a worker: {error}. {advice}") from error
        return cls(name_of(value), digest, pickled=pickled)

    def load(self) -> Any:
        """Call it inside `importable(self.sources)`."""
        if self.reference is None:
            return pickle.loads(self.pickled)
        module, attribute = importlib.import_module(self.reference[0]), self.reference[1]
        try:
            return functools.reduce(getattr, attribute.split("."), module)
        except AttributeError:
            own = [name for name, value in vars(module).items() if getattr(value, "__module__", 0) == module.__name__]
            raise ValueError(
                f"it has no {attribute!r}; it defines {', '.join(own) or 'no function or class'}"
            ) from None


def is_reference(text: str) -> bool:
    return _REFERENCE.fullmatch(text) is not None or text.endswith(".py")


def name_of(value: Any, with_arguments: bool = False) -> str:
    """`with_arguments` adds those that `functools.partial` has bound."""
    if isinstance(value, functools.partial):
        bound = ", ".join(f"{name}={reprlib.repr(each)}" for name, each in value.keywords.items())
        return name_of(value.func) + (f"({bound})" if with_arguments and bound else "")
    names = (getattr(value, "name", None), getattr(value, "__name__", None), type(value).__name__)
    return next(each for each in names if isinstance(each, str))


def _locate(module: str) -> tuple[str, Path]:
    if module.endswith(".py"):
        if not (path := Path(module).expanduser()).is_file():
            raise FileNotFoundError(f"There is no file {module}.")
        # A file such as random.py must not take the place of the module of that name.
        taken = sys.modules.get(path.stem)
        is_free = taken is None or is_users_own(path.stem, getattr(taken, "__file__", None))
        return (path.stem if is_free and path.stem.isidentifier() else "_own_" + re.sub(r"\W", "_", path.stem)), path
    stem = Path(*module.split("."))
    for path in (stem / "__init__.py", stem.with_suffix(".py")):
        if path.is_file():
            return module, path
    with contextlib.suppress(ImportError):
        if (spec := importlib.util.find_spec(module)) and spec.origin and spec.origin.endswith(".py"):
            return module, Path(spec.origin)
    raise ValueError(f"There is no module {module!r}, in this folder or installed.")
