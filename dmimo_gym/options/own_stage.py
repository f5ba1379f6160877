"""The value of an option that takes a function: a built-in's name, or a stage of the user's own."""

import hashlib
import sys
import uuid
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

from dmimo_gym import checks
from dmimo_gym.own_code import Code, importable, is_reference, name_of

_FORM = "A stage is a function of one argument, `net`. See 'Your own model' in the docs."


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


def check_stage(name: str, value: Any, built_in: Collection[str]) -> str | OwnStage:
    if isinstance(value, OwnStage) or (isinstance(value, str) and value in built_in):
        return value
    if isinstance(value, Mapping) and value.keys() == {"name", "sha256"}:
        return OwnStage(str(value["name"]), digest=str(value["sha256"]))
    code, function = (
        Code.from_reference(value, _FORM) if isinstance(value, str) and is_reference(value) else (None, value)
    )
    if not callable(function):
        allowed = f"it must be {', '.join(map(repr, built_in))}, or a function of your own (in a flag, FILE.py:NAME)"
        raise checks.invalid(name, value, allowed)
    for each in built_in:  # By its name, a built-in runs on the kernels, and is known to the baselines.
        if getattr(sys.modules.get("dmimo_gym.stages"), each.replace("-", "_"), None) is function:
            return each
    return OwnStage(code.name if code else name_of(function, with_arguments=True), function, code)


def without_import(value: Any) -> Any:
    """A stage's value as it may be taken from a file, which must never make us import anything."""
    return OwnStage(value) if isinstance(value, str) and is_reference(value) else value
