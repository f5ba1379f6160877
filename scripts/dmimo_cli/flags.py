"""The environments' options as flags. This only parses text; the scenario checks the values."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from dmimo_cli.runner.study import MAX_SEED, Study, parse_count
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.options import Option, options_of
from dmimo_gym.core.task import PRESETS, Task
from dmimo_gym.paper.scenario import Scenario

F = TypeVar("F", bound=Callable[..., Any])
# What `none` parses to. To click, None means that a flag was not given.
OFF = object()
_PICKLES = "A Stable-Baselines3 zip, also in a run folder, holds pickles, which run code: open only those you trust."


class Parsed(click.ParamType):  # type: ignore[type-arg]  # It is generic only in recent versions of click.
    name = "value"

    def __init__(self, parse: Callable[[str], Any]) -> None:
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            parsed = self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(f"{value!r}: {error}.", param, ctx)
        return OFF if parsed is None else parsed


PATH = click.Path(path_type=Path)
COUNT = Parsed(parse_count)
SEED = click.IntRange(0, MAX_SEED)


def all_options() -> dict[str, Option]:
    """Those of every scenario class, and then those of the environment around it. The first declaration counts."""
    return options_of(Scenario) | options_of(CellFreeScenario) | options_of(Scenario) | options_of(Task)


def flag_for(name: str, option: Option) -> tuple[str, dict[str, Any]]:
    """The flag's name, and click's arguments for it. A switch that is off by default needs no value."""
    details: dict[str, Any] = {"type": Parsed(option.parse), "metavar": option.placeholder, "help": option.help}
    bare = {"is_flag": False, "flag_value": "true"} if option.default is False else {}
    return f"--{name.replace('_', '-')}", details | bare


def study_flags(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """The flags of these fields of a `Study`. The command gets them as its argument `study`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def with_study(**flags: Any) -> None:
            study = Study(**given({name: flags.pop(name) for name in names}))
            command(study=study, **flags)

        decorated: Callable[..., None] = with_study
        for name in reversed(names):
            flag, details = flag_for(name, declared := options_of(Study)[name])
            if isinstance(declared.default, bool):
                flag += "/--sampled" if name == "deterministic" else ""
                details = {"is_flag": True, "default": declared.default, "help": declared.help}
            decorated = click.option(flag, **details)(decorated)
        return decorated

    return decorate


def option_flags(*names: str) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for name in reversed(names):
            flag, details = flag_for(name, all_options()[name])
            details["help"] = option_help(name)
            command = click.option(flag, **details)(command)
        return command

    return decorate


def env_flags(command: F) -> F:
    scenario_flag = click.option("--scenario", metavar="FILE", help="A TOML file of these options. Flags override it.")
    return option_flags(*all_options())(scenario_flag(command))


def option_parsers() -> dict[str, Callable[[str], Any]]:
    return {name: each.parse for name, each in all_options().items()} | {"scenario": str}


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: None if value is OFF else value for name, value in flags.items() if value is not None}


def policy_flag(help_text: str) -> Callable[[F], F]:
    kinds = "A name from the list below, a policy factory such as mine.py:make, or an agent's run folder or file."
    return click.option("--policy", "policies", multiple=True, metavar="POLICY", help=f"{kinds} {help_text} {_PICKLES}")


agent_flag = click.option(
    "--agent",
    "agents",
    multiple=True,
    metavar="RUN_OR_ZIP",
    help="A run folder or a model file; model.zip?vec_normalize=stats.pkl gives it its statistics. May be repeated. "
    + _PICKLES,
)
# The policies are spelt out, because importing them would make the help slow. A test keeps the list complete.
ENVIRONMENTS = f"Environments: {', '.join(preset.name for preset in PRESETS.values())}; an id; or a scenario file."
table_flag = click.option(
    "--table",
    "tables",
    multiple=True,
    type=PATH,
    help="Write the results for a paper into this .tex, .md or .csv file. May be repeated.",
)
NAMES = f"""{ENVIRONMENTS}

\b
Policies for one user:  IBS-TS, OGBS-PT, 'Fixed cardinality', Optimal-TS
Policies for several:   PBS-BD-PT, PBS-TDMA-PT, Hybrid-BD-TDMA,
                        'PBS-BD-PT, silent when empty' (or silent), 'Partial-frame TDMA' (or partial)
Policies for cell-free: AlwaysOn, SwitchOff, NearestStation, LookAhead, 'Plain PPO', 'Graph PPO'
Policies for city:      the same, but for SwitchOff
Policies for powers:    EqualPower, FractionalPower; with full buffers, MaxMinFairness, MaxSumRate
Policies for all:       PPO, 'Shipped agent'; but for city, QueueAware; for the paper's, Floor
Add ' (tightened)' to one of the paper's schemes to make it stricter until it meets its target.
"""


def option_help(name: str) -> str:
    """What each scenario class says of it."""
    paper, cell_free = (options_of(each).get(name) for each in (Scenario, CellFreeScenario))
    if paper and cell_free:
        return paper.help if paper.meaning == cell_free.meaning else f"{paper.help} Cell-free: {cell_free.meaning}"
    return ("Cell-free only. " if cell_free else "Not for cell-free. " if paper else "") + all_options()[name].help
