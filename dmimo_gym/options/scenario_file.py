"""Scenario files in TOML, and the options that may name other files."""

import os
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.options.declaration import Option
from dmimo_gym.options.own_stage import without_import
from dmimo_gym.readers.formats.source import names_a_file
from dmimo_gym.readers.formats.text import TextFile
from dmimo_gym.readers.gains import read_gains
from dmimo_gym.readers.sites.geography import centre_of
from dmimo_gym.readers.sites.placement import place
from dmimo_gym.readers.sites.site_file import Sites, read_sites

FORMAT_VERSION = 1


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
        elif isinstance(value, str):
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
