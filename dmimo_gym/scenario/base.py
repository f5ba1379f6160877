"""What every scenario class does with its declared options: check them, and change them."""

import dataclasses
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from dmimo_gym.options import checks
from dmimo_gym.options.declaration import options_of
from dmimo_gym.options.readers.sites import read_sites
from dmimo_gym.options.scenario_file import is_path, read_scenario_file, read_site_files


@dataclass(frozen=True)
class BaseScenario(ABC):
    """A subclass declares `stations` and `users` first, since other options take one value for each of them."""

    def __post_init__(self) -> None:
        for name, option in options_of(type(self)).items():
            count = len(getattr(self, f"{option.each}s")) if option.each else 1
            object.__setattr__(self, name, option.check(name, getattr(self, name), count))
        self._check()

    @abstractmethod
    def _check(self) -> None:
        """The checks that concern several options at once."""

    @abstractmethod
    def _implied_by(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options that follow from the given ones, such as the number of users from a matrix of gains."""

    def replace(self, scenario: str | os.PathLike[str] | None = None, **options: Any) -> Self:
        """A copy with the options of the TOML file `scenario` applied, and then `options`.

        `stations`, `users`, `gain_db` and `channels` may name files. If the number of stations or users
        changes, each of their options that is not given takes its first entry for all of them.
        """
        checks.known_options(options, options_of(type(self)))
        if scenario is None:
            return self._with(read_site_files(options))
        stored = read_scenario_file(Path(scenario).expanduser(), options_of(type(self)))
        try:
            # The columns of a site file in `options` override the scenario file, as that file itself does.
            merged = stored | options
            for kind in ("stations", "users"):
                for column in (
                    read_sites(Path(options[kind]).expanduser(), kind).options if is_path(options.get(kind)) else ()
                ):
                    if column not in options:
                        merged.pop(column, None)
            return self._with(read_site_files(merged))
        except ValueError as error:
            raise ValueError(f"{scenario}: {error}") from None

    def _with(self, options: dict[str, Any]) -> Self:
        declared = options_of(type(self))
        options = self._implied_by(options) | options
        for name, option in declared.items():
            if option.each and (values := getattr(self, name)) is not None:
                sites = f"{option.each}s"
                if sites in options and len(declared[sites].check(sites, options[sites])) != len(values):
                    options.setdefault(name, values[0])
        return dataclasses.replace(self, **options)
