"""A user's own policy in a study. A *maker* takes the environment and returns a policy, as a baseline's class does."""

import contextlib
import functools
import hashlib
import importlib
import importlib.machinery
import importlib.util
import inspect
import pickle
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dmimo_cli.policies.packing import pack
from dmimo_cli.policies.sources import Source, collect_sources, importable, is_users_own

_REFERENCE = re.compile(r"(?P<module>.+\.py|[^\W\d][\w.]*):(?P<attribute>[^\W\d][\w.]*)")
_FORM = "A maker takes the environment and returns a policy: `def make(env): return lambda observations: actions`."


@dataclass(frozen=True)
class Maker:
    """It holds its code, so that it can travel to a worker that shares no file system."""

    name: str
    digest: str  # Of the code. A stored result is reused only while this stays the same.
    reference: tuple[str, str] | None = None  # A module and a name in it. Or else:
    pickled: bytes = field(default=b"", repr=False)
    sources: dict[str, Source] = field(default_factory=dict, repr=False)

    @contextlib.contextmanager
    def policy_for(self, env: Any) -> Iterator[Any]:
        """The policy must be used inside the context, where its own modules can be imported."""
        with importable(self.sources):
            made = self.load()
            if isinstance(made, type) or not hasattr(made, "predict"):
                made = self._call(made, env)
            yield made

    def load(self) -> Any:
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

    def _call(self, make: Any, env: Any) -> Any:
        try:
            policy = make(env)
        except Exception as error:
            first = next(iter(inspect.signature(make).parameters), "") if inspect.isfunction(make) else "env"
            if isinstance(error, TypeError | AttributeError) and "env" not in first:
                raise TypeError(f"{self.name} could not take the environment ({error}). {_FORM}") from error
            raise
        if not callable(policy) and not hasattr(policy, "predict"):
            raise TypeError(f"{self.name} returned a {type(policy).__name__}. {_FORM}")
        return policy


def is_maker_reference(text: str) -> bool:
    return _REFERENCE.fullmatch(text) is not None or text.endswith(".py")


def maker_from_reference(text: str) -> Maker:
    """`mine.py:make` or `package.module:make`. It is imported once here, so that a mistake shows before any run."""
    if not (match := _REFERENCE.fullmatch(text)):
        raise ValueError(f"Name the maker in {text}, as in {text}:make. {_FORM}")
    module, path = _locate(match["module"])
    sources = collect_sources(module, path)
    digest = hashlib.sha256(repr(sorted((name, each.content) for name, each in sources.items())).encode()).hexdigest()
    travels = match["module"].endswith(".py") or is_users_own(module, path)
    maker = Maker(text, digest, (module, match["attribute"]), sources=sources if travels else {})
    try:
        with importable(maker.sources):
            loaded = maker.load()
    except (Exception, SystemExit) as error:
        raise ValueError(f"{match['module']} cannot be used: {type(error).__name__}: {error}.") from error
    if not callable(loaded) and not hasattr(loaded, "predict"):
        raise ValueError(f"{text} is a {type(loaded).__name__}. {_FORM}")
    return maker


def maker_from_object(value: Any) -> Maker:
    """A maker, or a ready policy with `predict`, such as a model."""
    if not callable(value) and not hasattr(value, "predict"):
        raise TypeError(f"A policy must be a name, a file, a maker or an object with predict, not {value!r}. {_FORM}")
    named = value.func if isinstance(value, functools.partial) else value
    names = (getattr(named, "name", None), getattr(named, "__name__", None), type(named).__name__)
    name = next(each for each in names if isinstance(each, str))
    try:
        pickled, digest = pack(value)
    except Exception as error:
        raise ValueError(
            f"{name} cannot be sent to a worker: {error}. Create that object inside a maker. {_FORM}"
        ) from error
    return Maker(name, digest, pickled=pickled)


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
