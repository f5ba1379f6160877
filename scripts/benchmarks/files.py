"""Reading users' files."""

import contextlib
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import Row, Work, peak_mb
from dmimo_gym import CellFreeScenario, Scenario


def readers() -> Iterator[Row]:
    generator = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for option, heading, hints, usual in (
            ("arrivals", "time,bytes", "", 200_000),
            ("stations", "x,y", "?near=0,0&count=5", 10_000),
            ("trajectories", "time,x,y", "", 100_000),
        ):
            costs = []
            for rows in (usual, 10 * usual):
                table = np.column_stack([np.arange(rows) / 1000, generator.integers(60, 1500, rows)])
                make: Any = Scenario.single_user
                if option == "trajectories":
                    table, make = table[:, :1] * (100, 0, 0) + 200 * np.sin(table[:, :1] * (0, 1, 2)), CellFreeScenario
                np.savetxt(path, table, "%.3f", ",", header=heading, comments="")
                costs.append(_cost(partial(make, **{option: f"{path}{hints}"})))
            (seconds, peak), (more_seconds, more_peak) = costs
            name = f"{option}, {10 * usual:,} rows / {usual:,}"
            yield (
                f"Time to read {name}",
                f"{more_seconds / seconds:.1f}",
                "≤ 12",
                f"{more_seconds:.2f} against {seconds:.2f} s",
            )
            yield f"Memory to read {name}", f"{more_peak / peak:.1f}", "≤ 12", f"{more_peak:.0f} against {peak:.0f} MB"
        week = "".join(f"{600 * row},{1000 + row % 144}\n" for row in range(1008))
        for name, option, text in (
            ("A week's load profile of 1008 rows", "arrivals", f"time,load\n{week}"),
            ("A table of 2000 by 1000 gains", "gain_db", (",".join(["-90.5"] * 1000) + "\n") * 2000),
        ):
            path.write_text(text, encoding="utf-8")
            seconds, peak = _cost(partial(_be_refused, **{option: path}))
            yield f"{name} gets its message in", f"{seconds:.2f} s", "≤ 1 s", f"{peak:.0f} MB"


def _be_refused(**options: Any) -> None:
    with contextlib.suppress(ValueError):
        CellFreeScenario(**options)
        raise AssertionError("The file was accepted.")


def _cost(work: Work) -> tuple[float, float]:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start, peak_mb(work)
