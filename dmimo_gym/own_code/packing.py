"""A user's function, class or model as bytes that another process can open, with a digest of its code."""

import contextlib
import copy
import dis
import hashlib
import importlib.util
import io
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import cloudpickle

from dmimo_gym.own_code.sources import collect_sources, is_users_own

# What a Stable-Baselines3 model needs only to learn. Some of it cannot be pickled, and some is large.
_FOR_LEARNING = ("env", "_logger", "replay_buffer", "rollout_buffer", "ep_info_buffer", "start_time")


def pack(value: Any) -> tuple[bytes, str]:
    """The user's own modules go by value, since a worker may not have them."""
    if hasattr(value, "_excluded_save_params"):
        value = copy.copy(value)
        masks = value.env is not None and value.env.has_attr("action_masks")
        vars(value).update(dict.fromkeys(_FOR_LEARNING), _needs_action_masks=masks)
    try:
        with _own_modules_by_value():
            return cloudpickle.dumps(value), _Fingerprint.of(value)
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


class _Fingerprint(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickle without what differs between two runs of the same code, such as a notebook cell's file name."""

    @classmethod
    def of(cls, value: Any) -> str:
        content = io.BytesIO()
        pickler = cls(content)
        pickler.modules = set()
        pickler.dump(value)
        digest = hashlib.sha256(content.getvalue())
        for name in sorted(pickler.modules - sys.stdlib_module_names):
            digest.update(_source_of(name))
        return digest.hexdigest()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            self.modules |= {each.argval for each in dis.get_instructions(value) if each.opname == "IMPORT_NAME"}
            return tuple, ((value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_freevars),)
        reduced = super().reducer_override(value)
        if reduced is NotImplemented and isinstance(value, type | FunctionType):  # It goes by its name.
            self.modules.add(value.__module__ or "builtins")
        elif isinstance(value, type) and len(reduced) > 2:  # Its constructor's arguments hold a random id.
            return tuple, ((value.__qualname__, value.__bases__),), reduced[2]
        return reduced


def _source_of(name: str) -> bytes:
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return b""
    if spec is None or not (spec.origin or "").endswith(".py") or name.startswith("dmimo_"):
        return b""
    path = Path(spec.origin or "")
    if not is_users_own(name, path):
        return path.read_bytes()
    return b"".join(source.content for _, source in sorted(collect_sources(name, path).items()))
