"""Users' own policies and stages, in a form that can travel to a worker and has a digest of its code."""

import ast
import contextlib
import copy
import functools
import hashlib
import importlib
import importlib.abc
import importlib.util
import io
import pickle
import re
import reprlib
import site
import sys
import sysconfig
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple, Self

import cloudpickle

from dmimo_gym import checks

_OUR_PACKAGES = ("dmimo_gym", "dmimo_baselines", "dmimo_agents", "dmimo_cli")
# What a Stable-Baselines3 model needs only to learn. Some of it cannot be pickled, and some is large.
_FOR_LEARNING = ("env", "_logger", "replay_buffer", "rollout_buffer", "ep_info_buffer", "start_time")

_REFERENCE = re.compile(r"(?P<module>.+\.py|[^\W\d][\w.]*):(?P<attribute>[^\W\d][\w.]*)")

_FORM = "A stage is a function of one argument, `net`. See 'Your own model' in the docs."


class Source(NamedTuple):
    path: str
    content: bytes


@functools.cache
def is_users_own(name: str, file: str | Path | None) -> bool:
    """Whether a module is Python source that is neither installed nor ours."""
    installed = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    if file is None or Path(file).suffix != ".py" or name.partition(".")[0] in _OUR_PACKAGES:
        return False
    return not any(Path(file).resolve().is_relative_to(Path(folder).resolve()) for folder in installed)


def collect_sources(name: str, path: Path) -> dict[str, Source]:
    """The module in `path`, and all that it imports from its own folder or package, at any depth."""
    root = path.resolve().parents[name.count(".") + (path.name == "__init__.py")]
    sources: dict[str, Source] = {}
    waiting = [(name, path.resolve())]
    while waiting:
        name, path = waiting.pop()
        if name in sources:
            continue
        sources[name] = Source(str(path), path.read_bytes())
        for imported in _imports(name, sources[name]):
            stem = root.joinpath(*imported.split("."))
            for file in (stem / "__init__.py", stem.with_suffix(".py")):
                is_sibling = imported.partition(".")[0] == name.partition(".")[0]
                if file.is_file() and (is_sibling or is_users_own(imported, file)):
                    waiting.append((imported, file))
                    break
    return sources


def _imports(name: str, source: Source) -> set[str]:
    """Every name that could be a module which this one needs, with the packages above them."""
    try:
        tree = ast.parse(source.content, source.path)
    except SyntaxError as error:
        raise ValueError(f"{source.path}, line {error.lineno}: {error.msg}.") from error
    package, names = name if source.path.endswith("__init__.py") else name.rpartition(".")[0], {name}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):  # Running the module will say what is wrong.
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names |= {f"{base}.{alias.name}" for alias in node.names}
    return {".".join(each.split(".")[: depth + 1]) for each in names for depth in range(each.count(".") + 1)}


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):  # type: ignore[misc]  # The stubs of its bases disagree.
    def __init__(self, sources: Mapping[str, Source]) -> None:
        self._sources = sources

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname in self._sources:
            return importlib.util.spec_from_loader(fullname, self)
        is_folder = any(name.startswith(f"{fullname}.") for name in self._sources)  # One without an __init__.py.
        return ModuleSpec(fullname, None, is_package=True) if is_folder else None

    def get_filename(self, fullname: str) -> str:
        return self._sources[fullname].path

    def get_data(self, path: str) -> bytes:
        return next((each.content for each in self._sources.values() if each.path == path), None) or b""


@contextlib.contextmanager
def importable(sources: Mapping[str, Source]) -> Iterator[None]:
    """Imports give these very sources, whatever is on disk now or was imported before."""
    importer, tops = _Importer(sources), {name.partition(".")[0] for name in sources}

    def unload() -> dict[str, Any]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in tops}

    hidden = unload()
    sys.meta_path.insert(0, importer)
    try:
        yield
    finally:
        sys.meta_path.remove(importer)
        unload()
        sys.modules.update(hidden)


def for_acting(policy: Any) -> Any:
    """A Stable-Baselines3 model without what only learning needs. Any other policy is left as it is."""
    if not hasattr(policy, "_excluded_save_params"):
        return policy
    own = copy.copy(policy)
    vars(own).update(dict.fromkeys(_FOR_LEARNING), _learned_with_masks=masks_learned_with(policy))
    return own


def masks_learned_with(model: Any) -> str | None:
    """Either "ours", "own" or "none", from the model's environment. None if it has none, as after loading."""
    env: Any = getattr(model, "env", None)
    if not hasattr(env, "has_attr"):
        return getattr(model, "_learned_with_masks", None)
    if not env.has_attr("action_masks"):
        return "none"
    return "ours" if are_our_masks(env.get_attr("action_masks", 0)[0]) else "own"


def are_our_masks(function: Any) -> bool:
    """Of an `action_masks`."""
    return str(getattr(function, "__module__", "")).startswith("dmimo_gym.")


def pack(value: Any) -> tuple[bytes, str]:
    """The user's own modules go by value, since a worker may not have them."""
    value = for_acting(value)
    try:
        with _own_modules_by_value():
            return _Packer.pickled(value), hashlib.sha256(_Fingerprint.pickled(value)).hexdigest()
    except Exception:  # Something in those modules cannot travel. Workers must import them, and nothing is reused.
        return cloudpickle.dumps(value), uuid.uuid4().hex


