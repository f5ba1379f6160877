"""An option is declared once, as a field of a frozen dataclass.

Its check and its errors, its flag and help, its entry in the scenario template and its row in the docs all
come from that declaration.
"""

import dataclasses
import json
import os
import textwrap
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dmimo_gym import checks
from dmimo_gym.arrays import Floats
from dmimo_gym.core.kinds import Kind
from dmimo_gym.core.own_code import without_import
from dmimo_gym.readers.formats.source import names_a_file
from dmimo_gym.readers.formats.text import TextFile
from dmimo_gym.readers.gains import read_gains
from dmimo_gym.readers.sites.site_file import Sites, centre_of, place, read_sites

Owner = Literal["station", "user"]
FORMAT_VERSION = 1
_LONGEST_DEFAULT = 40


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
        return checks.parse_numbers(text) if self.each else self.kind.parse(text)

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


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def read_keys(path: Path) -> dict[str, Any]:
    """The file's entries, with their names spelt as the options are."""
    text = TextFile(path).read()
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path}: {error}. TOML wants decimal points, quotes around text, and / in paths.") from error
    if not content:
        raise ValueError(f"{path}: the file is empty. `dmimo init` writes one to start from.")
    options = {key.strip().lower().replace("-", "_"): value for key, value in content.items()}
    if len(options) < len(content):
        raise ValueError(f"{path}: a key appears twice, in different spellings.")
    version = options.pop("format_version", FORMAT_VERSION)
    if str(version) != str(FORMAT_VERSION):
        raise ValueError(
            f"{path}: it has format_version {version!r}, and this release reads {FORMAT_VERSION}. Upgrade dmimo-gym."
        )
    return options


def read_scenario_file(
    path: Path, known: Mapping[str, Option], check_names: Callable[[Collection[str]], None]
) -> dict[str, Any]:
    """The options in the file, with its paths taken from the file's own folder. Errors name the file."""
    options = read_keys(path)
    try:
        check_names(options)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    def beside(file: str) -> Path:
        return path.parent / Path(file.replace("\\", "/")).expanduser()

    for name, value in options.items():
        if known[name].kind.takes_file and isinstance(value, dict) and isinstance(value.get("file"), str):
            options[name] = value | {"file": beside(value["file"])}
        elif known[name].kind.takes_file and isinstance(value, str):
            options[name] = beside(value)
        elif isinstance(value, str | dict):
            value = without_import(value) if known[name].kind.takes_code else value
            options[name] = value.lower() if isinstance(value, str) else value
    return options


def _around_the_stations(tracks: Any, stations: Sites, metres: Floats) -> Any:
    """Tracks in degrees need the origin that the stations in degrees were given."""
    if stations.degrees is None or np.array_equal(metres, np.asarray(stations.metres)):
        return tracks
    return {"origin": centre_of(stations.degrees).tolist()} | (
        dict(tracks) if isinstance(tracks, Mapping) else {"file": tracks}
    )


def read_files(stored: dict[str, Any], given: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    """The options of a scenario file and then the `given` ones, with the files of sites and gains read.

    An option overrides the column of a site file that was named beside it or before it.
    """
    options = stored | given
    files = {
        kind: read_sites(kind, options[kind], known)
        for kind in ("stations", "users")
        if names_a_file(options.get(kind))
    }
    result: dict[str, Any] = {}
    for layer in (stored, given):
        for kind, sites in files.items():
            if layer is (given if kind in given else stored):
                for name in sites.options.keys() & layer.keys():
                    sites.source.note(f"its column of {name} is overridden by the option")
                result |= sites.options
        result |= layer
    if files:
        result |= place(files, given_in_metres=options.keys() & {"stations", "users"} - files.keys())
    if names_a_file(tracks := options.get("trajectories")) and "stations" in files:
        result["trajectories"] = _around_the_stations(tracks, files["stations"], result["stations"])
    if names_a_file(options.get("gain_db")):
        result["gain_db"] = read_gains(options["gain_db"])
    return result


def template(heading: str, options: Mapping[str, Option], values: Any) -> str:
    """A scenario file with the `values`' attributes. Options that are off stand in comments."""
    entries = [f"{_comment(heading)}format_version = {FORMAT_VERSION}\n"]
    for name, option in options.items():
        value = _shortest(option, getattr(values, name))
        example = json.dumps(option.example, separators=(", ", " = "))  # As TOML writes a table.
        line = f"# {name} = {example}" if value is None else f"{name} = {json.dumps(value)}"
        entries.append(f"{_comment(option.help)}{line}\n")
    return "\n".join(entries)


def table_rows(options: Mapping[str, Option], *defaults: Any) -> list[list[str]]:
    """Each option's name, its value in each of `defaults`, what it allows and its meaning. † marks one for each."""
    return [
        [
            f"`{name}`†" if option.each else f"`{name}`",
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
