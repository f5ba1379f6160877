"""What is written from the declarations: the scenario template, and the table in the docs."""

import json
import textwrap
from collections.abc import Mapping
from typing import Any

from dmimo_gym.options.declaration import Option
from dmimo_gym.options.scenario_file import FORMAT_VERSION

_LONGEST_DEFAULT = 40


def template(heading: str, options: Mapping[str, Option], values: Any) -> str:
    """A scenario file with the `values`' attributes. Options that are off stand in comments."""
    entries = [f"{_comment(heading)}format_version = {FORMAT_VERSION}\n"]
    for name, option in options.items():
        value = _shortest(option, getattr(values, name))
        line = f"# {name} = {json.dumps(option.example)}" if value is None else f"{name} = {json.dumps(value)}"
        entries.append(f"{_comment(option.help)}{line}\n")
    return "\n".join(entries)


def table_rows(options: Mapping[str, Option], *defaults: Any) -> list[list[str]]:
    """Each option's name, its value in each of `defaults`, what it allows and its meaning. † marks one for each."""
    return [
        [
            f"`{name}`" + "†" * bool(option.each),
            *(_shown(_shortest(option, getattr(each, name))) for each in defaults),
            option.kind.allowed,
            option.meaning,
        ]
        for name, option in options.items()
    ]


def _shortest(option: Option, value: Any) -> Any:
    return value[0] if option.each and value is not None and len(set(value)) == 1 else value


def _shown(value: Any) -> str:
    if isinstance(value, tuple):
        text = ", ".join(map(_shown, value))
        return text if len(text) <= _LONGEST_DEFAULT and not isinstance(value[0], tuple) else f"{len(value)} given"
    return "" if value is None else str(value).lower() if isinstance(value, str | bool) else f"{value:g}"


def _comment(text: str) -> str:
    return "".join(f"# {line}\n" for line in textwrap.wrap(text, 108))
