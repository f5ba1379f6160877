"""Writes the manual's pages of options and of public names. `make pages` runs it, and a test checks both pages."""

import inspect
import textwrap
from pathlib import Path
from typing import Any

import dmimo_agents
import dmimo_baselines
import dmimo_cli
import dmimo_gym
from dmimo_cli.storage.table import markdown_table
from dmimo_gym import stages, wrappers
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.options import options_of, table_rows
from dmimo_gym.core.task import Task, make_task
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER

_OPTIONS = """<!-- `make pages` writes this page from the options' declarations. -->
# Options

You can give each option in three ways: as an argument of `gym.make` or `gym.make_vec`, as a flag of the command
(`--load-kbps 800`), or as a key of a [scenario file](own-network.md). The argument `scenario` takes such a file or a
scenario object, and the other options override it. Positions are in metres.

† marks an option that takes one value, or one value for each user or station. If you change the number of users or
stations, all of them get the default's first value. In the city, the default's pattern is repeated instead.

An option with no default is off. To turn one off again, give `None`, or `none` in a flag.
"""
_REFERENCE = """<!-- `make pages` writes this page from the docstrings. -->
# Reference

These are all the public names, besides the [environment ids](environments.md) and their [options](options.md). Every
baseline and agent has Stable-Baselines3's `predict(observation, state=None, episode_start=None, deterministic=True)`,
which takes one observation or a batch, and returns the action and a state.
"""
_METHODS = {
    "CellFreeScenario": ("replace",),
    "Network": ("normal", "uniform"),
    "PerStation": ("observations", "actions"),
    "Report": ("to_dict",),
    "Scenario": ("single_user", "multi_user", "replace"),
    "Toolkit": ("fields", "action", "rates_kbps", "expected_rates_kbps"),
}


def options_page() -> str:
    tasks, headings = [make_task(SINGLE_USER), make_task(MULTI_USER)], ("Allowed", "Meaning")
    scenarios = [task.scenario for task in tasks]
    rows = table_rows(options_of(type(scenarios[0])), *scenarios) + table_rows(options_of(Task), *tasks)
    cell_free = table_rows(options_of(CellFreeScenario), CellFreeScenario())
    sections = [
        _OPTIONS,
        "## The paper's environments\n",
        markdown_table(("Option", "Single-user", "Multi-user", *headings), rows),
        "## The cell-free environment\n\nIt takes `observation_bounds` too.\n",
        markdown_table(("Option", "Default", *headings), cell_free),
    ]
    return "\n".join(sections)


def reference_page() -> str:
    sections = [_REFERENCE]
    for package in (dmimo_gym, stages, wrappers, wrappers.vector, dmimo_baselines, dmimo_agents, dmimo_cli):
        named = ((name, getattr(package, name)) for name in package.__all__)
        sections += [f"## {package.__name__}\n", *(_entry(name, each) for name, each in named if callable(each))]
    return "\n".join(sections)


def _entry(name: str, value: Any, level: str = "###") -> str:
    """With its public methods, if it is a class."""
    text = f"{level} {name}\n\n```text\n{_call(name, value)}\n\n{inspect.getdoc(value)}\n```\n"
    methods = (_entry(f"{name}.{each}", getattr(value, each), "####") for each in _METHODS.get(name, ()))
    return "\n".join([text, *methods])


def _call(name: str, value: Any) -> str:
    if name in ("Report", "Network", "CalibrationError"):  # We make these, and users only read them.
        return name
    parameters = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    signature = "(**options)" if name.endswith("Scenario") else inspect.Signature(plain)
    return textwrap.fill(f"{name}{signature}", 110, subsequent_indent="    ")


PAGES = {"options.md": options_page, "reference.md": reference_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        (Path(__file__).parents[1] / "docs" / file).write_text(page(), encoding="utf-8")
