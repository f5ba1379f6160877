"""Speed and memory, as ratios measured side by side in one run. Run it with `make bench` on an idle machine.

Arguments, such as `environments`, choose parts of it.
"""

import itertools
import os
import platform
import sys

from rich.console import Console
from rich.table import Table
from threadpoolctl import threadpool_limits

from benchmarks.cell_free import cell_free, changed_models, city, own_problems, shipped_agents, wrappers
from benchmarks.files import readers
from benchmarks.learning import graph_ppo, learners, training
from benchmarks.paper import baselines, environments, own_policies, scaling
from benchmarks.waiting import waiting

_PARTS = {
    part.__name__: part
    for part in (
        environments,
        scaling,
        baselines,
        own_policies,
        training,
        learners,
        graph_ppo,
        cell_free,
        changed_models,
        own_problems,
        city,
        shipped_agents,
        wrappers,
        readers,
        waiting,
    )
}


def main() -> None:
    os.environ["DMIMO_CACHE_DIR"] = ""  # The times to get ready are those of tuning.
    table = Table(
        "Measurement", "Figure", "Aim", "Behind it", title=f"{platform.machine()}, Python {platform.python_version()}"
    )
    console = Console(width=None if sys.stdout.isatty() else 160)
    with threadpool_limits(1), console.status("Measuring"):
        for row in itertools.chain.from_iterable(_PARTS[name]() for name in sys.argv[1:] or _PARTS):
            table.add_row(*row)
    console.print(table)
    console.print("On the first run, the times to get ready include compilation.")


if __name__ == "__main__":
    main()
