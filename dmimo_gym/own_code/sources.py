"""The source of a user's own modules: to tell when it changes, and to run it where its files are not."""

import ast
import contextlib
import functools
import importlib.abc
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any, NamedTuple

_OUR_PACKAGES = ("dmimo_gym", "dmimo_baselines", "dmimo_agents", "dmimo_cli")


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
