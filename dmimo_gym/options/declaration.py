"""An option is declared once, as a field of a frozen dataclass.

Its check and its errors, its flag and help, its entry in the scenario template and its row in the docs all
come from that declaration.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal

from dmimo_gym import checks, parsing
from dmimo_gym.options.kinds import Kind

Owner = Literal["station", "user"]


@dataclass(frozen=True)
class Option:
    default: Any
    kind: Kind
    meaning: str
    unit: str
    each: Owner | None
    optional: bool
    example: Any

    def check(self, name: str, value: Any, count: int = 1) -> Any:
        """The value as it is stored. `count` is the number of stations or users, for an option of each."""
        if value is None and self.optional:
            return None
        if self.each:
            return checks.one_or_each(name, value, count, self.each, self.kind.check)
        return self.kind.check(name, value)

    def parse(self, text: str) -> Any:
        """The value of a flag. `none` turns an optional one off, unless it is one of its choices."""
        if self.optional and text.strip().lower() == "none" and "none" not in self.kind.allowed.split(", "):
            return None
        return parsing.parse_numbers(text) if self.each else self.kind.parse(text)

    @property
    def placeholder(self) -> str:
        return f"{self.kind.placeholder}[,{self.kind.placeholder}]" if self.each else self.kind.placeholder

    @property
    def help(self) -> str:
        return self.meaning + (f" One value, or one for each {self.each}." if self.each else "")


def option(
    default: Any,
    kind: Kind,
    meaning: str,
    *,
    unit: str = "",
    each: Owner | None = None,
    optional: bool = False,
    example: Any = None,
) -> Any:
    """A dataclass field that is an option.

    Args:
        meaning: whole sentences, for the help, the template and the docs.
        each: it takes one value or one for each station or user, and reads back as a tuple.
        optional: None turns it off. That is implied by a default of None.
        example: what the template shows, in a comment, for an option that is off by default.
    """
    declared = Option(default, kind, meaning, unit, each, optional or default is None, example)
    return dataclasses.field(default=default, metadata={Option: declared})


def options_of(owner: type) -> dict[str, Option]:
    """The options that a dataclass declares, in their order."""
    return {field.name: field.metadata[Option] for field in dataclasses.fields(owner) if Option in field.metadata}
