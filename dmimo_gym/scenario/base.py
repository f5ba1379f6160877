"""What every scenario class does with its declared options: check them, and change them."""

import dataclasses
import os
from abc import ABCMeta, abstractmethod
from collections.abc import Collection, Sized
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self, cast

from dmimo_gym import checks
from dmimo_gym.arrays import Floats
from dmimo_gym.options.declaration import options_of
from dmimo_gym.options.scenario_file import read_files, read_scenario_file
from dmimo_gym.readers.gains import Gains
from dmimo_gym.scenario.demand import Demand, check_trace_users, implied_by_trace


def count_of(sites: int | Sized) -> int:
    return sites if isinstance(sites, int) else len(sites)


class _ConstructedByReplacing(ABCMeta):
    """`Scenario(**options)` is `Scenario().replace(**options)`, so files and implied options work in both."""

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        if options and not arguments and options.keys() < options_of(cls).keys():
            return super().__call__().replace(**options)
        return super().__call__(*arguments, **options)


@dataclass(frozen=True)
class BaseScenario(metaclass=_ConstructedByReplacing):
    """A subclass declares `stations` and `users` first, since other options take one value for each of them."""

    _home: ClassVar[str]  # The environments that take it, for errors.

    def __post_init__(self) -> None:
        for name, option in options_of(type(self)).items():
            count = count_of(getattr(self, f"{option.each}s")) if option.each else 1
            object.__setattr__(self, name, option.check(name, getattr(self, name), count))
        self._check()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A scenario in a stored model lacks the options that have been added since."""
        vars(self).update({name: option.default for name, option in options_of(type(self)).items()} | state)

    @property
    def _packet_sources(self) -> tuple[str, ...]:
        """For each user, what brings its packets where there is no trace: "poisson", "video" or "own"."""
        return ("poisson",) * len(vars(self)["load_kbps"])

    @abstractmethod
    def _check(self) -> None:
        """The checks that concern several options at once."""

    @abstractmethod
    def _gains_db(self, gains: Gains, options: dict[str, Any]) -> Floats:
        """A file's gains in the terms of `gain_db`, where `options` are about to be applied."""

    def _for_count(self, values: tuple[Any, ...], count: int) -> Any:
        """What an option of each user becomes when their number changes."""
        return values[0]

    def _value_after(self, name: str, options: dict[str, Any]) -> Any:
        return options_of(type(self))[name].check(name, options.get(name, getattr(self, name)))

    @abstractmethod
    def _implied_by(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options that follow from the given ones, such as the number of users from a matrix of gains."""

    def replace(self, scenario: str | os.PathLike[str] | None = None, **options: Any) -> Self:
        """A copy with the options of the TOML file `scenario` applied, and then `options`.

        An option may name a file, or give a dict of `file` and hints. If the number of stations or users
        changes, each of their options that is not given takes its first entry for all of them.
        """
        self._check_names(options)
        if scenario is None:
            return self._with(read_files({}, options, options_of(type(self))))
        stored = read_scenario_file(Path(scenario).expanduser(), options_of(type(self)), self._check_names)
        try:
            return self._with(read_files(stored, options, options_of(type(self))))
        except ValueError as error:
            raise ValueError(f"{scenario}: {error}") from None

    @classmethod
    def _check_names(cls, given: Collection[str], *also_known: str) -> None:
        for name in (name for name in given if name not in options_of(cls)):
            for other in BaseScenario.__subclasses__():
                if name in options_of(other):
                    raise checks.UnknownOptionError(f"{name} is an option of {other._home}, not of {cls._home}.", name)
        checks.known_options(given, (*options_of(cls), *also_known))

    def _with(self, options: dict[str, Any]) -> Self:
        declared = options_of(type(self))
        if isinstance(gains := options.get("gain_db"), Gains):
            options = options | {"gain_db": self._gains_db(gains, options)}
        options = implied_by_trace(options, cast(Demand, self)) | options
        options = self._implied_by(options) | options
        if trace := options.get("arrivals"):
            check_trace_users(
                trace, count_of(declared["users"].check("users", options.get("users", vars(self)["users"])))
            )
        for name, option in declared.items():
            if option.each and (values := getattr(self, name)) is not None:
                sites = f"{option.each}s"
                count = count_of(self._value_after(sites, options)) if sites in options else len(values)
                if count != len(values):
                    options.setdefault(name, self._for_count(values, count) if option.each == "user" else values[0])
        return dataclasses.replace(self, **options)
