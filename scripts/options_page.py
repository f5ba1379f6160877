"""Prints docs/options.md from the options' declarations. `make options` runs it, and a test checks the page."""

from dmimo_cli.storage.markdown import markdown_table
from dmimo_gym.options import options_of, table_rows
from dmimo_gym.scenario import MULTI_USER, SINGLE_USER, CellFreeScenario, Task, make_task

_INTRODUCTION = """<!-- `make options` writes this page from the options' declarations. -->
# Options

Each is an argument of `gym.make` and `gym.make_vec`, a flag of the command (`--load-kbps 800`) and a key of a
[scenario file](own-network.md). `scenario` takes such a file or a scenario object, and the other options override it.
Positions are in metres.

† marks an option with one value, or one for each user or station. If their number changes, it takes the default's first
entry, or in the city its pattern. An option with no default is off. `None`, or `none` in a flag, turns it off again.
"""


def page() -> str:
    tasks, headings = [make_task(SINGLE_USER), make_task(MULTI_USER)], ("Allowed", "Meaning")
    scenarios = [task.scenario for task in tasks]
    rows = table_rows(options_of(type(scenarios[0])), *scenarios) + table_rows(options_of(Task), *tasks)
    cell_free = table_rows(options_of(CellFreeScenario), CellFreeScenario())
    return (
        f"{_INTRODUCTION}\n## The paper's "
        f"environments\n\n{markdown_table(('Option', 'Single-user', 'Multi-user', *headings), rows)}"
        "\n## The cell-free environment\n\nIt takes `observation_bounds` "
        f"too.\n\n{markdown_table(('Option', 'Default', *headings), cell_free)}"
    )


if __name__ == "__main__":
    print(page(), end="")
