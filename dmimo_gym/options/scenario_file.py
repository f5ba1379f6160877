"""Scenario files in TOML, and the options that may name other files."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dmimo_gym.options import checks
from dmimo_gym.options.declaration import Option
from dmimo_gym.options.readers.gains import read_gains
from dmimo_gym.options.readers.sites import read_sites, to_metres
from dmimo_gym.options.readers.text import read_text

FORMAT_VERSION = 1


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def read_scenario_file(path: Path, known: Mapping[str, Option]) -> dict[str, Any]:
    """The options in the file, with its paths taken from the file's own folder. Errors name the file."""
    text = read_text(path)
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
    try:
        checks.known_options(options, (*known, "format_version"))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for name, value in options.items():
        if isinstance(value, str) and known[name].kind.takes_file:
            options[name] = path.parent / Path(value.replace("\\", "/")).expanduser()
        elif isinstance(value, str):
            options[name] = value.lower()
    return options


def read_site_files(options: dict[str, Any]) -> dict[str, Any]:
    """Replace the paths in `stations`, `users` and `gain_db` by their contents. Given options win over columns."""
    files = {
        kind: read_sites(Path(options[kind]).expanduser(), kind)
        for kind in ("stations", "users")
        if is_path(options.get(kind))
    }
    positions = [sites.positions for sites in files.values()]
    geographic = [sites for sites in files.values() if sites.is_geographic]
    if len(geographic) == 1 and len(files) == 2:
        raise ValueError(
            f"{geographic[0].path} is in latitude and longitude, and the other file in metres. Use the same in both."
        )
    if geographic and "stations" not in files:
        raise ValueError(f"{geographic[0].path} is in latitude and longitude, so stations must be such a file too.")
    if geographic:
        positions = to_metres(geographic)
    result: dict[str, Any] = {name: values for sites in files.values() for name, values in sites.options.items()}
    result |= options | dict(zip(files, positions, strict=True))
    if is_path(options.get("gain_db")):
        result["gain_db"] = read_gains(Path(options["gain_db"]).expanduser())
    return result