@contextlib.contextmanager
def _own_modules_by_value() -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if getattr(module, "__dict__", {}).get("__name__") == name not in registered
        and is_users_own(name, vars(module).get("__file__"))
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    @classmethod
    def pickled(cls, value: Any) -> bytes:
        cls(content := io.BytesIO()).dump(value)
        return content.getvalue()

    def reducer_override(self, value: Any) -> Any:
        """A function under `functools.lru_cache` would go by its name, and a worker may know an older one by that."""
        if isinstance(value, functools._lru_cache_wrapper) and _is_own_module(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


class _Fingerprint(_Packer):
    """A pickle without what differs between two runs of the same code, such as a notebook cell's file name."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return tuple, ((value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_freevars),)
        reduced = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented and len(reduced) > 2:
            return tuple, ((value.__qualname__, value.__bases__),), reduced[2]  # The usual arguments hold a random id.
        return reduced


def _is_own_module(name: str) -> bool:
    return (
        name == "__main__"
        or name not in sys.modules
        or is_users_own(name, getattr(sys.modules[name], "__file__", None))
    )


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


@dataclass(frozen=True)
class Code:
    name: str
    digest: str  # Of the code that travels. What that reads from elsewhere shows only in its behaviour.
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


class OwnStage:
    """Two with the same code are equal. One that was read from a file has only its name and digest, and cannot run."""

    def __init__(
        self, name: str, function: Callable[[Any], Any] | None = None, code: Code | None = None, digest: str = ""
    ) -> None:
        self.name, self._function, self._code, self._digest = name, function, code, digest

    @property
    def can_run(self) -> bool:
        return self._function is not None or self._code is not None

    def __call__(self, net: Any) -> Any:
        if self._function is None:
            assert self._code is not None
            with importable(self._code.sources):
                self._function = self._code.load()
        try:
            return self._function(net)
        except ModuleNotFoundError:
            if self._code is None or not self._code.sources:
                raise
        with importable(self._code.sources):  # It imports a file from beside it only when it runs.
            return self._function(net)

    @property
    def digest(self) -> str:
        """Of the code, and of the values that it reads, as they are now."""
        if not self.can_run:
            return self._digest
        try:
            code = self._packed()
        except ValueError:  # Nothing is known of it, so nothing may be reused.
            return uuid.uuid4().hex[:16]
        return hashlib.sha256(f"{code.digest} {code.reference and code.reference[1]}".encode()).hexdigest()[:16]

    def pinned(self, name: str | None = None) -> Self:
        """One that is packed once, for the many runs of a study."""
        return type(self)(name or self.name, self._function, self._packed()) if self.can_run else self

    def unused(self) -> Self:
        """As a new worker would get it: without any state or cached value that its calls here have left."""
        return type(self)(self.name, None, self._packed()) if self.can_run else self

    def to_json(self) -> dict[str, str]:
        return {"name": self.name, "sha256": self.digest}

    def _packed(self) -> Code:
        return self._code or Code.from_object(self._function, "Create that object inside the stage.")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, OwnStage):
            return False
        return (self._function is not None and self._function is other._function) or self.digest == other.digest

    def __hash__(self) -> int:
        return hash(OwnStage)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnStage, (self.name, None, self._packed() if self.can_run else None, self._digest)

    def __repr__(self) -> str:
        return self.name


class OwnMetrics(Mapping[str, OwnStage]):
    """A user's functions by their names. It travels, and is stored, as one stage is."""

    def __init__(self, functions: Mapping[str, OwnStage], name: str | None = None) -> None:
        self._functions = dict(functions)
        self.name = name or ",".join(f"{metric}={each.name}" for metric, each in functions.items())

    @property
    def can_run(self) -> bool:
        return all(each.can_run for each in self.values())

    @property
    def digest(self) -> str:
        return " ".join(each.digest for each in self.values())

    def pinned(self, name: str | None = None) -> Self:
        return type(self)({metric: each.pinned() for metric, each in self.items()}, name or self.name)

    def unused(self) -> Self:
        return type(self)({metric: each.unused() for metric, each in self.items()}, self.name)

    def to_json(self) -> dict[str, dict[str, str]]:
        return {metric: each.to_json() for metric, each in self.items()}

    def __getitem__(self, metric: str) -> OwnStage:
        return self._functions[metric]

    def __iter__(self) -> Iterator[str]:
        return iter(self._functions)

    def __len__(self) -> int:
        return len(self._functions)

    def __hash__(self) -> int:
        return hash(frozenset(self))

    def __repr__(self) -> str:
        return self.name


def is_stored_stage(value: Any) -> bool:
    """Whether it is what `OwnStage.to_json` gives."""
    return isinstance(value, Mapping) and value.keys() == {"name", "sha256"}


def check_stage(name: str, value: Any, built_in: Collection[str]) -> str | OwnStage:
    if isinstance(value, OwnStage) or (isinstance(value, str) and value in built_in):
        return value
    if is_stored_stage(value):
        return OwnStage(str(value["name"]), digest=str(value["sha256"]))
    code, function = (
        Code.from_reference(value, _FORM) if isinstance(value, str) and is_reference(value) else (None, value)
    )
    if not callable(function):
        others = f"{', '.join(map(repr, built_in))}, or " if built_in else ""
        raise checks.invalid(name, value, f"it must be {others}a function of your own (in a flag, FILE.py:NAME)")
    for each in built_in:  # By its name, a built-in runs on the kernels, and is known to the baselines.
        if getattr(sys.modules.get("dmimo_gym.cell_free.stages"), each.replace("-", "_"), None) is function:
            return each
    return OwnStage(code.name if code else name_of(function, with_arguments=True), function, code)


def without_import(value: Any) -> Any:
    """A stage's value as it may be taken from a file, which must never make us import anything."""
    if isinstance(value, dict) and not is_stored_stage(value):
        return {metric: without_import(each) for metric, each in value.items()}
    return OwnStage(value) if isinstance(value, str) and is_reference(value) else value
